"""Ends a command on Ctrl-C or SIGTERM with one line and the exit code 130, wherever the signal lands."""

import _thread
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import NoReturn

from hil.errors import BenchError

_RETRY_S = 0.01  # time enough to leave the callback that could not pass an interrupt on


class _Interrupt(KeyboardInterrupt):
    """Once a plain one has passed through `exec`, `python -m` dies of SIGINT, whatever the exit code."""


@contextmanager
def ending_on_interrupts() -> Iterator[None]:
    """For the whole of a process: it changes how the process answers both signals, and leaves it so."""
    was_interrupted, is_running = False, True
    report_unraisable = sys.unraisablehook

    def interrupt(_signal: int, _frame: FrameType | None) -> NoReturn:
        nonlocal was_interrupted
        was_interrupted = True
        raise _Interrupt

    def interrupt_again() -> None:
        time.sleep(_RETRY_S)
        if is_running:
            _thread.interrupt_main(signal.SIGTERM)

    def retry(unraisable: "sys.UnraisableHookArgs") -> None:
        """In a finaliser or a callback, Python would print the interrupt and carry on."""
        if not isinstance(unraisable.exc_value, KeyboardInterrupt):
            report_unraisable(unraisable)
        elif is_running:
            _thread.start_new_thread(interrupt_again, ())

    sys.unraisablehook = retry
    # SIGTERM unwinds as Ctrl-C does, so that the radios are muted on the way out.
    signal.signal(signal.SIGTERM, interrupt)
    if signal.getsignal(signal.SIGINT) is not signal.SIG_IGN:  # a background job is to stay deaf to it
        signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    except (BenchError, OSError):  # what went wrong on the way out must still be told
        raise
    except BaseException as error:
        if isinstance(error, SystemExit):  # Typer answers Ctrl-C with a silent exit
            is_interrupt = isinstance(getattr(error.__context__, "__cause__", None), KeyboardInterrupt)
        else:  # a library that is interrupted while it loads may raise an ImportError, or anything else
            is_interrupt = was_interrupted or isinstance(error, KeyboardInterrupt)
        if not is_interrupt:
            raise
        print("hil: interrupted", file=sys.stderr)
        sys.exit(130)
    finally:
        is_running = False
