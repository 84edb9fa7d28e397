import numpy as np
import pytest

from hil.solver import SCHEMES, expected_mse, lower_bound, refit, solve
from hil.solver.problem import checked_problem
from hil.solver.scaling import scale_problem
from hil.solver.search import solve_relaxation
from tests.support.solver_reference import (
    NOISE_W,
    assert_sound,
    bench_arguments,
    cvxpy_reciprocal_relaxation,
    cvxpy_relaxation,
    db,
    formula_mse,
    gaussian,
    paper_channels,
    reference_cases,
)

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


@pytest.fixture
def rng():
    return np.random.default_rng(7)


def gap_db(design):
    return db(design.mse / design.lower_bound)


def test_reference_cases(shared_data):
    cases = list(reference_cases(shared_data / "solver_cases.json"))
    assert len(cases) == 15
    for name, arguments, bound, best_known in cases:
        design = solve(**arguments)
        assert_sound(design, arguments)
        assert abs(db(design.lower_bound / bound)) < 0.001, name
        assert db(design.mse / best_known) < 0.002, name


def test_one_device_has_a_closed_form(rng):
    uplink, downlink = paper_channels(rng, 5, 1), paper_channels(rng, 5, 1)
    snr = 0.6 * (0.2 / 0.8) * 2.0 * np.sum(abs(uplink) ** 2) * np.sum(abs(downlink) ** 2) / NOISE_W
    design = solve(uplink, 2.0, NOISE_W, 0.6, 0.2, downlink)
    assert design.mse == pytest.approx(1 / (1 + snr), rel=1e-6)
    assert design.lower_bound == pytest.approx(1 / (1 + snr), rel=1e-6)


@pytest.mark.parametrize(
    ("antennas", "devices", "draws", "goal_db"),
    [(4, 4, 200, 0.02), (8, 16, 30, 0.15), (40, 20, 10, 0.15), (40, 60, 6, 0.35)],
)
def test_mean_gap_to_the_bound(rng, antennas, devices, draws, goal_db):
    powers_w = np.logspace(-2, 1, draws)
    assert np.mean([gap_db(solve(paper_channels(rng, antennas, devices), p)) for p in powers_w]) <= goal_db


def test_a_large_problem_converges(rng):
    uplink = paper_channels(rng, 64, 256)
    problem = checked_problem(uplink, 1.0, NOISE_W, 0.7, 0.5, None, None, None, None, None)
    assert solve_relaxation(scale_problem(problem)).gap < 1e-6
    design = solve(uplink)
    assert_sound(design, {"uplink": uplink})
    assert gap_db(design) < 1.2


@pytest.mark.slow
@pytest.mark.parametrize(
    "limits",
    [
        {},
        {"antenna_power_w": 0.25},
        {"antenna_power_w": np.array([0.02, 0.1, 0.0, np.inf])},
        {"antenna_power_w": 0.1, "device_power_w": 2e-7},
        {"device_power_w": np.array([1e-8, 4e-7, np.inf, 1e-6, 1.0])},
        {"phase_error_var": np.array([0.0, 0.01, 0.1, 0.5, 0.02]), "efficiency": np.linspace(0.1, 0.9, 5)},
    ],
)
@pytest.mark.parametrize("reciprocal", [True, False])
def test_bound_and_limits_agree_with_cvxpy(rng, limits, reciprocal):
    uplink = paper_channels(rng, 4, 5)
    arguments = {"uplink": uplink, "downlink": uplink if reciprocal else paper_channels(rng, 4, 5)} | limits
    design = solve(**arguments)
    assert_sound(design, arguments)
    assert design.lower_bound == pytest.approx(cvxpy_relaxation(arguments), rel=1e-4)
    assert design.mse == pytest.approx(cvxpy_relaxation(arguments, design.combiner), rel=1e-4)


def test_the_search_finds_the_best_of_five_local_optima(rng):
    design = solve(paper_channels(rng, 4, 5), antenna_power_w=0.1, device_power_w=2e-7)
    assert design.mse == pytest.approx(0.01638576, rel=1e-4)  # the best of many SLSQP runs on (w, b, S)


