"""Local descent on a design: the method of multipliers, with L-BFGS inside."""

import math
from typing import NamedTuple

import numpy as np

from hil.solver.compiled import kernel, routine
from hil.solver.lagrangian import PenaltyTerms, evaluate, new_terms, project, update_multipliers
from hil.solver.scaling import Scaled
from hil.units import ComplexArray, RealArray

MEMORY = 8
MAX_STAGES = 30
MAX_STEPS_A_STAGE = 200


class Workspace(NamedTuple):
    trial: ComplexArray  # (2, rows, columns): a point and its gradient
    flat_trial: RealArray  # the same memory, as two real vectors
    vectors: RealArray  # the accepted point, its gradient, and the search direction
    history: RealArray  # (2, MEMORY, size): past moves, and the changes of the gradient
    weights: RealArray  # (2, MEMORY)


@routine
def _dot(left: RealArray, right: RealArray) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@routine
def _add(out: RealArray, base: RealArray, factor: float, vector: RealArray) -> None:
    for i in range(len(out)):
        out[i] = base[i] + factor * vector[i]


@routine
def _accumulate(out: RealArray, factor: float, vector: RealArray) -> None:
    for i in range(len(out)):
        out[i] += factor * vector[i]


@routine
def _copy(out: RealArray, factor: float, vector: RealArray) -> None:
    for i in range(len(out)):
        out[i] = factor * vector[i]


@routine
def _apply_inverse_hessian(vector: RealArray, work: Workspace, stored: int, scale: float) -> None:
    """The two-loop recursion."""
    moves, changes, weights = work.history[0], work.history[1], work.weights
    oldest = max(stored - MEMORY, 0)
    for pair in range(stored - 1, oldest - 1, -1):
        slot = pair % MEMORY
        weights[1, slot] = weights[0, slot] * _dot(moves[slot], vector)
        _accumulate(vector, -weights[1, slot], changes[slot])
    for i in range(len(vector)):
        vector[i] *= scale
    for pair in range(oldest, stored):
        slot = pair % MEMORY
        _accumulate(vector, weights[1, slot] - weights[0, slot] * _dot(changes[slot], vector), moves[slot])


@routine
def _minimise(
    problem: Scaled,
    terms: PenaltyTerms,
    unit: float,
    work: Workspace,
    stored: int,
    scale: float,
    enough: float,
) -> tuple[float, bool, int, float]:
    """L-BFGS, until a step promises less than `enough`. `stored` and `scale` carry over to the next call."""
    here, gradient, direction = work.vectors[0], work.vectors[1], work.vectors[2]
    trial, trial_gradient = work.flat_trial[0], work.flat_trial[1]
    value, step, slope, steps = math.inf, 0.0, 0.0, 0
    while steps < MAX_STEPS_A_STAGE:
        _add(trial, here, step, direction)
        new_value = evaluate(problem, terms, unit, work.trial[0], work.trial[1])
        if steps and step == 0:  # back at the last good point: only rounding is left to gain
            return value, True, 0, scale
        if steps and not new_value <= value + 1e-4 * step * slope:
            step *= max(0.1, -slope * step / (2 * (new_value - value - slope * step)))
            step = step if -slope * step > 1e-15 * abs(value) and step > 1e-20 else 0.0
            continue
        if steps:
            _add(gradient, trial_gradient, -1.0, gradient)
            curvature = step * _dot(direction, gradient)
            if curvature > -1e-6 * step * slope:
                slot = stored % MEMORY
                _copy(work.history[0, slot], step, direction)
                _copy(work.history[1, slot], 1.0, gradient)
                work.weights[0, slot] = 1 / curvature
                stored, scale = stored + 1, curvature / _dot(gradient, gradient)
            else:
                stored, scale = 0, 2 * step * scale
        _copy(here, 1.0, trial)
        _copy(gradient, 1.0, trial_gradient)
        _copy(direction, -1.0, trial_gradient)
        _apply_inverse_hessian(direction, work, stored, scale)
        value, slope, steps = new_value, _dot(direction, gradient), steps + 1
        if not -slope > (enough if steps > 2 else 0.0):
            return value, True, stored, scale
        step = min(1.0, 0.5 / math.sqrt(_dot(direction, direction)))
    return value, False, stored, scale


@kernel
def descend(
    problem: Scaled, start: ComplexArray, tolerance: float, incumbent: float
) -> tuple[float, ComplexArray]:
    """K² · MSE of the best feasible point on the way from `start` to a local optimum, and that point.

    `tolerance` is relative. The descent gives up once it plainly cannot get below the cost `incumbent`.
    """
    rows, columns = start.shape
    size = 2 * rows * columns
    points = np.zeros((3, rows, columns), np.complex128)
    flat = points.reshape((3, rows * columns)).view(np.float64)
    history = np.zeros((2, MEMORY, size))
    work = Workspace(points[:2], flat[:2], np.zeros((3, size)), history, np.zeros((2, MEMORY)))
    trial, best = points[0], points[2]
    terms = new_terms(problem, rows)

    for row in range(rows):
        for m in range(columns):
            trial[row, m] = start[row, m]
    least, unit = project(problem, trial, terms)
    if not unit > 0:  # the start reaches no device: use the strongest one's channels
        for row in range(rows):
            channel = problem.down[0] if row else problem.up[0]
            for m in range(columns):
                trial[row, m] = channel[m] if m < len(channel) else 0j
        least, unit = project(problem, trial, terms)
    _copy(flat[2], 1.0, flat[0])
    _copy(work.vectors[0], 1.0, flat[0])

    length, penalty, precision, stored, scale = unit, 3.0, 1e-3, 0, 0.0
    for stage in range(MAX_STAGES):
        # The noise term sets the scale of the penalty, unless channel errors or misalignment dwarf it.
        cost_scale = max(length * length, 0.1 * min(least, len(problem.strength) - least))
        update_multipliers(problem, terms, penalty * cost_scale)
        scale = scale if stage else 0.1 / (penalty * cost_scale)
        value, converged, stored, scale = _minimise(
            problem, terms, unit, work, stored, scale, precision * cost_scale
        )
        cost, length = project(problem, trial, terms)
        if cost < least:
            least = cost
            _copy(flat[2], 1.0, flat[0])
        # At a local optimum the Lagrangian meets the exact cost from below.
        gap = abs(cost - value) / cost_scale
        finished = gap < tolerance and precision < tolerance
        hopeless = precision < 1e-4 and 2 * value - cost + problem.floor > incumbent
        if (converged and (finished or hopeless)) or not gap < math.inf:
            break
        precision = max(min(0.5 * precision, 0.03 * gap), 0.1 * tolerance)
        penalty *= 1.2
    return least + problem.floor, best
