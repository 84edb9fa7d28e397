"""Each effect of the `desk` preset alone, against its closed form."""

import numpy as np
import pytest
from scipy import signal

from sim_backend.filters import HALF_WIDTH, NO_FIR, Filter, Fir

UNITY = np.ones((1, 1, 1), complex)
WAVELENGTH_M = 299_792_458 / 915e6


def power_db(samples):
    return 10 * np.log10(np.mean(np.abs(samples) ** 2, axis=-1))


def listen(radio, length=100_000):
    return radio.capture(radio.now(), length)[0]


@pytest.mark.slow
def test_with_separate_antennas_the_downlink_is_a_draw_of_its_own(make_bench):
    bench = make_bench(antennas=4, distances_m=(2.0,) * 2000, separate_antennas=True, path_loss_exponent=2)
    uplink, downlink = (each.response(0) for each in bench.world.air.channels)
    assert power_db(downlink.ravel()) == pytest.approx(-30 - 6.02, abs=0.1)
    assert abs(np.vdot(uplink, downlink)) / np.vdot(uplink, uplink).real < 0.05
    assert np.array_equal(
        uplink, make_bench(antennas=4, distances_m=(2.0,) * 2000, path_loss_exponent=2).channel
    )
    assert bench.send(0, 1, np.eye(4))[0] == pytest.approx(downlink[:, 0], rel=1e-5)
    assert bench.send(1, 0, np.ones(1))[:, 0] == pytest.approx(uplink[:, 0], rel=1e-5)
    bench.world.settle_energy()
    assert bench.world.ledger.received_j[1] == pytest.approx(
        1e-9 * np.sum(np.abs(downlink[:, 0]) ** 2), rel=1e-4
    )


def test_a_channel_file_serves_both_directions(make_bench):
    bench = make_bench(snapshots=0.1j * UNITY, separate_antennas=True)
    assert bench.send(0, 1, np.ones(1)) == pytest.approx(bench.send(1, 0, np.ones(1))) == 0.1j


@pytest.mark.parametrize("amplifier_gain_db", [0.0, 30.0])
def test_a_port_hears_its_own_transmitter_through_the_isolation(make_bench, amplifier_gain_db):
    bench = make_bench(antennas=2, isolation_db=20.0, amplifier_gain_db=amplifier_gain_db)
    assert bench.send(0, 0, np.eye(2)) == pytest.approx(0.1 * np.eye(2), abs=1e-6)
    assert bench.send(1, 1, np.ones(1)) == pytest.approx(0.1, rel=1e-5)
    assert not make_bench().send(0, 0, np.ones(1)).any()


def test_ports_hear_each_other_through_free_space(make_bench):
    heard = make_bench(antennas=4, coupling=True).send(0, 0, np.eye(4))
    friis = [(-1) ** apart * WAVELENGTH_M / (4 * np.pi * apart * WAVELENGTH_M / 2) for apart in (1, 2, 3)]
    assert heard[0] == pytest.approx([0, *friis], abs=1e-6)
    assert heard == pytest.approx(heard.T)


def test_devices_hear_each_other_through_free_space(make_bench):
    bench = make_bench(antennas=2, distances_m=(1.0, 3.0), rician_factor=1e12, coupling=True)
    first, second = np.arcsin(np.angle(bench.channel[1] / bench.channel[0]) / np.pi)
    apart_m = np.sqrt(1 + 9 - 6 * np.cos(first - second))
    assert abs(bench.send(1, 2, np.ones(1))) == pytest.approx(WAVELENGTH_M / (4 * np.pi * apart_m), rel=1e-3)
    assert not make_bench(distances_m=(1.0, 3.0)).send(1, 2, np.ones(1)).any()


@pytest.mark.parametrize(("gain_db", "under_full_output_db"), [(0, 49.97), (-10, 59.73), (-40, 71.93)])
def test_leakage_is_steady_and_falls_to_a_floor(make_bench, gain_db, under_full_output_db):
    bench = make_bench(snapshots=UNITY, steady_leakage_db=-50.0, leakage_floor_db=-72.0)
    access_point, device = bench.radios
    access_point.set_tx_gain(gain_db)
    heard = listen(device, 1000)[0]
    assert power_db(heard) == pytest.approx(7 - under_full_output_db, abs=0.01)
    assert heard == pytest.approx(heard[0])
    access_point.mute()
    assert power_db(listen(device, 1000)) == pytest.approx(7 - 72, abs=0.01)


