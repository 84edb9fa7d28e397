"""A radio driver, on public names alone. Its radio is one of the simulator's, reached over ZMQ.

    hil sim desk --port 5560                    # in one terminal, and from this folder in another:
    pytest --hil-radios own_radio.toml
    hil run own_radio.toml

For your own radio, keep the methods and replace each request with calls to its library.
"""

import json
from contextlib import suppress
from typing import Any

import numpy as np
import zmq

import hil


class ZmqRadio:
    def __init__(self, settings: hil.RadioSettings) -> None:
        address, _, number = str(settings.uri).rpartition("/")
        self._socket = zmq.Context.instance().socket(zmq.REQ)
        self._socket.linger = 0
        self._socket.rcvtimeo = self._socket.sndtimeo = round(1000 * settings.timeout_s)
        self._socket.connect(address)
        self._names: dict[str, Any] = {"version": 1, "radio": int(number)}
        try:
            opened, _ = self._ask("open")
        except BaseException:
            self._socket.close()
            raise
        self._names["session"], stated = opened["session"], opened["info"]
        self.info = hil.RadioInfo(
            identity=stated["identity"],
            model="a simulated radio",
            antennas=stated["antennas"],
            sample_rate_hz=stated["sample_rate_hz"],
            carrier_hz=stated["carrier_hz"],
            lead_samples=stated["lead_samples"],
            tx_full_scale_dbm=stated["tx_full_scale_dbm"] + settings.amplifier_gain_db,
            rx_full_scale_dbm=stated["rx_full_scale_dbm"],
            tx_gain_range_db=tuple(stated["tx_gain_range_db"]),
            rx_gain_range_db=tuple(stated["rx_gain_range_db"]),
            factory_calibrated=False,
        )

    def now(self) -> int:
        return self._ask("now")[0]["count"]

    def transmit(self, start: int, samples: np.ndarray) -> frozenset[hil.RadioFlag]:
        frame = samples.astype("<c8").tobytes()
        return flags(self._ask("transmit", frame, start=start, shape=samples.shape, dtype="complex64")[0])

    def capture(self, start: int, length: int) -> hil.Capture:
        reply, (frame,) = self._ask("capture", start=start, length=length)
        return hil.Capture(start, np.frombuffer(frame, "<c8").reshape(reply["shape"]), flags(reply))

    def set_tx_gain(self, gain_db: float) -> float:
        return self._ask("set_tx_gain", gain_db=gain_db)[0]["gain_db"]

    def set_rx_gain(self, gain_db: float) -> float:
        return self._ask("set_rx_gain", gain_db=gain_db)[0]["gain_db"]

    def take_slips(self) -> frozenset[hil.RadioFlag]:
        return flags(self._ask("take_slips")[0])

    def mute(self) -> None:
        self._ask("mute")

    def close(self) -> None:
        with suppress(hil.RadioError):
            self.mute()
        self._socket.close()

    def _ask(self, op: str, *frames: bytes, **fields: Any) -> tuple[dict[str, Any], list[bytes]]:
        try:
            self._socket.send_multipart([json.dumps(self._names | fields | {"op": op}).encode(), *frames])
            header, *samples = self._socket.recv_multipart()
        except zmq.ZMQError as error:
            raise hil.RadioError(f"The simulator does not answer ({error}). Start `hil sim`.") from None
        if "error" in (reply := json.loads(header)):
            raise hil.RadioError(f"The simulator refused {op}: {reply['error']}.")
        return reply, samples


def flags(reply: dict[str, Any]) -> frozenset[hil.RadioFlag]:
    return frozenset(map(hil.RadioFlag, reply["flags"]))
