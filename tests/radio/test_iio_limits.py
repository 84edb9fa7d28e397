"""The pyadi-iio radio keeps to its power limit through gain changes, slips and interruptions."""

from contextlib import closing

import numpy as np
import pytest

from hil.config import load_config
from hil.errors import InputError, RadioError
from hil.radio.iio import timebase
from hil.radio.iio.libraries import load
from hil.testbed.radios import Radios
from hil.testbed.simulator import Simulation
from hil.units import dbm_to_w
from tests.support.virtual_radios import set_power, soon, virtual_bench

TONE = (0.25 * np.exp(0.3j * np.arange(200_000)))[None]
MARKER_S = 8192e-6
MUTED_DB = -89.75


@pytest.fixture(scope="module")
def bench():
    """Without the leaked carrier, all that a radio radiates is what it was asked to send."""
    with virtual_bench(antennas=1, overrides={"sim.tx_leakage_dbc": "none"}) as running:
        yield running


@pytest.fixture(scope="module")
def opened(bench):
    """Radio 1 as a run opens it, and the energy that this took."""
    limits = {"devices": [{"name": "a", "max_power_dbm": -10.0}], "link.device_power_dbm": -30}
    with bench.open(1):  # tunes it, with bursts that obey no limit
        pass
    before_j = radiated_j(bench)
    with (
        closing(Radios(load_config(bench.config, limits | {"sim.address": bench.sim.address}))) as radios,
        closing(radios.open(1)) as radio,
    ):
        yield radio, radiated_j(bench) - before_j


@pytest.fixture
def radio(opened):
    opened[0].take_slips()
    yield opened[0]
    opened[0].mute()


def radiated_j(bench):
    return bench.sim.truth.energy()[1][1]


def chip_gain_db(bench):
    return load("adi").Pluto(bench.sim.uris[1]).tx_hardwaregain_chan0


@pytest.mark.slow
def test_a_runs_marker_keeps_to_the_links_limit(opened):
    assert 0.5 < opened[1] / (dbm_to_w(-30 - 15) * MARKER_S) < 20  # a slip has it sent again


def test_a_virtual_radio_takes_its_stated_limit_and_never_one_out_of_range(bench):
    stated = {"devices": [{"name": "a", "max_power_dbm": -10.0}], "link.power_dbm": 49}
    with Simulation(load_config(bench.config, stated | {"sim.address": bench.sim.address})) as client:
        assert [entry.max_power_dbm for entry in client.radio_entries] == [50, -10]


def test_a_carrier_that_the_board_cannot_tune_is_refused_untouched(bench, tap):
    with pytest.raises(InputError, match="outside"), bench.open(1, {"link.carrier_hz": 5.8e9}, uri=tap.uri):
        pass
    assert tap.commands == []


def test_impossible_requests_are_refused(radio, monkeypatch):
    far = radio.now() + 100_000_000
    monkeypatch.setattr(radio._rx, "read", lambda *_: pytest.fail("it would wait for the samples"))
    for request, words in (
        (lambda: radio.transmit(far, TONE), "more than 60 s"),
        (lambda: radio.capture(far, 1), "more than 60 s"),
        (lambda: radio.capture(radio.now(), 0), "at least one sample"),
        (lambda: radio.set_tx_gain(np.nan), "must be a number"),
    ):
        with pytest.raises(InputError, match=words):
            request()


def test_a_mute_reaches_the_chip_even_after_an_interrupted_change_of_gain(bench, radio, monkeypatch):
    board = radio._gains._board
    set_gain = board.set_gain

    def set_then_interrupt(*arguments):
        monkeypatch.undo()
        set_gain(*arguments)
        raise KeyboardInterrupt

    monkeypatch.setattr(board, "set_gain", set_then_interrupt)
    with pytest.raises(KeyboardInterrupt):
        radio.set_tx_gain(-20)
    assert chip_gain_db(bench) == -20
    radio.mute()
    assert chip_gain_db(bench) == MUTED_DB


def send_until(radio, samples, wait_for):
    """Queue a burst, wait until that many samples before its end, and return the end."""
    for _ in range(6):
        if not radio.transmit(start := soon(radio), samples):
            radio.capture(start + samples.shape[1] - wait_for, 1)
            return start + samples.shape[1]
    return pytest.fail("each try was late")


@pytest.mark.parametrize("is_muted", [False, True])
def test_a_gain_waits_for_bursts_that_it_would_put_over_the_limit_or_bring_back(radio, is_muted):
    gain_db = set_power(radio, -10)
    end = send_until(radio, TONE[:, :4096], wait_for=150_000)
    if is_muted:
        radio.mute()
    radio.set_tx_gain(gain_db + 6)
    assert radio.now() >= end - 1


def test_realigning_drops_the_queue_and_keeps_the_marker_under_the_limit(bench, radio):
    radio.set_tx_gain(-6)  # a marker at its usual amplitude would radiate -5 dBm
    burst, start = np.full_like(TONE, 0.32), radio.now() + 30_000_000
    radio.transmit(start, burst)
    before_j = radiated_j(bench)
    bench.sim.scene.slip(1, "underflow")
    assert "underflow" in radio.take_slips()
    assert radiated_j(bench) - before_j < 20 * dbm_to_w(-30 - 10) * MARKER_S
    assert radio.transmit(start, burst) == set()  # on top of the first it would pass the limit


@pytest.mark.slow
def test_realigning_does_not_bring_back_a_muted_burst_that_the_radio_still_holds(bench, radio):
    set_power(radio, -25)
    send_until(radio, 3 * TONE, wait_for=TONE.shape[1])
    radio.mute()
    before_j = radiated_j(bench)
    bench.sim.scene.slip(1, "overflow")
    radio.capture(radio.now() + 20_000, 1)
    assert "overflow" in radio.take_slips()
    assert radiated_j(bench) - before_j < 8 * dbm_to_w(-30 - 15) * MARKER_S


def test_a_radio_that_keeps_slipping_while_it_aligns_is_given_up(bench, monkeypatch):
    sound, slips = timebase.Timebase._sound, ["underflow"] * 3

    def slip_and_sound(*arguments):
        if slips:
            bench.sim.scene.slip(0, slips.pop())
        return sound(*arguments)

    monkeypatch.setattr(timebase, "_MAX_SLIPS", 1)
    monkeypatch.setattr(timebase.Timebase, "_sound", slip_and_sound)
    with pytest.raises(RadioError, match="keeps losing samples"), bench.open(0):
        pass


def test_an_interrupted_realignment_leaves_a_radio_that_refuses_to_work(bench, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    with bench.open(0) as radio:
        bench.sim.scene.slip(0, "underflow")
        monkeypatch.setattr(timebase.Timebase, "align", interrupt)
        with pytest.raises(KeyboardInterrupt):
            radio.take_slips()
        with pytest.raises(RadioError, match="interrupted"):
            radio.now()
