"""Step 1: a beacon, then one pilot from each device in turn, and the estimates drawn from them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hil.config.schema import ACCESS_POINT
from hil.loop.frontend import Reception
from hil.loop.messages import Cause, Listen, Report, SendPilot
from hil.loop.network import Member, Network
from hil.loop.results import Annotation, Fault, Recording
from hil.phy.combining import MARGIN_SAMPLES, SPILL, exceeds_noise, quiet_slots
from hil.phy.estimation import mean_power
from hil.phy.frames import GAP_SYMBOLS, slot_samples
from hil.units import SAMPLES_PER_SYMBOL, ComplexArray

_NOISE_MEMORY_ROUNDS = 64


@dataclass(frozen=True)
class Sounding:
    reception: Reception
    pilots_at: dict[Member, int]
    sent: dict[Member, Report]
    heard: dict[Member, Report]


@dataclass(frozen=True)
class PilotEstimate:
    uplink: ComplexArray  # (antennas,), with the oscillators' phase taken out
    error_var: float
    delay_samples: float
    delay_var: float


def sound(network: Network) -> Recording:
    """Update every locked device's channel and timing. Return the capture."""
    for _ in range(2):
        sounding = exchange_pilots(network, network.pilot_power_w, paid=True)
        absorb(network, sounding)
        # A device that has just changed its receive gain has lost the phase that its pilot referred to.
        if not any(report.gain_changed for report in sounding.heard.values()):
            break
    length = network.config.frame.pilot_symbols * SAMPLES_PER_SYMBOL
    reception = sounding.reception
    annotations = [
        Annotation(f"pilot {member.name}", at - reception.start, length)
        for member, at in sounding.pilots_at.items()
    ]
    return Recording(reception.start, reception.samples, tuple(annotations))


def exchange_pilots(network: Network, power_w: Callable[[Member], float], paid: bool) -> Sounding:
    """Pilots take turns, which keeps them orthogonal whatever their timing and power."""
    access_point, members = network.access_point, network.locked
    slot = slot_samples(access_point.frames.pilot.length)
    beacon_at = access_point.next_slot()
    first_at = access_point.send_beacon(beacon_at) + MARGIN_SAMPLES
    pilots_at = {member: first_at + position * slot for position, member in enumerate(members)}
    sent = network.ask(
        members,
        lambda member: SendPilot(
            at=pilots_at[member],
            advance_samples=member.delay.samples,
            ranging=False,
            power_w=power_w(member),
            level_w=member.level_w,
            paid=paid,
        ),
    )
    reception = access_point.capture_uplink(
        first_at, max(1, len(members) * slot // SAMPLES_PER_SYMBOL - GAP_SYMBOLS)
    )
    order = Listen(stage="sounding", beacons_at=[beacon_at], wants_downlink=not paid)
    return Sounding(reception, pilots_at, sent, network.ask(sent, lambda _: order))


def estimate_pilots(network: Network, sounding: Sounding) -> dict[Member, PilotEstimate]:
    """Fit each pilot that arrived whole, and flag those that did not."""
    access_point, reception = network.access_point, sounding.reception
    if reception.faults - {Cause.CLIPPED}:
        return {}
    pilot, noise_w = access_point.frames.pilot, float(access_point.noise_w.mean())
    count = reception.samples.shape[1] // SAMPLES_PER_SYMBOL
    slots = access_point.frames.symbols(reception.samples, reception.start, reception.start, count)
    _watch_noise(network, quiet_slots(slots), mean_power(slots))
    estimates = {}
    for member, heard in sounding.heard.items():
        sent_w = sounding.sent[member].sent_w
        if not sent_w or not member.locked:
            continue
        first = (sounding.pilots_at[member] - reception.start) // SAMPLES_PER_SYMBOL
        fit = pilot.fit(slots[:, first : first + pilot.length])
        if fit.residual_power > 2.5 * noise_w + fit.signal_power and not reception.faults:
            network.flag(Cause.BROKEN_PILOT, member)
            member.ranged = False
            continue
        error_var = max(noise_w, fit.residual_power - noise_w) / pilot.length
        # Timing is read against the estimated channel, which means little when that is mostly noise.
        doubt = 1 if fit.signal_power > 4 * error_var else 1e6
        estimates[member] = PilotEstimate(
            uplink=fit.channel[:, 0] * np.exp(-1j * heard.phase_error_rad) / np.sqrt(sent_w),
            error_var=error_var / sent_w,
            delay_samples=fit.delay_symbols * SAMPLES_PER_SYMBOL,
            delay_var=fit.delay_var * SAMPLES_PER_SYMBOL**2 * doubt,
        )
    return estimates


def absorb(network: Network, sounding: Sounding) -> None:
    estimates = estimate_pilots(network, sounding)
    for member, heard in sounding.heard.items():
        moved = sounding.sent[member].gain_changed or heard.channel_change >= 1
        if (
            moved
            or not network.config.corrections.channel_averaging
            or (heard.channel_change and member not in estimates)
        ):
            member.channel.forget()
        if estimate := estimates.get(member):
            member.channel.update(estimate.uplink, estimate.error_var, heard.channel_change)
            member.delay.update(estimate.delay_samples, estimate.delay_var)
            member.reference_phase_var = heard.phase_spread_var


def _watch_noise(network: Network, quiet: ComplexArray, signal_w: float) -> None:
    access_point = network.access_point
    measured_w = np.mean(np.abs(quiet).astype(float) ** 2, axis=1)
    if exceeds_noise(quiet, float(access_point.noise_w.mean()) + SPILL * signal_w):
        network.faults.add(Fault(Cause.INTERFERENCE, ACCESS_POINT))
    elif 0 < measured_w.mean() < 0.5 * access_point.noise_w.mean():  # the floor was taken during interference
        access_point.noise_w = measured_w
    else:
        access_point.noise_w += (measured_w - access_point.noise_w) / _NOISE_MEMORY_ROUNDS
