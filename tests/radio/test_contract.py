"""What every `Radio` promises. `pytest tests/radio/test_contract.py --bench FILE` holds real radios to it."""

from contextlib import ExitStack, closing

import numpy as np
import pytest

from hil.config import load_config
from hil.errors import InputError, RadioError
from hil.radio.iio import open_radio
from hil.radio.iio.marker import find_marker
from hil.radio.protocol import RadioFlag
from hil.radio.safety import check_setup
from hil.testbed.simulator import Simulation
from hil.units import to_db
from tests.support.virtual_radios import BURST, on_antenna, set_power, soon, undisturbed, virtual_bench

BACKOFF_DB = 10  # under each radio's power limit
GAP = 2 * len(BURST)


class Pair:
    def __init__(self, stack, open_by_index, limits_dbm):
        self.open = lambda index: stack.enter_context(closing(open_by_index(index)))
        self.access_point, self.device = self.open(0), self.open(1)
        self.limits_dbm = limits_dbm

    def __iter__(self):
        return iter((self.access_point, self.device))

    def unmute(self):
        return [set_power(radio, dbm - BACKOFF_DB) for radio, dbm in zip(self, self.limits_dbm, strict=True)]


def pytest_generate_tests(metafunc):
    kinds = ["bench"] if metafunc.config.getoption("--bench") else ["zmq", "pyadi-iio"]
    metafunc.parametrize("opened", kinds, indirect=True, scope="module")


@pytest.fixture(scope="module")
def opened(request):
    with ExitStack() as stack:
        if request.param == "zmq":
            sim = stack.enter_context(Simulation(load_config("lab", {"sim.antennas": 2, "sim.devices": 1})))
            yield Pair(stack, sim.open_radio, (30, 7))
            return
        if request.param == "bench":
            config = load_config(request.config.getoption("--bench"))
            check_setup(config)
            entries = [config.access_point, next(entry for entry in config.devices if not entry.remote)]
        else:
            bench = stack.enter_context(virtual_bench(antennas=2))
            config, entries = bench.config, bench.sim.radio_entries
        limits_dbm = [entry.max_power_dbm for entry in entries]
        yield Pair(stack, lambda index: open_radio(entries[index], config), limits_dbm)


@pytest.fixture
def pair(opened):
    for radio in opened:
        radio.set_rx_gain(20)
    return opened


def listen(sender, listener, send):
    """Call `send(start)`, and return what the listener's first antenna hears around that moment."""

    def experiment():
        margin = listener.info.lead_samples // 2
        first, start = soon(listener) - margin, soon(sender) + margin // 2
        if RadioFlag.LATE in send(start):
            return None
        return listener.capture(first, 3 * margin + 3 * GAP).samples[0]

    return undisturbed(experiment, sender, listener)


def locate(heard):
    return find_marker(heard, BURST / np.abs(BURST))


def level(heard, index):
    """The burst's complex gain, as an array over the few samples that a fractional delay spreads it on."""
    return np.array([np.vdot(BURST, heard[index + lag :][: len(BURST)]) for lag in range(-3, 4)])


def test_radios_differ_and_state_their_lead(pair):
    access_point, device = pair
    assert access_point.info.identity != device.info.identity
    assert all(radio.info.lead_samples >= 0.1 * radio.info.sample_rate_hz for radio in pair)


def test_a_capture_waits_for_its_samples_and_they_stay_available(pair):
    radio = pair.access_point

    def experiment():
        start = radio.now() + 1000
        return radio.capture(start, 30_001), radio.now(), radio.capture(start + 12_345, 100)

    whole, now, part = undisturbed(experiment, radio)
    assert (whole.samples.shape, whole.samples.dtype) == ((radio.info.antennas, 30_001), np.complex64)
    assert now >= whole.start + 30_000
    assert whole.flags == part.flags == frozenset()
    np.testing.assert_array_equal(part.samples, whole.samples[:, 12_345:12_445])


def test_bursts_leave_at_their_counts_and_overlapping_ones_add(pair):
    radio = pair.access_point
    pair.unmute()
    half, whole = on_antenna(radio, BURST / 2), on_antenna(radio, np.pad(BURST / 2, (100, 0)))

    def send(start):
        return (
            radio.transmit(start, half)
            | radio.transmit(start + GAP, half)
            | radio.transmit(start + GAP - 100, whole)
        )

    heard = listen(*pair, send)
    second = locate(heard)
    single, double = level(heard, second - GAP), level(heard, second)
    assert abs(np.vdot(single, double)) / np.vdot(single, single).real == pytest.approx(2, rel=0.05)


