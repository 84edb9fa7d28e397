"""The controller's end of the control link: one socket that every remote device joins."""

import contextlib
import time
import uuid
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import zmq
from zmq.auth.thread import ThreadAuthenticator

from hil.config.schema import Control
from hil.errors import BenchError
from hil.protocol.codec import MAX_WIRE_BYTES, Envelope, MalformedMessage, decode, encode
from hil.protocol.keys import check_address, secure_controller
from hil.protocol.messages import Order, Report


@dataclass(frozen=True)
class _OnlyKey:
    key: bytes

    def callback(self, _domain: str, key: bytes) -> bool:
        return key == self.key


class Hub:
    def __init__(self, control: Control, names: Iterable[str]) -> None:
        check_address(control)
        self.session = uuid.uuid4().hex
        self._links = {name: RemoteLink(self, name) for name in names}
        self._context = zmq.Context()
        self._authenticator: ThreadAuthenticator | None = None
        self._socket = self._context.socket(zmq.ROUTER)
        try:
            self._listen(control)
        except BaseException:
            self.close()
            raise

    def _listen(self, control: Control) -> None:
        self._socket.linger, self._socket.maxmsgsize, self._socket.rcvhwm = 0, MAX_WIRE_BYTES, 64
        self._socket.ipv6 = "[" in control.address
        if control.keys is not None:
            device_key = secure_controller(self._socket, control.keys)
            self._authenticator = ThreadAuthenticator(self._context)
            self._authenticator.configure_curve_callback("*", _OnlyKey(device_key))
            self._authenticator.start()
        try:
            self._socket.bind(control.address)
        except zmq.ZMQError as error:
            raise BenchError(
                f"Cannot listen on {control.address}: {error.strerror}. "
                "Set control.address to a free port of this host."
            ) from None

    def link(self, name: str) -> "RemoteLink":
        return self._links[name]

    def send(self, peer: bytes, envelope: Envelope) -> None:
        with contextlib.suppress(zmq.Again):  # a full queue is a lost message, which the deadline catches
            self._socket.send_multipart([peer, *encode(envelope)], zmq.DONTWAIT)

    def take_one(self, timeout_s: float) -> bool:
        """Pass the next message to its link. Return False if none came in time."""
        if not self._socket.poll(max(0, round(1000 * timeout_s))):
            return False
        peer, *frames = self._socket.recv_multipart()
        try:
            envelope = decode(frames)
            if envelope.device not in self._links:
                raise MalformedMessage(f"the controller expects no remote device named {envelope.device!r}")
            self._links[envelope.device].take(peer, envelope)
        except MalformedMessage as error:
            self.send(peer, Envelope(device="", refusal=str(error)))
        return True

    def close(self) -> None:
        self._socket.close()
        if self._authenticator is not None:
            self._authenticator.stop()
        self._context.term()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class RemoteLink:
    def __init__(self, hub: Hub, name: str) -> None:
        self._hub, self._name = hub, name
        self._peer: bytes | None = None  # None until it says hello, and after it fails to answer
        self._serial = 0
        self._report: Report | None = None

    def take(self, peer: bytes, envelope: Envelope) -> None:
        if envelope.report is None:
            self._peer = self._peer or peer
        elif (peer, envelope.session, envelope.serial) == (self._peer, self._hub.session, self._serial):
            self._report = envelope.report

    def reachable(self) -> bool:
        for _ in range(1000):
            if not self._hub.take_one(0):
                break
        return self._peer is not None

    def send(self, order: Order) -> None:
        self._serial, self._report = self._serial + 1, None
        if self._peer is not None:
            envelope = Envelope(
                device=self._name, session=self._hub.session, serial=self._serial, order=order
            )
            self._hub.send(self._peer, envelope)

    def receive(self, deadline_s: float) -> Report | None:
        while self._report is None and self._peer is not None:
            if not self._hub.take_one(deadline_s - time.monotonic()) or time.monotonic() > deadline_s + 1:
                self._peer = None
        return self._report

    def close(self) -> None:
        """A device falls silent by itself when the orders stop."""
