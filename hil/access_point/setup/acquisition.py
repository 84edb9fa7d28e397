"""Brings devices from unknown sample indices and clocks to lock, and finds their timing advance."""

import math
from itertools import accumulate
from typing import Literal

from hil.access_point.access_point import AccessPoint, Reports
from hil.access_point.tracking import DeviceState
from hil.access_point.transceiver import RANGING_SEARCH_SAMPLES
from hil.phy.bursts import WORD_SYMBOLS, burst_samples, uplink_window
from hil.phy.detection import find_bursts
from hil.phy.pulse import TAIL_SAMPLES
from hil.protocol.faults import Faults
from hil.protocol.lock import Lock
from hil.protocol.messages import Acquire, Listen, Mark, Report, SendPilot
from hil.units import SAMPLES_PER_SYMBOL

# Searches step through these full scales, and through the antennas, in case one is dead or faded.
_SEARCH_FULL_SCALES_DBM = (-20.0, -50.0, 0.0)
_SEARCH_SLACK_S = 0.01  # beyond the margin, on each side of the sync word
_LONGEST_SEARCH_S = 1.0  # well within the two seconds that a radio keeps
_QUIET_WITHIN = 10  # a search heard nothing if its power is 10 dB under the word's, or within 10 dB of noise
_MAX_GAIN_STEPS = 5  # a clipped receiver backs off 20 dB a step, over a range of 74
# Each gap is short enough that the frequency known so far cannot slip a cycle across it.
_TRAINING_GAPS_S = (0.001, 0.002, 0.004, 0.008, 0.016, 0.032, *[0.05] * 12)
_LONGEST_IDLE_S = 0.5  # without a beacon, before a free oscillator may have slipped a cycle
_TOLERABLE_DRIFT_RAD = 0.05  # from the last beacon to the end of a data frame: -26 dB of error
_USUAL_DATA_S = 0.02


def acquire(access_point: AccessPoint, devices: list[DeviceState], faults: Faults) -> None:
    """Lock whichever of `devices` can hear the access point."""
    for device in devices:
        device.lock.reset()
        device.channel.restart()
    heard_nothing = set()
    for step, full_scale_dbm in enumerate(_SEARCH_FULL_SCALES_DBM):
        if searching := _in_state(devices, Lock.SEARCHING):
            attempt = searching[0].lock.failed_searches + step
            reports = _search(access_point, searching, full_scale_dbm, attempt, faults)
            heard_nothing |= {
                each for each, report in reports.items() if _is_quiet(access_point, each, report)
            }
    setting_gain = _in_state(devices, Lock.TRAINING)
    for _ in range(_MAX_GAIN_STEPS):
        reports = listen(access_point, setting_gain, "levelling", faults)
        setting_gain = [device for device, report in reports.items() if report.gain_changed]
    train(access_point, _in_state(devices, Lock.TRAINING), faults)
    for device in devices:
        device.lock.note_search(heard_nothing=device in heard_nothing and not device.locked)


def due_for_training(access_point: AccessPoint, now: int) -> list[DeviceState]:
    """All locked devices after a pause, and otherwise those that have grown unsure of their frequency.

    Beacons a whole latency apart cannot settle a frequency by themselves: they may slip cycles.
    """
    transceiver = access_point.transceiver
    lead_s = transceiver.lead_samples / transceiver.rate_hz
    if (now - transceiver.last_beacon_at) / transceiver.rate_hz > _LONGEST_IDLE_S + lead_s:
        return access_point.locked
    tolerable_hz = _TOLERABLE_DRIFT_RAD / (math.tau * (lead_s + _USUAL_DATA_S))
    return [device for device in access_point.locked if device.lock.is_unsure(tolerable_hz)]


def refresh_training(access_point: AccessPoint, faults: Faults) -> None:
    train(access_point, due_for_training(access_point, access_point.transceiver.now()), faults)


def train(access_point: AccessPoint, devices: list[DeviceState], faults: Faults) -> None:
    for device, report in listen(access_point, devices, "training", faults).items():
        device.lock.note_training(report)