def test_bound_with_more_antennas_than_devices_agrees_with_cvxpy(rng):
    uplink = paper_channels(rng, 7, 3)
    assert lower_bound(uplink, 0.1) == pytest.approx(cvxpy_reciprocal_relaxation(uplink, 0.1), rel=1e-4)


AWKWARD = {
    "one antenna": lambda h: {"uplink": h[:1]},
    "one of each": lambda h: {"uplink": h[:1, :1]},
    "identical": lambda h: {"uplink": h[:, [0, 0, 0]]},
    "opposite": lambda h: {"uplink": h[:, [0, 0]] * [1, -1]},
    "orthogonal": lambda h: {"uplink": np.eye(3) * 1e-3},
    "orthogonal, spread": lambda h: {"uplink": np.diag([1e-3, 3e-5, 1e-6]), "power_w": 1e13},
    "dead device": lambda h: {"uplink": h * [1, 0, 1]},
    "dead downlink": lambda h: {"uplink": h, "downlink": h * [0, 1, 1]},
    "dead antenna": lambda h: {"uplink": h * [[1], [0], [1], [1]]},
    "all dead": lambda h: {"uplink": h * 0},
    "no harvest": lambda h: {"uplink": h, "efficiency": np.array([0.7, 0, 0.7])},
    "no cap left": lambda h: {"uplink": h, "device_power_w": np.array([0, np.inf, 1e-7])},
    "no antenna may send": lambda h: {"uplink": h, "antenna_power_w": 0.0},
    "one antenna may send": lambda h: {"uplink": h, "antenna_power_w": np.array([0, 0.5, 0, 0])},
    "60 dB spread": lambda h: {"uplink": h * [30, 1, 0.03]},
    "60 dB spread, loud": lambda h: {"uplink": h * [30, 1, 0.03], "power_w": 1e8},
    "no signal to speak of": lambda h: {"uplink": h, "power_w": 1e-15},
    "no noise to speak of": lambda h: {"uplink": h, "noise_w": 1e-30},
    "random phase": lambda h: {"uplink": h, "phase_error_var": np.array([0, 1e4, 5])},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.filterwarnings("error")
def test_awkward_problems_are_solved_to_the_bound(rng, name, monkeypatch):
    monkeypatch.setattr("hil.solver.alternating.MAX_ITERATIONS", 2)
    arguments = AWKWARD[name](paper_channels(rng, 4, 3))
    joint = solve(**arguments)
    assert gap_db(joint) < 0.001
    for scheme in SCHEMES:
        design = solve(**arguments, scheme=scheme, warm_start=joint)
        assert_sound(design, arguments)
        assert design.lower_bound == joint.lower_bound == lower_bound(**arguments)


def test_far_more_devices_than_antennas(rng):
    arguments = {"uplink": paper_channels(rng, 2, 300)}
    design = solve(**arguments)
    assert_sound(design, arguments)
    assert gap_db(design) < 1.5


def test_expected_mse_matches_a_simulation(rng):
    uplink, draws = paper_channels(rng, 3, 4), 200_000
    errors = {
        "channel_error_var": np.array([1e-8, 0, 5e-8, 2e-8]),
        "phase_error_var": np.array([0.05, 0.2, 0, 0.01]),
    }
    design = solve(uplink, **errors)
    true = uplink + gaussian(rng, draws, 3, 4) * np.sqrt(errors["channel_error_var"])
    rotated = design.coefficients * np.exp(
        1j * rng.standard_normal((draws, 4)) * np.sqrt(errors["phase_error_var"])
    )
    symbols = gaussian(rng, draws, 4)
    received = np.einsum("nmk,nk->nm", true, rotated * symbols) + np.sqrt(NOISE_W) * gaussian(rng, draws, 3)
    measured = np.mean(abs(received @ design.combiner.conj() / 4 - symbols.mean(axis=1)) ** 2)
    assert design.mse == pytest.approx(measured, rel=0.02)
    assert expected_mse(uplink, NOISE_W, design.combiner, design.coefficients, **errors) == design.mse


@pytest.mark.parametrize("errors", [{"channel_error_var": 1e-7}, {"phase_error_var": 0.5}])
def test_knowing_the_errors_lowers_the_expected_mse(rng, errors):
    uplink = paper_channels(rng, 4, 4)
    unaware = solve(uplink, 10.0)
    unaware_mse = expected_mse(uplink, NOISE_W, unaware.combiner, unaware.coefficients, **errors)
    assert solve(uplink, 10.0, **errors).mse < 0.97 * unaware_mse


def test_a_warm_start_follows_a_drifting_channel(rng):
    arguments = bench_arguments(rng, 8, 16)
    design, losses_db = solve(**arguments), []
    for _ in range(10):
        arguments["uplink"] = arguments["uplink"] + 2e-5 * gaussian(rng, 8, 16)
        design = solve(**arguments, warm_start=design)
        assert_sound(design, arguments)
        losses_db.append(db(design.mse / solve(**arguments).mse))
    assert max(losses_db) < 0.05


def test_a_warm_start_keeps_what_a_longer_search_found(rng, monkeypatch):
    uplink = paper_channels(rng, 8, 32)
    thorough = solve(uplink)
    monkeypatch.setattr("hil.solver.search.MAX_STARTS", 1)
    monkeypatch.setattr("hil.solver.search.TRACKING_STARTS", 1)
    assert solve(uplink).mse > thorough.mse * 1.001
    assert solve(uplink, warm_start=thorough).mse < thorough.mse * 1.0001


def test_a_useless_warm_start_does_no_harm(rng):
    arguments = bench_arguments(rng, 4, 4)
    cold = solve(**arguments)
    assert solve(**arguments, warm_start=solve(paper_channels(rng, 4, 3))).mse == cold.mse
    for useless in (solve(np.zeros((4, 4)), antenna_power_w=0), solve(paper_channels(rng, 4, 4))):
        assert solve(**arguments, warm_start=useless).mse == pytest.approx(cold.mse, rel=1e-4)


@pytest.mark.parametrize("power_w", [0.01, 1.0, 1e4, 1e10])
def test_refit_returns_to_the_optimum_at_any_snr(rng, power_w):
    for _ in range(10):
        uplink = paper_channels(rng, 4, 4)
        design = solve(uplink, power_w)
        available_w = 0.7 * np.einsum("mk,mn,nk->k", uplink.conj(), design.covariance, uplink).real
        start = design.combiner * (1 + 0.1 * gaussian(rng, 4)) * 3
        combiner, coefficients = refit(uplink, NOISE_W, available_w, start)
        assert np.all(abs(coefficients) ** 2 <= available_w)
        assert expected_mse(uplink, NOISE_W, combiner, coefficients) < design.mse * 1.0001


def test_refit_ends_where_neither_half_can_improve(rng):
    uplink, available_w = paper_channels(rng, 4, 5), np.array([1e-6, 0, 3e-7, 2e-6, 1e-8])
    errors = {"channel_error_var": 2e-8, "phase_error_var": 0.05}
    combiner, coefficients = refit(uplink, NOISE_W, available_w, np.zeros(4), **errors)
    assert coefficients[1] == 0
    sent, noise_w = uplink * coefficients, NOISE_W + 2e-8 * np.sum(abs(coefficients) ** 2)
    wiener = np.linalg.solve(sent @ sent.conj().T + noise_w * np.eye(4), sent.sum(axis=1) * np.exp(-0.025))
    arguments = {"uplink": uplink} | errors
    mse = formula_mse(arguments, combiner, coefficients)
    assert mse == pytest.approx(formula_mse(arguments, wiener, coefficients), rel=1e-6)
    for _ in range(200):
        nearby = coefficients * (1 + 0.01 * gaussian(rng, 5))
        nearby *= np.minimum(1, np.sqrt(available_w) / (abs(nearby) + 1e-30))
        assert formula_mse(arguments, combiner, nearby) >= mse


def test_refit_with_no_power_listens_to_nothing(rng):
    combiner, coefficients = refit(paper_channels(rng, 3, 2), NOISE_W, np.zeros(2), np.ones(3))
    assert not combiner.any()
    assert not coefficients.any()
