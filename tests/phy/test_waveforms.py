import numpy as np
import pytest

from hil.phy.bursts import DIGITAL_IF, SyncSignals, known_symbols
from hil.phy.estimation import mean_power
from hil.phy.pulse import Placement, demodulate, modulate, timing_error_power
from hil.waveform.single_carrier.data import Combined, data_mask, insert_nulls, is_interfered
from hil.waveform.single_carrier.energy import energy_waveform
from tests.support.bench import complex_normal, decibels

SYMBOLS = complex_normal(np.random.default_rng(0), 1, 4000)


@pytest.mark.parametrize("placement", [Placement(48), Placement(50.37, 0.3, 1.3, 4.0002)])
def test_symbols_come_back_at_any_time_rate_and_carrier(placement):
    samples = modulate(SYMBOLS, placement, 16_120)
    assert decibels(mean_power(demodulate(samples, placement, 4000) - SYMBOLS)) < -60
    assert mean_power(samples) * samples.size == pytest.approx(4 * 4000 * mean_power(SYMBOLS), rel=1e-3)


@pytest.mark.parametrize("delay_symbols", [0.05, 0.2, 0.7])
def test_timing_error_meets_its_closed_form(delay_symbols):
    samples = modulate(SYMBOLS, Placement(50 + 4 * delay_symbols), 16_120)
    error = mean_power(demodulate(samples, Placement(50), 4000) - SYMBOLS)
    assert error == pytest.approx(timing_error_power(np.array(delay_symbols)), rel=0.06)


def test_frames_keep_clear_of_dc_and_of_their_own_image():
    _, samples = SyncSignals(1).burst(SYMBOLS, 1000)
    power = np.abs(np.fft.fft(samples[0])) ** 2
    assert decibels(power[np.fft.fftfreq(power.size) < 0.046].sum() / power.sum()) < -50


@pytest.mark.parametrize("count", [1, 15, 16, 30, 31, 4096])
def test_nulls_take_every_sixteenth_slot_and_lose_no_symbol(count):
    symbols = np.arange(1, count + 1)
    slots = insert_nulls(symbols)
    assert np.array_equal(slots[data_mask(count)], symbols)
    assert not slots[15::16].any()
    assert slots[-1] == count


@pytest.mark.parametrize(("antennas", "rank", "length"), [(4, 2, 16384), (40, 40, 200), (1, 1, 50)])
def test_the_energy_waveform_has_the_conjugate_of_s_as_its_covariance(antennas, rank, length):
    factor = complex_normal(np.random.default_rng(1), antennas, rank)
    covariance = factor @ factor.conj().T
    waveform = energy_waveform(covariance, length, DIGITAL_IF)
    assert np.allclose(waveform @ waveform.conj().T / length, covariance.conj(), atol=1e-4 * rank)


def test_the_pilot_fit_meets_its_theoretical_variances():
    generator, pilot, noise_var = np.random.default_rng(2), known_symbols(1, 64), 0.1
    channel = complex_normal(generator, 4, 1)
    clean = demodulate(modulate(channel @ pilot.symbols, Placement(50.1), 360), Placement(50), 64)
    fits = [pilot.fit(clean + noise_var**0.5 * complex_normal(generator, 4, 64)) for _ in range(1500)]
    assert np.mean([mean_power(fit.channel - channel) for fit in fits]) == pytest.approx(
        noise_var / 64, rel=0.07
    )
    assert np.mean([fit.residual_power for fit in fits]) == pytest.approx(noise_var, rel=0.02)
    delays = [fit.delay_symbols for fit in fits]
    assert np.mean(delays) == pytest.approx(0.025, abs=0.002)
    assert np.var(delays) == pytest.approx(np.mean([fit.delay_var for fit in fits]), rel=0.12)


def empty_slots(generator, null_power=1.0):
    nulls, quiet, mirror = (complex_normal(generator, count) for count in (273, 128, 4369))
    return Combined(np.zeros(1), null_power**0.5 * nulls, quiet, mirror)


@pytest.mark.parametrize("null_power", [1.0, 30.0])
def test_noise_and_steady_echoes_are_not_taken_for_interference(null_power):
    generator = np.random.default_rng(3)
    assert not any(is_interfered(empty_slots(generator, null_power), 1.0, 0.0, 0.0) for _ in range(1000))


@pytest.mark.parametrize("share", [0.02, 0.1, 0.5])
def test_a_burst_that_triples_the_error_is_seen(share):
    generator, hit = np.random.default_rng(4), round(273 * share)
    for _ in range(100):
        slots = empty_slots(generator)
        slots.nulls[100 : 100 + hit] += (2 / share) ** 0.5 * complex_normal(generator, hit)
        assert is_interfered(slots, 1.0, 0.0, 0.0)


def test_a_burst_too_weak_for_the_nulls_is_seen_in_the_mirror_band():
    generator = np.random.default_rng(5)
    for _ in range(100):
        slots = empty_slots(generator)
        slots.nulls[100:132] += 1.3**0.5 * complex_normal(generator, 32)
        slots.image[1600:2112] += 1.3**0.5 * complex_normal(generator, 512)
        assert is_interfered(slots, 1.0, 0.0, 0.0)


def test_the_iq_image_of_real_symbols_is_not_taken_for_interference():
    generator = np.random.default_rng(6)
    for _ in range(1000):
        slots = empty_slots(generator)
        slots.image[:] += 10 * generator.standard_normal(slots.image.size)
        assert not is_interfered(slots, 1.0, 0.0, 0.0)
