"""Has devices make their values for one step: sends the payload, waits, and fetches their descriptions."""

import time
from collections.abc import Callable, Sequence

from hil.access_point.access_point import AccessPoint, Reports
from hil.access_point.view import DeviceView
from hil.limits import MAX_MESSAGE_BYTES
from hil.protocol.codec import MAX_FRAME_BYTES
from hil.protocol.faults import Faults
from hil.protocol.messages import Describe, Order, SendPayload, StartStep

_FIRST_POLL_S, _SLOWEST_POLL_S = 0.001, 0.05


def run_step(
    access_point: AccessPoint, indices: Sequence[int], start: StartStep, payload: bytes
) -> tuple[dict[str, str], dict[str, str]]:
    """By the devices' names: the descriptions of those that have values, and why the others have none."""
    devices, failures = [access_point.devices[k] for k in indices], dict[DeviceView, str]()
    for device in devices:
        if not device.present:
            failures[device] = device.presence.why_absent
        elif not device.link.takes_batches:
            failures[device] = (
                "it runs an older release, which holds no values. Upgrade aircomp-hil on its host"
            )

    def ask(asked: Sequence[DeviceView], order_for: Callable[[DeviceView], Order]) -> Reports:
        able = [device for device in asked if device not in failures]
        reports = access_point.ask(able, order_for, Faults())
        for device in able:
            if reason := reports[device].no_values if device in reports else device.presence.why_absent:
                failures[device] = reason
        return {device: report for device, report in reports.items() if device not in failures}

    for offset in range(0, len(payload), MAX_FRAME_BYTES):
        part = SendPayload(offset=offset, content=payload[offset : offset + MAX_FRAME_BYTES])
        ask(devices, lambda _, part=part: part)  # type: ignore[misc]
    texts = dict.fromkeys(waiting := list(ask(devices, lambda _: start)), "")
    # A device stops its own source in time. This is for one that keeps answering, and never finishes.
    deadline_s, pause_s = (
        time.monotonic() + start.timeout_s + access_point.config.control.timeout_s,
        _FIRST_POLL_S,
    )
    while waiting:
        time.sleep(pause_s)
        reports = ask(waiting, lambda device: Describe(call=start.call, offset=len(texts[device])))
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
    return (
        {device.name: text for device, text in texts.items() if device not in failures},
        {device.name: _one_line(reason) for device, reason in failures.items()},
    )


def _one_line(text: str) -> str:
    """A device's words must not steer the controller's terminal."""
    return "".join(letter if letter.isprintable() else " " for letter in text)
