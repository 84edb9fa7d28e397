import numpy as np
import pytest

from hil.encoding.functions import Function
from hil.encoding.scaling import despread, normalised, restored, side_information, spread


def gaussian(length, seed=0):
    return np.random.default_rng(seed).standard_normal((4, 2 * length)).view(complex)


def encoded(values, repeats=1):
    side = side_information([values], Function())
    return spread(normalised([values], side.means, side.scales), repeats), side


def decoded(symbols, side, repeats=1):
    return restored(despread(symbols, repeats).mean(axis=0), np.mean(side.means), side.scales[0])


@pytest.mark.parametrize("length", [1, 2, 3, 127, 4096])
@pytest.mark.parametrize("scale", [1.0, 1e300, 1e-300, 1e-310])
def test_the_average_of_the_symbols_restores_to_the_average_of_the_values(length, scale):
    values = gaussian(length) * [[1], [3], [0], [0.01]] + [[5], [-2j], [1], [0]]
    symbols, side = encoded(values * scale, repeats=3)
    found = decoded(symbols.mean(axis=0), side, repeats=3)
    np.testing.assert_allclose(found, values.mean(axis=0) * scale, rtol=0, atol=1e-12 * scale)


def test_the_strongest_device_has_unit_power_and_the_others_keep_their_ratios():
    values = gaussian(1000) * [[1], [30], [0], [0.01]] + 1e6
    (symbols, side), deviations = encoded(values), values.std(axis=1)
    assert side.scales == pytest.approx(deviations.max() / np.sqrt(2))
    assert np.mean(np.abs(symbols) ** 2, axis=1) == pytest.approx((deviations / deviations.max()) ** 2)


def test_constant_vectors_leave_nothing_to_send():
    symbols, side = encoded(np.ones((3, 1001)) * [[0.1], [0.7j], [1 / 3]])
    assert side.scales == 0
    assert not symbols.any()


@pytest.mark.parametrize(
    "row",
    [
        np.eye(1, 4096, 77)[0],
        np.arange(4096) % 64 == 0,
        np.exp(2j * np.pi * np.arange(4096) / 8),
        np.arange(4096),
        np.random.default_rng(0).standard_cauchy(4096),
        np.array([1, -1]),
    ],
    ids=["spike", "comb", "tone", "ramp", "cauchy", "repeated"],
)
def test_no_peak_passes_the_transmitters_headroom(row):
    assert np.max(np.abs(encoded(row[None].astype(complex), 4096 // len(row))[0]) ** 2) < 16


def test_noise_cannot_carry_an_estimate_to_infinity():
    largest = np.finfo(float).max
    symbols, side = encoded(np.sign(gaussian(64)[:1].view(float)).view(complex) * largest)
    assert np.abs(decoded(1.5 * symbols[0], side).view(float)).max() == largest