def listen(
    access_point: AccessPoint,
    devices: list[DeviceState],
    stage: Literal["levelling", "training"],
    faults: Faults,
    wants_downlink: bool = False,
) -> Reports:
    """Send the training series of beacons. For "levelling" send one, for the devices to set their gains."""
    if not devices:
        return {}
    transceiver = access_point.transceiver
    shortest = transceiver.beacon_samples
    gaps_s = _TRAINING_GAPS_S if stage == "training" else ()
    gaps = [max(shortest, round(gap_s * transceiver.rate_hz)) for gap_s in gaps_s]
    beacons_at = list(accumulate(gaps, initial=transceiver.next_start()))
    transceiver.send([transceiver.beacon(at) for at in beacons_at], faults)
    transceiver.wait_until(beacons_at[-1] + shortest, faults)
    command = Listen(stage=stage, beacons_at=beacons_at, wants_downlink=wants_downlink)
    reports = access_point.ask(devices, lambda _: command, faults)
    for device in reports if stage == "levelling" else ():
        device.channel.note_gain_set()
    return reports


def range_devices(
    access_point: AccessPoint, powers_w: dict[DeviceState, float], faults: Faults, *, paid: bool
) -> None:
    """Have each device send the sync word, and take its arrival as the timing advance that it needs."""
    transceiver = access_point.transceiver
    spacing = burst_samples(WORD_SYMBOLS) + 2 * RANGING_SEARCH_SAMPLES
    first_at = transceiver.next_start()
    times = {device: first_at + position * spacing for position, device in enumerate(powers_w)}
    reports = access_point.ask(
        powers_w,
        lambda device: SendPilot(
            at=times[device],
            advance_samples=0,
            ranging=True,
            power_w=powers_w[device],
            level_w=device.energy.level_w,
            paid=paid,
        ),
        faults,
    )
    window = uplink_window(first_at, len(powers_w) * spacing)
    reception, word = transceiver.capture(*window, faults), transceiver.sync.word_samples()
    for device, report in reports.items():
        offset = times[device] - TAIL_SAMPLES - RANGING_SEARCH_SAMPLES - reception.start
        found = find_bursts(
            reception.samples[:, offset : offset + spacing], word, transceiver.rate_hz, max_cfo_hz=0
        )
        clearest = max(found, key=lambda burst: burst.snr_db, default=None)
        if clearest is not None and report.sent_w:
            device.paths.take_word(clearest.channel / report.sent_w**0.5, device.channel.downlink_gain)
        device.channel.take_ranging(
            None if clearest is None else clearest.exact_start - RANGING_SEARCH_SAMPLES,
            was_undisturbed=report.sent_w > 0 and not report.faults and not reception.flags,
        )


def _search(
    access_point: AccessPoint, devices: list[DeviceState], full_scale_dbm: float, attempt: int, faults: Faults
) -> Reports:
    """The sample indices are unrelated, so each device searches at a delay after its `Mark` command."""
    transceiver = access_point.transceiver
    before = transceiver.now()
    marked = access_point.ask(devices, lambda device: _mark(device, full_scale_dbm), faults)
    after = transceiver.now()
    word_at = transceiver.next_start()
    transceiver.send([transceiver.word(word_at, attempt % transceiver.antennas)], faults)
    slack = transceiver.margin_samples + round(_SEARCH_SLACK_S * transceiver.rate_hz)
    delay = max(0, word_at - after - slack)
    length = min(word_at - before + slack - delay, round(_LONGEST_SEARCH_S * transceiver.rate_hz))
    transceiver.wait_until(word_at + slack, faults)
    command = Acquire(word_at=word_at, delay=delay, length=length + burst_samples(WORD_SYMBOLS))
    return access_point.ask(marked, lambda _: command, faults)


def _mark(device: DeviceState, full_scale_dbm: float) -> Mark:
    radio = device.presence.radio
    assert radio is not None
    least_db, most_db = radio.rx_gain_range_db
    return Mark(rx_gain_db=min(max(radio.rx_full_scale_dbm - full_scale_dbm, least_db), most_db))


def _is_quiet(access_point: AccessPoint, device: DeviceState, report: Report) -> bool:
    """Whether a failed search means that the device is out of reach, rather than jammed or slipping."""
    transceiver = access_point.transceiver
    word_w = transceiver.word_w * device.channel.downlink_gain / transceiver.antennas
    noise_w = SAMPLES_PER_SYMBOL * transceiver.noise.mean_w  # its receiver is taken to be like ours
    quiet_w = max(word_w / _QUIET_WITHIN, _QUIET_WITHIN * noise_w)
    return not report.faults and (not word_w or report.received_w < quiet_w)


def _in_state(devices: list[DeviceState], state: Lock) -> list[DeviceState]:
    return [device for device in devices if device.present and device.lock.state is state]
