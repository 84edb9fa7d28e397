"""Step 3: radiating the energy beam, and the isotropic charge that starts empty devices."""

import math

from hil.loop.acquisition import listen, range_devices
from hil.loop.messages import Measure, Report
from hil.loop.network import Member, Network
from hil.loop.planning import isotropic_covariance, link_arguments
from hil.phy.frames import slot_samples
from hil.solver import solve
from hil.units import SAMPLES_PER_SYMBOL, ComplexArray

_COLD_START_SYMBOLS = 4096  # the data that an isotropic charge could pay for, at least
_RANGING_BOOST = 4


def _radiate(
    network: Network, covariance: ComplexArray, length: int, round_index: int | None
) -> dict[Member, Report]:
    """Send the energy waveform and a beacon after it, and collect what each device measured."""
    access_point = network.access_point
    at = access_point.send_energy(covariance, length)
    beacon_at = at + length + slot_samples(48)  # time for the echoes to die
    ahead = access_point.send_beacon(beacon_at) - at + access_point.lead_samples + access_point.margin_samples
    order = Measure(round=round_index, at=at, length=length, beacon_at=beacon_at)
    return network.ask(network.locked, lambda _: order, extra_s=ahead / access_point.rate_hz)


def charge(network: Network, covariance: ComplexArray, round_index: int) -> dict[Member, Report]:
    length = network.charge_samples
    reports = _radiate(network, covariance, length, round_index)
    for member, report in reports.items():
        if report.received_w > 0 and member.efficiency > 0 and not report.faults:
            # A rectifier's efficiency moves with its input. Trusting a fall at once and a rise slowly keeps
            # the design from starving a device back below its threshold.
            seen = _efficiency(network, report, length)
            member.efficiency = max(member.efficiency / 4, min(seen, 1.05 * member.efficiency), 1e-4)
    return reports


def needs_cold_start(network: Network, member: Member) -> bool:
    pilot_s = network.config.frame.pilot_symbols * SAMPLES_PER_SYMBOL / network.access_point.rate_hz
    return (
        not member.ranged
        or member.efficiency == 0
        or member.store_j < network.pilot_power_w(member) * pilot_s / 2
    )


def cold_start(network: Network, members: list[Member]) -> None:
    """An empty device cannot send a pilot, so charge all directions alike, then range on that energy."""
    longer = math.ceil(_COLD_START_SYMBOLS / network.config.frame.data_symbols)
    length = min(
        network.charge_samples * longer, max(network.charge_samples, round(network.access_point.rate_hz))
    )
    reports = _radiate(network, isotropic_covariance(network), length, None)
    members = [member for member in members if member.locked and reports[member].received_w > 0]
    efficiency = {member: _efficiency(network, reports[member], length) for member in members}
    efficiency |= _beam_at_each(network, [member for member in members if not efficiency[member]], length)
    for member in members:
        member.efficiency = efficiency[member]
        if not member.isotropic_w:  # so far its level has assumed the nominal efficiency
            member.level_w *= member.efficiency / network.config.link.efficiency
        member.isotropic_w = member.efficiency * reports[member].received_w * network.charge_ratio
        member.level_w = member.level_w or member.isotropic_w
    if unranged := [
        member for member in members if member.locked and not member.ranged and member.store_j > 0
    ]:
        range_devices(
            network,
            unranged,
            lambda member: _RANGING_BOOST * min(member.level_w, member.isotropic_w),
            paid=True,
        )


def _beam_at_each(network: Network, members: list[Member], length: int) -> dict[Member, float]:
    """For devices that isotropic power leaves below their threshold. Return the efficiency that each reached.

    They have sent no pilot, so the beams follow the downlinks that they report.
    """
    link, efficiency = link_arguments(network.config.link, device_power_w=None), {}
    for member, heard in listen(network, members, "levelling", wants_downlink=True).items():
        member.channel.forget()
        if heard.downlink and not heard.gain_changed:
            beam = solve(heard.downlink_vector[:, None], **link).covariance
            report = _radiate(network, beam, length, None).get(member)
            efficiency[member] = _efficiency(network, report, length) if report and report.received_w else 0.0
    return efficiency


def _efficiency(network: Network, report: Report, length: int) -> float:
    return min(1.0, report.harvested_j * network.access_point.rate_hz / (report.received_w * length))
