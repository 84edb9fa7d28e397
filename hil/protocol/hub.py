"""The controller's end of the control link: one socket that every remote device joins."""

import contextlib
import logging
import threading
import time
import uuid
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import zmq
from zmq.auth.thread import ThreadAuthenticator
from zmq.utils.monitor import recv_monitor_message

from hil.config.schema import Control
from hil.errors import BenchError
from hil.protocol.codec import MAX_WIRE_BYTES, MalformedMessage, decode, encode
from hil.protocol.keys import check_address, secure_controller
from hil.protocol.legacy import VersionNegotiation
from hil.protocol.links import MIN_PATIENCE_S
from hil.protocol.messages import Batch, Envelope, Report

_log = logging.getLogger(__name__)
_COMMAND_TRANSIT_S = 0.5  # allowed for the next command to reach a device that is about to mute

# By the status of a failed ZMQ handshake. That comes before the hello, so the device's name is unknown.
_NOT_AUTHORISED = 400  # the status that ZMQ's authentication protocol gives
_KEY_REFUSALS = {
    _NOT_AUTHORISED: "The controller refused a device's key. Copy device.key_secret from the controller's "
    "control.keys to the device's.",
    zmq.PROTOCOL_ERROR_ZMTP_CRYPTOGRAPHIC: "The controller refused a device that has another controller's "
    "key. Copy controller.key and device.key_secret from the controller's control.keys to the device's.",
    zmq.PROTOCOL_ERROR_ZMTP_MECHANISM_MISMATCH: "The controller refused a device, as only one of the two has "
    "keys. Set control.keys on both.",
}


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
        self.key_refusals: list[str] = []  # each kind once, with its remedy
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
        failures = self._socket.get_monitor_socket(
            zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
        )
        threading.Thread(target=self._note_refusals, args=[failures], daemon=True).start()
        try:
            self._socket.bind(control.address)
        except zmq.ZMQError as error:
            raise BenchError(
                f"Cannot listen on {control.address}: {error.strerror}. "
                "Set control.address to a free port of this host."
            ) from None

    def _note_refusals(self, failures: zmq.Socket) -> None:
        """On its own thread, as ZMQ stops all traffic once too many events lie unread."""
        with failures, contextlib.suppress(zmq.ContextTerminated):
            while True:
                refusal = _KEY_REFUSALS.get(recv_monitor_message(failures)["value"])
                if refusal and refusal not in self.key_refusals:
                    _log.warning(refusal)
                    self.key_refusals.append(refusal)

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
    """The control link to one device on another host."""

    def __init__(self, hub: Hub, name: str) -> None:
        self._hub, self._name = hub, name
        self._peer: bytes | None = None  # None until it says hello, and after it fails to answer
        self._negotiation = VersionNegotiation()
        self._serial = 0
        self._batch: Batch | None = None
        self._reports: list[Report] | None = None
        self._answered_s = time.monotonic()

    @property
    def takes_batches(self) -> bool:
        return self._negotiation.version == 2

    @property
    def may_have_muted(self) -> bool:
        return time.monotonic() - self._answered_s > MIN_PATIENCE_S - _COMMAND_TRANSIT_S

    @property
    def key_refusals(self) -> list[str]:
        return self._hub.key_refusals

    def take(self, peer: bytes, envelope: Envelope) -> None:
        if not envelope.reports:
            self._peer = self._peer or peer
            if envelope.refusal and peer == self._peer and self._negotiation.note_refusal():
                self._post()
        elif (peer, envelope.session, envelope.serial) == (self._peer, self._hub.session, self._serial):
            if self._batch is None or len(envelope.reports) != len(self._batch.orders):
                raise MalformedMessage("there must be one report for each command")
            self._reports, self._answered_s = envelope.reports, time.monotonic()
            self._negotiation.note_answer()

    def reachable(self) -> bool:
        for _ in range(1000):
            if not self._hub.take_one(0):
                break
        return self._peer is not None

    def send(self, batch: Batch) -> None:
        self._negotiation.note_sent(batch)
        self._serial, self._batch, self._reports = self._serial + 1, batch, None
        self._post()

    def receive(self, deadline_s: float) -> list[Report] | None:
        while self._reports is None and self._peer is not None:
            if not self._hub.take_one(deadline_s - time.monotonic()) or time.monotonic() > deadline_s + 1:
                self._peer = None
        return self._reports

    def close(self) -> None:
        """A device mutes by itself when the commands stop."""

    def _post(self) -> None:
        if self._peer is not None:
            envelope = Envelope(
                version=self._negotiation.version,
                device=self._name,
                session=self._hub.session,
                serial=self._serial,
                batch=self._batch,
            )
            self._hub.send(self._peer, envelope)
