"""The result of one check."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from enum import StrEnum

from hil.errors import BenchError, InputError


class Status(StrEnum):
    OK = "ok"
    FAILED = "failed"
    SKIPPED = "skipped"


@dataclass(frozen=True)
class Finding:
    check: str
    radio: str | None
    status: Status
    detail: str
    remedy: str | None = None
    keys: dict[str, float] | None = None  # the settings that it proposes, by their dotted names


class NotCheckedError(Exception):
    """A check does not apply, or cannot tell."""


def run_check(
    check: str,
    radio: str | None,
    probe: Callable[..., str | None],
    *arguments: object,
    if_ok: str | None = None,
) -> Finding:
    """A probe returns what it saw, or raises an error that gives the cause, a full stop, and the remedy."""
    try:
        return Finding(check, radio, Status.OK, probe(*arguments) or if_ok or "")
    except NotCheckedError as reason:
        return skipped(check, str(reason), radio)
    except (BenchError, InputError) as error:
        return failure(check, radio, error)


def failure(check: str, radio: str | None, error: Exception) -> Finding:
    cause, _, remedy = str(error).partition(". ")
    return Finding(check, radio, Status.FAILED, cause, remedy)


def skipped(check: str, reason: str, radio: str | None = None) -> Finding:
    return Finding(check, radio, Status.SKIPPED, reason)


def any_failed(findings: Iterable[Finding]) -> bool:
    return any(finding.status is Status.FAILED for finding in findings)
