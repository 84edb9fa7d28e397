"""Solves the convex relaxation by a primal-dual interior-point method with Mehrotra's corrector.

Every iterate is feasible for the dual, so the bound holds wherever the iteration stops.
"""

import math

import numpy as np

from hil.solver import device_cones, matrix_cone
from hil.solver.compiled import kernel, routine
from hil.solver.dense import factor_system, pivoted_factor, scale_row, solve_system
from hil.solver.dual import Dual, linearise_objective, start_dual
from hil.solver.scaling import Scaled
from hil.units import ComplexArray, RealArray

RELATIVE_GAP = 1e-7
MAX_ITERATIONS = 100
ROUNDING_MARGIN = 1e-9


@routine
def _signs_admit(dual: Dual, change: RealArray, multiplier_change: RealArray, step: float) -> bool:
    for i in range(len(change)):
        if dual.multiplier[i] > 0 and not (
            dual.point[i] + step * change[i] > 0 and dual.multiplier[i] + step * multiplier_change[i] > 0
        ):
            return False
    return True


@kernel
def relax(problem: Scaled) -> tuple[float, ComplexArray, ComplexArray, float]:
    """Needs a live device.

    Returns a lower bound on K² · MSE; rows that factor the relaxed W and X, strongest first; and the
    relative duality gap that was left.
    """
    dual, up, down, small = start_dual(problem)
    cones, cone_count = (up, down), 1 if dual.mirrored else 2
    point, multiplier, size = dual.point, dual.multiplier, len(dual.point)
    system, vectors = np.zeros((size, size)), np.zeros((4, size))
    gradient, change, multiplier_change, target = vectors[0], vectors[1], vectors[2], vectors[3]
    bound, infeasibility, gap = 0.0, 0.0, math.inf

    for iteration in range(MAX_ITERATIONS):
        value = linearise_objective(dual, gradient, system)
        new_gap = device_cones.linearise(small, point, system)
        for c in range(cone_count):
            new_gap += matrix_cone.linearise(cones[c], point, system)
        for i in range(size):
            if multiplier[i] > 0:
                system[i, i] += multiplier[i] / point[i]
                new_gap += multiplier[i] * point[i]
        if not new_gap > 0:
            break
        bound, gap = max(bound, value), new_gap
        if iteration == 0:
            infeasibility = gap  # the primal starts about as far from feasible as from optimal
        if max(gap, infeasibility) < RELATIVE_GAP * bound:
            break
        factor_system(system)

        step = 0.0
        for stage in range(2):  # predict, then correct
            is_corrector = stage == 1
            centre = gap / dual.degree * (1 - step) * (1 - step)
            for i in range(size):
                corrects = is_corrector and multiplier[i] > 0
                target[i] = (centre - multiplier_change[i] * change[i]) / point[i] if corrects else 0.0
                change[i] = gradient[i] + target[i]
            if is_corrector:
                device_cones.add_corrector(small, centre, change)
                for c in range(cone_count):
                    matrix_cone.add_corrector(cones[c], centre, change)
            solve_system(system, change)
            for i in range(size):
                if multiplier[i] > 0:
                    multiplier_change[i] = target[i] - multiplier[i] * (1 + change[i] / point[i])
            device_cones.find_direction(small, change, is_corrector)
            for c in range(cone_count):
                matrix_cone.find_direction(cones[c], change, is_corrector)

            step, retreat = 1.0, 0.01
            while step > 1e-8:
                inside = _signs_admit(dual, change, multiplier_change, step) and device_cones.admits(
                    small, step
                )
                for c in range(cone_count):
                    inside = inside and matrix_cone.admits(cones[c], step)
                if inside:
                    break
                step, retreat = step * (1 - retreat), min(3 * retreat, 0.2)
        if not step > 1e-8:
            break

        step *= 0.9 + 0.095 * step
        infeasibility *= 1 - step
        for i in range(size):
            point[i] += step * change[i]
            multiplier[i] += step * multiplier_change[i]
        device_cones.advance(small, step)
        for c in range(cone_count):
            matrix_cone.advance(cones[c], step)

    energy = down.square[matrix_cone.PRIMAL]
    total = peak = 0.0
    for m in range(len(energy)):
        total += down.cost[m] * energy[m, m].real
        peak = max(peak, energy[m, m].real)
    beams = pivoted_factor(energy)
    for row in range(len(beams)):
        scale_row(beams, row, 1 / math.sqrt(max(total, peak)))
    combiners = beams if dual.mirrored else pivoted_factor(up.square[matrix_cone.PRIMAL])
    bound += dual.floor
    return bound * (1 - ROUNDING_MARGIN), combiners, beams, max(gap, infeasibility) / bound
