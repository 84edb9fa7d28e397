"""Exclusive use of one radio. However it ends, the radio is left muted and ready for the next program."""

import logging
import threading
from contextlib import ExitStack, suppress

from firmware_cfg import BoardProfile
from hil.errors import BenchError, RadioError
from hil.radio import exits
from hil.radio.iio.buffer import mute_if_idle
from hil.radio.iio.connection import Connection
from hil.radio.iio.identity import Identity
from hil.radio.iio.lock import RadioLock
from hil.radio.iio.silence import restore_kernel_buffers, silence, silence_afresh

_log = logging.getLogger(__name__)


class Lease:
    def __init__(self, uri: str | None, timeout_s: float) -> None:
        self.connection = Connection(uri, timeout_s)
        self.streams = ExitStack()  # destroys the holder's buffers
        self._closing = threading.RLock()
        self._is_taken = False  # a radio that turns out to be another one, or in use, is left untouched
        self._lock: RadioLock | None = None  # outlasts the connection, for `close` may mute through another

    def take(self, identity: Identity, profile: BoardProfile) -> None:
        """Lock the radio and mute it. If it is in use, fail and touch nothing."""
        self._lock = RadioLock(identity)
        mute_if_idle(self.connection, profile)
        exits.guard(self.close, self.connection.uri)
        self._is_taken = True

    def disconnect(self) -> None:
        with self._closing:
            try:
                self.streams.close()
            finally:
                self.connection.close()

    def close(self) -> None:
        with self._closing:
            if self._is_taken:
                # The control link is held to the end, or another thread might yet raise a gain.
                with suppress(RadioError), self.connection.control("closing"):
                    silence(self.connection)
                    self.streams.close()
                    restore_kernel_buffers(self.connection)
                    self.connection.close()
                    self._is_taken = False
            self.disconnect()
            if self._is_taken:
                try:
                    silence_afresh(self.connection.uri, self.connection.timeout_s)
                except BenchError as error:
                    _log.warning("could not mute a radio: %s", error)
            self._is_taken = False
            exits.release(self.close)
            if self._lock:
                self._lock.release()
