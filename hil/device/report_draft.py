"""The draft of a `Report`, filled in while its command is executed."""

from collections.abc import Iterable
from typing import Any

from hil.protocol.faults import Cause


class ReportDraft:
    def __init__(self) -> None:
        self.faults: set[Cause] = set()
        self.fields: dict[str, Any] = {}  # as `Report` names them

    def flag(self, causes: Iterable[str]) -> None:
        self.faults.update(map(Cause, causes))

    def set(self, **fields: Any) -> None:
        self.fields |= fields
