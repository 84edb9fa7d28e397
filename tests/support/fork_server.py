"""Starts the tests' simulators by forking a process that has already imported their code.

The suite starts hundreds, and a new interpreter spends longer on importing NumPy than many of them then run.
Each is still the real program in a child process of its own, with its own pipes, session and seeds.
"""

import ctypes
import gc
import os
import socket
import subprocess
import sys
import threading
import traceback
from contextlib import ExitStack, contextmanager, suppress

import psutil

_SIMULATOR = [sys.executable, "-m", "sim_backend"]
_PR_SET_CHILD_SUBREAPER = 36
_POPEN = subprocess.Popen


class ForkServer:
    """Stands where a module has `subprocess`. Whatever it cannot start alike, it leaves to that."""

    def __init__(self):
        self._owner, self._lock, self._stack = os.getpid(), threading.Lock(), ExitStack()
        self._options = None  # with which the server was started. A simulator that needs others restarts it

    def __getattr__(self, name):
        return getattr(subprocess, name)

    def Popen(self, command, **options):
        is_usual = sys.platform == "linux" and os.getpid() == self._owner and subprocess.Popen is _POPEN
        if not is_usual or command != _SIMULATOR:
            return subprocess.Popen(command, **options)
        lasting = options | {"env": options["env"] | {"PYTEST_CURRENT_TEST": ""}}
        with self._lock:
            if lasting != self._options:
                self.close()
                self._start(lasting)
            return self._fork()

    def close(self):
        self._stack.close()

    def _start(self, options):
        self._requests, theirs = socket.socketpair()
        with theirs:
            streams = {"stdin": theirs, "stdout": subprocess.DEVNULL}
            server = _POPEN([sys.executable, "-m", __name__], **options | streams)
        for step in (server.wait, server.kill, self._requests.close):
            self._stack.callback(step)
        self._options = options

    def _fork(self):
        (child_reads, we_write), (we_read, child_writes) = os.pipe(), os.pipe()
        try:
            with _adopting_orphans():
                socket.send_fds(self._requests, [b"?"], [child_reads, child_writes, 2])
                pid = int(self._requests.recv(32))
        finally:
            os.close(child_reads)
            os.close(child_writes)
        return _Child(pid, os.fdopen(we_write, "wb"), os.fdopen(we_read, "rb"))


class _Child:
    """As much of a `Popen` as the simulator's owner uses."""

    def __init__(self, pid, stdin, stdout):

        self._process = psutil.Process(pid)
        self.pid, self.stdin, self.stdout, self.returncode = pid, stdin, stdout, None

    def wait(self, timeout=None):
        try:
            self.returncode = self._process.wait(timeout) or 0  # None if a test has reaped it
        except psutil.TimeoutExpired:
            raise subprocess.TimeoutExpired(_SIMULATOR, timeout) from None
        return self.returncode

    def kill(self):
        with suppress(psutil.NoSuchProcess):
            self._process.kill()


@contextmanager
def _adopting_orphans():
    """Meanwhile, Linux makes this process the parent of any descendant whose own parent ends."""
    prctl = ctypes.CDLL(None).prctl
    prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    try:
        yield
    finally:
        prctl(_PR_SET_CHILD_SUBREAPER, 0, 0, 0, 0)


def _serve():
    """For each request, fork twice and end the process in between, so that the tests adopt the other."""
    import sim_backend.iiod.server  # noqa: F401
    from sim_backend.__main__ import main

    gc.freeze()
    requests = socket.socket(fileno=os.dup(0))
    while streams := socket.recv_fds(requests, 1, 3)[1]:
        pid_in, pid_out = os.pipe()
        if not (between := os.fork()):
            if pid := os.fork():
                os.write(pid_out, b"%d" % pid)
                os._exit(0)
            _become_simulator(main, streams, [requests.detach(), pid_in, pid_out])
        os.waitpid(between, 0)
        requests.send(os.read(pid_in, 32))
        for descriptor in (*streams, pid_in, pid_out):
            os.close(descriptor)


def _become_simulator(main, streams, unwanted):
    try:
        os.setsid()
        for number, descriptor in enumerate(streams):
            os.dup2(descriptor, number)
        for descriptor in (*streams, *unwanted):
            os.close(descriptor)
        main()
    except BaseException:
        traceback.print_exc()
        os._exit(1)
    os._exit(0)


if __name__ == "__main__":
    _serve()
