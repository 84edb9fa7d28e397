"""Step 2: the design from the estimates."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from hil.access_point.access_point import AccessPoint
from hil.access_point.aim import Source
from hil.access_point.plan import RoundPlan
from hil.access_point.turns import most_turn_powers_w
from hil.access_point.view import DeviceView
from hil.config import Config
from hil.encoding.symbols import encoding_for
from hil.solver import Design, solve
from hil.units import ComplexArray, RealArray, dbm_to_w

Scheme = str | Callable[..., Any]
# A device's level keeps within 6 dB of what an isotropic charge gives it, so that one which the beam passes
# over can still be heard, and of the power that inverts its channel, since more would go unused.
_LEVEL_RANGE = 4
_MOST_PILOT_SHARE = 0.1  # of the harvest, that the first of those rules may have a pilot take
# These choose w and b for least error given S. Any other scheme keeps its S and w, and its b_k are only
# lowered to what each device harvested.
_REFITTED_SCHEMES = ("joint", "alternating", "alternating-ellipsoid", "isotropic")
# Of the beam's power. Less movement makes no deep null, and even a new channel keeps its line of sight.
_LEAST_SPREAD_SHARE, _MOST_SPREAD_SHARE = 0.01, 0.5


def is_refitted(config: Config, scheme: Scheme) -> bool:
    return scheme in _REFITTED_SCHEMES and config.corrections.harvest_refit


def link_arguments(config: Config, **measured: Any) -> dict[str, Any]:
    """The link values as `solve` and `lower_bound` take them, with `measured` ones in their place."""
    link = config.link
    arguments: dict[str, Any] = {
        "power_w": dbm_to_w(link.power_dbm),
        "noise_w": dbm_to_w(link.noise_dbm),
        "efficiency": link.efficiency,
        "charge_fraction": link.charge_fraction,
        "antenna_power_w": None if link.antenna_power_dbm is None else dbm_to_w(link.antenna_power_dbm),
        "device_power_w": None if link.device_power_dbm is None else dbm_to_w(link.device_power_dbm),
    } | measured
    return arguments | {"noise_w": arguments["noise_w"] * encoding_for(config.frame).noise_share}


def design_arguments(access_point: AccessPoint, **measured: Any) -> dict[str, Any]:
    """As `link_arguments`, within all that the access point may radiate."""
    power_w = access_point.transceiver.tx.limits.total_w
    return link_arguments(access_point.config, power_w=power_w, **measured)


def isotropic_covariance(access_point: AccessPoint) -> ComplexArray:
    transceiver = access_point.transceiver
    return np.diag(np.full(transceiver.antennas, transceiver.tx.limits.each_w(transceiver.antennas), complex))


def data_levels_w(
    access_point: AccessPoint, plan: RoundPlan, efficiency: RealArray, noise_w: float
) -> RealArray:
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
    # A small weight does not lower it, or the device's pilots could not be heard.
    inversion_w = np.maximum(plan.targets, 1) ** 2 / (np.abs(plan.combiner.conj() @ plan.uplink) ** 2 + 1e-30)
    useful_w = _LEVEL_RANGE * inversion_w
    if access_point.takes_turns:
        useful_w = np.maximum(useful_w, most_turn_powers_w(plan, harvest_w, noise_w))
    wanted_w = np.minimum(np.maximum(harvest_w, least_w), useful_w)
    return np.maximum(np.minimum(np.abs(plan.coefficients) ** 2, harvest_w), wanted_w)


def expect_plan(access_point: AccessPoint, plan: RoundPlan, levels_w: RealArray) -> None:
    """In its own turn a device sends all that it has, whatever the design's coefficient."""
    access_point.expect_signals(
        plan.uplink, np.sqrt(levels_w + 0j) if access_point.takes_turns else plan.coefficients
    )


def _audible_level_w(device: DeviceView) -> float:
    return device.energy.isotropic_w / _LEVEL_RANGE


def _widened(
    access_point: AccessPoint, covariance: ComplexArray, devices: Iterable[DeviceView]
) -> ComplexArray:
    """On a moving channel a device may drift into a null of the beam before the charge, and then send
    nothing. So the share of the channel that will have moved by then is spread evenly."""
    wait_s = access_point.transceiver.notice_samples / access_point.transceiver.rate_hz
    share = min(_MOST_SPREAD_SHARE, max(device.motion.share_over(wait_s) for device in devices))
    if share < _LEAST_SPREAD_SHARE:
        return covariance
    return (1 - share) * covariance + share * isotropic_covariance(access_point)


class Planner:
    def __init__(self, scheme: Scheme) -> None:
        self.scheme = scheme
        self._last_design: Design | None = None  # the next search starts from it
        self.downlink_source: Source | None = None  # of the latest design that aimed a beam

    def design(self, access_point: AccessPoint) -> RoundPlan:
        antennas, devices = access_point.transceiver.antennas, access_point.devices
        uplink, downlink = np.zeros((2, antennas, len(devices)), complex)
        error_var, aged_var, efficiency = np.zeros((3, len(devices)))
        estimates = {device: device.channel.uplink() for device in access_point.senders}
        heard = {device: estimate for device, estimate in estimates.items() if estimate[0].any()}
        access_point.aim.test(heard)
        if heard:
            self.downlink_source = access_point.aim.source
        sounded_s = 0.0
        for device, (column, variance) in heard.items():
            k, sighting = device.index, device.channel.sighting
            assert sighting is not None
            uplink[:, k], error_var[k], aged_var[k] = column, sighting.error_var, variance
            sounded_s = max(sounded_s, sighting.time_s)
            downlink[:, k] = access_point.aim.downlink(device, column)
            efficiency[k] = device.energy.efficiency * (1 - access_point.pilot_energy_fraction)
        for device in estimates.keys() - heard.keys():  # its pilots may have become too weak to hear
            device.energy.set_level(max(device.energy.level_w, _audible_level_w(device)))
        active, coefficients = efficiency > 0, np.zeros(len(devices), complex)
        targets, unbiased = access_point.targets, access_point.goal.unbiased
        if not active.any():
            covariance, combiner = isotropic_covariance(access_point), np.zeros(antennas, complex)
            return RoundPlan(uplink, downlink, error_var, covariance, combiner, coefficients, targets)

        noise_w = access_point.transceiver.noise.mean_w
        self._last_design = solved = solve(
            uplink[:, active],
            **design_arguments(access_point, noise_w=noise_w, efficiency=efficiency[active]),
            downlink=downlink[:, active],
            scheme=self.scheme,
            channel_error_var=aged_var[active] * access_point.encoding.noise_share,
            warm_start=self._last_design,
            weights=targets[active],
            unbiased=unbiased,
        )
        coefficients[active] = solved.coefficients
        covariance = solved.covariance
        if is_refitted(access_point.config, self.scheme):
            covariance = _widened(access_point, covariance, heard)
        combiner = solved.combiner * targets[active].mean()  # the solver scales its weights to a mean of 1
        plan = RoundPlan(
            uplink, downlink, error_var, covariance, combiner, coefficients, targets, unbiased, sounded_s
        )
        levels_w = data_levels_w(access_point, plan, efficiency, noise_w)
        for k in np.flatnonzero(active).tolist():
            devices[k].energy.follow_level(levels_w[k])
        expect_plan(access_point, plan, levels_w)
        return plan
