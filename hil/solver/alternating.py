"""The paper's algorithm: S and b from (P2), then w from eq. (16), in turn."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from hil.solver.baselines import isotropic
from hil.solver.feasible import feasible_covariance, one_thread
from hil.solver.inversion import invert_channels
from hil.solver.joint import device_terms, score
from hil.solver.problem import Beams, Problem
from hil.solver.scaling import Scaled
from hil.units import ComplexArray, RealArray

RELATIVE_TOLERANCE = 1e-4
MAX_ITERATIONS = 200


class Charging(NamedTuple):
    """(P2) in the terms of `scaling`: minimise Σ (gain·b − target)² over the amplitudes b and X."""

    gain: RealArray
    target: RealArray


# Given the scaled problem, a route returns its solver of (P2), which returns X.
Route = Callable[[Scaled], Callable[[Charging], ComplexArray]]


def alternate(problem: Problem, scaled: Scaled, route: Route) -> Beams:
    with one_thread():
        *_, beams = iterates(problem, scaled, route)
    return beams


def iterates(problem: Problem, scaled: Scaled, route: Route) -> Iterator[Beams]:
    """The design after each iteration. The paper names no start; this is its isotropic benchmark."""
    beams = isotropic(problem)
    yield beams
    if len(scaled.strength) == 0:
        return

    solve_charging, mse, basis = route(scaled), score(problem, beams), scaled.down_basis
    for _ in range(MAX_ITERATIONS):
        covariance, combiner, _ = beams
        proposed = basis.conj().T @ solve_charging(charging_for(problem, scaled, combiner)) @ basis
        # (P2) is solved only to a tolerance, so the S in hand may still be the better one.
        options = [
            _inverted(problem, s, combiner) for s in (feasible_covariance(problem, proposed), covariance)
        ]
        covariance, _, coefficients = min(options, key=lambda option: score(problem, option))
        beams = covariance, mmse_combiner(problem, coefficients), coefficients
        previous, mse = mse, score(problem, beams)
        if mse <= previous:
            yield beams
        if not previous - mse > RELATIVE_TOLERANCE * previous:
            return


def charging_for(problem: Problem, scaled: Scaled, combiner: ComplexArray) -> Charging:
    """Completing the square folds each channel error into the device's gain and target."""
    heard = np.abs(scaled.up @ (scaled.up_basis @ combiner))
    total = np.sqrt(heard**2 + scaled.error * np.vdot(combiner, combiner).real)
    target = scaled.coherence * heard / np.where(total > 0, total, 1)
    return Charging(scaled.strength * np.sqrt(problem.noise_w) * total, target)


def mmse_combiner(problem: Problem, coefficients: ComplexArray) -> ComplexArray:
    """Eq. (16), through an SVD, since its matrix is singular to rounding at high SNR."""
    noise_w = problem.noise_w + problem.channel_error_var @ np.abs(coefficients) ** 2
    left, values, right = np.linalg.svd(problem.uplink * coefficients, full_matrices=False)
    targets = problem.targets * np.exp(-problem.phase_error_var / 2)
    return left @ (values / (values**2 + noise_w) * (right @ targets))


def _inverted(problem: Problem, covariance: ComplexArray, combiner: ComplexArray) -> Beams:
    available_w, terms = problem.available_power_w(covariance), device_terms(problem)
    return covariance, combiner, invert_channels(problem.uplink, available_w, combiner, *terms)
