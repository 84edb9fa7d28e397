"""Step 2: the design from the estimates, and its refit to the energy that really arrived."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hil.access_point.access_point import AccessPoint, Reports
from hil.access_point.aim import Source
from hil.access_point.view import DeviceView
from hil.config.schema import Link
from hil.solver import Design, refit, solve
from hil.units import ComplexArray, RealArray, dbm_to_w

Scheme = str | Callable[..., Any]
# These choose w and b for least error given S. Any other scheme keeps its w, and its b_k are only lowered
# to what each device harvested.
_REFITTED_SCHEMES = ("joint", "alternating", "alternating-ellipsoid", "isotropic")
# A device's level keeps within 6 dB of what an isotropic charge gives it, so that one which the beam passes
# over can still be heard, and of the power that inverts its channel, since more would go unused.
_LEVEL_RANGE = 4
_MOST_PILOT_SHARE = 0.1  # of the harvest, that the first of those rules may have a pilot take


@dataclass(frozen=True)
class RoundPlan:
    """Over all K devices; one that cannot take part has a zero channel and coefficient."""

    uplink: ComplexArray
    downlink: ComplexArray
    error_var: RealArray
    covariance: ComplexArray
    combiner: ComplexArray
    coefficients: ComplexArray
    is_refitted: bool = False  # its combiner is the best for its coefficients, and may be fitted again

    @property
    def received_w(self) -> RealArray:
        return self.received_through(self.downlink)

    def received_through(self, downlink: ComplexArray) -> RealArray:
        return np.sum(downlink.conj() * (self.covariance @ downlink), axis=0).real

    @property
    def gains(self) -> ComplexArray:
        """a_k = wᴴh_k·b_k, with which each device reaches the combiner's output. It should be 1."""
        return (self.combiner.conj() @ self.uplink) * self.coefficients


def link_arguments(link: Link, **measured: Any) -> dict[str, Any]:
    """The link values as `solve` and `lower_bound` take them, with `measured` ones in their place."""
    return {
        "power_w": dbm_to_w(link.power_dbm),
        "noise_w": dbm_to_w(link.noise_dbm),
        "efficiency": link.efficiency,
        "charge_fraction": link.charge_fraction,
        "antenna_power_w": None if link.antenna_power_dbm is None else dbm_to_w(link.antenna_power_dbm),
        "device_power_w": None if link.device_power_dbm is None else dbm_to_w(link.device_power_dbm),
    } | measured


def design_arguments(access_point: AccessPoint, **measured: Any) -> dict[str, Any]:
    """As `link_arguments`, within all that the access point may radiate."""
    return (
        link_arguments(access_point.config.link, power_w=access_point.transceiver.tx.limits.total_w)
        | measured
    )


def isotropic_covariance(access_point: AccessPoint) -> ComplexArray:
    transceiver = access_point.transceiver
    return np.diag(np.full(transceiver.antennas, transceiver.tx.limits.each_w(transceiver.antennas), complex))


def data_levels_w(access_point: AccessPoint, plan: RoundPlan, efficiency: RealArray) -> RealArray:
    """The power to size each device's pilots and gain for: its harvest, unless it needs far less.

    The harvest is reckoned from the downlink that the device reports, since the design's may be wrong.
    """
    reported = plan.downlink.copy()
    for device in access_point.locked:
        if device.paths.downlink is not None:
            reported[:, device.index] = device.paths.downlink
    harvest_w = efficiency * access_point.charge_ratio * plan.received_through(reported)
    least_w = np.minimum(
        [_audible_level_w(device) for device in access_point.devices],
        harvest_w * _MOST_PILOT_SHARE / access_point.pilot_energy_fraction,
    )
    inversion_w = 1 / (np.abs(plan.combiner.conj() @ plan.uplink) ** 2 + 1e-30)
    wanted_w = np.minimum(np.maximum(harvest_w, least_w), _LEVEL_RANGE * inversion_w)
    return np.maximum(np.minimum(np.abs(plan.coefficients) ** 2, harvest_w), wanted_w)


