"""Step 2: the design from the estimates, and its refit to the energy that really arrived."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hil.config.schema import Link
from hil.loop.messages import Report
from hil.loop.network import Member, Network
from hil.solver import refit, solve
from hil.units import ComplexArray, RealArray, dbm_to_w

Scheme = str | Callable[..., Any]
# These choose w and b for least error given S. Any other scheme's are only cut to the harvest.
_REFITTED_SCHEMES = ("joint", "alternating", "alternating-ellipsoid", "isotropic")


@dataclass(frozen=True)
class Plan:
    """Over all K devices; one that cannot take part has a zero channel and coefficient."""

    uplink: ComplexArray
    downlink: ComplexArray
    error_var: RealArray
    covariance: ComplexArray
    combiner: ComplexArray
    coefficients: ComplexArray

    @property
    def received_w(self) -> RealArray:
        return np.sum(self.downlink.conj() * (self.covariance @ self.downlink), axis=0).real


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


def isotropic_covariance(network: Network) -> ComplexArray:
    antennas, link = network.access_point.antennas, link_arguments(network.config.link)
    each_w = min(link["power_w"] / antennas, link["antenna_power_w"] or np.inf)
    return np.diag(np.full(antennas, each_w, complex))


def design(network: Network, scheme: Scheme) -> Plan:
    access_point, members = network.access_point, network.members
    uplink, downlink = np.zeros((2, access_point.antennas, len(members)), complex)
    error_var, efficiency = np.zeros((2, len(members)))
    for member in network.locked:
        column, variance = member.channel.shrunk()
        if column.any():
            # Reciprocity gives the downlink's shape; the device has measured its strength.
            shape = access_point.reciprocity * column
            downlink[:, member.index] = shape * np.sqrt(member.downlink_gain) / np.linalg.norm(shape)
            uplink[:, member.index] = column
            error_var[member.index] = variance + member.ageing * np.mean(np.abs(column) ** 2)
            efficiency[member.index] = member.efficiency * (1 - network.pilot_energy_fraction)
    active, coefficients = efficiency > 0, np.zeros(len(members), complex)
    if not active.any():
        combiner = np.zeros(access_point.antennas, complex)
        return Plan(uplink, downlink, error_var, isotropic_covariance(network), combiner, coefficients)

    noise_w = float(access_point.noise_w.mean())
    network.last_design = solved = solve(
        uplink[:, active],
        **link_arguments(network.config.link, noise_w=noise_w, efficiency=efficiency[active]),
        downlink=downlink[:, active],
        scheme=scheme,
        channel_error_var=error_var[active],
        warm_start=network.last_design,
    )
    coefficients[active] = solved.coefficients
    plan = Plan(uplink, downlink, error_var, solved.covariance, solved.combiner, coefficients)
    for member, level_w in zip(members, data_levels_w(network, plan, efficiency), strict=True):
        member.level_w = max(level_w, member.level_w / 2) if active[member.index] else member.level_w
    return plan


def data_levels_w(network: Network, plan: Plan, efficiency: RealArray) -> RealArray:
    """The power to size each device's pilots and gain for: its harvest, unless it needs far less."""
    harvest_w = efficiency * network.charge_ratio * plan.received_w
    harvest_w = np.maximum(harvest_w, [member.isotropic_w / 4 for member in network.members])
    inversion_w = 1 / (np.abs(plan.combiner.conj() @ plan.uplink) ** 2 + 1e-30)
    return np.maximum(np.abs(plan.coefficients) ** 2, np.minimum(harvest_w, 4 * inversion_w))


def fit_to_harvest(network: Network, plan: Plan, harvest: dict[Member, Report], scheme: Scheme) -> Plan:
    available_w = np.zeros(len(network.members))
    for member, report in harvest.items():
        available_w[member.index] = report.available_w if member.locked else 0.0
    if scheme in _REFITTED_SCHEMES and network.config.corrections.harvest_refit and plan.combiner.any():
        noise_w = float(network.access_point.noise_w.mean())
        combiner, coefficients = refit(
            plan.uplink, noise_w, available_w, plan.combiner, channel_error_var=plan.error_var
        )
        return replace(plan, combiner=combiner, coefficients=coefficients)
    amplitudes = np.minimum(np.abs(plan.coefficients), np.sqrt(available_w))
    return replace(plan, coefficients=amplitudes * np.exp(1j * np.angle(plan.coefficients)))
