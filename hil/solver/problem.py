"""What a scheme is given, and what it gives back."""

from __future__ import annotations  # so that help() shows the array types by name

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from hil.errors import InputError
from hil.solver import checks
from hil.units import ComplexArray, RealArray

# (covariance, combiner, coefficients)
Beams = tuple[ComplexArray, ComplexArray, ComplexArray]


@dataclass(frozen=True, eq=False)
class Design:
    """The estimate of the mean is wᴴ(Σ h_k b_k s_k + z) / K, and device k receives g_kᴴ S g_k watts."""

    combiner: ComplexArray  # w, (antennas,)
    coefficients: ComplexArray  # b, (devices,), in √W
    covariance: ComplexArray  # S, (antennas, antennas), in W
    mse: float  # to be expected for unit-variance symbols, including the 1/K²
    lower_bound: float  # no feasible design has a lower MSE


@dataclass(frozen=True, eq=False)
class Problem:
    """The checked arguments of `solve`. A limit that was not given is infinite, and a variance zero."""

    uplink: ComplexArray  # (antennas, devices)
    downlink: ComplexArray  # (antennas, devices)
    power_w: float
    noise_w: float
    efficiency: RealArray  # (devices,)
    charge_fraction: float
    antenna_power_w: RealArray  # (antennas,)
    device_power_w: RealArray  # (devices,)
    channel_error_var: RealArray  # (devices,)
    phase_error_var: RealArray  # (devices,), rad²
    warm_start: Design | None = None
    # Each device's desired end-to-end gain. A user's scheme sees only ones.
    targets: RealArray = field(default_factory=lambda: np.ones(0))

    def __post_init__(self) -> None:
        if len(self.targets) != self.devices:
            object.__setattr__(self, "targets", np.ones(self.devices))

    @property
    def antennas(self) -> int:
        return self.uplink.shape[0]

    @property
    def devices(self) -> int:
        return self.uplink.shape[1]

    @property
    def conversion(self) -> RealArray:
        """The watts that each device may send for each watt that it received."""
        return self.efficiency * (self.charge_fraction / (1 - self.charge_fraction))

    def harvested_power_w(self, covariance: ComplexArray) -> RealArray:
        """The |b_k|² that each device's harvest pays for under this covariance."""
        received_w = (self.downlink.conj() * np.einsum("ij,jk->ik", covariance, self.downlink)).real.sum(
            axis=0
        )
        return self.conversion * np.maximum(received_w, 0)

    def available_power_w(self, covariance: ComplexArray) -> RealArray:
        """The largest |b_k|² that each device's harvest and cap allow under this covariance."""
        return np.minimum(self.harvested_power_w(covariance), self.device_power_w)


def for_unit_gains(problem: Problem) -> Problem:
    """For a scheme that knows no weights. A gain of 1 through these channels is each device's target."""
    if np.all(problem.targets == 1):
        return problem
    factors = np.divide(1, problem.targets, out=np.zeros(problem.devices), where=problem.targets > 0)
    return replace(
        problem,
        uplink=problem.uplink * factors,
        channel_error_var=problem.channel_error_var * factors**2,
        targets=np.ones(problem.devices),
    )


def checked_problem(
    uplink: ArrayLike,
    power_w: float,
    noise_w: float,
    efficiency: ArrayLike,
    charge_fraction: float,
    downlink: ArrayLike | None,
    antenna_power_w: ArrayLike | None,
    device_power_w: ArrayLike | None,
    channel_error_var: ArrayLike | None = None,
    phase_error_var: ArrayLike | None = None,
    warm_start: Design | None = None,
    weights: ArrayLike | None = None,
) -> Problem:
    channels = checks.channel_matrix("uplink", uplink)
    antennas, devices = shape = channels.shape
    return Problem(
        channels,
        channels if downlink is None else checks.complex_array("downlink", downlink, shape),
        checks.positive("power_w", power_w),
        checks.positive("noise_w", noise_w),
        checks.per_item("efficiency", efficiency, devices, 1),
        checks.positive("charge_fraction", charge_fraction, 1),
        checks.limit("antenna_power_w", antenna_power_w, antennas),
        checks.limit("device_power_w", device_power_w, devices),
        checks.variance("channel_error_var", channel_error_var, devices),
        checks.variance("phase_error_var", phase_error_var, devices),
        None if warm_start is None else _checked_warm_start(warm_start, antennas, devices),
        checks.targets("weights", weights, devices),
    )


def _checked_warm_start(design: Design, antennas: int, devices: int) -> Design | None:
    if not isinstance(design, Design):
        raise InputError(f"warm_start must be an earlier Design, not {type(design).__name__}")
    if np.shape(design.combiner) != (antennas,) or np.shape(design.coefficients) != (devices,):
        return None
    return Design(
        checks.complex_array("warm_start.combiner", design.combiner, (antennas,)),
        checks.complex_array("warm_start.coefficients", design.coefficients, (devices,)),
        checks.complex_array("warm_start.covariance", design.covariance, (antennas, antennas)),
        design.mse,
        design.lower_bound,
    )