def test_a_radio_counts_transmission_and_reception_alike(pair):
    """A reply sent a set time after a burst is heard comes back after that time, whatever the counters."""
    access_point, device = pair
    pair.unmute()
    access_point.set_rx_gain(40)
    lead = max(radio.info.lead_samples for radio in pair)

    def experiment():
        first, sent = soon(device) - lead // 2, soon(access_point)
        late = access_point.transmit(sent, on_antenna(access_point, BURST))
        heard = locate(device.capture(first, lead + GAP).samples[0])
        if late or heard is None or device.transmit(first + heard + 2 * lead, on_antenna(device, BURST)):
            return None
        return [locate(access_point.capture(sent + 2 * lead - 100, GAP).samples[0])]

    assert undisturbed(experiment, *pair) == [pytest.approx(100, abs=10)]


def test_a_late_burst_is_dropped_whole(pair):
    radio = pair.access_point
    pair.unmute()
    long_burst = on_antenna(radio, np.tile(BURST, 2 * radio.info.lead_samples // len(BURST)))

    def send(_):
        assert radio.transmit(radio.now(), long_burst) == {RadioFlag.LATE}
        return ()

    assert locate(listen(*pair, send)) is None


def test_mute_drops_the_queued_bursts_for_good(pair):
    radio = pair.access_point

    def send(start):
        pair.unmute()
        flags = radio.transmit(start, on_antenna(radio, BURST))
        radio.mute()
        in_time = radio.now() < start - radio.info.lead_samples // 2
        pair.unmute()
        return flags if in_time else {RadioFlag.LATE}

    assert locate(listen(*pair, send)) is None


def test_the_gains_set_the_level(pair):
    radio, device = pair

    def level_db(tx_db, rx_db):
        radio.set_tx_gain(tx_db)
        device.set_rx_gain(rx_db)
        heard = listen(*pair, lambda start: radio.transmit(start, on_antenna(radio, BURST)))
        return 2 * to_db(np.linalg.norm(level(heard, locate(heard))))

    tx_db = pair.unmute()[0]
    assert level_db(tx_db - 10, 23) - level_db(tx_db, 20) == pytest.approx(-7, abs=1.5)


def test_gains_round_down_to_a_step_and_clamp(pair):
    radio = pair.device
    assert [radio.set_tx_gain(gain) for gain in (-60.1, np.float32(-70), -500)] == [-60.25, -70, -89.75]
    assert [radio.set_rx_gain(gain) for gain in (10.9, np.int64(12))] == [10, 12]
    assert (radio.set_rx_gain(-np.inf), radio.set_rx_gain(500)) == radio.info.rx_gain_range_db


def test_a_burst_beyond_full_scale_is_flagged(pair):
    radio = pair.device
    radio.set_tx_gain(-80)
    flags = [
        radio.transmit(soon(radio) + radio.info.lead_samples, on_antenna(radio, [x])) for x in (0.9, 1.2j)
    ]
    radio.mute()
    assert flags == [set(), {RadioFlag.CLIPPED}]


@pytest.mark.parametrize("burst", [np.zeros(8), np.zeros((5, 8)), np.zeros((1, 0)), np.full((1, 8), np.nan)])
def test_a_malformed_burst_is_refused_and_the_radio_goes_on(pair, burst):
    with pytest.raises(InputError):
        pair.device.transmit(soon(pair.device), burst.astype(np.complex64))
    assert pair.device.capture(pair.device.now(), 10).samples.shape[1] == 10


def test_two_seconds_are_held_and_older_samples_are_flagged(pair):
    radio = pair.device
    second = round(radio.info.sample_rate_hz)
    radio.set_rx_gain(60)
    radio.capture(max(radio.now(), 2 * second) + 1000, 1)
    held, lost = (radio.capture(radio.now() - age, 1000) for age in (2 * second - 50_000, 4 * second))
    assert RadioFlag.LATE not in held.flags and held.samples.any()
    assert RadioFlag.LATE in lost.flags and lost.samples.shape[1] == 1000 and not lost.samples.any()


def test_a_closed_radio_raises_and_opens_again_muted(pair):
    pair.unmute()
    closed = pair.access_point
    closed.close()
    closed.close()
    pair.access_point = radio = pair.open(0)
    with pytest.raises(RadioError):
        closed.now()
    assert locate(listen(*pair, lambda start: radio.transmit(start, on_antenna(radio, BURST)))) is None
