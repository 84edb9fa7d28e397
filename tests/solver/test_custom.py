"""Users' own schemes."""

import sys
from dataclasses import replace

import numpy as np
import pytest

from hil.errors import InputError
from hil.solver import resolve_scheme, solve
from tests.support.solver_reference import assert_sound, paper_channels

UPLINK = paper_channels(np.random.default_rng(5), 3, 2)
ARGUMENTS = {
    "uplink": UPLINK,
    "antenna_power_w": np.array([0.5, 0.4, 0.5]),
    "device_power_w": np.array([1.0, 1e-7]),
}
EVEN = np.eye(3) / 3
QUIET = np.full(2, 1e-4)


def test_a_scheme_is_scored_by_us_whatever_it_claims():
    honest = solve(**ARGUMENTS, scheme="isotropic")
    design = solve(**ARGUMENTS, scheme=lambda problem: replace(honest, mse=0.0, lower_bound=1.0))
    assert design.mse == pytest.approx(honest.mse)
    assert design.lower_bound == honest.lower_bound


def test_rounding_over_the_limits_is_scaled_back_inside():
    best = solve(**ARGUMENTS)
    rough = (best.covariance * (1 + 2e-6), best.combiner, best.coefficients * (1 + 2e-6))
    design = solve(**ARGUMENTS, scheme=lambda problem: [part.astype(np.complex64) for part in rough])
    assert_sound(design, ARGUMENTS)
    assert design.mse == pytest.approx(best.mse, rel=1e-3)


@pytest.mark.parametrize(
    ("output", "message"),
    [
        (None, "returned NoneType"),
        ((EVEN, np.ones(3)), "returned tuple of length 2"),
        ([EVEN, np.ones(3), QUIET, 0.1], "returned list of length 4"),
        ((np.ones(3), EVEN, QUIET), r"covariance must have shape \(3, 3\)"),
        ((EVEN, np.ones(2), QUIET), r"combiner must have shape \(3,\)"),
        ((EVEN, np.ones(3), "ab"), "coefficients must hold numbers"),
        ((EVEN, [1, np.nan, 1], QUIET), "combiner holds NaN"),
        ((EVEN + np.eye(3, k=1) / 10, np.ones(3), QUIET), "not Hermitian"),
        ((np.diag([0.4, 0.4, -0.1]), np.ones(3), QUIET), "not positive semidefinite"),
        ((EVEN * 1.001, np.ones(3), QUIET), "over power_w"),
        ((np.diag([0.2, 0.45, 0.2]), np.ones(3), QUIET), "antenna 1 .* antenna_power_w"),
        ((EVEN, np.ones(3), [1e-4, 4e-4]), "device 1 .* device_power_w"),
        ((EVEN, np.ones(3), [1e-2, 1e-4]), "device 0 .* harvested energy"),
        ((EVEN, np.ones(3), [1e200, 1e-4]), "device 0"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_bad_design_is_refused_with_its_fault(output, message):
    def mine(problem):
        return output

    with pytest.raises(InputError, match=f"scheme 'mine' was refused: .*{message}"):
        solve(**ARGUMENTS, scheme=mine)


def test_a_scheme_cannot_move_its_own_limits():
    def greedy(problem):
        problem.downlink[:] *= 100
        problem.device_power_w[:] = np.inf
        return EVEN, np.ones(3), np.sqrt(problem.available_power_w(EVEN))

    before = UPLINK.copy()
    with pytest.raises(InputError, match="refused"):
        solve(**ARGUMENTS, scheme=greedy)
    assert np.array_equal(UPLINK, before)


def test_a_scheme_that_raises_is_named_with_its_line():
    def broken(problem):
        return problem.no_such_field

    with pytest.raises(InputError, match=r"'broken' raised AttributeError.*test_custom.py, line \d+"):
        solve(UPLINK, scheme=broken)


@pytest.fixture
def workplace(tmp_path, monkeypatch):
    (tmp_path / "own_scheme.py").write_text("LEVEL = 3\ndef design(problem):\n    return problem\n")
    (tmp_path / "own_typo.py").write_text("def design(:\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [entry for entry in sys.path if entry])
    yield
    sys.modules.pop("own_scheme", None)


def test_a_module_in_the_working_directory_is_found(workplace):
    assert resolve_scheme("own_scheme:design")("echo") == "echo"


@pytest.mark.parametrize(
    ("scheme", "message"),
    [
        ("isotropc", r"did you mean 'isotropic'\?"),
        ("Joint", r"did you mean 'joint'\?"),
        ("", "Choose joint, alternating"),
        (None, "a name or a callable"),
        ("own_scheme.py:design", "write mine:design"),
        ("own_scheme:", "module:function"),
        ("own_absent:design", "working directory"),
        ("own_typo:design", "SyntaxError"),
        ("own_scheme:desing", "has no 'desing'"),
        ("own_scheme:LEVEL", "not callable"),
    ],
)
def test_a_wrong_name_says_how_to_correct_it(workplace, scheme, message):
    with pytest.raises(InputError, match=message):
        resolve_scheme(scheme)
