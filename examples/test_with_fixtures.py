"""Tests as another project would write them. Installing aircomp-hil provides the fixtures."""

import adi
import numpy as np
import pytest


def test_the_average_has_the_predicted_error(hil_bench):
    values = np.random.default_rng(0).normal(20.0, 3.0, (len(hil_bench.devices), 20_000))
    error = hil_bench.aggregate(values) - values.mean(axis=0)
    assert np.mean(error**2) == pytest.approx(hil_bench.last_aggregation.predicted_mse, rel=0.2)


@pytest.mark.hil("ideal", {"sim.distances_m": [8.0, 12.0]})
def test_two_devices_come_within_half_a_decibel_of_the_optimum(hil_bench):
    summary = hil_bench.run(10)
    assert len(summary.devices) == 2
    assert 10 * np.log10(summary.measured_mse / summary.optimal_mse) < 0.5


@pytest.mark.hil(overrides={"sim.devices": 1})
def test_a_tone_crosses_from_one_pluto_to_another(hil_plutos):
    sender, receiver = (adi.Pluto(uri) for uri in hil_plutos)
    receiver.rx_lo = sender.tx_lo = 915_000_000
    receiver.sample_rate = sender.sample_rate = 1_000_000
    receiver.gain_control_mode_chan0 = "manual"
    receiver.rx_hardwaregain_chan0 = 20
    receiver.rx_buffer_size = 1000
    sender.tx_hardwaregain_chan0 = -30
    sender.dds_single_tone(100_000, 0.5)

    spectrum = np.abs(np.fft.fft(receiver.rx()))
    spectrum[0] = 0  # the receiver's DC offset
    assert np.fft.fftfreq(1000, 1e-6)[spectrum.argmax()] == pytest.approx(100_000)
