"""A device's end of the control link."""

import contextlib
import itertools
import logging
import time

import zmq

from hil.config.schema import Control
from hil.device.device import Device
from hil.protocol.codec import MAX_WIRE_BYTES, MalformedMessage, decode, encode
from hil.protocol.faults import Cause
from hil.protocol.keys import check_address, secure_device
from hil.protocol.links import MIN_PATIENCE_S
from hil.protocol.messages import MAX_ERROR_LETTERS, Envelope, Report, Setup

_log = logging.getLogger(__name__)
_HELLO_MS = 200
_IDLE_HELLO_MS, _IDLE_AFTER_S = 2000, 10.0  # a paused controller reads no hello, so they pile up
_RECONNECT_S = 3.0  # libzmq never reconnects by itself after a protocol error


class Agent:
    """Executes each batch at most once, and never after a later one. It replies in the request's version."""

    def __init__(self, name: str, device: Device) -> None:
        self._name, self._device = name, device
        self._last = Envelope(device=name)  # the last answer
        self._refusal: str | None = None

    def serve(self, control: Control) -> None:
        """Run until interrupted. The radio is muted whenever the commands stop."""
        check_address(control)
        with zmq.Context() as context:
            for attempt in itertools.count():
                with context.socket(zmq.DEALER) as socket:
                    socket.linger, socket.maxmsgsize, socket.rcvhwm = 0, MAX_WIRE_BYTES, 64
                    socket.immediate, socket.ipv6 = True, "[" in control.address
                    # Not ZMQ's heartbeats, which a controller that is not reading stops answering.
                    socket.tcp_keepalive, socket.tcp_keepalive_idle, socket.tcp_keepalive_intvl = 1, 10, 2
                    if control.keys is not None:
                        secure_device(socket, control.keys)
                    socket.connect(control.address)
                    self._serve_connection(socket, max(control.timeout_s, MIN_PATIENCE_S))
                self._device.mute()
                if attempt == 4 and not self._last.serial:
                    _log.warning(
                        "No controller at %s yet. If one runs there, compare control.keys.", control.address
                    )

    def _serve_connection(self, socket: zmq.Socket, mute_after_s: float) -> None:
        """Return once nothing could be sent for a while."""
        heard_s = sent_s = time.monotonic()
        while time.monotonic() - sent_s < _RECONNECT_S:
            is_idle = time.monotonic() - heard_s > _IDLE_AFTER_S
            if socket.poll(_IDLE_HELLO_MS if is_idle else _HELLO_MS):
                answer = self.answer(socket.recv_multipart())
                sent_s = time.monotonic()
                heard_s = sent_s if answer and answer.reports else heard_s
            else:
                answer = Envelope(device=self._name)
            if answer is not None:
                with contextlib.suppress(zmq.Again):
                    socket.send_multipart(encode(answer), zmq.DONTWAIT)
                    sent_s = time.monotonic()
            if time.monotonic() - heard_s > mute_after_s:
                self._device.mute()

    def answer(self, frames: list[bytes]) -> Envelope | None:
        try:
            envelope = decode(frames)
        except MalformedMessage as error:
            return Envelope(device=self._name, refusal=str(error))
        if envelope.batch is None:
            if envelope.refusal not in (None, self._refusal):
                self._refusal = envelope.refusal
                _log.warning("The controller refuses this device: %s", envelope.refusal)
            return None
        same_session = envelope.session == self._last.session
        if same_session and envelope.serial == self._last.serial:
            return self._last
        commands = envelope.batch.orders
        heading = Envelope(
            version=envelope.version, device=self._name, session=envelope.session, serial=envelope.serial
        )
        if envelope.serial < self._last.serial if same_session else not isinstance(commands[0], Setup):
            stale = Report(faults=[Cause.STALE_ORDER], error="it was given a command from before its set-up")
            return heading.model_copy(update={"reports": [stale] * len(commands)})
        try:
            reports = self._device.begin(envelope.batch)()
        except (ValueError, ArithmeticError, MemoryError) as error:  # well formed, but impossible to execute
            kinds = " or ".join(dict.fromkeys(command.kind for command in commands))
            _log.warning("Cannot execute a %s command: %s", kinds, error)
            self._device.mute()
            cause = f"it cannot execute a {kinds} command: {error}"
            reports = [Report(error=cause[:MAX_ERROR_LETTERS])] * len(commands)
        self._last = heading.model_copy(update={"reports": reports})
        return self._last
