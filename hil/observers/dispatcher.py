"""Feeds events to observers in order, each on a thread of its own, so that none holds up the pipeline.

    pipeline ──> recorder ──> each viewer

The recorder gets every round, and its failure ends the run. A viewer sees a round only once it is recorded,
and without its signals. It may miss rounds, and is dropped if it fails.

The threads share `SimpleQueue`s and no locks, since Ctrl-C could leave a lock held.
"""

import logging
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from queue import SimpleQueue
from threading import Thread
from typing import Self

from hil.host.interrupts import interrupts_held
from hil.observers.events import Observer, RoundEvent
from hil.results import RoundResult

_log = logging.getLogger(__name__)
# The pipeline waits while more than this is still to be written: over a hundred rounds of `lab`.
_MAX_UNWRITTEN_BYTES = 128 << 20
_MIN_WRITE_BYTES = 64 << 10  # what a write counts for at least, so that small ones are bounded too
_MAX_UNSEEN_ROUNDS = 1024  # a viewer that is this far behind skips new rounds. Each takes a few kB


class Dispatcher:
    """Call it with each event, inside its `with` block. Leaving the block waits for all observers."""

    def __init__(self, recorder: Observer | None = None, viewers: Iterable[Observer] = ()) -> None:
        self._recorder, self._viewers = recorder, [_Viewer(viewer) for viewer in viewers]
        self._writes = SimpleQueue[tuple[Callable[[], object], int] | None]()
        self._written_bytes = SimpleQueue[int]()
        self._unwritten_bytes = 0  # still includes what waits in `_written_bytes`
        self._failure: BaseException | None = None
        self._thread = Thread(target=self._write_all, name="recorder", daemon=True)
        self._thread.start()

    def __call__(self, event: RoundEvent) -> None:
        self.write(partial(self._record_and_show, event), _capture_bytes(event.result))

    def write(self, action: Callable[[], object], size_bytes: int) -> None:
        """Run `action` once all earlier events are recorded. Raises the error of an earlier write, if any."""
        size_bytes = max(size_bytes, _MIN_WRITE_BYTES)
        self._writes.put((action, size_bytes))  # before the wait, which Ctrl-C may end
        self._unwritten_bytes += size_bytes
        while self._unwritten_bytes > _MAX_UNWRITTEN_BYTES:
            self._unwritten_bytes -= self._written_bytes.get()
        self._raise_failure()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        try:
            with interrupts_held():
                self._writes.put(None)
                self._thread.join()
        finally:
            for viewer in self._viewers:
                viewer.finish()
            self._raise_failure()

    def _raise_failure(self) -> None:
        if self._failure is not None:
            raise self._failure

    def _write_all(self) -> None:
        for action, size_bytes in iter(self._writes.get, None):
            try:
                if self._failure is None:  # a later write would leave a gap in the record
                    action()
            except BaseException as error:
                self._failure = error
            self._written_bytes.put(size_bytes)

    def _record_and_show(self, event: RoundEvent) -> None:
        if self._recorder is not None:
            self._recorder(event)
        for viewer in self._viewers:
            viewer.offer(replace(event, result=replace(event.result, signals=None)))


class _Viewer:
    def __init__(self, show: Observer) -> None:
        self._show, self._events = show, SimpleQueue[RoundEvent | None]()
        self._thread = Thread(target=self._show_all, name="viewer", daemon=True)
        self._thread.start()

    def offer(self, event: RoundEvent) -> None:
        if self._events.qsize() < _MAX_UNSEEN_ROUNDS:
            self._events.put(event)

    def finish(self) -> None:
        self._events.put(None)
        self._thread.join()

    def _show_all(self) -> None:
        try:
            for event in iter(self._events.get, None):
                self._show(event)
        except Exception as error:
            _log.warning("A display of the rounds failed, and the run goes on without it: %r", error)


def _capture_bytes(result: RoundResult) -> int:
    """The IQ, which is most of a round's memory."""
    if (signals := result.signals) is None:
        return 0
    return signals.pilots.samples.nbytes + sum(segment.data.samples.nbytes for segment in signals.pieces)
