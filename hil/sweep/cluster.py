"""Runs a sweep on the workers of a Dask scheduler."""

import asyncio
import sys
import time
from collections.abc import Generator, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from importlib.metadata import version
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any

from hil.errors import BenchError, InputError
from hil.sweep.jobs import Backlog, Batch, Outcome, arguments_for, describe, evaluate
from hil.sweep.parcel import is_reference
from hil.sweep.plan import SweepPlan

CONNECT_TIMEOUT_S = 10.0
WORKER_TIMEOUT_S = 60.0
_REPLY_TIMEOUT_S = 120.0
_POLL_S = 1.0
_BATCHES_PER_THREAD = 2


@contextmanager
def connect(address: str) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask. Install it with `pip install 'aircomp-hil[dask]'`, "
            "or leave the option out to use local processes."
        ) from None
    if not address.rpartition("://")[2].rpartition(":")[0] or not address.rpartition(":")[2].isdecimal():
        raise InputError(f"--scheduler {address!r} needs a host and a port, as in tcp://127.0.0.1:8786.")
    try:
        with ThreadPoolExecutor(1) as thread:  # a notebook's own thread has an event loop already
            thread.submit(asyncio.run, _greet(address)).result()
        client = Client(address, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
    except ValueError as error:
        raise InputError(f"--scheduler {address!r}: {error}. Write it as tcp://127.0.0.1:8786.") from None
    except Exception as error:  # whatever else listens there may answer with anything
        raise BenchError(
            f"No Dask scheduler answers at {address} ({str(error) or 'timed out':.200}). "
            "Start one with `dask scheduler`, and give the address that it prints."
        ) from None
    try:
        yield client
    finally:
        with suppress(OSError):
            client.close(timeout=CONNECT_TIMEOUT_S)


async def _greet(address: str) -> None:
    """Dask's client waits for ever on a port that accepts a connection and then says nothing."""
    from distributed import Security, comm

    security = Security().get_connection_args("client")
    async with asyncio.timeout(CONNECT_TIMEOUT_S):
        await (await comm.connect(address, CONNECT_TIMEOUT_S, **security)).close()


def run_on_cluster(plan: SweepPlan, backlog: Backlog, client: Any) -> Generator[list[Outcome], None, None]:
    try:
        yield from _run(plan, backlog, client)
    except (OSError, CancelledError) as error:
        raise _scheduler_lost(describe(error)) from None


def _run(plan: SweepPlan, backlog: Backlog, client: Any) -> Iterator[list[Outcome]]:
    threads, counted_s = _await_threads(client), time.monotonic()
    _prepare_workers(plan, client)
    running: dict[Any, Batch] = {}
    finished: SimpleQueue[Any] = SimpleQueue()
    while backlog or running:
        if time.monotonic() > counted_s + _POLL_S:
            threads, counted_s = _await_threads(client), time.monotonic()
        while backlog and len(running) < _BATCHES_PER_THREAD * threads:
            batch = backlog.take()
            future = client.submit(_Job(arguments_for(plan, batch)), pure=False)
            running[future] = batch
            future.add_done_callback(finished.put)
        try:
            future = finished.get(timeout=_POLL_S)
        except Empty:
            continue
        batch = running.pop(future)
        if future.status == "error":
            yield backlog.lost(batch, describe(future.exception()))
        elif future.status == "cancelled":
            raise _scheduler_lost("its work was cancelled")
        else:
            try:
                timed = future.result(timeout=CONNECT_TIMEOUT_S)
            except TimeoutError:  # its worker left with the result, which the scheduler computes again
                running[future] = batch
                future.add_done_callback(finished.put)
            else:
                yield backlog.finished(batch, timed)


class _Job:
    """Keeps Dask from looking into the arguments for tasks of its own."""

    def __init__(self, arguments: tuple) -> None:
        self._arguments = arguments

    def __call__(self) -> Any:
        return evaluate(*self._arguments)


def _await_threads(client: Any) -> int:
    deadline_s = time.monotonic() + WORKER_TIMEOUT_S
    while True:
        if client.status != "running":
            raise _scheduler_lost("the connection closed")
        if threads := sum(client.nthreads(callback_timeout=_REPLY_TIMEOUT_S).values()):
            return threads
        if time.monotonic() > deadline_s:
            raise BenchError(
                f"The Dask scheduler has had no worker for {WORKER_TIMEOUT_S:g} s. Start some with "
                "`dask worker ADDRESS`, and run the same command again."
            )
        time.sleep(0.2)


def _prepare_workers(plan: SweepPlan, client: Any) -> None:
    """Send the workers each scheme that is one file in the working directory, and see that all load."""
    references = [scheme for scheme in plan.schemes.values() if is_reference(scheme)]
    functions = [scheme for scheme in plan.schemes.values() if callable(scheme)]
    modules = {name.partition(":")[0] for name in references} | {each.__module__ for each in functions}
    for name in modules - {"__main__"}:
        file = getattr(sys.modules.get(name), "__file__", None)
        if file and Path(file).resolve() == Path(f"{name}.py").resolve():
            try:
                client.upload_file(file)
            except Exception as error:
                raise BenchError(
                    f"The Dask cluster cannot import {name}.py ({describe(error)}). "
                    "Install what it needs on the scheduler and on every worker."
                ) from None
    ours = version("aircomp-hil")

    def check() -> str | None:  # local, so that it travels by value to a worker that lacks this package
        from importlib.metadata import version

        if (theirs := version("aircomp-hil")) != ours:
            return f"it has aircomp-hil {theirs}, and this machine {ours}"
        from hil.solver import resolve_scheme

        for reference in references:
            resolve_scheme(reference)
        return None

    for worker, problem in client.run(check, on_error="return", callback_timeout=_REPLY_TIMEOUT_S).items():
        if problem:
            raise BenchError(
                f"The Dask worker at {worker} cannot run this sweep: {problem}. "
                "Install the same aircomp-hil, and each scheme's module, on every worker."
            )


def _scheduler_lost(cause: str) -> BenchError:
    return BenchError(
        f"The Dask scheduler stopped answering ({cause}). Start it again; the same command then resumes."
    )
