"""The radio that several boards make, by itself, with boards that misbehave."""

from contextlib import ExitStack, closing
from dataclasses import replace

import numpy as np
import pytest

from hil.config import load_config
from hil.errors import BoardError, InputError, RadioError
from hil.radio.array import opening
from hil.radio.protocol import RadioFlag
from hil.testbed.simulator import Simulation
from hil.units import dbm_to_w

CONFIG = load_config(
    "stock", {"sim.access_point_boards": 2, "sim.antennas": 2, "sim.devices": 1, "sim.latency_s": 0.01}
)
NAMES = ("board-1", "board-2")
QUIET = np.zeros((2, 16), np.complex64)


class Watched:
    """A board that takes one call at a time, so that a test can replace any. `shift` moves its counts."""

    def __init__(self, radio):
        self.radio, self.shift, self.sent_w = radio, 0, []
        for name in ("info", "set_rx_gain", "take_slips", "mute", "close"):
            setattr(self, name, getattr(radio, name))

    def now(self):
        return self.radio.now() + self.shift

    def set_tx_gain(self, gain_db):
        self.gain_db = self.radio.set_tx_gain(gain_db)
        return self.gain_db

    def transmit(self, start, samples):
        full_scale_w = dbm_to_w(self.info.tx_full_scale_dbm + self.gain_db)
        self.sent_w.append(full_scale_w * np.mean(np.abs(samples) ** 2))
        return self.radio.transmit(start - self.shift, samples)

    def capture(self, start, length):
        return replace(self.radio.capture(start - self.shift, length), start=start)


class Rig:
    """`changes` holds a function for each board that is to be tampered with as it opens."""

    def __init__(self, simulation, stack):
        self.simulation, self.stack, self.boards, self.changes = simulation, stack, [None, None], {}
        openers = {name: lambda board=board: self._open_board(board) for board, name in enumerate(NAMES)}
        self.opener = opening.ArrayOpener(openers, CONFIG, margin_s=0.0)

    def _open_board(self, board):
        self.boards[board] = Watched(self.simulation.open_radio(0, board))
        self.changes.get(board, lambda _: None)(self.boards[board])
        return self.boards[board]

    def open(self):
        array = self.stack.enter_context(closing(self.opener.open()))
        array.set_tx_gain(-10)
        array.set_rx_gain(20)
        return array

    @property
    def queued_w(self):
        return self.simulation.truth.air_power_w(leakage=False)[0]


@pytest.fixture(scope="module")
def simulation():
    with Simulation(CONFIG) as running:
        yield running


@pytest.fixture
def rig(simulation):
    with ExitStack() as stack:
        yield Rig(simulation, stack)


def soon(array):
    return array.now() + array.info.lead_samples + 500


def send_slot(array, at=None):
    array.reserve_slot(at := at or soon(array))
    array.transmit(at + array.slot_samples, QUIET)
    return at


def follow_slot(array, at=None):
    array.capture((at or send_slot(array)) + array.slot_samples, 16)
    return array.take_faults()


def own_burst_as_heard(array):
    """The leader's tone at both boards, between two slots: its complex gain, per board."""
    at = send_slot(array) + 2 * array.slot_samples
    tone = 0.1 * np.exp(2j * np.pi * 0.2 * np.arange(600))
    array.transmit(at, np.array([tone, 0 * tone], np.complex64))
    send_slot(array, at + 700)
    return array.capture(at, 600).samples[:, 100:500] @ tone[100:500].conj()


def dead(*_):
    raise RadioError("it is dead.")


def test_a_board_at_another_carrier_and_a_burst_for_too_few_antennas_are_refused(rig):
    with pytest.raises(InputError, match=r"shaped \(2, samples\)"):
        rig.open().transmit(0, QUIET[:1])
    rig.changes[1] = lambda board: setattr(board, "info", replace(board.info, carrier_hz=2.4e9))
    with pytest.raises(InputError, match="not at the first board's sample rate and carrier"):
        rig.open()


def test_markers_that_never_left_or_are_no_longer_held_are_not_missed(rig):
    array = rig.open()
    assert not follow_slot(array, send_slot(array, array.now() + 100))  # too late to send
    at = send_slot(array)
    rig.boards[0].capture(rig.boards[0].now() + 3_000_000, 1)
    assert not follow_slot(array, at)
    array.mute()
    assert not follow_slot(array)


