"""The exact cost of a design in the terms of `scaling`, and its smooth augmented Lagrangian.

A point holds wᴴ in its first row and, in the others, beams whose outer products sum to X.

At high SNR the exact cost is almost a max-min problem, on which descent crawls. So each amplitude b
may pass its two limits, harvest and cap, at a moderate quadratic penalty. Between descents each limit
is shifted by its multiplier over its penalty parameter, which is the method of multipliers.
"""

import math
from typing import NamedTuple

import numpy as np

from hil.solver.compiled import allocating_routine, routine
from hil.solver.dense import power, row_power, scale_row, scaled, times, times_adjoint
from hil.solver.inversion import best_scale
from hil.solver.scaling import Scaled
from hil.units import ComplexArray, RealArray

# Rows of `PenaltyTerms.device` and `PenaltyTerms.antenna`. A multiplier is the penalty parameter times the
# violation of the shifted limit, at the last point. LINEAR and QUADRATIC are for `best_scale`.
PENALTY, SHIFT, MULTIPLIER, CAP_SHIFT, CAP_MULTIPLIER, AMPLITUDE, CEILING, LINEAR, QUADRATIC = range(9)


class PenaltyTerms(NamedTuple):
    device: RealArray
    antenna: RealArray
    responses: ComplexArray  # each row of the point through each device's channel


@allocating_routine
def new_terms(problem: Scaled, rows: int) -> PenaltyTerms:
    devices = len(problem.strength)
    responses = np.zeros((rows, devices), np.complex128)
    return PenaltyTerms(np.zeros((9, devices)), np.zeros((3, len(problem.antenna_cost))), responses)


@routine
def _antenna_power(point: ComplexArray, antenna: int) -> float:
    total = 0.0
    for beam in range(1, len(point)):
        total += power(point[beam, antenna])
    return total


@routine
def _total_power(problem: Scaled, point: ComplexArray) -> float:
    total = 0.0
    for beam in range(1, len(point)):
        for m in range(len(problem.antenna_cost)):
            total += problem.antenna_cost[m] * power(point[beam, m])
    return total


@routine
def _respond(problem: Scaled, point: ComplexArray, responses: ComplexArray) -> None:
    times_adjoint(point[:1], problem.up, responses[:1])
    times_adjoint(point[1:], problem.down, responses[1:])


@routine
def project(problem: Scaled, point: ComplexArray, terms: PenaltyTerms) -> tuple[float, float]:
    """Make the beams feasible and the combiner a unit vector. Returns the exact cost and best length."""
    scale_row(point, 0, 1 / math.sqrt(row_power(point, 0)))
    total = _total_power(problem, point)
    for m in range(len(problem.antenna_cost)):
        factor = 1 / math.sqrt(max(total, _antenna_power(point, m)))
        for beam in range(1, len(point)):
            point[beam, m] = scaled(point[beam, m], factor)
    responses, device = terms.responses, terms.device
    _respond(problem, point, responses)
    for k in range(len(problem.strength)):
        device[CEILING, k] = min(math.sqrt(_antenna_power(responses, k)), problem.cap[k])
        ceiling, gain = problem.strength[k] * device[CEILING, k], power(responses[0, k])
        device[LINEAR, k] = problem.coherence[k] * ceiling * math.sqrt(gain)
        device[QUADRATIC, k] = ceiling * ceiling * (gain + problem.error[k])
    length = best_scale(device[LINEAR], device[QUADRATIC])
    cost = length * length
    for k in range(len(problem.strength)):
        gain, error, coherence = math.sqrt(power(responses[0, k])), problem.error[k], problem.coherence[k]
        sent = length * problem.strength[k] * device[CEILING, k]
        if sent * (gain * gain + error) > coherence * gain:
            sent = coherence * gain / (gain * gain + error)
        cost += (gain * sent - coherence) * (gain * sent - coherence) + error * sent * sent
        wanted = coherence / (length * problem.strength[k] * gain)
        device[AMPLITUDE, k] = min(max(device[CEILING, k], 0.03), problem.cap[k], wanted)
    return cost, length


