"""Detects the return of boards that have dropped out, without delaying the rounds."""

import threading
from collections.abc import Callable, Mapping
from contextlib import suppress

from hil.errors import BenchError, InputError
from hil.radio.protocol import Radio

Opener = Callable[[], Radio]


class ReturnWatch:
    """Tries to open them on a thread of its own, since a radio that is away takes seconds to say so."""

    def __init__(self, absent: Mapping[str, Opener], interval_s: float) -> None:
        self.names, self.has_returned = tuple(absent), False
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._watch, args=(absent, interval_s), daemon=True)

    def start(self) -> None:
        if self.names:
            self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        if self._thread.is_alive():
            self._thread.join()

    def _watch(self, absent: Mapping[str, Opener], interval_s: float) -> None:
        while not self.has_returned:
            for open_radio in absent.values():
                if self._stopping.wait(interval_s):
                    return
                with suppress(BenchError, InputError):
                    open_radio().close()
                    self.has_returned = True
                    return
