"""Brings devices from unknown counters and clocks to lock, and finds their timing advance."""

import math
from collections.abc import Callable
from itertools import accumulate

from hil.loop.access_point import RANGING_SEARCH_SAMPLES
from hil.loop.messages import Acquire, Listen, Lock, Mark, Report, SendPilot
from hil.loop.network import Member, Network
from hil.phy.detection import find_bursts
from hil.phy.frames import BEACON_POWER_FRACTION, WORD_SYMBOLS, burst_samples, slot_samples
from hil.phy.pulse import TAIL_SAMPLES
from hil.units import SAMPLES_PER_SYMBOL

# Searches step through these gains, and through the antennas, in case one is dead or faded.
_SEARCH_GAINS_DB = (20.0, 50.0, 0.0)
# Each gap is short enough that the frequency known so far cannot miss a turn across it.
_TRAINING_GAPS_S = (0.001, 0.002, 0.004, 0.008, 0.016, 0.032, *[0.05] * 12)
_MOST_LEVELLING_STEPS = 5
_LONGEST_IDLE_S = 0.5
_TOLERABLE_DRIFT_RAD = 0.05


def acquire(network: Network, members: list[Member]) -> None:
    """Lock whichever of `members` can hear the access point."""
    for member in members:
        member.lock, member.ranged = Lock.SEARCHING, False
        member.channel.forget()
    heard_nothing = set()
    for step, gain_db in enumerate(_SEARCH_GAINS_DB):
        if searching := _in_state(members, Lock.SEARCHING):
            reports = _search(network, searching, gain_db, searching[0].failed_searches + step)
            heard_nothing |= {
                member for member, report in reports.items() if _is_quiet(network, member, report)
            }
    levelling = _in_state(members, Lock.TRAINING)
    for _ in range(_MOST_LEVELLING_STEPS):
        reports = listen(network, levelling, "levelling")
        levelling = [member for member, report in reports.items() if report.gain_changed]
    _train(network, _in_state(members, Lock.TRAINING))
    for member in members:
        member.failed_searches = (
            member.failed_searches + 1 if member in heard_nothing and not member.locked else 0
        )


def refresh_training(network: Network) -> None:
    """Train again after a pause, or once a device has grown unsure of its frequency.

    Beacons a whole latency apart cannot settle a frequency by themselves: they do not count the turns.
    """
    access_point = network.access_point
    lead_s = access_point.lead_samples / access_point.rate_hz
    idle_s = (access_point.front.radio.now() - access_point.last_beacon_at) / access_point.rate_hz
    tolerable_hz = _TOLERABLE_DRIFT_RAD / (math.tau * (lead_s + 0.02))
    unsure = [m for m in network.locked if m.carrier_offset_std_hz > max(3 * m.trained_std_hz, tolerable_hz)]
    _train(network, network.locked if idle_s > _LONGEST_IDLE_S + lead_s else unsure)


def _train(network: Network, members: list[Member]) -> None:
    for member, report in listen(network, members, "training").items():
        member.trained_std_hz = report.carrier_offset_std_hz


def listen(
    network: Network, members: list[Member], stage: str, wants_downlink: bool = False
) -> dict[Member, Report]:
    """Send one beacon, or the training series, for `members` to track."""
    if not members:
        return {}
    access_point = network.access_point
    shortest = slot_samples(access_point.frames.beacon.length)
    gaps_s = _TRAINING_GAPS_S if stage == "training" else ()
    gaps = [max(shortest, round(gap_s * access_point.rate_hz)) for gap_s in gaps_s]
    beacons_at = list(accumulate(gaps, initial=access_point.next_slot()))
    access_point.wait_until(max(map(access_point.send_beacon, beacons_at)))
    order = Listen.model_validate(
        {"stage": stage, "beacons_at": beacons_at, "wants_downlink": wants_downlink}
    )
    return network.ask(members, lambda _: order)


def range_devices(
    network: Network, members: list[Member], power_w: Callable[[Member], float], paid: bool
) -> None:
    """Have each device send the sync word, and take its arrival as the timing advance that it needs.

    A word too weak to find leaves the advance as it was, for the pilots to refine.
    """
    access_point = network.access_point
    spacing = burst_samples(WORD_SYMBOLS) + 2 * RANGING_SEARCH_SAMPLES
    first_at = access_point.next_slot()
    times = {member: first_at + position * spacing for position, member in enumerate(members)}
    reports = network.ask(
        members,
        lambda member: SendPilot(
            at=times[member],
            advance_samples=0,
            ranging=True,
            power_w=power_w(member),
            level_w=member.level_w,
            paid=paid,
        ),
    )
    reception = access_point.capture_uplink(first_at, len(members) * spacing // SAMPLES_PER_SYMBOL)
    word = access_point.frames.word_samples()
    for member, report in reports.items():
        offset = times[member] - TAIL_SAMPLES - RANGING_SEARCH_SAMPLES - reception.start
        bursts = find_bursts(
            reception.samples[:, offset : offset + spacing], word, access_point.rate_hz, max_cfo_hz=0
        )
        if bursts:
            member.delay.restart(
                max(bursts, key=lambda burst: burst.snr_db).exact_start - RANGING_SEARCH_SAMPLES
            )
        member.ranged = report.sent_w > 0 and not report.faults and not reception.faults


def _search(network: Network, members: list[Member], gain_db: float, attempt: int) -> dict[Member, Report]:
    """The counters are unrelated, so the word is placed by the moment at which each device got the mark."""
    access_point = network.access_point
    before = access_point.front.radio.now()
    marked = network.ask(members, lambda _: Mark(rx_gain_db=gain_db))
    after = access_point.front.radio.now()
    word_at = access_point.next_slot()
    access_point.send_word(word_at, attempt % access_point.antennas)
    slack = access_point.margin_samples + round(0.01 * access_point.rate_hz)
    delay = max(0, word_at - after - slack)
    length = min(word_at - before + slack - delay, round(access_point.rate_hz)) + burst_samples(WORD_SYMBOLS)
    access_point.wait_until(word_at + slack)
    return network.ask(marked, lambda _: Acquire(word_at=word_at, delay=delay, length=length))


def _is_quiet(network: Network, member: Member, report: Report) -> bool:
    """Whether a failed search means that the device is out of reach, rather than jammed or slipping."""
    access_point = network.access_point
    word_w = BEACON_POWER_FRACTION * access_point.power_w * member.downlink_gain / access_point.antennas
    noise_w = SAMPLES_PER_SYMBOL * float(access_point.noise_w.mean())  # its receiver is taken to be like ours
    return not report.faults and (not word_w or report.received_w < max(word_w / 10, 10 * noise_w))


def _in_state(members: list[Member], lock: Lock) -> list[Member]:
    return [member for member in members if member.present and member.lock is lock]
