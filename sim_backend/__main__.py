"""The simulator's process.

Its parent writes one line of JSON to standard input, then the channel snapshots if there are any, and
keeps the pipe open. The process answers with one line of JSON, and ends when the parent does.
"""

import json
import math
import os
import select
import signal
import sys
import threading
from typing import Any

import numpy as np

from sim_backend.server import Server
from sim_backend.settings import Settings
from sim_backend.timed_radio import TimedRadio
from sim_backend.world import World


def _exit_with_parent(parent: int) -> None:
    # The pipe alone is not enough: a process that the parent forked may hold it open.
    while os.getppid() == parent and not select.select([sys.stdin], [], [], 0.2)[0]:
        pass
    os._exit(0)


def _announce(document: dict[str, Any]) -> None:
    print(json.dumps(document), flush=True)


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    line = sys.stdin.buffer.readline()
    if not line:
        return
    order = json.loads(line)
    snapshots = None
    if shape := order["snapshots"]:
        snapshots = np.frombuffer(sys.stdin.buffer.read(16 * math.prod(shape)), np.complex128).reshape(shape)
    threading.Thread(target=_exit_with_parent, args=[order["parent"]], daemon=True).start()

    world = World(Settings(**order["settings"], snapshots=snapshots))
    try:
        if world.settings.boards:
            import asyncio

            from sim_backend.iiod.server import serve

            asyncio.run(serve(world, order["ports"], _announce))
        else:
            server = Server(world, [TimedRadio(world, each) for each in world.air.stations], order["ports"])
            _announce(server.description)
            while True:
                server.serve(1000)
    except OSError as error:
        _announce({"error": str(error)})


if __name__ == "__main__":
    main()
