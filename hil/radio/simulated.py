"""The `Radio` that the simulator serves over ZMQ."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import accumulate
from typing import Any

import numpy as np

from hil.errors import InputError, RadioError
from hil.radio.protocol import Capture, Pending, RadioFlag, RadioInfo
from hil.radio.simulator_link import SimulatorLink
from hil.units import ComplexArray
from sim_backend.wire import MAX_SAMPLE_BYTES, MAX_WINDOWS, Message

_CLOSE_TIMEOUT_S = 1.0
_WAIT_PER_SAMPLE_S = 2e-6  # a long capture takes a while to compute


class SimulatedRadio:
    """Index 0 is the access point, and 1 to K are the devices. `board` picks one of an array's."""

    def __init__(
        self,
        address: str,
        index: int,
        timeout_s: float,
        board: int | None = None,
        on_timeout: Callable[[], None] | None = None,
    ) -> None:
        names: dict[str, Any] = {"radio": index} | ({} if board is None else {"board": board})
        self._link = SimulatorLink(address, timeout_s, on_timeout)
        self._failure: str | None = None
        self._may_have_slipped = True
        try:
            reply = self._link.request("open", **names).header
        except BaseException:
            self._link.close()
            raise
        self._names = names | {"session": reply["session"]}
        self._serves_many = "capture_many" in reply.get("ops", ())  # a simulator of an older release does not
        fields: dict[str, Any] = {
            key: tuple(value) if isinstance(value, list) else value for key, value in reply["info"].items()
        }
        self._info = RadioInfo(**fields)

    @property
    def info(self) -> RadioInfo:
        return self._info

    def now(self) -> int:
        return self._request("now").header["count"]

    def transmit(self, start: int, samples: ComplexArray) -> frozenset[RadioFlag]:
        burst = np.asarray(samples, np.complex64)
        if burst.ndim != 2 or not burst.size:
            raise InputError(f"A burst must be shaped (antennas, samples), not {burst.shape}.")
        wait_s = burst.size * _WAIT_PER_SAMPLE_S
        return _flags(self._request("transmit", samples=burst, start=start, extra_wait_s=wait_s))

    def capture(self, start: int, length: int) -> Capture:
        wait_s = min(max(length, 0) * self._info.antennas * _WAIT_PER_SAMPLE_S, 60.0)
        reply = self._request("capture", start=start, length=length, extra_wait_s=wait_s)
        self._may_have_slipped = reply.header["slipped"]
        return Capture(int(start), np.array(reply.samples), _flags(reply))

    def post_bursts(self, bursts: Sequence[tuple[int, ComplexArray]]) -> Pending[list[frozenset[RadioFlag]]]:
        windows = [(int(start), samples.shape[1]) for start, samples in bursts]
        if not self._fit_one_request(windows):
            flags = [self.transmit(*burst) for burst in bursts]
            return lambda: flags
        joined = np.concatenate([samples for _, samples in bursts], axis=1, dtype=np.complex64)
        wait_s = joined.size * _WAIT_PER_SAMPLE_S
        reply = self._post("transmit_many", samples=joined, windows=windows, extra_wait_s=wait_s)
        return lambda: [frozenset(map(RadioFlag, each)) for each in reply().header["flags"]]

    def post_captures(self, windows: Sequence[tuple[int, int]]) -> Pending[list[Capture]]:
        windows = [(int(start), int(length)) for start, length in windows]
        if not self._fit_one_request(windows):
            return lambda: [self.capture(*window) for window in windows]
        ends = list(accumulate(length for _, length in windows))
        wait_s = ends[-1] * self._info.antennas * _WAIT_PER_SAMPLE_S
        pending = self._post("capture_many", windows=windows, extra_wait_s=wait_s)

        def captures() -> list[Capture]:
            reply = pending()
            self._may_have_slipped = reply.header["slipped"]
            assert reply.samples is not None
            return [
                Capture(start, reply.samples[:, end - length : end], frozenset(map(RadioFlag, flags)))
                for (start, length), end, flags in zip(windows, ends, reply.header["flags"], strict=True)
            ]

        return captures

    def set_tx_gain(self, gain_db: float) -> float:
        return self._set_gain("set_tx_gain", gain_db, self._info.tx_gain_range_db)

    def set_rx_gain(self, gain_db: float) -> float:
        return self._set_gain("set_rx_gain", gain_db, self._info.rx_gain_range_db)

    def take_slips(self) -> frozenset[RadioFlag]:
        # Straight after a capture, its reply has already said whether there is anything to take.
        may_have_slipped, self._may_have_slipped = self._may_have_slipped, True
        return _flags(self._request("take_slips")) if may_have_slipped else frozenset()

    def mute(self) -> None:
        self._request("mute")

    def close(self) -> None:
        self._link.timeout_s = min(self._link.timeout_s, _CLOSE_TIMEOUT_S)
        with suppress(RadioError):
            self.mute()
        self._failure = "The simulated radio is closed."
        self._link.close()

    def _fit_one_request(self, windows: Sequence[tuple[int, int]]) -> bool:
        size_bytes = 8 * self._info.antennas * sum(length for _, length in windows)
        return self._serves_many and 0 < len(windows) <= MAX_WINDOWS and size_bytes <= MAX_SAMPLE_BYTES

    def _set_gain(self, op: str, gain_db: float, range_db: tuple[float, float]) -> float:
        return self._request(op, gain_db=np.clip(gain_db, *range_db)).header["gain_db"]

    def _request(self, op: str, **fields: Any) -> Message:
        with self._remembering_failure():
            return self._link.request(op, **self._names, **fields)

    def _post(self, op: str, **fields: Any) -> Pending[Message]:
        with self._remembering_failure():
            pending = self._link.post(op, **self._names, **fields)

        def reply() -> Message:
            with self._remembering_failure():
                return pending()

        return reply

    @contextmanager
    def _remembering_failure(self) -> Iterator[None]:
        self._may_have_slipped = True
        if self._failure:
            raise RadioError(self._failure)
        try:
            yield
        except RadioError as error:
            self._failure = str(error)
            raise


def _flags(reply: Message) -> frozenset[RadioFlag]:
    return frozenset(map(RadioFlag, reply.header["flags"]))