def _audible_level_w(device: DeviceView) -> float:
    return device.energy.isotropic_w / _LEVEL_RANGE


class Planner:
    def __init__(self, scheme: Scheme) -> None:
        self._scheme = scheme
        self._last_design: Design | None = None  # the next search starts from it
        self.downlink_source: Source | None = None  # of the latest design

    def design(self, access_point: AccessPoint) -> RoundPlan:
        antennas, devices = access_point.transceiver.antennas, access_point.devices
        uplink, downlink = np.zeros((2, antennas, len(devices)), complex)
        error_var, efficiency = np.zeros((2, len(devices)))
        estimates = {device: device.channel.uplink() for device in access_point.locked}
        heard = {device: estimate for device, estimate in estimates.items() if estimate[0].any()}
        access_point.aim.test(heard)
        self.downlink_source = access_point.aim.source
        for device, (column, variance) in heard.items():
            k = device.index
            uplink[:, k], error_var[k] = column, variance
            downlink[:, k] = access_point.aim.downlink(device, column)
            efficiency[k] = device.energy.efficiency * (1 - access_point.pilot_energy_fraction)
        for device in estimates.keys() - heard.keys():  # its pilots may have become too weak to hear
            device.energy.set_level(max(device.energy.level_w, _audible_level_w(device)))
        active, coefficients = efficiency > 0, np.zeros(len(devices), complex)
        if not active.any():
            covariance, combiner = isotropic_covariance(access_point), np.zeros(antennas, complex)
            return RoundPlan(uplink, downlink, error_var, covariance, combiner, coefficients)

        noise_w = access_point.transceiver.noise.mean_w
        self._last_design = solved = solve(
            uplink[:, active],
            **design_arguments(access_point, noise_w=noise_w, efficiency=efficiency[active]),
            downlink=downlink[:, active],
            scheme=self._scheme,
            channel_error_var=error_var[active],
            warm_start=self._last_design,
        )
        coefficients[active] = solved.coefficients
        plan = RoundPlan(uplink, downlink, error_var, solved.covariance, solved.combiner, coefficients)
        levels_w = data_levels_w(access_point, plan, efficiency)
        for k in np.flatnonzero(active).tolist():
            devices[k].energy.follow_level(levels_w[k])
        access_point.expect_signals(uplink, coefficients)
        return plan

    def fit_to_harvest(self, access_point: AccessPoint, plan: RoundPlan, harvest: Reports) -> RoundPlan:
        available_w = np.zeros(len(access_point.devices))
        for device, report in harvest.items():
            available_w[device.index] = report.available_w if device.locked else 0.0
        refits = self._scheme in _REFITTED_SCHEMES and access_point.config.corrections.harvest_refit
        if refits and plan.combiner.any():
            plan, noise_w = _with_newest_uplinks(access_point, plan), access_point.transceiver.noise.mean_w
            combiner, coefficients = refit(
                plan.uplink, noise_w, available_w, plan.combiner, channel_error_var=plan.error_var
            )
            return replace(plan, combiner=combiner, coefficients=coefficients, is_refitted=True)
        amplitudes = np.minimum(np.abs(plan.coefficients), np.sqrt(available_w))
        return replace(plan, coefficients=amplitudes * np.exp(1j * np.angle(plan.coefficients)))


def _with_newest_uplinks(access_point: AccessPoint, plan: RoundPlan) -> RoundPlan:
    """Later rounds' pilots may have come in during the charge. They are one latency nearer to the data."""
    uplink, error_var = plan.uplink.copy(), plan.error_var.copy()
    for device in access_point.locked:
        column, variance = device.channel.uplink()
        if column.any() and uplink[:, device.index].any():
            uplink[:, device.index], error_var[device.index] = column, variance
    return replace(plan, uplink=uplink, error_var=error_var)
