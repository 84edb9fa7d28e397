"""Where a device's own values come from: an array, or a function of the step and the controller's payload.

A function runs in a process of its own. There it cannot hold up the radio's threads, and it can be stopped.
"""

import inspect
import multiprocessing
import os
import signal
import threading
import traceback
from collections.abc import Callable
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from hil.encoding.description import Labels, labels_of
from hil.encoding.layers import Entry, place_text
from hil.encoding.packing import pack, unpack
from hil.errors import InputError
from hil.host.interrupts import spawning_without_ctrl_c
from hil.references import import_function


class Source(Protocol):
    def values(self, step: int, payload: bytes) -> tuple[Any, Labels]:
        """NumPy's arrays in plain containers, and the labels that they came with.

        Raises `InputError` with what went wrong. It is called on a thread of its own.
        """

    def interrupt(self) -> None:
        """End a call that is under way, if it may hang."""


class FixedValues:
    def __init__(self, values: np.ndarray) -> None:
        self._values = values

    def values(self, step: int, payload: bytes) -> tuple[Any, Labels]:
        return _plain(self._values)

    def interrupt(self) -> None:
        pass


class FunctionSource:
    """The function keeps its state from step to step, unless its process is restarted."""

    def __init__(self, reference: str) -> None:
        self._reference = reference
        try:
            self._start()
        except BaseException:
            self.interrupt()
            if self._process.pid is not None:
                self._process.join()
            raise

    def values(self, step: int, payload: bytes) -> tuple[Any, Labels]:
        if self._connection.closed or not self._process.is_alive():
            self._start()
        packed, labels = self._exchange((step, payload))
        return unpack(packed), labels

    def interrupt(self) -> None:
        if self._process.pid is not None:
            self._process.kill()

    def _start(self) -> None:
        context = multiprocessing.get_context("spawn")
        self._connection, far_end = context.Pipe()
        self._process = context.Process(target=_serve, args=(self._reference, far_end))
        with spawning_without_ctrl_c():
            self._process.start()
        far_end.close()
        self._exchange(None)

    def _exchange(self, request: tuple[int, bytes] | None) -> Any:
        try:
            if request is not None:
                self._connection.send(request)
            answer = self._connection.recv()
        except (EOFError, OSError):
            self._connection.close()
            self._process.join()
            raise InputError(
                f"the process of {self._reference} ended, with code {self._process.exitcode}"
            ) from None
        if isinstance(answer, str):
            raise InputError(answer)
        return answer


def _serve(reference: str, connection: Connection) -> None:
    """Answers with packed values and their labels, or with the text of an error."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the device ends it
    threading.Thread(target=_end_with_parent, daemon=True).start()
    try:
        function = import_function(reference, "--values", example="update", argument="step and a payload")
        _check_signature(reference, function)
    except InputError as error:
        connection.send(str(error))
        return
    connection.send(b"")
    while True:
        try:
            step, payload = connection.recv()
        except EOFError:
            return
        try:
            values = function(step, unpack(payload))
        except BaseException as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            where = f"{Path(place.filename).name}, line {place.lineno}"
            connection.send(f"{reference} raised {type(error).__name__}: {error} ({where})")
        else:
            connection.send(_packed(values))


def _check_signature(reference: str, function: Callable[..., Any]) -> None:
    try:
        inspect.signature(function).bind(0, None)
    except TypeError:
        raise InputError(
            f"--values {reference!r} must take two arguments, as in update(step, payload)."
        ) from None
    except ValueError:  # a built-in may not tell
        pass


def _plain(values: Any) -> tuple[Any, Labels]:
    entry = Entry(values, partial(place_text, "values"))
    return entry.as_arrays(), labels_of(entry)


def _packed(values: Any) -> tuple[bytes, Labels] | str:
    try:
        arrays, labels = _plain(values)
        return pack(arrays, "values"), labels
    except InputError as error:
        return str(error)


def _end_with_parent() -> None:
    """Even if the device was killed while the function hung."""
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)
