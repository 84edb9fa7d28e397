"""One libiio context, which is never used again after its first failure."""

import errno
import re
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, Self

from hil.errors import InputError, RadioError
from hil.radio.iio.libraries import load

# With nothing after the colon, libiio would scan and take the first radio that it finds.
_EXPLICIT_URI = re.compile(r"(ip|usb|serial):[!-9;-~][!-~]*|local:")
# An RF DC calibration takes up to 5.5 million cycles, 11 s of the slowest sample clock. The chip's own driver
# gives a calibration up after 24 s.
_CALIBRATION_TIMEOUT_S = 30.0


def check_uri(uri: str | None) -> str:
    if uri is None or not _EXPLICIT_URI.fullmatch(uri):
        raise InputError(
            f"uri = {uri!r} does not name one radio, and the driver never scans. "
            'Write it as "ip:192.168.2.1" or "usb:1.4.5".'
        )
    return uri


def _why_unreachable(uri: str, error: Exception) -> str:
    code = getattr(error, "errno", None)
    if not uri.startswith("usb:"):
        on_a_mac = " On macOS, a Pluto needs usb_ethernet_mode = ncm in its config.txt."
        return (
            f"no radio answers at {uri} ({error}). Check its power, cable and address, and that each Pluto "
            f"has its own subnet (`hil firmware FILE`).{on_a_mac * (sys.platform == 'darwin')}"
        )
    if code == errno.EBUSY:  # only one context can claim the interface
        return (
            f"the radio at {uri} is in use by another program, or under another entry by this one. "
            "Stop that program, or list the radio only once."
        )
    if code == errno.EACCES:
        return (
            f"access to the radio at {uri} is denied. Stop any program that uses it; on Linux, install "
            "ADI's udev rule for the Pluto and plug it in again."
        )
    return (
        f"no radio answers at {uri} ({error}). Check its power and cable. Its address changes whenever it is "
        "plugged in or rebooted: `iio_info -s` lists it."
    )


class Connection:
    """A reply that comes after its timeout would be read as the answer to the next request, and so on
    for every later one. So the first failure, on the control link or on a stream, ends the connection."""

    def __init__(self, uri: str | None, timeout_s: float) -> None:
        self.uri = check_uri(uri)
        self.timeout_s = timeout_s
        self.failure: str | None = None
        self._is_closed = False
        self._lock = threading.RLock()
        try:
            self._context = load("iio").Context(self.uri)
        except (OSError, UnicodeError) as error:
            raise RadioError(_why_unreachable(self.uri, error)) from None
        try:
            self._set_timeout(timeout_s)
        except RadioError:
            self.close()
            raise

    @contextmanager
    def control(self, action: str) -> Iterator[Any]:
        """Hold the control link for `action`, and yield the context."""
        with self._lock:
            self.check()
            try:
                yield self._context
            except (OSError, ValueError, LookupError) as error:  # the last two: a reply that makes no sense
                self.fail(action, error)
                raise RadioError(self.failure) from None

    @contextmanager
    def awaiting_calibrations(self) -> Iterator[None]:
        """A chip answers no request, from any client, until its calibration has ended."""
        self._set_timeout(max(self.timeout_s, _CALIBRATION_TIMEOUT_S))
        try:
            yield
        finally:
            with suppress(RadioError):  # the next request raises it
                self._set_timeout(self.timeout_s)

    def check(self) -> None:
        if self.failure is not None:
            raise RadioError(self.failure)
        if self._is_closed:
            raise RadioError(f"the radio at {self.uri} is closed.")

    def fail(self, action: str, error: Exception) -> None:
        code = getattr(error, "errno", None)
        if code == errno.EBUSY:
            cause = "another program is streaming from it. Stop that program"
        elif code == errno.EINVAL:
            cause = "it refused the request. Check the board key, the carrier and the sample rate"
        elif isinstance(error, OSError):
            # libiio reports most timeouts as a broken pipe.
            cause = f"the link timed out or broke ({error.strerror}). Check its power and cable"
        else:
            cause = f"its reply made no sense ({error!r:.80}). Power-cycle it"
        self.failure = self.failure or f"the radio at {self.uri} failed while {action}: {cause}."

    def close(self) -> None:
        """Destroy the context now, rather than whenever it is collected. Its buffers must be gone."""
        with self._lock:
            self._is_closed = True
            self._context.__del__()
            self._context._context = None

    def _set_timeout(self, timeout_s: float) -> None:
        with self.control("setting the timeout") as context:
            context.set_timeout(round(timeout_s * 1e3))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
