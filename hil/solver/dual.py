"""The dual of the convex relaxation, and a point inside it to start from.

In the terms of `scaling`, with λ_k = d_k times device k's residual:

    maximise    Σ_k (2 e_k λ_k / d_k − λ_k² / d_k²) − (A + B + Σ_m μ_m + Σ_k cap_k² γ_k)² / 4
    subject to  A·I ⪰ Σ α_k h_k h_kᴴ,   B·diag(cost) + diag(μ) ⪰ Σ β_k g_k g_kᴴ,   α_k (β_k + γ_k) ≥ λ_k²

The unknowns are laid out as λ, α, A, β, B, μ, γ. Where g = h and only the total power is limited, the
two halves mirror each other: α = β = λ and A = B, which leaves λ, A and one matrix inequality.
"""

import math
from typing import NamedTuple

import numpy as np

from hil.solver import device_cones
from hil.solver.compiled import allocating_routine, routine
from hil.solver.dense import power
from hil.solver.device_cones import DeviceCones
from hil.solver.inversion import best_scale
from hil.solver.matrix_cone import PRIMAL, MatrixCone, new_cone
from hil.solver.scaling import Scaled
from hil.units import RealArray


class Dual(NamedTuple):
    """Maximise Σ (2·target·λ/strength − (λ/strength)²) − (price · point)²."""

    point: RealArray
    multiplier: RealArray  # of point ≥ 0; zero for an unknown that needs no such constraint
    price: RealArray
    strength: RealArray
    target: RealArray
    floor: float  # the part of K² · MSE that is left out
    mirrored: bool
    degree: float  # the sum of the cones' sizes


@routine
def _is_mirrored(problem: Scaled) -> bool:
    up, down = problem.up, problem.down
    if problem.antennas_limited or up.shape[1] != down.shape[1]:
        return False
    for k in range(len(up)):
        for m in range(up.shape[1]):
            if problem.cap[k] < math.inf or power(up[k, m] - down[k, m]) > 1e-28:
                return False
    return True


@allocating_routine
def start_dual(problem: Scaled) -> tuple[Dual, MatrixCone, MatrixCone, DeviceCones]:
    devices, up_size = problem.up.shape
    down_size, cap, limited = problem.down.shape[1], problem.cap, problem.antennas_limited
    mirrored = _is_mirrored(problem)
    up_first = 0 if mirrored else devices
    down_first = up_first + devices + 1
    size = down_first if mirrored else down_first + devices + 1 + (down_size if limited else 0)
    next_cap = size
    for k in range(devices):
        size += cap[k] < math.inf

    table = np.zeros((8, max(size, up_size)))
    point, multiplier, price, ones = table[0, :size], table[1, :size], table[2, :size], table[3, :up_size]
    strength, target, linear, quadratic = table[4, :devices], table[5, :devices], table[6], table[7]
    for m in range(up_size):
        ones[m] = 1
    total_cost = 0.0
    for m in range(down_size):
        total_cost += problem.antenna_cost[m]

    # Guess each device's share of the two beams, and from that the combiner's length.
    up_share, down_share = 1 / math.sqrt(up_size), 1 / math.sqrt(total_cost)
    floor = problem.floor
    for k in range(devices):
        # As |wᴴh|² ≤ ‖w‖², a channel error costs at least what a change of d and e does.
        inflation = 1 + problem.error[k]
        strength[k] = problem.strength[k] * math.sqrt(inflation)
        target[k] = problem.coherence[k] / math.sqrt(inflation)
        floor += target[k] * target[k] * problem.error[k]
        quadratic[k] = strength[k] * strength[k] * up_share * min(down_share, cap[k] * cap[k])
        linear[k] = target[k] * math.sqrt(quadratic[k])
    length = best_scale(linear, quadratic)

    pairs = 0 if mirrored else devices
    small = DeviceCones(np.zeros((pairs, 4), np.int64), np.zeros((pairs, 5, 3)))
    up_trace, down_trace = up_first + devices, down_first + devices
    for k in range(devices):
        # What the device is worth, in the objective's units per unit of the combiner's length.
        worth = max(linear[k] - length * quadratic[k], min(length / devices, linear[k]))
        point[k] = worth * strength[k] / math.sqrt(quadratic[k])
        if mirrored:
            multiplier[k] = 1
        else:
            worth = 1.1 * max(worth, length / devices)
            point[up_first + k], point[down_first + k] = worth / up_share, worth / down_share
            point[down_trace] += 1.1 * point[down_first + k]
            places = small.unknowns[k]
            places[0], places[1], places[2], places[3] = up_first + k, k, down_first + k, -1
            if cap[k] < math.inf:
                places[3], price[next_cap] = next_cap, cap[k] * cap[k] / 2
                point[next_cap] = worth / (cap[k] * cap[k])
                multiplier[next_cap] = multiplier[down_first + k] = 1
                next_cap += 1
        point[up_trace] += 1.1 * point[up_first + k]
    price[up_trace] = 1 if mirrored else 0.5
    if not mirrored:
        price[down_trace] = 0.5
    for m in range(down_size + 1 if limited else 0):
        point[down_trace + m], price[down_trace + m], multiplier[down_trace + m] = point[down_trace], 0.5, 1

    # The primal starts where every product of a slack and its multiplier is about the same.
    centre = 4 * point[up_trace] * length / up_size
    up = new_cone(problem.up, ones, up_first, False)
    down = up if mirrored else new_cone(problem.down, problem.antenna_cost, down_first, limited)
    for m in range(up_size):
        up.square[PRIMAL, m, m] = centre / point[up_trace]
    for m in range(0 if mirrored else down_size):
        down.square[PRIMAL, m, m] = centre / point[down_trace]
    device_cones.centre_primal(small, point, centre)
    degree = float(up_size + (0 if mirrored else down_size + 2 * devices))
    for i in range(size):
        degree += multiplier[i]
        multiplier[i] *= centre / point[i]
    return Dual(point, multiplier, price, strength, target, floor, mirrored, degree), up, down, small


@routine
def linearise_objective(dual: Dual, gradient: RealArray, system: RealArray) -> float:
    """Set the gradient and the negated Hessian. Returns the objective at the best multiple of the point."""
    point, price = dual.point, dual.price
    spent = 0.0
    for i in range(len(point)):
        spent += price[i] * point[i]
    for i in range(len(point)):
        gradient[i] = -2 * spent * price[i]
        for j in range(len(point)):
            system[i, j] = 2 * price[i] * price[j]
    reward, penalty = 0.0, spent * spent
    for k in range(len(dual.strength)):
        inverse = 1 / dual.strength[k]
        residual = point[k] * inverse
        gradient[k] += 2 * (dual.target[k] - residual) * inverse
        system[k, k] += 2 * inverse * inverse
        if residual > 0:
            reward += dual.target[k] * residual
            penalty += residual * residual
    return reward * (reward / penalty)
