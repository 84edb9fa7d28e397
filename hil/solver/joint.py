"""The joint scheme, and the best combiner for a covariance that is already fixed."""

import math

import numpy as np

from hil.solver import search
from hil.solver.dense import pivoted_factor
from hil.solver.descent import descend
from hil.solver.inversion import best_combiner_along, invert_channels, mse_of, radiate
from hil.solver.problem import Beams, Design, Problem
from hil.solver.scaling import Scaled, scale_problem
from hil.solver.search import Relaxed, as_point, multiply
from hil.units import ComplexArray, RealArray


def score(problem: Problem, beams: Beams) -> float:
    _, combiner, coefficients = beams
    return mse_of(problem.uplink, problem.noise_w, combiner, coefficients, *device_terms(problem))


def device_terms(problem: Problem) -> tuple[RealArray, RealArray, RealArray]:
    """The last arguments of the kernels in `inversion`."""
    return problem.channel_error_var, problem.phase_error_var, problem.targets


def joint(problem: Problem, scaled: Scaled, relaxed: Relaxed) -> Beams:
    beams = _realise(problem, scaled, relaxed.combiners, relaxed.beams)
    cost = score(problem, beams) * problem.devices**2
    if cost <= relaxed.bound * search.CERTIFIED:
        return beams  # W has rank one: this is the global optimum

    count = search.start_count(scaled, relaxed)
    if problem.warm_start is not None:
        previous = _as_start(problem.warm_start, scaled)
        cost, point = search.best_descent(scaled, [previous], relaxed.bound, cost)
        if point is not None:
            beams = _realise(problem, scaled, point[:1], point[1:])
            if _nearly_parallel(problem.warm_start.combiner, beams[1]):
                count = search.TRACKING_STARTS  # the channels have barely moved, so the last search stands
    energy = search.with_spare_beam(relaxed.beams)
    starts = (as_point(row, energy) for row in search.drawn_combiners(scaled, relaxed, count))
    _, point = search.best_descent(scaled, starts, relaxed.bound, cost)
    return beams if point is None else _realise(problem, scaled, point[:1], point[1:])


def _realise(problem: Problem, scaled: Scaled, direction: ComplexArray, beams: ComplexArray) -> Beams:
    covariance, available_w = radiate(
        beams,
        scaled.down_basis,
        problem.downlink,
        problem.efficiency,
        problem.charge_fraction,
        problem.device_power_w,
    )
    return covariance, *_fit(problem, scaled, direction, available_w)


def _fit(
    problem: Problem, scaled: Scaled, direction: ComplexArray, available_w: RealArray
) -> tuple[ComplexArray, ComplexArray]:
    uplink, terms = problem.uplink, device_terms(problem)
    combiner = best_combiner_along(direction, scaled.up_basis, uplink, problem.noise_w, available_w, *terms)
    return combiner, invert_channels(uplink, available_w, combiner, *terms)


def _coordinates(rows: ComplexArray, basis: ComplexArray) -> ComplexArray:
    lengths = np.square(basis.view(float)).sum(axis=1)
    return np.ascontiguousarray(multiply(rows, basis.conj().T) / np.where(lengths > 0, lengths, 1))


def _as_start(previous: Design, scaled: Scaled) -> ComplexArray:
    beams = _coordinates(pivoted_factor(previous.covariance.copy()), scaled.down_basis)
    combiner_row = _coordinates(previous.combiner.conj()[None], scaled.up_basis)[0]
    return as_point(combiner_row, beams[: search.rank_of(beams) + 1])


def _nearly_parallel(first: ComplexArray, second: ComplexArray) -> bool:
    return bool(abs(np.vdot(first, second)) > 0.98 * np.linalg.norm(first) * np.linalg.norm(second))


def with_fixed_power(
    uplink: ComplexArray,
    noise_w: float,
    available_w: RealArray,
    channel_error_var: RealArray,
    phase_error_var: RealArray,
    targets: RealArray,
) -> Problem:
    """A fixed S is the joint problem of a one-antenna charger whose watt gives each device its power."""
    devices = len(available_w)
    return Problem(
        uplink=uplink,
        downlink=np.sqrt(available_w).astype(complex)[None],
        power_w=1.0,
        noise_w=noise_w,
        efficiency=np.ones(devices),
        charge_fraction=0.5,
        antenna_power_w=np.full(1, math.inf),
        device_power_w=available_w,
        channel_error_var=channel_error_var,
        phase_error_var=phase_error_var,
        targets=targets,
    )


def best_combiner(fixed: Problem) -> tuple[ComplexArray, ComplexArray]:
    """Search everywhere for the w and b of a problem from `with_fixed_power`."""
    scaled = scale_problem(fixed)
    return joint(fixed, scaled, search.solve_relaxation(scaled))[1:]


def nearest_combiner(fixed: Problem, combiner: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
    """Descend from `combiner` to the w and b of a problem from `with_fixed_power`."""
    scaled = scale_problem(fixed)
    if len(scaled.strength) == 0:
        return np.zeros(fixed.antennas, complex), np.zeros(fixed.devices, complex)
    row = multiply(combiner.conj()[None], scaled.up_basis.conj().T)[0]
    _, point = descend(scaled, as_point(row, np.ones((1, 1), complex)), 1e-6, math.inf)
    return _fit(fixed, scaled, point[:1], fixed.device_power_w)
