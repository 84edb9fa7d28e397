"""Gives empty devices their first energy. They cannot send a pilot, so no beam can be aimed at them yet."""

import math

from hil.access_point.access_point import AccessPoint
from hil.access_point.acquisition import listen, range_devices
from hil.access_point.charging import ChargePart
from hil.access_point.frame import run_alone
from hil.access_point.planning import design_arguments, isotropic_covariance
from hil.access_point.step_sizes import longest_step_samples
from hil.access_point.view import DeviceView
from hil.protocol.faults import Faults
from hil.solver import solve
from hil.units import SAMPLES_PER_SYMBOL, ComplexArray

_LEAST_SYMBOLS = 4096  # the data that the charge could pay for: enough for ranging and the first pilots
_LONGEST_CHARGE_S = 1.0  # well within the two seconds that a radio keeps
_TO_SPARE = 1.5  # so that a small rise in a device's level does not call for another charge
_RANGING_BOOST = 4  # the word must be found with no knowledge of the channel, so it is sent above the data


def needs_cold_start(access_point: AccessPoint, device: DeviceView) -> bool:
    return (
        not device.channel.ranged
        or device.energy.efficiency == 0
        or device.energy.store_j < _pilot_j(access_point, device) / 2
    )


def lacks_savings(access_point: AccessPoint, device: DeviceView, depth: int) -> bool:
    """With `depth` rounds in flight, a device sends many pilots before the first harvest repays any."""
    return depth > 1 and device.energy.isotropic_w > 0 and _shortfall_j(access_point, device, depth) > 0


def cold_start(access_point: AccessPoint, devices: list[DeviceView], depth: int, faults: Faults) -> None:
    """Charge all directions alike, for the pilots of `depth` rounds. Then range the devices that need it."""
    usual, rate_hz = access_point.charge_samples, access_point.transceiver.rate_hz
    lengths = [usual * math.ceil(_LEAST_SYMBOLS / access_point.config.frame.data_symbols)]
    for device in (each for each in devices if lacks_savings(access_point, each, depth)):
        harvest_w = device.energy.isotropic_w / access_point.charge_ratio
        lengths.append(round(_TO_SPARE * _shortfall_j(access_point, device, depth) / harvest_w * rate_hz))
    longest = min(
        round(_LONGEST_CHARGE_S * rate_hz), longest_step_samples(rate_hz, access_point.transceiver.antennas)
    )
    length = min(max(lengths), max(usual, longest))
    charge = _charge(access_point, isotropic_covariance(access_point), length, faults)
    devices = [device for device in devices if device.locked and charge.heard[device].received_w > 0]
    efficiency = {device: charge.efficiency(charge.heard[device]) for device in devices}
    efficiency |= _beam_at_each(
        access_point, [each for each in devices if not efficiency[each]], length, faults
    )
    for device in devices:
        isotropic_w = efficiency[device] * charge.heard[device].received_w * access_point.charge_ratio
        device.energy.take_cold_start(efficiency[device], isotropic_w, access_point.config.link.efficiency)
    powers_w = {
        device: _RANGING_BOOST * min(device.energy.level_w, device.energy.isotropic_w)
        for device in devices
        if device.locked and not device.channel.ranged and device.energy.store_j > 0
    }
    if powers_w:
        range_devices(access_point, powers_w, faults, paid=True)


def _beam_at_each(
    access_point: AccessPoint, devices: list[DeviceView], length: int, faults: Faults
) -> dict[DeviceView, float]:
    """For devices that isotropic power leaves below their threshold. Return the efficiency that each reached.

    They have sent no pilot, so the beams follow the downlinks that they report.
    """
    link, efficiency = design_arguments(access_point, device_power_w=None), {}
    for device, heard in listen(access_point, devices, "levelling", faults, wants_downlink=True).items():
        device.channel.forget_uplink()  # levelling may have changed its gain
        if heard.downlink and not heard.gain_changed:
            beam = solve(heard.downlink_vector[:, None], **link).covariance
            charge = _charge(access_point, beam, length, faults)
            report = charge.heard.get(device)
            efficiency[device] = charge.efficiency(report) if report and report.received_w else 0.0
    return efficiency


def _charge(access_point: AccessPoint, covariance: ComplexArray, length: int, faults: Faults) -> ChargePart:
    run_alone(charge := ChargePart(access_point, faults, covariance, length))
    return charge


def _pilot_j(access_point: AccessPoint, device: DeviceView) -> float:
    pilot_s = access_point.config.frame.pilot_symbols * SAMPLES_PER_SYMBOL / access_point.transceiver.rate_hz
    return access_point.pilot_power_w(device) * pilot_s


def _shortfall_j(access_point: AccessPoint, device: DeviceView, depth: int) -> float:
    """One pilot more than the rounds', since none may take over half of the savings."""
    return (depth + 1) * _pilot_j(access_point, device) - device.energy.store_j
