"""The exact cost of a design in the terms of `scaling`, and its smooth augmented Lagrangian.

A point holds wᴴ in its first row and, in the others, beams whose outer products sum to X.

At high SNR the exact cost is almost a max-min problem, on which descent crawls. So each amplitude b
may pass its two ceilings, harvest and cap, against a spring of moderate stiffness. Between descents
each spring's preload moves so as to carry the last force with no overshoot.
"""

import math
from typing import NamedTuple

import numpy as np

from hil.solver.compiled import allocating_routine, routine
from hil.solver.dense import power, row_power, scale_row, scaled, times, times_adjoint
from hil.solver.inversion import best_scale
from hil.solver.scaling import Scaled
from hil.units import ComplexArray, RealArray

# Rows of `Springs.device` and `Springs.antenna`. A force is stiffness × overshoot at the last point.
STIFFNESS, PRELOAD, FORCE, CAP_PRELOAD, CAP_FORCE, AMPLITUDE, REACH, PULL, RESISTANCE = range(9)


class Springs(NamedTuple):
    device: RealArray
    antenna: RealArray
    responses: ComplexArray  # each row of the point through each device's channel


@allocating_routine
def new_springs(problem: Scaled, rows: int) -> Springs:
    devices = len(problem.strength)
    responses = np.zeros((rows, devices), np.complex128)
    return Springs(np.zeros((9, devices)), np.zeros((3, len(problem.antenna_cost))), responses)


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
def settle(problem: Scaled, point: ComplexArray, springs: Springs) -> tuple[float, float]:
    """Make the beams feasible and the combiner a unit vector. Returns the exact cost and best length."""
    scale_row(point, 0, 1 / math.sqrt(row_power(point, 0)))
    total = _total_power(problem, point)
    for m in range(len(problem.antenna_cost)):
        factor = 1 / math.sqrt(max(total, _antenna_power(point, m)))
        for beam in range(1, len(point)):
            point[beam, m] = scaled(point[beam, m], factor)
    responses, device = springs.responses, springs.device
    _respond(problem, point, responses)
    for k in range(len(problem.strength)):
        device[REACH, k] = min(math.sqrt(_antenna_power(responses, k)), problem.cap[k])
        reach, gain = problem.strength[k] * device[REACH, k], power(responses[0, k])
        device[PULL, k] = problem.coherence[k] * reach * math.sqrt(gain)
        device[RESISTANCE, k] = reach * reach * (gain + problem.error[k])
    length = best_scale(device[PULL], device[RESISTANCE])
    cost = length * length
    for k in range(len(problem.strength)):
        gain, error, coherence = math.sqrt(power(responses[0, k])), problem.error[k], problem.coherence[k]
        sent = length * problem.strength[k] * device[REACH, k]
        if sent * (gain * gain + error) > coherence * gain:
            sent = coherence * gain / (gain * gain + error)
        cost += (gain * sent - coherence) * (gain * sent - coherence) + error * sent * sent
        wanted = coherence / (length * problem.strength[k] * gain)
        device[AMPLITUDE, k] = min(max(device[REACH, k], 0.03), problem.cap[k], wanted)
    return cost, length


@routine
def tighten(problem: Scaled, springs: Springs, stiffness: float) -> None:
    """Preload the springs with their last forces. `stiffness` is shared out so that each gives alike."""
    device, antenna = springs.device, springs.antenna
    devices, load = len(problem.strength), 1e-300
    for k in range(devices):
        load += (device[FORCE, k] + device[CAP_FORCE, k]) * device[AMPLITUDE, k]
    for k in range(devices):
        amplitude = device[AMPLITUDE, k]
        share = 1 / devices + (device[FORCE, k] + device[CAP_FORCE, k]) * amplitude / load
        device[STIFFNESS, k] = stiffness * share / (amplitude * amplitude)
        device[PRELOAD, k] = device[FORCE, k] / device[STIFFNESS, k]
        device[CAP_PRELOAD, k] = device[CAP_FORCE, k] / device[STIFFNESS, k]
    for m in range(antenna.shape[1]):
        antenna[STIFFNESS, m] = stiffness / (4 * antenna.shape[1])
        antenna[PRELOAD, m] = antenna[FORCE, m] / antenna[STIFFNESS, m]


@routine
def evaluate(
    problem: Scaled, springs: Springs, unit: float, point: ComplexArray, gradient: ComplexArray
) -> float:
    """The Lagrangian and its gradient, for the combiner `unit` × point[0] and beams scaled to full power."""
    responses, device, antenna = springs.responses, springs.device, springs.antenna
    _respond(problem, point, responses)
    length, per_power = row_power(point, 0), 1 / _total_power(problem, point)
    value, noise, tension = 0.0, unit * unit, 0.0
    for k in range(len(problem.strength)):
        strength, stiffness = unit * problem.strength[k], device[STIFFNESS, k]
        response = math.sqrt(power(responses[0, k]))
        reach = math.sqrt(_antenna_power(responses, k) * per_power)
        gain, error = strength * response, strength * strength * problem.error[k]
        harvest, cap = reach - device[PRELOAD, k], problem.cap[k] - device[CAP_PRELOAD, k]
        pull, resistance = problem.coherence[k] * gain + 1e-150, gain * gain + error * length + 1e-300
        if pull > resistance * min(harvest, cap):
            pull, resistance = pull + stiffness * min(harvest, cap), resistance + stiffness
            if pull > resistance * max(harvest, cap):
                pull, resistance = pull + stiffness * max(harvest, cap), resistance + stiffness
        amplitude = max(pull / resistance, 0.0)
        over_harvest, over_cap = max(amplitude - harvest, 0.0), max(amplitude - cap, 0.0)
        force, cap_force = stiffness * over_harvest, stiffness * over_cap
        device[FORCE, k], device[CAP_FORCE, k] = force, cap_force
        residual = problem.coherence[k] - gain * amplitude
        value += residual * residual + force * over_harvest + cap_force * over_cap
        value -= stiffness * (device[PRELOAD, k] ** 2 + device[CAP_PRELOAD, k] ** 2)
        noise += error * amplitude * amplitude
        tension += force * reach

        # The balance of forces gives the residual without the cancellation in 1 − gain·amplitude.
        slope = -2 * strength * amplitude
        slope *= residual if residual > 1e-3 else (force + cap_force + error * length * amplitude) / gain
        responses[0, k] = scaled(responses[0, k], slope / response) if response > 0 else complex(slope, 0.0)
        factor = -2 * force * per_power / (reach + 1e-150)
        for beam in range(1, len(point)):
            responses[beam, k] = scaled(responses[beam, k], factor)

    times(responses[:1], problem.up, gradient[:1])
    times(responses[1:], problem.down, gradient[1:])
    for m in range(point.shape[1]):
        gradient[0, m] += scaled(point[0, m], 2 * noise)
    for m in range(antenna.shape[1] if problem.antennas_limited else 0):
        level = _antenna_power(point, m) * per_power
        over = max(level - 1 + antenna[PRELOAD, m], 0.0)
        antenna[FORCE, m] = antenna[STIFFNESS, m] * over
        value += antenna[STIFFNESS, m] * (over * over - antenna[PRELOAD, m] ** 2)
        tension -= 2 * antenna[FORCE, m] * level
    for beam in range(1, len(point)):
        for m in range(antenna.shape[1]):
            factor = (2 * tension * problem.antenna_cost[m] + 4 * antenna[FORCE, m]) * per_power
            gradient[beam, m] += scaled(point[beam, m], factor)
    return value + noise * length