def test_no_marker_is_stronger_than_the_limit_even_at_the_highest_gains(rig):
    rig.opener._marker_w /= 1000
    array = rig.open()
    array.set_tx_gain(0)
    array.set_rx_gain(-100)
    assert not follow_slot(array)
    assert 0.5 < max(rig.boards[0].sent_w + rig.boards[1].sent_w) / rig.opener._marker_w < 1.1


def test_a_burst_at_full_scale_does_not_clip_by_being_resampled(rig):
    array = rig.open()
    edges = np.repeat([[0.02, 0.99, 0.02]], 50, axis=1).astype(np.complex64) * np.complex64(1 + 1j)
    assert array.transmit(soon(array), np.vstack([edges, edges])) == frozenset()
    assert array.transmit(soon(array), 2 * np.vstack([edges, edges])) == {RadioFlag.CLIPPED}


def test_a_board_that_fails_to_mute_leaves_no_other_on_the_air(rig):
    array = rig.open()
    for failing in (0, 1):
        array.set_tx_gain(-10)
        burst = np.full((2, 100), 0.5, np.complex64)
        burst[array.boards[failing].antennas] = 0
        array.transmit(soon(array), burst)
        assert rig.queued_w > 0
        board = array.boards[failing]._radio
        board.mute = dead
        with pytest.raises(BoardError, match=f"{array.boards[failing].name}: it is dead"):
            array.mute()
        assert rig.queued_w == 0
        board.mute = board.radio.mute


def test_a_slot_that_is_queued_when_a_gain_moves_is_not_followed(rig):
    array = rig.open()
    follow_slot(array)
    path_gain, at = array.boards[1].leader.path_gain, send_slot(array)
    array.set_rx_gain(5)
    array.set_tx_gain(-30)
    assert not follow_slot(array, at)
    assert array.boards[1].leader.path_gain == path_gain


def test_a_board_whose_time_and_phase_jump_is_followed_at_once(rig):
    array = rig.open()
    follower = array.boards[1]._radio
    before = [own_burst_as_heard(array) for _ in range(6)][-1]
    follower.capture = lambda start, length: replace(
        whole := follower.radio.capture(start + 1, length), start=start, samples=1j * whole.samples
    )
    after = own_burst_as_heard(array)
    assert not array.take_faults()
    assert after[1] / after[0] == pytest.approx(before[1] / before[0], rel=0.02)


def test_bursts_stay_on_time_after_the_leaders_counter_has_gone_back(rig):
    array = rig.open()
    before, leader = array.now(), array.boards[0]._radio
    leader.shift, slips = -5_000_000, [frozenset({RadioFlag.OVERFLOW})]
    leader.take_slips = lambda: slips.pop() if slips else frozenset()
    assert array.take_slips() == {RadioFlag.OVERFLOW}
    at = array.boards[0].now() + array.info.lead_samples + 500
    assert at < before
    send_slot(array, at + 2000)
    assert array.transmit(at, QUIET) == frozenset()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("turn", "method", "reply", "words"),
    [
        (1, "take_slips", RadioFlag.OVERFLOW, "it keeps losing samples"),
        (0, "transmit", RadioFlag.LATE, "its markers keep leaving late"),
        (1, "transmit", RadioFlag.LATE, "its markers keep leaving late"),
    ],
)
def test_a_board_that_cannot_be_aligned_is_named_and_all_are_left_silent(rig, turn, method, reply, words):
    array = rig.open()
    board = array.boards[turn]._radio
    slips = [frozenset({RadioFlag.OVERFLOW})]
    board.take_slips = lambda: slips.pop() if slips else frozenset()
    setattr(board, method, lambda *_: frozenset({reply}))
    with pytest.raises(BoardError, match=f"{array.boards[turn].name}: {words}"):
        array.take_slips()
    assert rig.queued_w == 0


@pytest.mark.slow
def test_a_board_that_returns_with_other_antennas_stays_out_and_is_tried_less_often(rig, monkeypatch):
    waits_s, watch = [], opening.ReturnWatch
    monkeypatch.setattr(opening, "ReturnWatch", lambda absent, s: waits_s.append(s) or watch(absent, 100))
    monkeypatch.setattr(opening, "_LONGEST_WAIT_S", 3.0)
    rig.open().close()
    rig.changes[1] = lambda board: setattr(board, "info", replace(board.info, antennas=2))
    for _ in range(4):
        with closing(rig.open()) as array:
            assert array.absent == ("board-2",) and array.info.antennas == 2
    assert waits_s[1:] == [1, 2, 3, 3]
