"""Gives empty devices their first energy. They cannot send a pilot, so no beam can be aimed at them yet."""

import math

from hil.access_point.access_point import AccessPoint
from hil.access_point.acquisition import listen, range_devices
from hil.access_point.charging import ChargePart
from hil.access_point.frame import run_alone
from hil.access_point.planning import isotropic_covariance, link_arguments
from hil.access_point.view import DeviceView
from hil.protocol.faults import Faults
from hil.solver import solve
from hil.units import SAMPLES_PER_SYMBOL, ComplexArray

_LEAST_SYMBOLS = 4096  # the data that the charge could pay for: enough for ranging and the first pilots
_LONGEST_CHARGE_S = 1.0  # well within the two seconds that a radio keeps
_RANGING_BOOST = 4  # the word must be found with no knowledge of the channel, so it is sent above the data


def needs_cold_start(access_point: AccessPoint, device: DeviceView) -> bool:
    pilot_s = access_point.config.frame.pilot_symbols * SAMPLES_PER_SYMBOL / access_point.transceiver.rate_hz
    return (
        not device.channel.ranged
        or device.energy.efficiency == 0
        or device.energy.store_j < access_point.pilot_power_w(device) * pilot_s / 2
    )


def cold_start(access_point: AccessPoint, devices: list[DeviceView], faults: Faults) -> None:
    """Charge all directions alike, then range the devices on that energy."""
    usual = access_point.charge_samples
    longer = math.ceil(_LEAST_SYMBOLS / access_point.config.frame.data_symbols)
    length = min(usual * longer, max(usual, round(_LONGEST_CHARGE_S * access_point.transceiver.rate_hz)))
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
    link, efficiency = link_arguments(access_point.config.link, device_power_w=None), {}
    for device, heard in listen(access_point, devices, "levelling", faults, wants_downlink=True).items():
        device.channel.forget_uplink()  # levelling may have changed its gain
        if heard.downlink and not heard.gain_changed:
            beam = solve(heard.downlink_vector[:, None], **link).covariance
            charge = _charge(access_point, beam, length, faults)
            report = charge.heard.get(device)
            efficiency[device] = charge.efficiency(report) if report and report.received_w else 0.0
    return efficiency


def _charge(access_point: AccessPoint, covariance: ComplexArray, length: int, faults: Faults) -> ChargePart:
    run_alone(charge := ChargePart(access_point, faults, covariance, length, round_index=None))
    return charge
