"""Each impairment alone, against its closed form."""

import numpy as np
import pytest

UNITY = np.ones((1, 1, 1), complex)


def level_db(samples, reference):
    return 20 * np.log10(abs(np.vdot(reference, samples) / np.vdot(reference, reference)))


def test_noise_is_referred_to_the_antenna(make_bench):
    radio = make_bench(noise_w_per_hz=4e-19).radios[0]
    radio.set_rx_gain(40)
    assert np.mean(np.abs(radio.capture(0, 100_000)[0]) ** 2) == pytest.approx(4e-13 / 1e-3 * 1e4, rel=0.02)


def test_amplifier_and_gains_set_the_level(make_bench):
    bench = make_bench(snapshots=UNITY * 1e-3, amplifier_gain_db=50.0)
    assert (bench.radios[0].set_tx_gain(-20.1), bench.radios[1].set_rx_gain(10.9)) == (-20.25, 10)
    assert level_db(bench.send(0, 1, np.ones(9)), np.ones(9)) == pytest.approx(
        7 + 50 - 20.25 - 60 + 10, abs=1e-4
    )


def test_converters_round_and_clip(make_bench, tone):
    bench = make_bench(snapshots=UNITY, converter_bits=12)
    sent = tone(0.01234567, 20_000)
    heard = bench.send(0, 1, sent)[0]
    assert np.array_equal(heard * 2048, np.round(heard * 2048))
    assert np.mean(np.abs(heard - sent) ** 2) == pytest.approx(2 / 12 / 2048**2, rel=0.05)
    access_point, device = bench.radios
    assert access_point.transmit(access_point.now(), np.full((1, 9), 3 - 3j)) == ["clipped"]
    device.set_rx_gain(6)
    heard, flags = device.capture(device.now(), 9)
    assert (flags, heard[0, 4]) == (["clipped"], 2047 / 2048 - 1j)


def test_without_converters_nothing_clips(make_bench):
    assert make_bench(snapshots=UNITY).send(0, 1, np.full(5, 30.0)) == pytest.approx(30)


def test_chains_fill_their_ranges_apply_to_samples_and_are_redrawn(make_bench):
    bench = make_bench(antennas=200, chain_gain_db=1.5, chain_phase_deg=180.0)
    access_point, device = (station.frontend for station in bench.stations)
    before = access_point.rx.errors()
    assert 1.4 < np.abs(20 * np.log10(np.abs(before))).max() <= 1.5
    assert np.std(np.angle(before)) == pytest.approx(np.pi / np.sqrt(3), rel=0.1)
    assert not np.allclose(before, access_point.tx.errors())
    expected = before * bench.channel[:, 0] * device.tx.errors()
    assert bench.send(1, 0, np.ones(3))[:, 1] == pytest.approx(expected, rel=1e-5)
    bench.radios[0].retune()
    assert abs(np.mean(access_point.rx.errors() / before)) < 0.2
    assert not bench.infos[0]["factory_calibrated"]
    assert make_bench().infos[0]["factory_calibrated"]


@pytest.mark.parametrize(
    ("setter", "radio", "gains"), [("set_tx_gain", 0, range(-70, 0)), ("set_rx_gain", 1, range(70))]
)
def test_gain_steps_rotate_the_phase_repeatably(make_bench, setter, radio, gains):
    bench = make_bench(snapshots=UNITY, gain_step_phase_deg=15.0)
    phases = []
    for gain_db in [*gains, gains[0]]:
        getattr(bench.radios[radio], setter)(gain_db)
        phases.append(np.angle(bench.send(0, 1, np.ones(1))[0, 0], deg=True))
    assert 13 < np.ptp(phases) <= 15
    assert phases[-1] == phases[0]


def test_leakage_and_image_follow_the_burst_and_dc_stays(make_bench, tone):
    sent = tone(0.125, 800, 0.1)
    heard = make_bench(snapshots=UNITY, tx_leakage_dbc=-40.0, iq_image_dbc=-45.0).send(0, 1, sent)
    assert level_db(heard, np.full(800, 0.1)) == pytest.approx(-40, abs=0.01)
    assert level_db(heard, sent.conj()) == pytest.approx(-45, abs=0.01)
    radio = make_bench(rx_dc_dbfs=-40.0).radios[0]
    radio.set_rx_gain(33)
    assert np.abs(radio.capture(0, 5)[0]) == pytest.approx(0.01)


