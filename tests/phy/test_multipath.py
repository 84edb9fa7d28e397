import numpy as np
import pytest

from hil.phy.beacon import noise_power
from hil.phy.bursts import MARGIN_SAMPLES, SyncSignals, known_symbols
from hil.phy.estimation import mean_power
from hil.phy.multipath import EARLY_TAPS, LATE_TAPS, TapFitter
from hil.phy.pulse import Placement, demodulate, modulate
from hil.waveform.single_carrier.data import Combined, combine, count_with_nulls, is_interfered
from tests.support.bench import complex_normal, isi_power

PILOT = known_symbols(1, 64).symbols
COMBINER = np.array([0.6, 0.5j])
FIRST = 16  # the slot of the first symbol
# Each path's delay in samples, and its gains at the antennas.
ONE_PATH = {0.0: np.array([1, 0.8j])}
PATHS = ONE_PATH | {2.4: np.array([0.3j, 0.2]), 13.0: np.array([-0.1, 0.2j])}


def through(paths, symbols):
    """The matched filter's slots, (antennas, slots)."""
    slots = symbols.shape[1] + 2 * FIRST
    samples = sum(
        gains[:, None] * modulate(symbols, Placement(4 * FIRST + delay), 4 * slots)
        for delay, gains in paths.items()
    )
    return demodulate(samples, Placement(0), slots)


def fit_taps(slots, delay_symbols):
    return TapFitter(PILOT[0]).fit(slots[:, FIRST - EARLY_TAPS : FIRST + 64 + LATE_TAPS], delay_symbols)


def test_a_pilots_taps_give_the_error_that_data_then_meets():
    fit = fit_taps(through(PATHS, PILOT), 0.0)
    data = complex_normal(np.random.default_rng(0), 1, 20_000)
    error = COMBINER.conj() @ (through(PATHS, data)[:, FIRST:-FIRST] - fit.channel[:, None] * data)
    assert isi_power(fit.isi, COMBINER) == pytest.approx(mean_power(error), rel=0.03)


@pytest.mark.parametrize("averaged", [1, 4])
def test_noise_alone_gives_no_echoes_on_average_and_scatters_as_stated(averaged):
    generator, clean = np.random.default_rng(1), through(ONE_PATH, PILOT)

    def figures():
        mean = None
        for count in range(1, averaged + 1):
            noise = np.array([[0.1], [0.4]]) * complex_normal(generator, *clean.shape)
            echoes = fit_taps(clean + noise, 0.0).isi
            mean = mean.blended(echoes, 1 / count) if mean else echoes
        return isi_power(mean, COMBINER), mean.taps.shape[1] * (np.abs(COMBINER) ** 2 @ mean.noise_var) ** 2

    powers, variances = np.transpose([figures() for _ in range(400)])
    assert abs(powers.mean()) < 0.15 * powers.std()
    assert powers.std() == pytest.approx(variances.mean() ** 0.5, rel=0.25)


def test_a_pilot_that_is_only_late_has_no_echoes():
    slots = through({0.08: ONE_PATH[0]}, PILOT)
    as_if_on_time, as_late = (isi_power(fit_taps(slots, delay).isi, COMBINER) for delay in (0.0, 0.02))
    assert abs(as_late) < 0.01 * as_if_on_time


def test_echoes_that_the_pilots_foretold_are_not_taken_for_interference():
    """Even if, by chance, one stretch of the nulls looks like noise alone."""
    nulls, quiet = np.full(273, 1.9**0.5), np.ones(104)
    nulls[:34] = 0.85**0.5
    slots = Combined(np.zeros(1), nulls, quiet, quiet)
    assert not is_interfered(slots, 1.0, 0.0, isi_power=0.7)
    assert is_interfered(slots, 1.0, 0.0, isi_power=0.0)


def test_a_burst_over_most_of_a_short_frame_is_seen_where_the_image_fills_the_mirror_band():
    generator = np.random.default_rng(5)
    for _ in range(200):
        nulls, quiet, mirror = (complex_normal(generator, count) for count in (68, 104, 1092))
        slots = Combined(np.zeros(1), 2 * nulls, quiet, 30 * mirror)
        assert not is_interfered(slots, 1.0, 0.0, 0.0)
        slots.nulls[15:62] *= 6
        assert is_interfered(slots, 1.0, 0.0, 0.0)


@pytest.mark.parametrize("cycles_per_sample", [0.0, 0.02])
def test_a_carrier_far_above_the_noise_is_not_interference_at_a_captures_ends(cycles_per_sample):
    count = np.arange(4 * count_with_nulls(256) + 2 * MARGIN_SAMPLES)
    samples = 2 * complex_normal(np.random.default_rng(3), 1, count.size)
    samples += 100 * np.exp(2j * np.pi * cycles_per_sample * count)
    assert not is_interfered(
        combine(samples, 0, MARGIN_SAMPLES, SyncSignals(), np.ones(1), 256), 1.0, 0.0, 0.0
    )


@pytest.mark.parametrize("carrier_rad_per_sample", [0.0, 1e-9, 1e-3, 0.3])
def test_the_noise_before_a_beacon_is_measured_without_dc_and_the_carrier(carrier_rad_per_sample):
    generator = np.random.default_rng(4)
    tones = 30j + 50 * np.exp(1j * carrier_rad_per_sample * np.arange(32))
    powers = [noise_power(tones + complex_normal(generator, 32), carrier_rad_per_sample) for _ in range(400)]
    assert np.mean(powers) == pytest.approx(1, abs=0.045)
