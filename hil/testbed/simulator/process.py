"""The simulator's child process."""

import json
import os
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from hil.errors import BenchError
from hil.host.interrupts import OWN_PROCESS_GROUP
from hil.units import ComplexArray
from sim_backend import wire

_START_TIMEOUT_S = 60.0
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# Left alone, glibc hands each burst's memory back to the kernel, and faults it in again for the next.
_KEEP_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(1 << 25), "MALLOC_TRIM_THRESHOLD_": str(1 << 26)}


class SimulatorProcess:
    """It ends by itself when this process does. `ports` are the bench's, the truth's, then each radio's."""

    def __init__(self, settings: dict[str, Any], snapshots: ComplexArray | None, ports: list[int]) -> None:
        self._child = subprocess.Popen(
            [sys.executable, "-m", "sim_backend"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            cwd=Path(wire.__file__).parents[1],
            env=os.environ | _ONE_THREAD | _KEEP_MEMORY,
            **OWN_PROCESS_GROUP,  # so that after Ctrl-C we can mute first
        )
        self.pid = self._child.pid
        try:
            self.description = self._start(settings, snapshots, ports)
        except BaseException:
            self.stop()
            raise

    def has_ended(self, wait_s: float = 0.0) -> bool:
        with suppress(subprocess.TimeoutExpired):
            self._child.wait(wait_s)
        return self._child.returncode is not None

    def kill_if_suspended(self) -> None:
        """Kill it if SIGSTOP has stopped it, but not if it is only slow."""
        with suppress(psutil.NoSuchProcess):
            if not self.has_ended() and psutil.Process(self.pid).status() == psutil.STATUS_STOPPED:
                self._child.kill()

    def stop(self) -> None:
        self._child.kill()
        self.has_ended(5.0)
        for pipe in filter(None, (self._child.stdin, self._child.stdout)):
            with suppress(OSError):
                pipe.close()

    def _start(
        self, settings: dict[str, Any], snapshots: ComplexArray | None, ports: list[int]
    ) -> dict[str, Any]:
        requests, replies = self._child.stdin, self._child.stdout
        assert requests and replies
        shape = None if snapshots is None else snapshots.shape
        request = {"settings": settings, "snapshots": shape, "ports": ports, "parent": os.getpid()}
        with suppress(OSError):  # a broken pipe, which Windows reports as an invalid argument
            requests.write(json.dumps(request).encode() + b"\n")
            if snapshots is not None:
                requests.write(np.ascontiguousarray(snapshots, np.complex128).data)
            requests.flush()
        deadline = threading.Timer(_START_TIMEOUT_S, self._child.kill)  # Windows cannot poll a pipe
        deadline.daemon = True
        started_s = time.monotonic()
        deadline.start()
        try:
            line = replies.readline()
        finally:
            deadline.cancel()
        if time.monotonic() - started_s >= _START_TIMEOUT_S:
            raise BenchError(
                f"The simulator did not start within {_START_TIMEOUT_S:g} s. Is the machine overloaded?"
            )
        if not line:
            raise BenchError("The simulator ended while starting. Its own message, above, gives the cause.")
        description = json.loads(line)
        if "error" in description:
            raise BenchError(f"The simulator could not start: {description['error']}. Choose another port.")
        return description
