"""What every `Radio` promises. None of it rests on the figures of one chip."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

import numpy as np
import pytest

from hil.config import load_config
from hil.contract.pair import BURST, GAP, Pair, find, open_pair, radios_to_test, send
from hil.errors import BenchError, InputError
from hil.phy.detection import FoundBurst
from hil.radio.protocol import Radio, RadioFlag
from hil.units import to_db

_MAX_TIMING_ERROR_SAMPLES = 16  # over a round trip: the boards of an array search this far
_HELD_S = 1.95  # of the two seconds promised: asking takes a moment
_MAX_HELD_S = 30.0  # a radio may hold more than it must, but not without end


@contextmanager
def _plain_failures() -> Iterator[None]:
    try:
        yield
    except (BenchError, InputError) as error:
        raise pytest.fail.Exception(f"--hil-radios: {error}", pytrace=False) from None


def pytest_generate_tests(metafunc: pytest.Metafunc) -> None:
    with _plain_failures():
        radios = radios_to_test(load_config(metafunc.config.getoption("--hil-radios")))
    metafunc.parametrize("pair", radios.values(), ids=list(radios), indirect=True, scope="module")


@pytest.fixture(scope="module")
def pair(request: pytest.FixtureRequest) -> Iterator[Pair]:
    with ExitStack() as stack:
        with _plain_failures():
            opened = open_pair(stack, load_config(request.config.getoption("--hil-radios")), *request.param)
        yield opened


def _level_db(burst: FoundBurst) -> float:
    return 2 * to_db(float(np.linalg.norm(burst.channel)))


def _heard_level_db(pair: Pair, sender: Radio) -> float:
    (burst,) = pair.hear(sender, partial(send, sender))
    return _level_db(burst)


def test_two_radios_have_two_identities(pair: Pair) -> None:
    assert pair.radio.info.identity != pair.other.info.identity


def test_a_capture_waits_for_its_samples_and_they_stay_available(pair: Pair) -> None:
    radio = pair.radio
    pair.level(radio)

    def experiment() -> tuple:
        start = radio.now() + 1000
        return radio.capture(start, 30_001), radio.now(), radio.capture(start + 12_345, 100)

    whole, now, part = pair.undisturbed(experiment)
    assert (whole.samples.shape, whole.samples.dtype) == ((radio.info.antennas, 30_001), np.complex64)
    assert now >= whole.start + 30_000
    assert whole.flags == part.flags == frozenset()
    again = whole.samples[:, 12_345:12_445]
    assert np.std(part.samples - again) <= np.std(again - again.mean(axis=1, keepdims=True)) / 4


def test_bursts_leave_at_their_counts_on_one_carrier_and_overlapping_ones_add(pair: Pair) -> None:
    radio, half = pair.radio, BURST / 2
    pair.level(pair.other)
    pair.unmute(radio)

    def act(start: int) -> frozenset[RadioFlag]:
        padded = np.pad(half, (100, 0))
        return (
            send(radio, start, half) | send(radio, start + GAP, half) | send(radio, start + GAP - 100, padded)
        )

    single, double = pair.hear(radio, act)
    assert double.exact_start - single.exact_start == pytest.approx(GAP, abs=0.6)  # with clocks 100 ppm apart
    assert _level_db(double) - _level_db(single) == pytest.approx(to_db(4), abs=0.5)
    by_offset_rad = (
        math.tau * double.cfo_hz * (double.exact_start - single.exact_start) / radio.info.sample_rate_hz
    )
    assert abs(np.angle(np.vdot(single.channel, double.channel) * np.exp(-1j * by_offset_rad))) < 0.5


def test_a_radio_counts_transmission_and_reception_alike(pair: Pair) -> None:
    """A reply sent a set time after a burst is heard comes back after that time, whatever the counters."""
    radio, other = pair.radio, pair.other
    for each in (radio, other):
        pair.level(each)
        pair.unmute(each)

    def experiment() -> list[float] | None:
        sent: list[int] = []

        def act(start: int) -> frozenset[RadioFlag]:
            sent.append(start)
            return send(radio, start)

        if (heard := pair.try_to_hear(radio, other, act)) is None:
            return None
        first, (burst,) = heard
        reply_at = pair.soon(other) + GAP
        # One oscillator must drive the carrier and the converters, so the CFO gives the clock ratio.
        wait = (reply_at - first - burst.exact_start) * (1 + burst.cfo_hz / radio.info.carrier_hz)
        if RadioFlag.LATE in send(other, reply_at):
            return None
        window_start = sent[0] + round(wait) - GAP
        return [
            window_start + each.exact_start - sent[0] - wait for each in find(radio, window_start, 3 * GAP)
        ]

    assert pair.undisturbed(experiment) == [pytest.approx(0, abs=_MAX_TIMING_ERROR_SAMPLES)]


def test_a_late_burst_is_dropped_whole(pair: Pair) -> None:
    radio = pair.radio
    pair.level(pair.other)
    pair.unmute(radio)

    def act(start: int) -> frozenset[RadioFlag]:
        past = radio.now() - 1
        assert send(radio, past, np.pad(BURST, (start - past, 0))) == {RadioFlag.LATE}
        return frozenset()

    assert not pair.hear(radio, act)


def test_mute_drops_the_queued_bursts_for_good(pair: Pair) -> None:
    radio = pair.radio
    pair.level(pair.other)

    def act(start: int) -> frozenset[RadioFlag]:
        pair.unmute(radio)
        flags = send(radio, start)
        radio.mute()
        in_time = radio.now() < start - radio.info.lead_samples // 2
        pair.unmute(radio)
        return flags if in_time else frozenset({RadioFlag.LATE})

    assert not pair.hear(radio, act)


def test_a_muted_radio_sends_nothing_new(pair: Pair) -> None:
    pair.level(pair.other)
    pair.unmute(pair.radio)
    pair.radio.mute()
    assert not pair.hear(pair.radio, partial(send, pair.radio))


def test_the_transmit_gain_sets_the_level(pair: Pair) -> None:
    """The power limits rest on this."""
    pair.level(pair.other)
    levels = [
        (pair.unmute(pair.radio, change_db), _heard_level_db(pair, pair.radio)) for change_db in (0, -10)
    ]
    stated_db, heard_db = np.subtract(levels[0], levels[1])
    assert heard_db == pytest.approx(stated_db, abs=1.5)


def test_the_receive_gain_sets_the_level(pair: Pair) -> None:
    radio, gain_db = pair.radio, pair.level(pair.radio)
    pair.unmute(pair.other)
    step_db = -6 if gain_db - 6 >= radio.info.rx_gain_range_db[0] else 6
    levels = [(radio.set_rx_gain(gain_db + db), _heard_level_db(pair, pair.other)) for db in (0, step_db)]
    stated_db, heard_db = np.subtract(levels[0], levels[1])
    assert heard_db == pytest.approx(stated_db, abs=1.5)


def test_gains_round_down_to_a_step_and_clamp(pair: Pair) -> None:
    radio, info = pair.radio, pair.radio.info
    highest_tx_db = pair.unmute(radio)
    for setter, (least_db, most_db) in (
        (radio.set_tx_gain, (info.tx_gain_range_db[0], highest_tx_db)),
        (radio.set_rx_gain, info.rx_gain_range_db),
    ):
        for asked_db in np.linspace(least_db, most_db, 8).tolist():
            step_db = setter(asked_db)
            assert least_db <= step_db <= asked_db + 1e-6
            assert setter(step_db) == step_db
        assert setter(least_db - 100) == least_db
    assert radio.set_rx_gain(info.rx_gain_range_db[1] + 100) == info.rx_gain_range_db[1]


def test_a_burst_beyond_full_scale_is_flagged(pair: Pair) -> None:
    radio = pair.radio
    radio.set_tx_gain(radio.info.tx_gain_range_db[0])
    start = pair.soon(radio) + radio.info.lead_samples
    flags = [send(radio, start + GAP * n, np.array([x])) for n, x in enumerate((0.9, 1.2j))]
    radio.mute()
    assert flags == [set(), {RadioFlag.CLIPPED}]


def test_two_seconds_are_held_and_lost_samples_are_flagged(pair: Pair) -> None:
    radio, rate_hz = pair.radio, pair.radio.info.sample_rate_hz
    radio.set_rx_gain(radio.info.rx_gain_range_db[1])
    radio.capture(max(radio.now(), round(2 * rate_hz)) + 1000, 1)
    held, lost = (
        radio.capture(radio.now() - round(age_s * rate_hz), 1000) for age_s in (_HELD_S, _MAX_HELD_S)
    )
    assert RadioFlag.LATE not in held.flags
    assert RadioFlag.LATE in lost.flags and lost.samples.shape[1] == 1000 and not lost.samples.any()


def test_closing_drops_the_queued_bursts_and_the_radio_opens_again_muted(pair: Pair) -> None:
    pair.level(pair.other)
    pair.unmute(pair.radio)
    ahead = 2 * (pair.soon(pair.radio) - pair.radio.now()) + GAP
    first = pair.other.now() + ahead // 2
    send(pair.radio, pair.radio.now() + ahead)
    pair.radio.close()
    pair.radio.close()
    found = find(pair.other, first, ahead + 2 * GAP)
    pair.reopen()
    assert not found
    assert not pair.hear(pair.radio, partial(send, pair.radio))
