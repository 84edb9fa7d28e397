"""The solver's entry points. Channels are voltage gains, (antennas, devices), and powers are watts."""

from __future__ import annotations  # so that help() shows the array types by name

import math

import numpy as np
from numpy.typing import ArrayLike

from hil.errors import InputError
from hil.solver import checks
from hil.solver.custom import UserScheme, run_user_scheme
from hil.solver.dense import pivoted_factor
from hil.solver.inversion import mse_of
from hil.solver.joint import nearest_combiner, score, with_fixed_power
from hil.solver.orthogonal import as_orthogonal
from hil.solver.problem import Design, Problem, checked_problem, for_unit_gains
from hil.solver.scaling import Scaled, scale_problem
from hil.solver.schemes import BUILT_IN, resolve_scheme
from hil.solver.search import Relaxed, solve_relaxation
from hil.solver.unbiased import fully_inverted, quietened
from hil.units import ComplexArray, RealArray


def solve(
    uplink: ArrayLike,
    power_w: float = 1.0,
    noise_w: float = 1e-13,
    efficiency: ArrayLike = 0.7,
    charge_fraction: float = 0.5,
    downlink: ArrayLike | None = None,
    scheme: str | UserScheme = "joint",
    *,
    antenna_power_w: ArrayLike | None = None,
    device_power_w: ArrayLike | None = None,
    channel_error_var: ArrayLike | None = None,
    phase_error_var: ArrayLike | None = None,
    warm_start: Design | None = None,
    weights: ArrayLike | None = None,
    unbiased: bool = False,
) -> Design:
    """Choose the energy covariance S, the combiner w and the coefficients b.

        minimise    (Σ_k |wᴴh_k b_k − 1|² + noise_w·‖w‖²) / K²
        subject to  |b_k|² ≤ efficiency_k · charge_fraction / (1 − charge_fraction) · g_kᴴ S g_k
                    tr S ≤ power_w

    uplink, downlink: h and g, complex voltage gains, (antennas, devices). g defaults to h.
    efficiency: one number, or one a device, as are the other device arguments.
    scheme: a name in `SCHEMES`, a function of a `Problem`, or "module:function".
    antenna_power_w: a limit on S_mm; one number, or one an antenna.
    device_power_w: a cap on |b_k|².
    channel_error_var: the variance of each entry of the error in h_k.
    phase_error_var: the variance of a device's Gaussian phase error, in rad².
    warm_start: an earlier design to descend from; ignored if its shape differs.
    weights: for a weighted mean. Scaled to a mean of 1, they replace the 1 in the first line.
    unbiased: hold each wᴴh_k b_k to exactly that value. The bound is then on such designs.

    With error variances the MSE is the one to be expected. Bad arguments raise `InputError`, a ValueError.
    """
    scheme = resolve_scheme(scheme)
    problem = checked_problem(
        uplink,
        power_w,
        noise_w,
        efficiency,
        charge_fraction,
        downlink,
        antenna_power_w,
        device_power_w,
        channel_error_var,
        phase_error_var,
        warm_start,
        weights,
    )
    searched, scaled, relaxed, bound = _relax(problem, unbiased)
    if isinstance(scheme, str):
        covariance, combiner, coefficients = BUILT_IN[scheme](searched, scaled, relaxed)
    else:
        covariance, combiner, coefficients = run_user_scheme(scheme, for_unit_gains(problem))
    if unbiased:
        available_w = problem.available_power_w(covariance)
        combiner, coefficients = fully_inverted(problem.uplink, available_w, combiner, searched.targets)
    mse = score(problem, (covariance, combiner, coefficients))
    if not math.isfinite(mse):
        raise InputError("the design's MSE overflows; check the scale of the channels and of the combiner")
    return Design(combiner, coefficients, covariance, mse, bound)


