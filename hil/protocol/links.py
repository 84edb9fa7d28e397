"""How orders reach a device."""

from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Protocol

from hil.protocol.messages import Order, Report, Setup


class ControlLink(Protocol):
    def reachable(self) -> bool:
        """Whether an order now stands a chance of an answer. Does not wait."""

    def send(self, order: Order) -> None: ...

    def receive(self, deadline_s: float) -> Report | None:
        """The answer to the last order, or None if `time.monotonic()` passes the deadline first."""

    def close(self) -> None: ...


class OrderTaker(Protocol):
    """A device, as far as its link knows it."""

    def handle(self, order: Order) -> Report: ...

    def close(self) -> None: ...


class LocalLink:
    """To a device in this process. Its radio bounds every wait, so there is no deadline to keep."""

    def __init__(self, device: OrderTaker) -> None:
        self._device = device
        self._answer: Future[Report] = Future()
        self._answer.set_result(Report())

    def reachable(self) -> bool:
        return True

    def send(self, order: Order) -> None:
        if isinstance(order, Setup):  # opening a real radio takes seconds, so all open at once
            opener = ThreadPoolExecutor(1)
            self._answer = opener.submit(self._device.handle, order)
            opener.shutdown(wait=False)
        else:
            report = self._device.handle(order)
            self._answer = Future()
            self._answer.set_result(report)

    def receive(self, deadline_s: float) -> Report | None:
        return self._answer.result()

    def close(self) -> None:
        try:
            wait([self._answer])
        finally:
            self._device.close()
