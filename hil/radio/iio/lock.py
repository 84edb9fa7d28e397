"""Keeps this host's programs off each other's radios. A lock ends with its process, however that ends."""

import hashlib
import os
import re
import tempfile
from pathlib import Path

from hil.errors import BenchError, RadioError
from hil.host.locks import lock_name
from hil.radio.iio.identity import Identity

# $TMPDIR differs between users, but Windows has no folder that they all share.
_FOLDER = Path("/tmp" if os.name == "posix" else tempfile.gettempdir())
_USUAL_PORT = "30431"


class RadioLock:
    def __init__(self, identity: Identity) -> None:
        path = _FOLDER / f"aircomp-hil-{_name(identity)}.lock"
        try:
            self.release = lock_name(path)
        except BlockingIOError:
            raise RadioError(
                f"the radio at {identity.uri} is in use by another program on this computer, or under "
                "another uri by this one. Stop that program, or list the radio only once."
            ) from None
        except OSError as error:
            raise BenchError(
                f"cannot lock the radio at {identity.uri}: {path}: {error.strerror}. "
                "Remove that file, and see that its folder can be written."
            ) from None


def _name(identity: Identity) -> str:
    """The same for every URI of a radio that has a serial.

    The port is part of it, because two simulators with one seed give their radios the same serials.
    """
    port = re.fullmatch(r"ip:(?:[^:]*|\[.*\]):(\d+)", identity.uri)
    name = f"{identity.serial} {port[1] if port else _USUAL_PORT}" if identity.serial else identity.uri
    return hashlib.sha256(name.encode()).hexdigest()[:16]
