"""The problem without units, dead devices or directions that no channel has.

With unit channels h and g, a combiner w and an energy covariance X, K² · MSE is

    dead + Σ_k [(d |wᴴh| b − e)² + t² − e² + ε d² b² ‖w‖²] + ‖w‖²

subject to b² ≤ gᴴXg, b ≤ cap, Σ_m cost_m X_mm ≤ 1 and, if antennas are limited, X_mm ≤ 1.
"""

import math
from typing import NamedTuple

import numpy as np

from hil.errors import InputError
from hil.solver.compiled import allocating_routine, kernel
from hil.solver.dense import power, restrict_to_span, row_power, scale_row, scaled
from hil.solver.problem import Problem
from hil.units import ComplexArray, RealArray

# Below these a device moves the MSE by less than the margin that the bound keeps for rounding.
MIN_STRENGTH = 1e-12
MIN_COHERENCE = 1e-6
GREATEST_STRENGTH = 1e50


class Scaled(NamedTuple):
    """Live devices only, strongest first, so that the caller's order cannot matter."""

    up: ComplexArray  # rows hᴴ, in `up_basis`
    down: ComplexArray  # rows gᴴ, in `down_basis`
    up_basis: ComplexArray  # (dimensions, antennas), orthonormal
    down_basis: ComplexArray  # (dimensions, antennas), orthogonal, in √W
    strength: RealArray  # d: the amplitude SNR of a device that has both beams to itself
    coherence: RealArray  # e = t·exp(−phase variance / 2), where t is its target gain
    cap: RealArray  # infinite where it cannot bind
    error: RealArray  # ε = channel error variance / ‖h‖²
    antenna_cost: RealArray
    antennas_limited: bool
    floor: float  # Σ t² of the dead, plus Σ (t² − e²), which no design changes


def scale_problem(problem: Problem) -> Scaled:
    *fields, in_range = _scale(
        problem.uplink,
        problem.downlink,
        problem.power_w,
        problem.noise_w,
        problem.efficiency,
        problem.charge_fraction,
        problem.antenna_power_w,
        problem.device_power_w,
        problem.channel_error_var,
        problem.phase_error_var,
        problem.targets,
    )
    if not in_range:
        raise InputError(
            "the channels, powers and noise give an SNR above 1000 dB, or an error variance as far above "
            "its channel; give channels as linear voltage gains and powers in watts"
        )
    return Scaled(*fields)


@allocating_routine
def _unit_rows(channels: ComplexArray, weights: RealArray, devices: RealArray) -> ComplexArray:
    rows = np.zeros((len(devices), len(weights)), np.complex128)
    for row in range(len(devices)):
        for m in range(len(weights)):
            rows[row, m] = scaled(channels[m, int(devices[row])].conjugate(), math.sqrt(weights[m]))
        scale_row(rows, row, 1 / math.sqrt(row_power(rows, row)))
    return rows


@kernel
def _scale(
    uplink: ComplexArray,
    downlink: ComplexArray,
    power_w: float,
    noise_w: float,
    efficiency: RealArray,
    charge_fraction: float,
    antenna_power_w: RealArray,
    device_power_w: RealArray,
    channel_error_var: RealArray,
    phase_error_var: RealArray,
    targets: RealArray,
) -> tuple:
    antennas, devices = len(antenna_power_w), len(efficiency)
    usable_w = 0.0
    for m in range(len(antenna_power_w)):
        usable_w += antenna_power_w[m]
    usable_w = min(usable_w, power_w)
    cost, ones, limited = np.zeros(antennas), np.zeros(uplink.shape[0]), False
    for m in range(antennas):
        cost[m] = antenna_power_w[m] / usable_w if antenna_power_w[m] < usable_w else 1.0
        limited |= cost[m] < 1
    for m in range(len(ones)):
        ones[m] = 1

    # One column a live device, kept sorted by insertion.
    table = np.zeros((5, devices))
    strength, coherence, cap, error, order = table[0], table[1], table[2], table[3], table[4]
    live, floor, in_range = 0, 0.0, True
    for k in range(devices):
        up_gain = down_gain = 0.0
        for m in range(len(ones)):
            up_gain += power(uplink[m, k])
        for m in range(antennas):
            down_gain += power(downlink[m, k]) * cost[m]
        harvest_w = efficiency[k] * charge_fraction / (1 - charge_fraction) * usable_w * down_gain
        snr = math.sqrt(up_gain / noise_w) * math.sqrt(harvest_w)
        ceiling = math.sqrt(device_power_w[k] / harvest_w)
        aligned = targets[k] * math.exp(-phase_error_var[k] / 2)
        in_range &= snr < GREATEST_STRENGTH
        if not (snr > MIN_STRENGTH and snr * ceiling > MIN_STRENGTH and aligned > MIN_COHERENCE):
            floor += targets[k] * targets[k]
            continue
        floor -= targets[k] * targets[k] * math.expm1(-phase_error_var[k])
        place = live
        while place > 0 and strength[place - 1] * (1 + 1e-9) < snr:
            for field in range(5):
                table[field, place] = table[field, place - 1]
            place -= 1
        strength[place], coherence[place], order[place] = snr, aligned, k
        cap[place] = ceiling if ceiling * ceiling < (antennas if limited else 1 - 1e-14) else math.inf
        error[place] = channel_error_var[k] / up_gain
        in_range &= error[place] < GREATEST_STRENGTH * GREATEST_STRENGTH
        live += 1

    up, up_basis = restrict_to_span(_unit_rows(uplink, ones, order[:live]), live > 0)
    down, down_basis = restrict_to_span(_unit_rows(downlink, cost, order[:live]), not limited)
    for row in range(len(down_basis)):
        scale_row(down_basis, row, math.sqrt(usable_w * cost[row]))
    return (
        up,
        down,
        up_basis,
        down_basis,
        strength[:live],
        coherence[:live],
        cap[:live],
        error[:live],
        cost[: len(down_basis)],
        limited,
        floor,
        in_range,
    )
