"""All that serves release 0.1.0, which speaks version 1 of the control protocol.

A message of version 1 carries one command or one report. It has no sequence numbers, so such a device runs
one round at a time. It refuses any field that it does not know.
"""

from typing import Any, Literal

from hil.protocol.messages import AnyCommand, Batch, Envelope, Heading, Report, Setup

# Left out of a `Setup` in both versions. No device needs these configuration keys.
LATER_SETUP_KEYS = {"link": {"downlink"}, "frame": {"encoding", "access"}, "corrections": {"combiner_refit"}}
_LATER_COMMAND_FIELDS = {
    "ticket",
    "piece",
    "is_last",
    "opening_beacon_at",
    "has_real_symbols",
    "boards",
    "packet_at",
    "held",
}
_LATER_REPORT_FIELDS = {
    "wants_new_gain",
    "channel_speed",
    "walk_var_per_s",
    "wander_var_per_s",
    "phase_sweep_rad",
    "description",
    "is_described",
    "no_values",
}
_NOT_IN_VERSION_1: dict[str, Any] = {
    "order": dict.fromkeys(_LATER_COMMAND_FIELDS, True) | LATER_SETUP_KEYS,
    "report": _LATER_REPORT_FIELDS,
}


class Version1(Heading):
    version: Literal[1] = 1
    order: AnyCommand | None = None  # the command
    report: Report | None = None

    def as_envelope(self) -> Envelope:
        batch = self.order and Batch(orders=[self.order])
        return Envelope(**_heading_of(self), batch=batch, reports=[self.report] if self.report else [])


def version_1_header(envelope: Envelope) -> str:
    commands = envelope.batch.orders if envelope.batch else []
    assert len(commands) <= 1 and len(envelope.reports) <= 1, "version 1 carries no batches"
    command, report = next(iter(commands), None), next(iter(envelope.reports), None)
    message = Version1(**_heading_of(envelope), order=command, report=report)
    return message.model_dump_json(exclude=_NOT_IN_VERSION_1)


class VersionNegotiation:
    """Each set-up is offered in version 2. A device that refuses it gets version 1, until the next set-up."""

    def __init__(self) -> None:
        self.version: Literal[1, 2] = 2
        self._is_offering = False

    def note_sent(self, batch: Batch) -> None:
        self._is_offering = isinstance(batch.orders[0], Setup)
        if self._is_offering:
            self.version = 2

    def note_answer(self) -> None:
        self._is_offering = False

    def note_refusal(self) -> bool:
        """Return whether to send the set-up again, in version 1."""
        if not self._is_offering:
            return False
        self.version, self._is_offering = 1, False
        return True


def needs_upgrade(name: str, action: str) -> str:
    """The refusal of what a device of an older release cannot do. The caller ends the sentence."""
    return f"{name} runs an older release, which cannot {action}. Upgrade aircomp-hil on its host"


def _heading_of(message: Heading) -> dict[str, Any]:
    return {name: getattr(message, name) for name in Heading.model_fields}