def lower_bound(
    uplink: ArrayLike,
    power_w: float = 1.0,
    noise_w: float = 1e-13,
    efficiency: ArrayLike = 0.7,
    charge_fraction: float = 0.5,
    downlink: ArrayLike | None = None,
    *,
    antenna_power_w: ArrayLike | None = None,
    device_power_w: ArrayLike | None = None,
    channel_error_var: ArrayLike | None = None,
    phase_error_var: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    unbiased: bool = False,
) -> float:
    """The `lower_bound` of `solve`, without the search for a design."""
    link = power_w, noise_w, efficiency, charge_fraction
    bench = antenna_power_w, device_power_w, channel_error_var, phase_error_var
    return bound_of(checked_problem(uplink, *link, downlink, *bench, weights=weights), unbiased=unbiased)


def bound_of(problem: Problem, *, unbiased: bool = False, orthogonal: bool = False) -> float:
    return _relax(as_orthogonal(problem) if orthogonal else problem, unbiased)[-1]


def _relax(problem: Problem, unbiased: bool) -> tuple[Problem, Scaled, Relaxed, float]:
    """The problem that a scheme is to search, with its scaled and relaxed forms, and the bound on the MSE."""
    searched, noise_share = quietened(problem) if unbiased else (problem, 1.0)
    scaled = scale_problem(searched)
    relaxed = solve_relaxation(scaled)
    unheard = float(np.sum((problem.targets - searched.targets) ** 2)) if unbiased else 0.0
    return searched, scaled, relaxed, (relaxed.bound / noise_share + unheard) / problem.devices**2


def refit(
    uplink: ArrayLike,
    noise_w: float,
    available_power_w: ArrayLike,
    combiner: ArrayLike,
    *,
    channel_error_var: ArrayLike | None = None,
    phase_error_var: ArrayLike | None = None,
    targets: RealArray | None = None,
    unbiased: bool = False,
) -> tuple[ComplexArray, ComplexArray]:
    """The best (combiner, coefficients) with |b_k|² ≤ available_power_w[k], descending from `combiner`."""
    channels = checks.channel_matrix("uplink", uplink)
    antennas, devices = channels.shape
    fixed = with_fixed_power(
        channels,
        checks.positive("noise_w", noise_w),
        checks.per_item("available_power_w", available_power_w, devices),
        checks.variance("channel_error_var", channel_error_var, devices),
        checks.variance("phase_error_var", phase_error_var, devices),
        np.ones(devices) if targets is None else targets,
    )
    start = checks.complex_array("combiner", combiner, (antennas,))
    if not unbiased:
        return nearest_combiner(fixed, start)
    quiet, _ = quietened(fixed)
    return fully_inverted(channels, fixed.device_power_w, nearest_combiner(quiet, start)[0], quiet.targets)


def expected_mse(
    uplink: ArrayLike,
    noise_w: float,
    combiner: ArrayLike,
    coefficients: ArrayLike,
    *,
    channel_error_var: ArrayLike | None = None,
    phase_error_var: ArrayLike | None = None,
) -> float:
    """The paper's eq. (6), averaged over the channel and phase errors."""
    channels = checks.channel_matrix("uplink", uplink)
    antennas, devices = channels.shape
    return mse_of(
        channels,
        0.0 if np.array_equal(noise_w, 0) else checks.positive("noise_w", noise_w),
        checks.complex_array("combiner", combiner, (antennas,)),
        checks.complex_array("coefficients", coefficients, (devices,)),
        checks.variance("channel_error_var", channel_error_var, devices),
        checks.variance("phase_error_var", phase_error_var, devices),
        np.ones(devices),
    )


def warm_up() -> None:
    """Compile or load every kernel. Arguments are copied to one dtype and layout, so once is enough."""
    uplink = np.array([[1, 1j], [0.5, 1]]) * 1e-3
    design = solve(uplink, channel_error_var=1e-7)
    refit(uplink, 1e-13, 1e-6, design.combiner)
    pivoted_factor(design.covariance)
