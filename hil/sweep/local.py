"""Runs a sweep on this machine: in this process, or in workers that loky starts.

A worker is a new interpreter, which neither forks this one nor runs the user's script. Each has an executor
of its own, since a crash breaks an executor, and must cost no other worker its batch.
"""

import logging
import os
import re
import threading
import time
from collections.abc import Generator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import suppress
from typing import Any

import loky

from hil.host.interrupts import spawning_without_ctrl_c
from hil.kernels import load_kernels
from hil.sweep import worker
from hil.sweep.jobs import Backlog, Batch, Outcome, arguments_for, describe, evaluate
from hil.sweep.parcel import Parcel, is_reference, pack
from hil.sweep.plan import SweepPlan

Batches = Generator[list[Outcome], None, None]

_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_WORKER_START_S = 1.5  # a sweep that is over by then gains nothing from workers
_IDLE_S = 30.0  # for which a worker waits for the script's next sweep
_FILES_PER_WORKER = 10  # an executor keeps seven open, and the rest of the program needs some
_WAKE_S = 0.5  # on Windows, Ctrl-C does not end a wait

_log = logging.getLogger(__name__)


class _Idle(threading.local):
    """For each thread, as Linux ends a worker with the thread that started it."""

    def __init__(self) -> None:
        self._by_process: dict[int, list[Any]] = {}

    @property
    def executors(self) -> list[Any]:
        return self._by_process.setdefault(os.getpid(), [])  # a forked child cannot use its parent's


_idle = _Idle()


def usable_cores() -> int:
    return loky.cpu_count()


def run_here(plan: SweepPlan, backlog: Backlog, for_s: float = float("inf")) -> Batches:
    """One draw at a time in this process, so that Ctrl-C unwinds the bench and mutes its radios."""
    end_s = time.monotonic() + for_s
    while backlog and time.monotonic() < end_s:
        batch = backlog.take()
        yield backlog.finished(batch, evaluate(*arguments_for(plan, batch)))


def run_in_processes(plan: SweepPlan, backlog: Backlog, count: int) -> Batches:
    load_kernels()  # compiled once, rather than in each worker
    schemes = plan.schemes.values()
    # A user's scheme may crash its process, and one measured draw may take minutes.
    if not plan.measured and not any(callable(each) or is_reference(each) for each in schemes):
        yield from run_here(plan, backlog, _WORKER_START_S)
    try:
        parcel = pack(plan.schemes, os.environ | _ONE_THREAD)
    except Exception as error:
        cause = describe(error)
    else:
        try:
            yield from _share_out(plan, parcel, backlog, _affordable(count))
            return
        except worker.UnpackingError as error:
            cause = str(error)
    _log.warning(
        "The schemes cannot be sent to workers (%s), so the draws run here, one at a time. To use workers, "
        "put the scheme in a module, and name it as module:function.",
        cause,
    )
    yield from run_here(plan, backlog)


def _share_out(plan: SweepPlan, parcel: Parcel, backlog: Backlog, count: int) -> Batches:
    running: dict[Future, tuple[Any, Batch]] = {}
    try:
        while backlog or running:
            while backlog and len(running) < count:
                batch = backlog.take()
                with spawning_without_ctrl_c():
                    executor, future = _submit(parcel, batch, plan.points[batch.point].config, plan.measured)
                    running[future] = executor, batch
            for future in wait(running, _WAKE_S, FIRST_COMPLETED).done:
                executor, batch = running.pop(future)
                try:
                    reply = future.result()
                except BrokenExecutor as error:
                    reply = _cause_of_death(error)
                except worker.UnpackingError:
                    backlog.put_back(batch)
                    raise
                finally:
                    _idle.executors.append(executor)  # `_submit` passes over a broken one
                yield backlog.lost(batch, reply) if isinstance(reply, str) else backlog.finished(batch, reply)
    finally:
        for executor, batch in running.values():
            executor.shutdown(kill_workers=True)  # it holds simulated radios only, and they end with it
            backlog.put_back(batch)
        # A worker that has imported a user's module would not see an edit of it.
        while _idle.executors and any(map(is_reference, plan.schemes.values())):
            _idle.executors.pop().shutdown(kill_workers=True)


def _submit(*arguments: Any) -> tuple[Any, Future]:
    while _idle.executors:
        executor = _idle.executors.pop()
        with suppress(BrokenExecutor):  # its worker has crashed, or was killed while it waited
            return executor, executor.submit(worker.work, *arguments)
    executor = loky.ProcessPoolExecutor(
        1, timeout=_IDLE_S, initializer=worker.begin, initargs=(os.getpid(),), env=_ONE_THREAD
    )
    return executor, executor.submit(worker.work, *arguments)


def _affordable(count: int) -> int:
    open_files = os.sysconf("SC_OPEN_MAX") if hasattr(os, "sysconf") else 0
    return min(count, open_files // _FILES_PER_WORKER) if open_files > _FILES_PER_WORKER else count


def _cause_of_death(error: BrokenExecutor) -> str:
    code = re.search(r"exit codes of the workers are \{\w+\((-?\d+)\)", str(error))  # not given on Windows
    return "its worker process died" + (f" with exit code {code[1]}" if code else "")
