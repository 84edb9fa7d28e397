import numpy as np
import pytest

from hil.encoding.scaling import normalise, restore


def gaussian(length, seed=0):
    return np.random.default_rng(seed).standard_normal((4, 2 * length)).view(complex)


def through_a_perfect_channel(values):
    block = normalise(values)
    return restore(block.symbols.mean(axis=0), block)


@pytest.mark.parametrize("length", [1, 2, 3, 127, 4096])
@pytest.mark.parametrize("scale", [1.0, 1e300, 1e-300, 1e-310])
def test_the_average_of_the_symbols_restores_to_the_average_of_the_values(length, scale):
    values = gaussian(length) * [[1], [3], [0], [0.01]] + [[5], [-2j], [1], [0]]
    restored = through_a_perfect_channel(values * scale)
    np.testing.assert_allclose(restored, values.mean(axis=0) * scale, rtol=0, atol=1e-12 * scale)


def test_the_strongest_device_has_unit_power_and_the_others_keep_their_ratios():
    values = gaussian(1000) * [[1], [30], [0], [0.01]] + 1e6
    block, deviations = normalise(values), values.std(axis=1)
    assert block.scale == pytest.approx(deviations.max())
    assert np.mean(np.abs(block.symbols) ** 2, axis=1) == pytest.approx((deviations / deviations.max()) ** 2)


def test_constant_vectors_leave_nothing_to_send():
    block = normalise(np.ones((3, 1001)) * [[0.1], [0.7j], [1 / 3]])
    assert block.scale == 0
    assert not block.symbols.any()


@pytest.mark.parametrize(
    "row",
    [
        np.eye(1, 4096, 77)[0],
        np.arange(4096) % 64 == 0,
        np.exp(2j * np.pi * np.arange(4096) / 8),
        np.arange(4096),
        np.random.default_rng(0).standard_cauchy(4096),
    ],
    ids=["spike", "comb", "tone", "ramp", "cauchy"],
)
def test_no_peak_passes_the_transmitters_headroom(row):
    assert np.max(np.abs(normalise(row[None].astype(complex)).symbols) ** 2) < 16


def test_noise_cannot_carry_an_estimate_to_infinity():
    largest = np.finfo(float).max
    block = normalise(np.sign(gaussian(64)[:1].view(float)).view(complex) * largest)
    restored = restore(1.5 * block.symbols[0], block)
    assert np.abs(restored.view(float)).max() == largest
