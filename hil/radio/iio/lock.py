"""Keeps this host's programs off each other's radios. A lock ends with its process, however that ends."""

import fcntl
import hashlib
import os
import re
from contextlib import suppress
from pathlib import Path

from hil.errors import BenchError, RadioError
from hil.radio.iio.identity import Identity

_FOLDER = Path("/tmp")  # not $TMPDIR, which differs between users
_USUAL_PORT = "30431"
_held: set["RadioLock"] = set()


class RadioLock:
    def __init__(self, identity: Identity) -> None:
        self._path = _FOLDER / f"aircomp-hil-{_name(identity)}.lock"
        try:
            self._descriptor = _lock(self._path)
        except BlockingIOError:
            raise RadioError(
                f"the radio at {identity.uri} is in use by another program on this computer, or under "
                "another uri by this one. Stop that program, or list the radio only once."
            ) from None
        except OSError as error:
            raise BenchError(
                f"cannot lock the radio at {identity.uri}: {self._path}: {error.strerror}. "
                "Remove that file, and see that its folder can be written."
            ) from None
        _held.add(self)

    def release(self) -> None:
        if self in _held:
            _held.remove(self)
            with suppress(OSError):  # a killed program of another user may have made it
                self._path.unlink()
            os.close(self._descriptor)


def _name(identity: Identity) -> str:
    """The same for every URI of a radio that has a serial.

    The port is part of it, because two simulators with one seed give their radios the same serials.
    """
    port = re.fullmatch(r"ip:(?:[^:]*|\[.*\]):(\d+)", identity.uri)
    name = f"{identity.serial} {port[1] if port else _USUAL_PORT}" if identity.serial else identity.uri
    return hashlib.sha256(name.encode()).hexdigest()[:16]


def _lock(path: Path) -> int:
    while True:
        try:  # Linux refuses O_CREAT on another user's file in a shared folder
            descriptor = os.open(path, os.O_RDONLY | os.O_NOFOLLOW)
        except FileNotFoundError:
            descriptor = os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_CREAT, 0o444)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            os.close(descriptor)
            raise
        if os.fstat(descriptor).st_nlink:  # or its last holder has removed it meanwhile
            return descriptor
        os.close(descriptor)


def _disown() -> None:
    """A forked child must not keep its parent's radios locked."""
    while _held:
        os.close(_held.pop()._descriptor)


os.register_at_fork(after_in_child=_disown)
