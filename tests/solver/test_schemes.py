"""The paper's algorithm and its two benchmarks."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.optimize import minimize

from hil.errors import InputError
from hil.solver import solve
from hil.solver.alternating import charging_for, iterates
from hil.solver.conic import direct_route
from hil.solver.ellipsoid import ellipsoid_route, optimal_amplitudes
from hil.solver.scaling import scale_problem
from tests.support.solver_reference import (
    NOISE_W,
    assert_sound,
    bench_arguments,
    db,
    formula_mse,
    gaussian,
    paper_channels,
)

CASES = {
    "paper": lambda rng: {"uplink": paper_channels(rng, 4, 4), "power_w": 0.1},
    "bench": lambda rng: bench_arguments(rng, 3, 4) | {"antenna_power_w": np.array([0.2, 0.3, 0.7])},
}


@pytest.fixture
def rng():
    return np.random.default_rng(3)


def problem_of(arguments):
    """The `Problem` that a scheme would be handed."""
    seen = []

    def spy(problem):
        seen.append(problem)
        return solve(**arguments)

    solve(**arguments, scheme=spy)
    return seen[0]


@pytest.mark.parametrize("case", CASES)
def test_alternating_lowers_the_mse_at_every_iteration(rng, case):
    arguments = CASES[case](rng)
    problem = problem_of(arguments)
    history = [
        formula_mse(arguments, w, b) for _, w, b in iterates(problem, scale_problem(problem), direct_route)
    ]
    assert len(history) > 5
    assert all(later < earlier for earlier, later in pairwise(history))
    # It ran until its tolerance, and not until a step went the wrong way.
    assert 0 < 1 - history[-1] / history[-2] <= 1e-4
    assert db(history[-1] / solve(**arguments).mse) < 0.1


@pytest.mark.parametrize("case", CASES)
def test_both_routes_solve_p2_alike(rng, case):
    arguments = CASES[case](rng)
    problem = problem_of(arguments)
    scaled = scale_problem(problem)
    charging = charging_for(problem, scaled, solve(**arguments, scheme="isotropic").combiner / 2)

    def amplitudes(route):
        harvest = np.einsum("km,mn,kn->k", scaled.down, route(scaled)(charging), scaled.down.conj()).real
        return np.minimum(np.minimum(np.sqrt(harvest), scaled.cap), charging.target / charging.gain)

    direct = amplitudes(direct_route)
    np.testing.assert_allclose(optimal_amplitudes(scaled, charging), direct, rtol=1e-3)
    np.testing.assert_allclose(amplitudes(ellipsoid_route), direct, rtol=1e-3)


def test_the_ellipsoid_route_ends_where_the_direct_one_does(rng):
    arguments = {"uplink": paper_channels(rng, 3, 3), "power_w": 0.03}
    design = solve(**arguments, scheme="alternating-ellipsoid")
    assert_sound(design, arguments)
    assert design.mse == pytest.approx(solve(**arguments, scheme="alternating").mse, rel=3e-4)


def test_alternating_does_not_depend_on_earlier_calls(rng):
    first, second = (paper_channels(rng, 3, 3) for _ in range(2))
    before = solve(first, 0.03, scheme="alternating")
    solve(second, 0.1, scheme="alternating")
    assert np.array_equal(solve(first, 0.03, scheme="alternating").covariance, before.covariance)


def test_alternating_takes_many_antennas_and_refuses_too_many(rng):
    arguments = {"uplink": paper_channels(rng, 20, 14), "power_w": 0.001}
    design = solve(**arguments, scheme="alternating")
    assert_sound(design, arguments)
    assert db(design.mse / design.lower_bound) < 0.3
    with pytest.raises(InputError, match="too large for the alternating"):
        solve(paper_channels(rng, 102, 102), scheme="alternating")


def test_isotropic_has_the_best_combiner_for_its_covariance(rng):
    uplink = paper_channels(rng, 3, 4)
    design = solve(uplink, 0.3, scheme="isotropic")
    np.testing.assert_allclose(design.covariance, 0.1 * np.eye(3))
    amplitudes = np.sqrt(0.07 * np.sum(abs(uplink) ** 2, axis=0) / NOISE_W)

    def mse(parts):
        gains = abs(parts.view(complex).conj() @ uplink) * amplitudes
        return (np.sum(np.maximum(1 - gains, 0) ** 2) + parts @ parts) / 16

    searched = min(minimize(mse, gaussian(rng, 3).view(float)).fun for _ in range(10))
    assert design.mse == pytest.approx(searched, rel=1e-4)


@pytest.mark.parametrize("scheme", ["time-division", "time-division-equal"])
def test_time_division_inverts_fully_on_its_own_beam_alone(rng, scheme):
    uplink, downlink = paper_channels(rng, 3, 4) * [1, 2, 0.5, 1], paper_channels(rng, 3, 4)
    design = solve(uplink, downlink=downlink, scheme=scheme)
    alone_w = 0.7 * np.sum(abs(downlink) ** 2, axis=0)

    def shares_and_mse(combiner):
        need = 1 / (alone_w * abs(combiner.conj() @ uplink) ** 2)
        shares = need / need.sum() if scheme == "time-division" else np.full(4, 0.25)
        return shares, NOISE_W * np.sum(abs(combiner) ** 2) * np.max(need / shares) / 16

    shares, mse = shares_and_mse(design.combiner)
    beams = downlink / np.linalg.norm(downlink, axis=0)
    np.testing.assert_allclose(design.combiner.conj() @ uplink * design.coefficients, 1)
    np.testing.assert_allclose(design.covariance, (beams * shares) @ beams.conj().T)
    assert np.all(abs(design.coefficients) ** 2 <= shares * alone_w)
    assert design.mse == pytest.approx(mse)

    def objective(parts):
        return np.log(shares_and_mse(parts.view(complex))[1])

    searched = min(minimize(objective, gaussian(rng, 3).view(float)).fun for _ in range(6))
    assert design.mse < np.exp(searched) * 1.001


def test_time_division_fills_each_antenna_up_to_its_limit():
    design = solve(np.array([[3e-3], [1e-3], [2e-3j]]), scheme="time-division", antenna_power_w=0.5)
    np.testing.assert_allclose(design.covariance.diagonal(), [0.5, 0.1, 0.4])
