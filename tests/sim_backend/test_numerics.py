import numpy as np
import pytest
from scipy import stats

from sim_backend.randomness import BrownianPath, WhiteNoise
from sim_backend.resample import resample


@pytest.mark.parametrize(
    "step", [1, 1 + 1e-8, 1 + 7e-7, 1 - 5e-6, 1 + 1.8e-5, 1 + 3.7e-5, 1 - 1e-4, 0.7, 1.3]
)
def test_resampling_error_is_below_65_db_across_the_band(step, tone):
    positions = np.arange(17_000) * step
    for frequency in np.linspace(-0.39, 0.39, 7):
        signal = tone(frequency, 23_000, 1).astype(np.complex64)
        for first in (100.0, 100.13, 100.5):
            exact = np.exp(2j * np.pi * frequency * (first + positions))
            assert np.abs(resample(signal, first, step, len(positions)) - exact).max() < 10 ** (-65 / 20)


def test_noise_is_white_circular_and_gaussian():
    noise = WhiteNoise(0, "test").window(2, -500, 200_000, 3.0).astype(complex)
    assert noise @ noise.conj().T / 200_000 == pytest.approx(3 * np.eye(2), abs=0.03)
    assert np.abs(np.mean(noise**2)) < 0.03
    assert np.abs(np.mean(noise[:, 1:] * noise[:, :-1].conj())) < 0.03
    assert stats.kstest(noise[0].real / np.sqrt(1.5), "norm").pvalue > 0.01


def test_noise_windows_agree_where_they_overlap():
    noise = WhiteNoise(0, "test")
    assert np.array_equal(noise.window(3, 40, 60, 1.0), noise.window(3, -100, 300, 1.0)[:, 140:200])


@pytest.mark.parametrize(("start", "lag"), [(300, 1), (255, 2), (10**7, 100), (65_000, 70_000)])
def test_brownian_increments_have_their_variance_at_every_scale(start, lag):
    steps = start + lag * np.arange(3.0)
    paths = [BrownianPath((seed, "test")) for seed in range(300)]
    assert np.var([np.diff(path.values(steps)) for path in paths]) == pytest.approx(lag, rel=0.2)
    assert np.var([np.diff(path.integrals(steps), 2) for path in paths]) == pytest.approx(
        2 * lag**3 / 3, rel=0.25
    )