def test_the_noise_figure_adds_to_the_rooms_noise(make_bench):
    radio = make_bench(noise_w_per_hz=4e-21, noise_figure_db=3.0).radios[0]
    assert power_db(listen(radio)) == pytest.approx(-173.98 + 60 + 3, abs=0.05)


@pytest.mark.parametrize(("gain_db", "expected_dbfs"), [(0, -64.0), (30, -60.99), (60, -34.0)])
def test_converter_noise_does_not_follow_the_gain(make_bench, gain_db, expected_dbfs):
    radio = make_bench(noise_w_per_hz=10**-18.4, converter_noise_dbfs=-64.0).radios[0]
    radio.set_rx_gain(gain_db)
    assert power_db(listen(radio)) == pytest.approx(expected_dbfs, abs=0.05)


def test_transmit_noise_follows_the_attenuator_and_every_path(make_bench):
    bench = make_bench(
        antennas=3, snapshots=np.full((1, 3, 1), 1e-3 + 0j), tx_noise_dbm_per_hz=-150.0, coupling=True
    )
    access_point, device = bench.radios
    access_point.set_tx_gain(-10)
    assert power_db(listen(device)) == pytest.approx(-150 + 60 - 10 - 60 + 4.77, abs=0.05)
    heard, near, far = listen(access_point), 1 / (2 * np.pi), 1 / (4 * np.pi)
    expected = [near**2 + far**2, -near * far, near**2]  # the outer ports share the middle one's noise
    assert (heard[0] @ heard.conj().T / heard.shape[1] / 1e-10).real == pytest.approx(expected, rel=0.04)


def analogue(cycles, bandwidth_ratio, butterworth, pole):
    half = bandwidth_ratio / 2
    third = signal.freqs(*signal.butter(3, butterworth * half, analog=True), [cycles])[1][0]
    return third / (1 + 1j * cycles / (pole * half))


@pytest.mark.parametrize("bandwidth_ratio", [1.0, 3.0])
@pytest.mark.parametrize("cycles", [-0.2, 0.06, 0.38])
def test_a_tone_meets_both_radios_filters(make_bench, tone, bandwidth_ratio, cycles):
    bench = make_bench(snapshots=UNITY, filters=True, rf_bandwidth_ratio=bandwidth_ratio)
    sent = tone(cycles, 400)
    expected = analogue(cycles, bandwidth_ratio, 1.6, 5) * analogue(cycles, bandwidth_ratio, 1.4, 2.5)
    assert (bench.send(0, 1, sent)[0] / sent)[50:-50] == pytest.approx(expected, abs=5e-4)


def test_a_fir_has_the_response_of_its_taps(tone):
    taps = signal.firwin(32, 0.2)
    sent = tone(0.3, 200)[None].astype(np.complex64)
    with_fir, without = (Filter("tx", fir, 3.0).apply(sent) for fir in (Fir(2 * taps, 4), NO_FIR))
    assert with_fir.shape == (1, 200 - 2 * HALF_WIDTH)
    assert with_fir / without == pytest.approx(abs(signal.freqz(taps, worN=[0.3 / 4], fs=1)[1][0]), abs=1e-3)


def own_phases_deg(bench, steps, gap=9_000):
    return np.degrees(
        np.unwrap([np.angle(bench.send(0, 0, np.ones(1000), gap)[0, 500]) for _ in range(steps)])
    )


def test_the_transmit_phase_walks_against_the_receive_phase(make_bench):
    steps = np.diff(own_phases_deg(make_bench(isolation_db=0.0, synthesiser_walk_deg=3.0), 600))
    assert np.std(steps) == pytest.approx(3 * 0.01**0.5, rel=0.1)
    assert np.ptp(own_phases_deg(make_bench(isolation_db=0.0, phase_walk_deg=30.0), 20)) < 1e-4


def test_a_transmit_lo_may_be_off_its_receive_lo(make_bench):
    bench = make_bench(isolation_db=0.0, tx_lo_error_hz=2.0, distances_m=(1.0,) * 300)
    errors_hz = [station.oscillator.tx_error_hz for station in bench.stations]
    assert (min(errors_hz), max(errors_hz)) == pytest.approx((-2, 2), abs=0.05)
    assert np.diff(own_phases_deg(bench, 5)) == pytest.approx(360 * 0.01 * errors_hz[0], abs=1e-3)
