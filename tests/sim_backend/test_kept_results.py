"""What the simulator keeps from one request for the next never outlives what it was worked out from."""

import numpy as np
import pytest

from sim_backend.channel import Channel
from sim_backend.meter import Meter
from sim_backend.settings import Settings

CHANGES = {
    "own gain": lambda bench: bench.radios[0].set_rx_gain(20),
    "another's gain": lambda bench: bench.radios[1].set_tx_gain(-30),
    "channel": lambda bench: bench.world.block(1, 20),
    "rate": lambda bench: bench.stations[0].set_rate(2.0, bench.world.now),
    "motion": lambda bench: bench.world.advance_to(bench.world.now + 1e6),
}


@pytest.mark.parametrize("change", CHANGES)
def test_the_noise_follows_every_change(make_bench, change):
    def noise(bench):
        return bench.world.shape_noise(bench.stations[0], np.eye(2, dtype=np.complex64))

    settings = {"antennas": 2, "tx_noise_dbm_per_hz": -100.0, "converter_noise_dbfs": -60.0}
    used, fresh = (make_bench(**settings, doppler_hz=float(change == "motion")) for _ in range(2))
    before = noise(used)
    for bench in (used, fresh):
        CHANGES[change](bench)
    assert np.array_equal(noise(used), noise(fresh))
    assert not np.array_equal(noise(used), before)


def test_the_meter_follows_a_carrier_that_changes_while_time_stands_still(make_bench):
    bench = make_bench(steady_leakage_db=-40.0, meter_error_db=0.0)
    meter = Meter(bench.world)
    before_dbm = meter.incident_dbm(bench.stations[1], 0)
    bench.radios[0].set_tx_gain(-17)
    assert meter.incident_dbm(bench.stations[1], 0) == pytest.approx(before_dbm - 10, abs=0.01)


def test_a_moving_channel_has_its_own_gain_at_every_sample():
    channel = Channel(Settings(antennas=2, distances_m=(1.0,), doppler_hz=500.0), 0, 0.0, np.zeros(1))
    expected = np.transpose([channel.response(7 + 1.5 * n)[:, 0] for n in range(300)])
    assert channel.gains(0, 0, 7.0, 1.5, 300) == pytest.approx(expected, rel=1e-5)