@routine
def update_multipliers(problem: Scaled, terms: PenaltyTerms, penalty: float) -> None:
    """Shift the limits by the last multipliers, and share `penalty` so that relative violations match."""
    device, antenna = terms.device, terms.antenna
    devices, weighted_sum = len(problem.strength), 1e-300
    for k in range(devices):
        weighted_sum += (device[MULTIPLIER, k] + device[CAP_MULTIPLIER, k]) * device[AMPLITUDE, k]
    for k in range(devices):
        amplitude = device[AMPLITUDE, k]
        share = 1 / devices + (device[MULTIPLIER, k] + device[CAP_MULTIPLIER, k]) * amplitude / weighted_sum
        device[PENALTY, k] = penalty * share / (amplitude * amplitude)
        device[SHIFT, k] = device[MULTIPLIER, k] / device[PENALTY, k]
        device[CAP_SHIFT, k] = device[CAP_MULTIPLIER, k] / device[PENALTY, k]
    for m in range(antenna.shape[1]):
        antenna[PENALTY, m] = penalty / (4 * antenna.shape[1])
        antenna[SHIFT, m] = antenna[MULTIPLIER, m] / antenna[PENALTY, m]


@routine
def evaluate(
    problem: Scaled, terms: PenaltyTerms, unit: float, point: ComplexArray, gradient: ComplexArray
) -> float:
    """The Lagrangian and its gradient, for the combiner `unit` × point[0] and beams scaled to full power."""
    responses, device, antenna = terms.responses, terms.device, terms.antenna
    _respond(problem, point, responses)
    length, per_power = row_power(point, 0), 1 / _total_power(problem, point)
    value, noise, power_price = 0.0, unit * unit, 0.0
    for k in range(len(problem.strength)):
        strength, penalty = unit * problem.strength[k], device[PENALTY, k]
        response = math.sqrt(power(responses[0, k]))
        ceiling = math.sqrt(_antenna_power(responses, k) * per_power)
        gain, error = strength * response, strength * strength * problem.error[k]
        harvest, cap = ceiling - device[SHIFT, k], problem.cap[k] - device[CAP_SHIFT, k]
        linear, quadratic = problem.coherence[k] * gain + 1e-150, gain * gain + error * length + 1e-300
        if linear > quadratic * min(harvest, cap):
            linear, quadratic = linear + penalty * min(harvest, cap), quadratic + penalty
            if linear > quadratic * max(harvest, cap):
                linear, quadratic = linear + penalty * max(harvest, cap), quadratic + penalty
        amplitude = max(linear / quadratic, 0.0)
        over_harvest, over_cap = max(amplitude - harvest, 0.0), max(amplitude - cap, 0.0)
        multiplier, cap_multiplier = penalty * over_harvest, penalty * over_cap
        device[MULTIPLIER, k], device[CAP_MULTIPLIER, k] = multiplier, cap_multiplier
        residual = problem.coherence[k] - gain * amplitude
        value += residual * residual + multiplier * over_harvest + cap_multiplier * over_cap
        value -= penalty * (device[SHIFT, k] ** 2 + device[CAP_SHIFT, k] ** 2)
        noise += error * amplitude * amplitude
        power_price += multiplier * ceiling

        # Stationarity in b gives the residual without the cancellation in 1 − gain·amplitude.
        slope = -2 * strength * amplitude
        slope *= (
            residual if residual > 1e-3 else (multiplier + cap_multiplier + error * length * amplitude) / gain
        )
        responses[0, k] = scaled(responses[0, k], slope / response) if response > 0 else complex(slope, 0.0)
        factor = -2 * multiplier * per_power / (ceiling + 1e-150)
        for beam in range(1, len(point)):
            responses[beam, k] = scaled(responses[beam, k], factor)

    times(responses[:1], problem.up, gradient[:1])
    times(responses[1:], problem.down, gradient[1:])
    for m in range(point.shape[1]):
        gradient[0, m] += scaled(point[0, m], 2 * noise)
    for m in range(antenna.shape[1] if problem.antennas_limited else 0):
        level = _antenna_power(point, m) * per_power
        over = max(level - 1 + antenna[SHIFT, m], 0.0)
        antenna[MULTIPLIER, m] = antenna[PENALTY, m] * over
        value += antenna[PENALTY, m] * (over * over - antenna[SHIFT, m] ** 2)
        power_price -= 2 * antenna[MULTIPLIER, m] * level
    for beam in range(1, len(point)):
        for m in range(antenna.shape[1]):
            factor = (2 * power_price * problem.antenna_cost[m] + 4 * antenna[MULTIPLIER, m]) * per_power
            gradient[beam, m] += scaled(point[beam, m], factor)
    return value + noise * length
