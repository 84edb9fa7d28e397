"""How commands reach a device."""

from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Protocol

from hil.protocol.messages import Batch, Report, Setup
from hil.radio.protocol import Pending

# A device on another host mutes when its commands stop, but no sooner than this: the longest slot of a
# round, and the wait before it.
MIN_PATIENCE_S = 2.5


class ControlLink(Protocol):
    @property
    def takes_batches(self) -> bool:
        """False for a device of an older release, which takes one command and one round at a time."""

    @property
    def may_have_muted(self) -> bool:
        """Whether the device has had no command for so long that it may have dropped its bursts."""

    @property
    def key_refusals(self) -> Sequence[str]:
        """Why peers' keys were refused. This device may have been one of them."""

    def reachable(self) -> bool:
        """Whether the device is connected. Does not wait."""

    def send(self, batch: Batch) -> None: ...

    def receive(self, deadline_s: float) -> list[Report] | None:
        """A report for each command last sent, or None if `time.monotonic()` passes the deadline first."""

    def close(self) -> None: ...


class CommandTaker(Protocol):
    """A device, as far as its link knows it."""

    def begin(self, batch: Batch) -> Pending[list[Report]]: ...

    def close(self) -> None: ...


class LocalLink:
    """To a device in this process. Its radio bounds every wait, so there is no deadline to keep."""

    takes_batches = True
    may_have_muted = False
    key_refusals = ()

    def __init__(self, device: CommandTaker) -> None:
        self._device = device
        self._opening: Future[list[Report]] | None = None
        self._reports: Pending[list[Report]] = list

    def reachable(self) -> bool:
        return True

    def send(self, batch: Batch) -> None:
        self._finish_opening()
        self._reports = self._device.begin(batch)
        if isinstance(batch.orders[0], Setup):  # opening a real radio takes seconds, so all open at once
            opener = ThreadPoolExecutor(1)
            self._opening = opener.submit(self._reports)
            opener.shutdown(wait=False)

    def receive(self, deadline_s: float) -> list[Report] | None:
        return self._opening.result() if self._opening else self._reports()

    def close(self) -> None:
        try:
            self._finish_opening()
        finally:
            self._device.close()

    def _finish_opening(self) -> None:
        if self._opening is not None:
            wait([self._opening])
            self._opening = None
