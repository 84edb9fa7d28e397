"""Weighted, unbiased and orthogonal designs, against formulas that share no code with the solver."""

import numpy as np
import pytest
from scipy.optimize import minimize

import hil
from tests.support.solver_reference import NOISE_W, gaussian, paper_channels

WEIGHTS = np.array([9.0, 3.0, 1.0, 0.2])
TARGETS = WEIGHTS / WEIGHTS.mean()
UPLINK = paper_channels(np.random.default_rng(1), 3, 4)


def gains_of(design, uplink=UPLINK):
    return design.combiner.conj() @ uplink * design.coefficients


def assert_sound(design, power_w):
    noise = NOISE_W * np.sum(np.abs(design.combiner) ** 2)
    assert design.mse == pytest.approx((np.sum(np.abs(gains_of(design) - TARGETS) ** 2) + noise) / 16)
    assert np.trace(design.covariance).real <= power_w
    harvest_w = 0.7 * np.einsum("ik,ij,jk->k", UPLINK.conj(), design.covariance, UPLINK).real
    assert np.all(np.abs(design.coefficients) ** 2 <= harvest_w)
    assert design.lower_bound <= design.mse


def one_antenna(problem):
    first = np.eye(problem.antennas)[0]
    covariance = np.diag(first * problem.power_w)
    amplitude = np.min(np.abs(problem.uplink[0]) * np.sqrt(problem.available_power_w(covariance)))
    return covariance, first / amplitude, amplitude / problem.uplink[0]


@pytest.mark.parametrize("unbiased", [False, True])
@pytest.mark.parametrize("scheme", ["joint", "isotropic", "time-division", one_antenna])
def test_every_scheme_meets_the_target_gains(scheme, unbiased):
    design = hil.solve(UPLINK, 10.0, scheme=scheme, weights=WEIGHTS, unbiased=unbiased)
    assert_sound(design, 10.0)
    assert gains_of(design) == pytest.approx(TARGETS, abs=1e-9 if unbiased else 0.02)


def test_the_papers_algorithm_meets_them_too():
    design = hil.solve(UPLINK, 0.01, scheme="alternating", weights=WEIGHTS)
    assert_sound(design, 0.01)
    assert design.mse < 1.05 * design.lower_bound


@pytest.mark.parametrize("unbiased", [False, True])
def test_a_general_search_comes_down_to_the_bound_and_no_further(unbiased):
    def mse(point):
        combiner, beam = point.view(complex).reshape(2, -1)
        harvest_w = 0.7 * 0.01 * np.abs(UPLINK.conj().T @ beam) ** 2 / np.vdot(beam, beam).real
        most = np.abs(combiner.conj() @ UPLINK) * np.sqrt(harvest_w / NOISE_W)
        noise = np.vdot(combiner, combiner).real
        if unbiased:
            return noise * np.max(TARGETS / most) ** 2 / 16
        return (np.sum((TARGETS - most).clip(0) ** 2) + noise) / 16

    start = np.tile(UPLINK[:, 0] * 1e3, 2).view(float)
    found = minimize(mse, start, method="SLSQP", options={"ftol": 1e-10, "maxiter": 300}).fun
    design = hil.solve(UPLINK, 0.01, weights=WEIGHTS, unbiased=unbiased)
    assert_sound(design, 0.01)
    assert design.lower_bound == hil.lower_bound(UPLINK, 0.01, weights=WEIGHTS, unbiased=unbiased)
    assert design.mse < 1.001 * design.lower_bound < 1.001 * found < 1.03 * design.lower_bound


@pytest.mark.parametrize("least", [0, 4e-7])
@pytest.mark.parametrize("unbiased", [False, True])
def test_a_device_with_no_weight_might_as_well_be_absent(unbiased, least):
    design = hil.solve(UPLINK, weights=[1e308, 1e308, 0, least * 1e308], unbiased=unbiased)
    alone = hil.solve(UPLINK[:, :2], unbiased=unbiased)
    assert (design.mse, design.lower_bound) == pytest.approx((alone.mse, alone.lower_bound), rel=1e-4)
    assert design.lower_bound <= design.mse


def test_no_design_is_unbiased_for_a_device_that_cannot_be_heard():
    design = hil.solve(UPLINK * [1, 1, 1, 0], unbiased=True)
    assert gains_of(design) == pytest.approx([1, 1, 1, 0])
    assert 1 / 16 < design.lower_bound <= design.mse < 1.001 * design.lower_bound


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"weights": [0] * 4}, "all 0"),
        ({"weights": [1, 1, 1, -1]}, "at least 0"),
        ({"weights": [1, 1]}, r"shape \(4,\)"),
        ({"unbiased": True, "phase_error_var": 0.1}, "leave one"),
    ],
)
def test_bad_targets_are_refused(arguments, cause):
    with pytest.raises(hil.InputError, match=cause):
        hil.solve(UPLINK, **arguments)


def test_orthogonal_access_by_formula(tmp_path):
    uplink = 1e-3 * gaussian(np.random.default_rng(0), 3, 4)
    np.save(tmp_path / "channels.npy", uplink)
    overrides = {"sim.channels": str(tmp_path / "channels.npy")}
    together, orthogonal = hil.run_sweep(
        {"frame.access": ["simultaneous", "orthogonal"]}, overrides=overrides, workers=1
    )
    harvest_w = 0.7 * np.einsum("ik,ij,jk->k", uplink.conj(), hil.solve(uplink).covariance, uplink).real
    snr = harvest_w * np.sum(np.abs(uplink) ** 2, axis=0) / NOISE_W
    assert orthogonal.mse == pytest.approx(np.sum(1 / (1 + snr)) / 16, rel=1e-4)
    assert together.lower_bound < orthogonal.lower_bound <= orthogonal.mse < 1.3 * orthogonal.lower_bound
