"""Has devices make their values for one step: sends the payload, waits, and fetches their descriptions."""

import time
from collections.abc import Callable, Sequence

from hil.access_point.access_point import AccessPoint, Reports
from hil.access_point.tracking import DeviceState
from hil.limits import MAX_MESSAGE_BYTES
from hil.protocol.codec import MAX_FRAME_BYTES
from hil.protocol.faults import Faults
from hil.protocol.legacy import needs_upgrade
from hil.protocol.messages import Command, Describe, SendPayload, SkipLayers, StartStep

_FIRST_POLL_S, _SLOWEST_POLL_S = 0.001, 0.05


class _Poll:
    """Asks devices until they fail, and keeps the reasons."""

    def __init__(self, access_point: AccessPoint, indices: Sequence[int]) -> None:
        self._access_point = access_point
        self.devices, self.failures = [access_point.devices[k] for k in indices], dict[DeviceState, str]()
        for device in self.devices:
            if not device.present:
                self.failures[device] = device.presence.why_absent
            elif not device.link.takes_batches:
                self.failures[device] = needs_upgrade("it", "hold values")

    def ask(self, asked: Sequence[DeviceState], command_for: Callable[[DeviceState], Command]) -> Reports:
        able = [device for device in asked if device not in self.failures]
        reports = self._access_point.ask(able, command_for, Faults())
        for device in able:
            if reason := reports[device].no_values if device in reports else device.presence.why_absent:
                self.failures[device] = reason
        return {device: report for device, report in reports.items() if device not in self.failures}

    @property
    def reasons(self) -> dict[str, str]:
        return {device.name: one_line(reason) for device, reason in self.failures.items()}


def without_values(access_point: AccessPoint, indices: Sequence[int], call: str) -> dict[str, str]:
    """By the devices' names: why those that no longer have that call's values do not."""
    poll = _Poll(access_point, indices)
    poll.ask(poll.devices, lambda _: Describe(call=call, offset=MAX_MESSAGE_BYTES))
    return poll.reasons


def run_step(
    access_point: AccessPoint,
    indices: Sequence[int],
    command: StartStep | SkipLayers,
    timeout_s: float,
    payload: bytes,
) -> tuple[dict[str, str], dict[str, str]]:
    """By the devices' names: the descriptions of those that have values, and why the others have none."""
    poll = _Poll(access_point, indices)
    devices, failures, ask = poll.devices, poll.failures, poll.ask
    for offset in range(0, len(payload), MAX_FRAME_BYTES):
        part = SendPayload(offset=offset, content=payload[offset : offset + MAX_FRAME_BYTES])
        ask(devices, lambda _, part=part: part)  # type: ignore[misc]
    texts = dict.fromkeys(waiting := list(ask(devices, lambda _: command)), "")
    # A device stops its own source in time. This is for one that keeps answering, and never finishes.
    deadline_s = time.monotonic() + timeout_s + access_point.config.control.timeout_s
    pause_s = _FIRST_POLL_S
    while waiting:
        time.sleep(pause_s)
        reports = ask(waiting, lambda device: Describe(call=command.call, offset=len(texts[device])))
        for device, report in reports.items():
            texts[device] += report.description
            if len(texts[device]) > MAX_MESSAGE_BYTES or (
                not report.description and time.monotonic() > deadline_s
            ):
                failures[device] = "it did not finish describing its values"
        waiting = [
            device for device, report in reports.items() if not report.is_described and device not in failures
        ]
        pause_s = (
            _FIRST_POLL_S
            if any(each.description for each in reports.values())
            else min(2 * pause_s, _SLOWEST_POLL_S)
        )
    return {device.name: text for device, text in texts.items() if device not in failures}, poll.reasons


def one_line(text: str) -> str:
    """A device's words must not steer the controller's terminal."""
    return "".join(letter if letter.isprintable() else " " for letter in text)
