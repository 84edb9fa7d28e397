"""What can corrupt a round, and at which radio."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import StrEnum


class Cause(StrEnum):
    """Why a round is flagged. The first four are the radios' own flags."""

    CLIPPED = "clipped"
    LATE = "late"
    OVERFLOW = "overflow"
    UNDERFLOW = "underflow"
    LOCK_LOST = "lock_lost"
    PHASE_JUMP = "phase_jump"
    INTERFERENCE = "interference"
    BROKEN_PILOT = "broken_pilot"
    MISSING_DEVICE = "missing_device"
    RADIO_LOST = "radio_lost"
    STALE_ORDER = "stale_order"  # a command that is repeated, overtaken or for another round
    MISSED_BROADCAST = "missed_broadcast"


# After one of these, the radio's sample counter no longer agrees with the other radios'.
SLIPS = frozenset({Cause.OVERFLOW, Cause.UNDERFLOW})


@dataclass(frozen=True, order=True)
class Fault:
    cause: Cause
    radio: str  # "access-point", or the name of one of its boards or of a device

    def __str__(self) -> str:
        return f"{self.cause} at {self.radio}"


class Disturbed(Exception):
    """A fault has aborted the current exchange. It is recorded in that exchange's `Faults`."""


class Faults(set[Fault]):
    """The faults of one round, or of one attempt to get the radios ready."""

    def flag(self, radio: str, *causes: str) -> None:
        self.update(Fault(Cause(cause), radio) for cause in causes)

    @property
    def causes(self) -> set[Cause]:
        return {fault.cause for fault in self}

    def require_none(self) -> None:
        if self:
            raise Disturbed


def listed(faults: Iterable[Fault]) -> str:
    return ", ".join(map(str, sorted(faults)))
