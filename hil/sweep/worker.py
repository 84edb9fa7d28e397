"""What runs in a sweep's worker process."""

import ctypes
import gc
import os
import signal
import sys
import threading
import time
from contextlib import suppress

import psutil

from hil.config import Config
from hil.sweep.jobs import Batch, Timed, describe, evaluate
from hil.sweep.parcel import Parcel, unpack

_PR_SET_PDEATHSIG = 1
_WATCH_EVERY_S = 0.2


class UnpackingError(Exception):
    """The schemes cannot be rebuilt in a worker."""


def begin(parent_pid: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    if sys.platform == "linux":  # this works even while compiled code holds the interpreter's lock
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    threading.Thread(target=_end_with, args=[parent_pid], daemon=True).start()
    os.dup2(2, 1)  # what a scheme prints must not corrupt --json
    gc.freeze()  # or each collection would go through all of Numba's objects


def work(parcel: Parcel, batch: Batch, config: Config, measured: bool) -> Timed | str:
    """The outcomes, or why there are none."""
    try:
        schemes = unpack(parcel)
    except Exception as error:
        raise UnpackingError(describe(error)) from None
    try:
        return evaluate(batch, config, schemes[batch.scheme], measured)
    except BaseException as error:  # a scheme may call sys.exit
        return describe(error)
    finally:
        sys.stdout.flush()


def _end_with(parent_pid: int) -> None:
    with suppress(psutil.NoSuchProcess):
        parent = psutil.Process(parent_pid)
        while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
            time.sleep(_WATCH_EVERY_S)
    os._exit(1)
