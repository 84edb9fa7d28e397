"""The `Radio` that the simulator serves over ZMQ."""

from contextlib import suppress
from typing import Any

import numpy as np

from hil.errors import InputError, RadioError
from hil.radio.protocol import Capture, RadioFlag, RadioInfo
from hil.radio.simulator_link import SimulatorLink
from hil.units import ComplexArray
from sim_backend.wire import Message

_CLOSE_TIMEOUT_S = 1.0
_WAIT_PER_SAMPLE_S = 2e-6  # a long capture takes a while to compute


class SimulatedRadio:
    """Index 0 is the access point, and 1 to K are the devices."""

    def __init__(self, address: str, index: int, timeout_s: float = 3.0) -> None:
        self._link = SimulatorLink(address, timeout_s)
        self._failure: str | None = None
        self._may_have_slipped = True
        try:
            reply = self._link.request("open", radio=index).header
        except BaseException:
            self._link.close()
            raise
        self._names = {"radio": index, "session": reply["session"]}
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

    def _set_gain(self, op: str, gain_db: float, range_db: tuple[float, float]) -> float:
        return self._request(op, gain_db=np.clip(gain_db, *range_db)).header["gain_db"]

    def _request(self, op: str, **fields: Any) -> Message:
        self._may_have_slipped = True
        if self._failure:
            raise RadioError(self._failure)
        try:
            return self._link.request(op, **self._names, **fields)
        except RadioError as error:
            self._failure = str(error)
            raise


def _flags(reply: Message) -> frozenset[RadioFlag]:
    return frozenset(map(RadioFlag, reply.header["flags"]))
