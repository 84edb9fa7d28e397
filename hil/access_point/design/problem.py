"""The link's values, as the solver takes them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hil.access_point.access_point import AccessPoint
from hil.config import Config
from hil.encoding.symbols import encoding_for
from hil.units import ComplexArray, dbm_to_w

Scheme = str | Callable[..., Any]


def link_arguments(config: Config, **measured: Any) -> dict[str, Any]:
    """For `solve` and `lower_bound`, with `measured` values in place of the configured ones."""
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
    """As `link_arguments`, within what the access point may radiate, for the policy's latest decision."""
    power_w, fraction = access_point.transceiver.tx.limits.total_w, access_point.decision.charge_fraction
    return link_arguments(access_point.config, power_w=power_w, charge_fraction=fraction, **measured)


def isotropic_covariance(access_point: AccessPoint) -> ComplexArray:
    """(subcarriers, antennas, antennas)."""
    antennas, transceiver = access_point.transceiver.antennas, access_point.transceiver
    return on_all_subcarriers(access_point, transceiver.tx.limits.each_w(antennas) * np.eye(antennas) + 0j)


def on_all_subcarriers(access_point: AccessPoint, covariance: ComplexArray) -> ComplexArray:
    return np.repeat(covariance[None], access_point.transceiver.waveform.subcarriers, axis=0)
