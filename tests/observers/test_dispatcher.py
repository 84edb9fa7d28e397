"""Observers are blocked on events, and nothing is timed. Waits give up only so that no failure hangs."""

import signal
import threading
from types import SimpleNamespace

import numpy as np
import pytest

from hil.cli.progress import round_progress
from hil.errors import BenchError
from hil.observers import dispatcher as limits
from hil.observers.dispatcher import Dispatcher
from hil.observers.events import RoundEvent
from hil.results import RoundResult

PATIENCE_S = 30


def event(index, capture_bytes=0):
    half = SimpleNamespace(samples=np.broadcast_to(np.uint8(0), capture_bytes // 2))
    signals = SimpleNamespace(pilots=half, pieces=[SimpleNamespace(data=half)])
    return RoundEvent(RoundResult(index, (), (), signals=signals), None, True, None)


class Blocked:
    """An observer that waits at its first event until it is released."""

    def __init__(self):
        self.indices, self.has_begun, self.released = [], threading.Event(), threading.Event()

    def __call__(self, event):
        self.has_begun.set()
        assert self.released.wait(PATIENCE_S)
        self.indices.append(event.result.index)


def when_waiting_for_room(dispatcher, action):
    """Call `action` when the caller of `dispatcher` is first about to wait for the recorder."""
    written = dispatcher._written_bytes

    def get():
        dispatcher._written_bytes = written
        action()
        return written.get()

    dispatcher._written_bytes = SimpleNamespace(get=get, put=written.put)


def test_a_viewer_sees_a_round_after_the_recorder_and_without_its_iq():
    recorder, seen = Blocked(), []

    def show(event):
        seen.append((event.result.index in recorder.indices, event.result.signals))

    with Dispatcher(recorder, [show]) as dispatcher:
        for index in range(5):
            dispatcher(event(index))
        assert recorder.has_begun.wait(PATIENCE_S)
        assert not seen and dispatcher._viewers[0]._events.empty()
        recorder.released.set()
    assert recorder.indices == list(range(5)) and seen == [(True, None)] * 5


def test_a_blocked_viewer_skips_rounds_and_holds_up_no_other_observer(monkeypatch):
    monkeypatch.setattr(limits, "_MAX_UNSEEN_ROUNDS", 3)
    blocked, recorded, shown = Blocked(), [], threading.Semaphore(0)
    with Dispatcher(recorded.append, [blocked, lambda _: shown.release()]) as dispatcher:
        for index in range(10):
            dispatcher(event(index))
            assert blocked.has_begun.wait(PATIENCE_S) and shown.acquire(timeout=PATIENCE_S)
        blocked.released.set()
    assert (len(recorded), blocked.indices) == (10, [0, 1, 2, 3])


def test_a_viewer_that_fails_is_logged_once_and_dropped(caplog):
    calls, recorded, shown = [], [], []

    def fail(event):
        calls.append(event)
        raise OSError("the terminal is gone")

    with Dispatcher(recorded.append, [fail, shown.append]) as dispatcher:
        for index in range(4):
            dispatcher(event(index))
    assert (len(calls), len(recorded), len(shown)) == (1, 4, 4)
    assert caplog.text.count("the terminal is gone") == 1


@pytest.mark.parametrize(("capture_bytes", "fitting"), [(32 << 20, 4), (0, 2048)])
def test_at_the_memory_bound_the_caller_waits_and_no_round_is_lost(capture_bytes, fitting):
    recorder, waited_at = Blocked(), []
    with Dispatcher(recorder) as dispatcher:
        when_waiting_for_room(dispatcher, lambda: (waited_at.append(index), recorder.released.set()))
        for index in range(2 * fitting):
            dispatcher(event(index, capture_bytes))
        recorder.released.set()
    assert (waited_at, recorder.indices) == ([fitting], list(range(2 * fitting)))


def test_an_interrupt_at_the_memory_bound_loses_no_round():
    recorder = Blocked()

    def interrupt():
        recorder.released.set()
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), Dispatcher(recorder) as dispatcher:
        when_waiting_for_room(dispatcher, interrupt)
        for index in range(9):
            dispatcher(event(index, 32 << 20))
    assert recorder.indices == list(range(5))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_during_the_last_writes_takes_effect_after_them(number):
    recorder, stored_at_signal = Blocked(), []

    def interrupt(*_):
        stored_at_signal.extend(recorder.indices)
        raise KeyboardInterrupt

    def join():
        try:
            signal.raise_signal(number)
        finally:
            recorder.released.set()
        thread.join()

    handler = signal.signal(number, interrupt)
    try:
        with pytest.raises(KeyboardInterrupt), Dispatcher(recorder) as dispatcher:
            thread, dispatcher._thread = dispatcher._thread, SimpleNamespace(join=join)
            dispatcher(event(0))
            dispatcher(event(1))
    finally:
        signal.signal(number, handler)
    assert stored_at_signal == [0, 1]


@pytest.mark.parametrize("is_interrupted", [False, True])
def test_after_a_failed_write_nothing_is_written_or_shown_and_the_error_is_raised(is_interrupted):
    recorder, shown = Blocked(), []

    def record(event):
        recorder(event)
        if event.result.index == 1:
            raise BenchError("The disk is full.")

    with pytest.raises((BenchError, KeyboardInterrupt)) as raised, Dispatcher(record, [shown.append]) as feed:
        for index in range(4):
            feed(event(index))
        recorder.released.set()
        if is_interrupted:
            raise KeyboardInterrupt
    assert (str(raised.value), recorder.indices, len(shown)) == ("The disk is full.", [0, 1], 1)


def test_the_progress_counts_skipped_rounds_and_those_of_a_new_bench(capsys):
    with round_progress(9, done=2) as show:
        for index in (40, 41, 45, 0):
            show(event(index))
    lines = capsys.readouterr().err.splitlines()
    assert [line.partition("(")[2] for line in lines] == [f"{done} of 9 done)" for done in (3, 4, 8, 9)]
