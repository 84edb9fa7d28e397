"""The simulator's process.

Its parent writes one line of JSON to standard input, then the channel snapshots if there are any, and
keeps the pipe open. The process answers with one line of JSON, and ends when the parent does.
"""

import ctypes
import json
import math
import os
import signal
import sys
import threading
import time
from typing import Any

import numpy as np

from sim_backend.server import Server
from sim_backend.settings import Settings
from sim_backend.timed_radio import TimedRadio
from sim_backend.world import World

_PR_SET_PDEATHSIG = 1


def _exit_when_input_ends() -> None:
    os.read(sys.stdin.fileno(), 1)
    os._exit(0)


def _exit_when_orphaned(parent: int) -> None:
    """The pipe alone is not enough where the parent can fork a process that holds it open."""
    while os.getppid() == parent:
        time.sleep(0.2)
    os._exit(0)


def _wake_when_orphaned() -> None:
    """After a SIGSTOP it could not notice its parent's end, and would stay for good."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGCONT))


def _announce(document: dict[str, Any]) -> None:
    print(json.dumps(document), flush=True)


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    _wake_when_orphaned()
    line = sys.stdin.buffer.readline()
    if not line:
        return
    request = json.loads(line)
    snapshots = None
    if shape := request["snapshots"]:
        snapshots = np.frombuffer(sys.stdin.buffer.read(16 * math.prod(shape)), np.complex128).reshape(shape)
    threading.Thread(target=_exit_when_input_ends, daemon=True).start()
    if hasattr(os, "fork"):
        threading.Thread(target=_exit_when_orphaned, args=[request["parent"]], daemon=True).start()

    world = World(Settings(**request["settings"], snapshots=snapshots))
    try:
        if world.settings.boards:
            import asyncio

            from sim_backend.iiod.server import serve

            asyncio.run(serve(world, request["ports"], _announce))
        else:
            server = Server(world, [TimedRadio(world, each) for each in world.air.stations], request["ports"])
            _announce(server.description)
            while True:
                server.serve(1000)
    except OSError as error:
        _announce({"error": str(error)})


if __name__ == "__main__":
    main()
