"""The combiner's refit, and the walk of an uplink's phase, against their closed forms."""

import numpy as np
import pytest

from hil.phy.effective_channel import EffectiveChannel
from hil.phy.walk import WalkingPhase, WalkRate
from hil.waveform.single_carrier.data import weighted_sum
from tests.support.bench import complex_normal

NOISE_W = 1e-3


@pytest.mark.parametrize("is_complex", [True, False])
@pytest.mark.parametrize(("antennas", "devices"), [(4, 4), (2, 6), (8, 3)])
def test_with_known_phases_the_refit_is_the_least_squares_combiner(antennas, devices, is_complex):
    arriving = complex_normal(np.random.default_rng(0), antennas, devices)
    channel = EffectiveChannel(
        arriving[None, None], np.zeros(devices), NOISE_W * np.eye(antennas)[None], is_complex
    )
    a = arriving if is_complex else np.vstack([arriving.real, arriving.imag])
    w = np.linalg.solve(a @ a.conj().T + NOISE_W / (1 if is_complex else 2) * np.eye(len(a)), a.sum(axis=1))
    assert channel.mmse_combiners()[0, 0] == pytest.approx(
        w if is_complex else w[:antennas] + 1j * w[antennas:]
    )


@pytest.mark.parametrize("is_complex", [True, False])
def test_under_phase_errors_and_coloured_noise_no_combiner_does_better_and_the_error_is_as_stated(is_complex):
    generator, count, phase_var = np.random.default_rng(1), 200_000, np.array([0.0, 0.02, 0.3])
    arriving, colour = complex_normal(generator, 2, 3), 0.2 * complex_normal(generator, 2, 2)
    channel = EffectiveChannel(arriving[None, None], phase_var, (colour @ colour.conj().T)[None], is_complex)
    symbols = complex_normal(generator, 3, count) if is_complex else generator.normal(size=(3, count))
    turns = np.exp(1j * np.sqrt(phase_var)[:, None] * generator.normal(size=(3, count)))
    heard = arriving @ (turns * symbols) + colour @ complex_normal(generator, 2, count)
    best = channel.mmse_combiners()
    error = best[0, 0].conj() @ heard - symbols.sum(axis=0)
    least = channel.error_power(best)[0]
    assert np.mean(np.abs(error if is_complex else error.real) ** 2) == pytest.approx(least, rel=0.02)
    for step in 0.01 * complex_normal(generator, 20, 2):
        assert channel.error_power(best + step)[0] > least


def test_the_combiner_moves_on_straight_lines_over_a_capture():
    combiners = np.array([[1, 0], [3j, 0], [0, 1]])
    samples = np.array([[1] * 5, [10] * 5], np.complex64)
    assert weighted_sum(samples, combiners) == pytest.approx([1, 0.5 - 1.5j, -3j, 5 - 1.5j, 10])


@pytest.mark.parametrize("var_per_s", [0.0, 1e-4])
def test_a_walk_is_learnt_and_followed_and_noise_is_not_taken_for_one(var_per_s):
    generator, rate, phase, noise_var = np.random.default_rng(0), WalkRate(), WalkingPhase(), 1e-5
    true_rad = np.cumsum(generator.normal(0, (var_per_s * 0.5) ** 0.5, 1000))
    seen_rad = true_rad + generator.normal(0, noise_var**0.5, 1000)
    for turn_rad in np.diff(seen_rad):
        rate.learn(turn_rad, 2 * noise_var, 0.5)
    assert rate.var_per_s == pytest.approx(var_per_s, rel=0.2)
    followed_rad, errors = 0.0, []
    for step, (true, seen) in enumerate(zip(true_rad, seen_rad, strict=True), start=1):
        errors.append(followed_rad - true)
        followed_rad += phase.step_rad(seen - followed_rad, noise_var, 0.5 * step, var_per_s)
    assert np.var(errors) == pytest.approx(phase.var_at(500.5, var_per_s), rel=0.15)
