"""Gives empty devices their first energy. They cannot send a pilot, so no beam can be aimed at them yet."""

import math

from hil.access_point.access_point import AccessPoint, Reports
from hil.access_point.design.levels import pilot_power_w
from hil.access_point.design.problem import design_arguments, isotropic_covariance, on_all_subcarriers
from hil.access_point.setup.acquisition import listen, range_devices
from hil.access_point.slots.charge import ChargeSlot, harvester_efficiency
from hil.access_point.slots.frame import run_alone
from hil.access_point.tracking import DeviceState
from hil.protocol.faults import Faults
from hil.protocol.messages import Report
from hil.solver import solve
from hil.units import ComplexArray

_MIN_SYMBOLS = 4096  # the data that the charge could pay for: enough for ranging and the first pilots
_LONGEST_CHARGE_S = 1.0  # well within the two seconds that a radio keeps
_TO_SPARE = 1.5  # so that a small rise in a device's level does not call for another charge
_RANGING_BOOST = 4  # the word must be found with no knowledge of the channel, so it is sent above the data


def needs_cold_start(access_point: AccessPoint, device: DeviceState) -> bool:
    return (
        not device.channel.ranged
        or device.energy.efficiency == 0
        or device.energy.store_j < _pilot_j(access_point, device) / 2
    )


def lacks_savings(access_point: AccessPoint, device: DeviceState, depth: int) -> bool:
    """With `depth` rounds in the pipeline, a device sends many pilots before the first harvest repays any."""
    return depth > 1 and device.energy.isotropic_w > 0 and _shortfall_j(access_point, device, depth) > 0


def cold_start(access_point: AccessPoint, devices: list[DeviceState], depth: int, faults: Faults) -> None:
    """Charge all directions alike, for the pilots of `depth` rounds. Then range the devices that need it."""
    usual, ratio = access_point.lengths.energy_beam(access_point.decision), access_point.decision.charge_ratio
    rate_hz = access_point.transceiver.rate_hz
    lengths = [usual * math.ceil(_MIN_SYMBOLS / access_point.config.frame.data_symbols)]
    for device in (each for each in devices if lacks_savings(access_point, each, depth)):
        harvest_w = device.energy.isotropic_w / ratio
        lengths.append(round(_TO_SPARE * _shortfall_j(access_point, device, depth) / harvest_w * rate_hz))
    longest = min(round(_LONGEST_CHARGE_S * rate_hz), access_point.lengths.longest_slot)
    length = min(max(lengths), max(usual, longest))
    reports = _charge(access_point, isotropic_covariance(access_point), length, faults)
    devices = [device for device in devices if device.locked and reports[device].received_w > 0]
    efficiency = {device: harvester_efficiency(reports[device], length / rate_hz) for device in devices}
    efficiency |= _beam_at_each(
        access_point, [each for each in devices if not efficiency[each]], length, faults
    )
    for device in devices:
        isotropic_w = efficiency[device] * reports[device].received_w * ratio
        device.energy.take_cold_start(efficiency[device], isotropic_w, access_point.config.link.efficiency)
    powers_w = {
        device: _RANGING_BOOST * min(device.energy.level_w, device.energy.isotropic_w)
        for device in devices
        if device.locked and not device.channel.ranged and device.energy.store_j > 0
    }
    if powers_w:
        range_devices(access_point, powers_w, faults, paid=True)


def _beam_at_each(
    access_point: AccessPoint, devices: list[DeviceState], length: int, faults: Faults
) -> dict[DeviceState, float]:
    """For devices that isotropic power leaves below their threshold. Return the efficiency that each reached.

    They have sent no pilot, so the beams follow the downlinks that they report.
    """
    link, efficiency = design_arguments(access_point, device_power_w=None), {}
    for device, heard in listen(access_point, devices, "levelling", faults, wants_downlink=True).items():
        device.channel.forget_uplink()  # that beacon may have changed its gain
        if heard.downlink and not heard.gain_changed:
            beam = solve(heard.downlink_vector[:, None], **link).covariance
            report = _charge(access_point, on_all_subcarriers(access_point, beam), length, faults).get(device)
            efficiency[device] = harvester_efficiency(
                report or Report(), length / access_point.transceiver.rate_hz
            )
    return efficiency


def _charge(access_point: AccessPoint, covariance: ComplexArray, length: int, faults: Faults) -> Reports:
    samples = access_point.transceiver.energy_samples(covariance, length)
    return run_alone(access_point, lambda frame: ChargeSlot(frame, faults, samples)).reports


def _pilot_j(access_point: AccessPoint, device: DeviceState) -> float:
    pilot_s = access_point.transceiver.waveform.pilot_samples / access_point.transceiver.rate_hz
    return pilot_power_w(access_point, device) * pilot_s


def _shortfall_j(access_point: AccessPoint, device: DeviceState, depth: int) -> float:
    """One pilot more than the rounds', since none may take over half of the savings."""
    return (depth + 1) * _pilot_j(access_point, device) - device.energy.store_j
