"""Truncated channel inversion and the expected MSE, in the caller's units."""

import math

import numpy as np

from hil.solver.compiled import kernel, routine
from hil.solver.dense import power, row_power, scaled, times
from hil.units import ComplexArray, RealArray

# Powers stay this far inside their limits, so that rounding does not carry them over.
INSIDE = 1 - 1e-12


@routine
def best_scale(linear: RealArray, quadratic: RealArray) -> float:
    """The root of s = Σ (linear − s·quadratic)₊: the best length for a combiner of a given direction."""
    scale = 0.0
    for _ in range(len(linear) + 1):  # Newton's method, rising; each step drops a device
        total_linear, total_quadratic = 0.0, 1.0
        for k in range(len(linear)):
            if linear[k] > scale * quadratic[k]:
                total_linear += linear[k]
                total_quadratic += quadratic[k]
        if not total_linear / total_quadratic > scale:
            break
        scale = total_linear / total_quadratic
    return scale


@routine
def _response(uplink: ComplexArray, combiner: ComplexArray, device: int) -> complex:
    total = 0j
    for m in range(len(combiner)):
        total += combiner[m].conjugate() * uplink[m, device]
    return total


@routine
def _squared_norm(vector: ComplexArray) -> float:
    total = 0.0
    for m in range(len(vector)):
        total += power(vector[m])
    return total


@kernel
def mse_of(
    uplink: ComplexArray,
    noise_w: float,
    combiner: ComplexArray,
    coefficients: ComplexArray,
    channel_error_var: RealArray,
    phase_error_var: RealArray,
    targets: RealArray,
) -> float:
    misalignment, disturbance_w = 0.0, noise_w
    for k in range(len(coefficients)):
        gain = _response(uplink, combiner, k) * coefficients[k]
        misalignment += power(gain - targets[k] * math.exp(-phase_error_var[k] / 2))
        misalignment -= targets[k] * targets[k] * math.expm1(-phase_error_var[k])
        disturbance_w += channel_error_var[k] * power(coefficients[k])
    return (misalignment + disturbance_w * _squared_norm(combiner)) / (len(coefficients) * len(coefficients))


@kernel
def invert_channels(
    uplink: ComplexArray,
    available_w: RealArray,
    combiner: ComplexArray,
    channel_error_var: RealArray,
    phase_error_var: RealArray,
    targets: RealArray,
) -> ComplexArray:
    """The best coefficients for this combiner."""
    coefficients = np.zeros(len(available_w), np.complex128)
    length = _squared_norm(combiner)
    for k in range(len(available_w)):
        response = _response(uplink, combiner, k)
        gain = power(response)
        if gain > 1e-200:
            wanted = targets[k] * math.exp(-phase_error_var[k] / 2) / (gain + channel_error_var[k] * length)
            allowed = math.sqrt(available_w[k]) * INSIDE / math.sqrt(gain)
            coefficients[k] = scaled(response.conjugate(), min(wanted, allowed))
    return coefficients


@kernel
def best_combiner_along(
    direction: ComplexArray,
    basis: ComplexArray,
    uplink: ComplexArray,
    noise_w: float,
    available_w: RealArray,
    channel_error_var: RealArray,
    phase_error_var: RealArray,
    targets: RealArray,
) -> ComplexArray:
    """The combiner of the best length along the first row of `direction`, which is wᴴ in `basis`."""
    row = np.zeros((1, basis.shape[1]), np.complex128)
    times(direction[:1], basis, row)
    length = math.sqrt(row_power(row, 0))
    combiner = row[0]
    for m in range(len(combiner)):
        combiner[m] = scaled(combiner[m].conjugate(), 1 / length if length > 0 else 0.0)
    linear, quadratic = np.zeros(len(available_w)), np.zeros(len(available_w))
    for k in range(len(available_w)):
        gain, snr = power(_response(uplink, combiner, k)), available_w[k] * INSIDE * INSIDE / noise_w
        linear[k] = targets[k] * math.exp(-phase_error_var[k] / 2) * math.sqrt(gain * snr)
        quadratic[k] = (gain + channel_error_var[k]) * snr
    length = best_scale(linear, quadratic) / math.sqrt(noise_w)
    for m in range(len(combiner)):
        combiner[m] = scaled(combiner[m], length)
    return combiner


@kernel
def radiate(
    beams: ComplexArray,
    basis: ComplexArray,
    downlink: ComplexArray,
    efficiency: RealArray,
    charge_fraction: float,
    device_power_w: RealArray,
) -> tuple[ComplexArray, RealArray]:
    """The covariance of the rows `beams` in `basis`, and the |b_k|² that it allows each device."""
    antennas = basis.shape[1]
    rows = np.zeros((len(beams), antennas), np.complex128)
    times(beams, basis, rows)
    covariance = np.zeros((antennas, antennas), np.complex128)
    for i in range(antennas):
        for j in range(i + 1):
            value = 0j
            for beam in range(len(rows)):
                value += rows[beam, i].conjugate() * rows[beam, j]
            value = scaled(value if j < i else complex(value.real, 0.0), INSIDE)
            covariance[j, i], covariance[i, j] = value.conjugate(), value
    available_w = np.zeros(len(efficiency))
    for k in range(len(efficiency)):
        received_w = 0.0
        for beam in range(len(rows)):
            value = 0j
            for m in range(antennas):
                value += rows[beam, m] * downlink[m, k]
            received_w += power(value) * INSIDE
        harvest_w = efficiency[k] * charge_fraction / (1 - charge_fraction) * received_w
        available_w[k] = min(harvest_w, device_power_w[k])
    return covariance, available_w
