"""Steps 4 and 5: handing out the coefficients, then capturing and combining the simultaneous frames."""

from dataclasses import dataclass

import numpy as np

from hil.config.schema import ACCESS_POINT
from hil.loop.budget import PhaseErrors, error_terms, timing_powers
from hil.loop.messages import Cause, Listen, Report, SendData
from hil.loop.network import Member, Network
from hil.loop.planning import Plan
from hil.loop.results import Annotation, Fault, Recording
from hil.phy.combining import MARGIN_SAMPLES, combine, is_interfered
from hil.phy.frames import frame_slots, slot_samples
from hil.units import SAMPLES_PER_SYMBOL, ComplexArray, RealArray

_LEAP = 0.25  # of the channel's power
_PHASE_MEMORY = 0.98
_PHASE_PRIOR_ROUNDS = 3


@dataclass(frozen=True)
class Broadcast:
    """The frame that the devices have queued, and the error expected of it."""

    at: int
    beacon_at: int
    data_symbols: int
    acknowledged: dict[Member, Report]
    averaged: np.ndarray  # which devices the average is over
    symbol_power: RealArray
    timing_power: RealArray
    predicted_mse: float


@dataclass(frozen=True)
class Aggregate:
    recording: Recording
    combiner: ComplexArray
    estimate: ComplexArray
    phase_error_rad: RealArray
    error_terms: dict[str, float]


def broadcast(network: Network, plan: Plan, symbols: ComplexArray, round_index: int) -> Broadcast:
    access_point, advances = network.access_point, network.config.corrections.timing_advance
    slots = frame_slots(symbols.shape[1])
    at = access_point.next_slot()
    beacon_at = at + slot_samples(slots) + MARGIN_SAMPLES
    access_point.send_beacon(beacon_at)
    reports = network.ask(
        network.locked,
        lambda member: SendData(
            round=round_index,
            at=at,
            advance_samples=member.delay.samples if advances else 0.0,
            coefficient=(plan.coefficients[member.index].real, plan.coefficients[member.index].imag),
            symbols=symbols[member.index],
        ),
    )
    refused = {Cause.LATE, Cause.STALE_ORDER}
    acknowledged = {
        member: report
        for member, report in reports.items()
        if member.locked and not refused & {*report.faults}
    }
    averaged = np.array([member in acknowledged or member.out_of_reach for member in network.members])
    symbol_power = averaged * np.mean(np.abs(symbols) ** 2, axis=1, dtype=float)
    timing_power = timing_powers(network, slots)
    phase = _expected_phase(network, acknowledged)
    terms = error_terms(network, plan, symbol_power, max(1, int(averaged.sum())), phase, timing_power)
    return Broadcast(
        at,
        beacon_at,
        symbols.shape[1],
        acknowledged,
        averaged,
        symbol_power,
        timing_power,
        sum(terms.values()),
    )


def aggregate(network: Network, plan: Plan, frame: Broadcast) -> Aggregate:
    access_point, slots = network.access_point, frame_slots(frame.data_symbols)
    reception = access_point.capture_uplink(frame.at, slots)
    closing = Listen(stage="closing", beacons_at=[frame.beacon_at])
    reports = network.ask(network.locked, lambda _: closing)
    access_point.check_stream()

    # The beacon after the frame tells each device how far off its phase was. What they share can be undone.
    error_rad, spread_var = np.zeros((2, len(network.members)))
    for member, report in reports.items():
        error_rad[member.index] = report.phase_error_rad
        spread_var[member.index] = report.phase_spread_var + member.reference_phase_var
        _note_change(network, member, report.channel_change)
    gains = np.abs((plan.combiner.conj() @ plan.uplink) * plan.coefficients) * frame.symbol_power
    common_rad = (
        float(np.angle(gains @ np.exp(1j * error_rad))) if network.config.corrections.common_phase else 0.0
    )
    phase = PhaseErrors(error_rad - common_rad, spread_var)
    combiner = plan.combiner * np.exp(1j * common_rad)

    devices = max(1, int(frame.averaged.sum()))
    combined = combine(
        reception.samples, reception.start, access_point.frames, combiner, devices, frame.data_symbols
    )
    terms = error_terms(
        network, plan, frame.symbol_power, devices, phase, frame.timing_power, reception.clipped_share
    )
    if not reception.faults and is_interfered(combined, terms["noise"], terms["timing"]):
        network.faults.add(Fault(Cause.INTERFERENCE, ACCESS_POINT))
    if not network.faults:
        _learn_phase(network, frame.acknowledged, phase)
    annotation = Annotation("data", MARGIN_SAMPLES, slots * SAMPLES_PER_SYMBOL)
    recording = Recording(reception.start, reception.samples, (annotation,))
    return Aggregate(recording, combiner, combined.estimate, error_rad, terms)


def _note_change(network: Network, member: Member, change: float) -> None:
    """A link that was steady and leapt between pilots and data is a fault. One that keeps moving is not."""
    member.jumped = change >= _LEAP and member.ageing < _LEAP / 10 and not member.jumped
    if member.jumped:
        network.flag(Cause.PHASE_JUMP, member)
    else:
        member.ageing = change


def _expected_phase(network: Network, acknowledged: dict[Member, Report]) -> PhaseErrors:
    """The devices' own forecasts, scaled by how much of them earlier rounds were left with."""
    forecast_var = np.zeros(len(network.members))
    for member, report in acknowledged.items():
        forecast_var[member.index] = report.predicted_phase_var
    # With like oscillators, the access point's half is common to all, and so is 1/K of the devices' half.
    prior = 0.1 + 0.5 * (1 - 1 / len(network.members)) if network.config.corrections.common_phase else 1.0
    prior_weight = _PHASE_PRIOR_ROUNDS * forecast_var.sum() + 1e-30
    left, forecast = network.phase_history
    share = (left + prior * prior_weight) / (forecast + prior_weight)
    return PhaseErrors(np.zeros_like(forecast_var), share * forecast_var)


def _learn_phase(network: Network, acknowledged: dict[Member, Report], phase: PhaseErrors) -> None:
    senders = [member.index for member, report in acknowledged.items() if report.sent_w]
    left = np.sum(phase.mean_rad[senders] ** 2 + phase.var[senders])
    forecast = sum(report.predicted_phase_var for report in acknowledged.values())
    network.phase_history = _PHASE_MEMORY * network.phase_history + [left, forecast]
