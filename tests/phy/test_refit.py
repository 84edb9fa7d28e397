"""The combiner's refit, and the walk of an uplink's phase, against their closed forms."""

import numpy as np
import pytest

from hil.phy.refit import CombinerRefit
from hil.phy.walk import WalkingPhase, WalkRate
from tests.support.bench import complex_normal

NOISE_W = 1e-3


def error_power(combiner, arriving):
    return np.sum(np.abs(combiner.conj() @ arriving - 1) ** 2) + NOISE_W * np.vdot(combiner, combiner).real


def best_combiner(arriving):
    stacked = np.vstack([arriving.conj().T, NOISE_W**0.5 * np.eye(len(arriving))])
    return np.linalg.lstsq(stacked, np.r_[np.ones(arriving.shape[1]), np.zeros(len(arriving))])[0]


@pytest.mark.parametrize(("antennas", "devices"), [(4, 4), (2, 6), (8, 3)])
def test_the_refit_is_the_best_combiner_and_leaves_what_it_foretold(antennas, devices):
    generator = np.random.default_rng(0)
    channels = complex_normal(generator, antennas, devices)
    arriving = channels / (np.ones(antennas) @ channels)  # as a design leaves them: all in phase through w
    planned, refit, added = best_combiner(arriving), CombinerRefit(arriving, NOISE_W), []
    for turns_rad in 0.2 * generator.standard_normal((2000, devices)):
        turned = arriving * np.exp(1j * turns_rad)
        added.append(error_power(planned + refit.step(turns_rad), turned) - error_power(planned, arriving))
    assert planned + refit.step(turns_rad) == pytest.approx(best_combiner(turned))
    assert np.mean(added) == pytest.approx(refit.error_power(np.full(devices, 0.04)), rel=0.1)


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
