"""Sees that every way out of the program leaves the open radios silent."""

import atexit
import json
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from types import FrameType
from typing import NoReturn

from hil.host.interrupts import OWN_PROCESS_GROUP

Closer = Callable[[], None]

_lock = threading.RLock()
_open_uris: dict[Closer, str | None] = {}
_watchdog: subprocess.Popen[bytes] | None = None


def guard(close: Closer, uri: str | None = None) -> None:
    """Call `close` at exit; and if this process dies first, have the watchdog silence this libiio URI."""
    unwind_on_sigterm()
    with _lock:
        _open_uris[close] = uri
        if uri is not None:
            _tell_watchdog()


def release(close: Closer) -> None:
    with _lock:
        if _open_uris.pop(close, None) is not None:
            _tell_watchdog()


def unwind_on_sigterm() -> None:
    """Make SIGTERM exit through the clean-up code, unless it has a handler. Works on the main thread only."""
    on_main_thread = threading.current_thread() is threading.main_thread()
    if on_main_thread and signal.getsignal(signal.SIGTERM) is signal.SIG_DFL:
        signal.signal(signal.SIGTERM, _exit)


def _exit(number: int, _frame: FrameType | None) -> NoReturn:
    sys.exit(128 + number)


def _tell_watchdog() -> None:
    global _watchdog
    uris = list(filter(None, _open_uris.values()))
    if _watchdog is None or _watchdog.poll() is not None:
        _watchdog = subprocess.Popen(
            [sys.executable, "-P", "-m", "hil.radio.iio.watchdog"],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            bufsize=0,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
            **OWN_PROCESS_GROUP,
        )
    assert _watchdog.stdin is not None
    with suppress(OSError):  # a broken pipe, which Windows reports as an invalid argument
        _watchdog.stdin.write(json.dumps(uris).encode() + b"\n")
    if not uris:
        _watchdog.kill()
        _watchdog.wait()
        _watchdog.stdin.close()
        _watchdog = None


@atexit.register
def _close_all() -> None:
    for close in list(_open_uris):
        close()


def _disown() -> None:
    """A forked child must neither close its parent's radios nor hold the watchdog's pipe open."""
    global _lock, _watchdog
    if _watchdog is not None and _watchdog.stdin is not None:
        _watchdog.stdin.close()
    _lock, _watchdog = threading.RLock(), None
    _open_uris.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_disown)
