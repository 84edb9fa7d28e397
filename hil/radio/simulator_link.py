"""A connection to one endpoint of the simulator."""

import os
import re
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import zmq

from hil.errors import InputError, RadioError
from hil.radio.protocol import Pending
from hil.units import ComplexArray
from sim_backend import wire

_LOOPBACK = re.compile(r"(?:tcp://)?(localhost|127(?:\.(?:25[0-5]|2[0-4]\d|1?\d?\d)){3}):(\d{1,5})", re.ASCII)
_LIVENESS_INTERVAL_S = 0.2  # while a reply is awaited, how often to check that the simulator still listens


def loopback_endpoint(address: str) -> tuple[str, int]:
    match = _LOOPBACK.fullmatch(address)
    if not match or not 0 < int(match[2]) < 1 << 16:
        raise InputError(
            f"sim.address: {address!r} is not a loopback address. Give the one that `hil sim` prints, such "
            "as tcp://127.0.0.1:5560."
        )
    return match[1].replace("localhost", "127.0.0.1"), int(match[2])


@cache
def _context(_pid: int) -> zmq.Context:
    """Each radio has a socket, and ZMQ's shared context holds only 1023. A forked child needs its own."""
    context = zmq.Context()
    context.set(zmq.MAX_SOCKETS, context.get(zmq.SOCKET_LIMIT))
    return context


def _is_refused(endpoint: tuple[str, int]) -> bool:
    try:
        socket.create_connection(endpoint, _LIVENESS_INTERVAL_S).close()
    except OSError as error:
        return isinstance(error, ConnectionRefusedError)
    return False


@dataclass
class _Awaited:
    timeout_s: float
    reply: wire.Message | None = None


class SimulatorLink:
    """Threads may share it. A request that the simulator refuses raises `InputError`."""

    def __init__(self, address: str, timeout_s: float, on_timeout: Callable[[], None] | None = None) -> None:
        self._endpoint = loopback_endpoint(address)
        self._address = "tcp://{}:{}".format(*self._endpoint)
        self._has_answered = False  # until then, the simulator may still be starting
        self.timeout_s, self._on_timeout = timeout_s, on_timeout
        self._socket: zmq.Socket | None = None
        self._awaited: _Awaited | None = None
        self._lock = threading.RLock()

    def request(
        self, op: str, samples: ComplexArray | None = None, *, extra_wait_s: float = 0.0, **fields: Any
    ) -> wire.Message:
        with self._lock:
            return self.post(op, samples, extra_wait_s=extra_wait_s, **fields)()

    def post(
        self, op: str, samples: ComplexArray | None = None, *, extra_wait_s: float = 0.0, **fields: Any
    ) -> Pending[wire.Message]:
        """Send a request, and leave its reply for later."""
        header = {
            key: value.item() if isinstance(value, np.generic) else value for key, value in fields.items()
        }
        try:
            frames = wire.encode(wire.Message({"op": op, **header}, samples))
        except wire.MessageError as error:
            raise InputError(f"The simulator cannot take this {op}: {error}.") from None
        with self._lock:
            self._receive()  # the socket takes one request at a time
            with self._plain_failures():
                wire.send(self._socket or self._connect(), frames)
            self._awaited = awaited = _Awaited(self.timeout_s + extra_wait_s)
        return partial(self._reply, op, awaited)

    def close(self) -> None:
        with self._lock:
            if self._socket is not None:
                self._socket.close(linger=0)
            self._socket = self._awaited = None

    def _receive(self) -> None:
        if self._socket is not None and self._awaited is not None:
            with self._plain_failures():
                frames = self._wait_for_frames(self._socket, self._awaited.timeout_s)
                self._awaited.reply, self._awaited = wire.decode(frames), None
                self._has_answered = True

    def _wait_for_frames(self, connection: zmq.Socket, timeout_s: float) -> list[memoryview]:
        """A simulator that has ended is not waited for."""
        while True:
            connection.setsockopt(zmq.RCVTIMEO, round(1000 * min(timeout_s, _LIVENESS_INTERVAL_S)))
            try:
                return wire.receive(connection)
            except zmq.Again:
                timeout_s -= _LIVENESS_INTERVAL_S
                if timeout_s <= 0:
                    raise
            if self._has_answered and _is_refused(self._endpoint):
                raise RadioError(
                    f"The simulator at {self._address} did not answer, and no longer listens. Check that it "
                    "is running."
                )

    def _reply(self, op: str, awaited: _Awaited) -> wire.Message:
        with self._lock:
            if awaited is self._awaited:
                self._receive()
        if (reply := awaited.reply) is None:
            raise RadioError(f"The link to the simulator at {self._address} closed before {op} was answered.")
        if "error" not in reply.header:
            return reply
        if reply.header.get("kind") == "request":
            raise InputError(f"The simulator refused {op}: {reply.header['error']}.")
        raise RadioError(f"The simulator at {self._address} could not serve {op}: {reply.header['error']}.")

    @contextmanager
    def _plain_failures(self) -> Iterator[None]:
        try:
            try:
                yield
            except BaseException:
                # Also on Ctrl-C: a new socket cannot mistake the late reply for the next one.
                self.close()
                raise
        except zmq.Again:
            if self._on_timeout:
                self._on_timeout()
            raise RadioError(
                f"The simulator at {self._address} did not answer within {self.timeout_s:g} s. Check that it "
                "is running, or raise driver.timeout_s."
            ) from None
        except (wire.MessageError, zmq.ZMQError) as error:
            raise RadioError(f"The simulator at {self._address} gave no usable reply: {error}.") from None

    def _connect(self) -> zmq.Socket:
        connection: zmq.Socket = _context(os.getpid()).socket(zmq.REQ)
        self._socket = connection
        connection.linger = 0
        connection.sndtimeo = round(1000 * self.timeout_s)
        connection.maxmsgsize = wire.MAX_SAMPLE_BYTES
        connection.connect(self._address)
        return connection
