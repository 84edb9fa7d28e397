"""Runs a sweep on this machine.

Workers are forked. They thus have the compiled solver and the user's schemes, lambdas included, with
nothing pickled and no script imported twice. Batches and outcomes travel as JSON.
"""

import ctypes
import json
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Generator
from dataclasses import asdict
from multiprocessing.connection import Connection, wait

from hil.kernels import load_kernels
from hil.sweep.jobs import Backlog, Batch, Outcome, arguments_for, describe, evaluate
from hil.sweep.plan import SweepPlan

_PR_SET_PDEATHSIG = 1
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_here(plan: SweepPlan, backlog: Backlog) -> Generator[list[Outcome], None, None]:
    """One draw at a time in this process, so that Ctrl-C unwinds the bench and mutes its radios."""
    while backlog:
        batch = backlog.take()
        yield backlog.finished(batch, evaluate(*arguments_for(plan, batch)))


def run_in_processes(plan: SweepPlan, backlog: Backlog, count: int) -> Generator[list[Outcome], None, None]:
    load_kernels()  # once, rather than in each worker
    workers: list[_Worker] = []
    try:
        while True:
            while backlog and len(workers) < count:
                workers.append(_Worker(plan))
                workers[-1].assign(backlog.take())
            busy = [worker for worker in workers if worker.batch]
            if not busy:
                return
            ready = wait([worker.pipe for worker in busy], timeout=1.0)
            for worker in busy:
                if worker.pipe in ready or not worker.process.is_alive():
                    yield worker.collect(backlog)
            workers = [worker for worker in workers if not worker.pipe.closed]
            for worker in workers:
                if backlog and not worker.batch:
                    worker.assign(backlog.take())
    finally:
        for worker in workers:
            worker.stop()


class _Worker:
    def __init__(self, plan: SweepPlan) -> None:
        context = multiprocessing.get_context("fork")
        self.batch: Batch | None = None
        self.pipe, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(plan, theirs, os.getpid()), daemon=True)
        # Ctrl-C is the parent's to handle. It is held back until the child has shut it out.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            self.process.start()
        finally:
            theirs.close()
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    def assign(self, batch: Batch) -> None:
        self.batch = batch
        try:
            self.pipe.send_bytes(json.dumps([batch.point, batch.scheme, batch.draws]).encode())
        except OSError:
            self.process.kill()  # `collect` reports it

    def collect(self, backlog: Backlog) -> list[Outcome]:
        batch, self.batch = self.batch, None
        assert batch
        try:
            if not self.pipe.poll():
                raise EOFError
            reply = json.loads(self.pipe.recv_bytes())
        except (EOFError, OSError):
            self.process.join(1.0)
            self.stop()
            return backlog.lost(batch, f"its worker process died with exit code {self.process.exitcode}")
        if "error" in reply:
            return backlog.lost(batch, reply["error"])
        return backlog.finished(batch, ([Outcome(**each) for each in reply["outcomes"]], reply["seconds"]))

    def stop(self) -> None:
        """A worker holds simulated radios only, and its simulator ends when it does."""
        self.process.kill()
        self.process.join(5.0)
        self.pipe.close()


def _serve(plan: SweepPlan, pipe: Connection, parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    _end_with(parent)
    os.environ.update(_ONE_THREAD)  # for libraries that a scheme loads later
    os.dup2(2, 1)  # what a scheme prints must not spoil --json
    while True:
        point, scheme, draws = json.loads(pipe.recv_bytes())
        try:
            outcomes, seconds = evaluate(*arguments_for(plan, Batch(point, scheme, tuple(draws))))
            reply = json.dumps({"outcomes": [asdict(each) for each in outcomes], "seconds": seconds})
        except Exception as error:
            reply = json.dumps({"error": describe(error)})
        sys.stdout.flush()
        pipe.send_bytes(reply.encode())


def _end_with(parent: int) -> None:
    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    if sys.platform == "linux":  # this works even while compiled code holds the interpreter's lock
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    threading.Thread(target=watch, daemon=True).start()