def test_counter_offsets_are_fractional_and_the_round_trip_shows_the_pipelines(make_bench):
    bench = make_bench(snapshots=UNITY, counter_offsets=True)
    access_point, device = bench.stations
    offset = device.count_at(bench.world.now) - access_point.count_at(bench.world.now)
    assert abs(offset) > 1e5 and offset % 1
    counts = np.arange(400)
    for source, receiver, shift in ((0, 1, offset), (1, 0, -offset)):
        delay = bench.stations[source].pipeline_delay
        assert 0 < abs(delay) <= 4
        shift += bench.radios[source].now() - bench.radios[receiver].now() + delay
        heard = bench.send(source, receiver, np.exp(-(((counts - 200) / 10) ** 2)))[0]
        assert heard == pytest.approx(np.exp(-(((counts - 200 - shift) / 10) ** 2)), abs=5e-4)


@pytest.mark.parametrize(("source", "receiver"), [(0, 1), (1, 0)])
def test_one_clock_error_moves_carrier_and_samples_even_after_hours(make_bench, tone, source, receiver):
    bench = make_bench(snapshots=UNITY, clock_error_ppm=25.0)
    bench.wait(10**10)
    tx_error, rx_error = (bench.stations[index].oscillator.error for index in (source, receiver))
    assert 1e-6 < abs(tx_error - rx_error) <= 50e-6
    ratio = (1 + tx_error) / (1 + rx_error)
    heard = bench.send(source, receiver, tone(0.3, 100_000, 1))[0, 100:-100]
    residual = heard * tone(0.3 * ratio + 915 * (ratio - 1), len(heard), 1).conj()
    assert np.abs(residual - residual.mean()).max() < 1e-3
    assert abs(residual.mean()) == pytest.approx(1, abs=1e-3)


def test_oscillator_phase_is_opposite_in_the_two_directions(make_bench):
    bench = make_bench(snapshots=UNITY, phase_walk_deg=100.0)
    bench.radios[1].transmit(1000, np.ones((1, 2000), np.complex64))
    downlink, uplink = bench.send(0, 1, np.ones(2000)), bench.radios[0].capture(1000, 2000)[0]
    assert uplink == pytest.approx(downlink.conj(), abs=1e-5)
    assert np.abs(uplink - 1).min() > 0.1


def phases_rad(bench, spacing, count):
    return np.unwrap([np.angle(bench.send(0, 1, np.ones(64), spacing - 64)[0, 32]) for _ in range(count)])


def test_phase_walks_by_its_rate_on_each_radio(make_bench):
    steps = np.diff(phases_rad(make_bench(snapshots=UNITY, phase_walk_deg=10.0), 100_000, 600))
    assert np.degrees(steps.std()) == pytest.approx(10 * np.sqrt(2 * 0.1), rel=0.1)


def test_frequency_wanders_by_its_rate_on_each_radio(make_bench):
    phases = phases_rad(make_bench(snapshots=UNITY, frequency_wander_hz=0.5), 20_000, 600)
    assert np.diff(phases / (2 * np.pi), 2).std() == pytest.approx(
        0.5 * np.sqrt(2 * 2 / 3 * 0.02**3), rel=0.1
    )


def test_wander_moves_the_sample_clock_in_proportion(make_bench):
    oscillator = make_bench(frequency_wander_hz=5.0).stations[1].oscillator
    drift = oscillator.reading(1e9) - 1e9
    assert abs(drift) > 1
    assert oscillator.phase_cycles(np.array([1e9]), 915e6)[0] == pytest.approx(915 * drift)
    assert oscillator.time_of(1e9 + drift) == pytest.approx(1e9, abs=1e-4)


def test_each_frequency_drifts_at_its_own_steady_rate_and_takes_the_sample_clock_along(make_bench):
    bench = make_bench(snapshots=UNITY, frequency_drift_hz_per_s=0.3)
    rates = [2 * each.oscillator.phase_cycles(np.array([1e6]), 915e6)[0] for each in bench.stations[:2]]
    assert abs(rates[0] - rates[1]) > 0.01 and max(map(abs, rates)) <= 0.3
    curvature = np.diff(phases_rad(bench, 100_000, 30) / (2 * np.pi), 2) / 0.1**2
    assert curvature == pytest.approx(rates[0] - rates[1], rel=0.02)
    oscillator = bench.stations[1].oscillator
    lead = oscillator.reading(1e9) - 1e9
    assert lead == pytest.approx(rates[1] * 1000**2 / 2 / 915)
    assert oscillator.time_of(1e9 + lead) == pytest.approx(1e9, abs=1e-4)


def test_interference_has_its_power_and_its_time(make_bench):
    bench = make_bench()
    bench.world.interfere(1, 1e-6, 0.001, 0.02)
    heard = bench.radios[1].capture(0, 22_000)[0][0]
    assert np.flatnonzero(heard)[[0, -1]].tolist() == [1000, 20_999]
    assert np.mean(np.abs(heard[1000:21_000]) ** 2) == pytest.approx(1e-3, rel=0.03)
    assert not bench.radios[0].capture(0, 22_000)[0].any()
