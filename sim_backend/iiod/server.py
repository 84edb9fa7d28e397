"""Serves each board on its own loopback port, beside the ZMQ endpoints."""

import asyncio
import os
import time
from collections.abc import Callable, Sequence
from typing import Any

from sim_backend.iiod.board import Board
from sim_backend.iiod.clock import Clock
from sim_backend.iiod.connection import Connection, Faults
from sim_backend.server import HOST, Server
from sim_backend.service import Handlers, named_stations
from sim_backend.wire import Message, MessageError
from sim_backend.world import World

_MAX_CONNECTIONS = 64
_READ_AHEAD_BYTES = 1 << 20
_MAX_REQUESTS_A_STEP = 16


class Daemon:
    """One board's iiod."""

    def __init__(self, board: Board, clock: Clock) -> None:
        self.board, self._clock = board, clock
        self._faults = Faults()
        self._writers: set[asyncio.StreamWriter] = set()

    async def listen(self, port: int) -> str:
        try:
            self._listener = await asyncio.start_server(self._serve, HOST, port, limit=_READ_AHEAD_BYTES)
        except OSError as error:
            raise OSError(f"cannot listen on port {port}: {os.strerror(error.errno or 0)}") from None
        return f"ip:{HOST}:{self._listener.sockets[0].getsockname()[1]}"

    def stall(self, seconds: float) -> None:
        self._faults.stalled_until = time.monotonic() + seconds

    def drop(self) -> None:
        for writer in self._writers:
            writer.transport.abort()

    def shorten_next_read(self) -> None:
        self._faults.short_reads += 1

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if len(self._writers) >= _MAX_CONNECTIONS:
            writer.close()
            return
        self._writers.add(writer)
        try:
            await Connection(self.board, self._clock, self._faults, reader, writer).serve()
        finally:
            self._writers.discard(writer)


def _fault_handlers(world: World, daemons: list[Daemon]) -> Handlers:
    def daemon(request: Message) -> Daemon:
        return daemons[named_stations(world, request)[0]]

    def boot_as(request: Message) -> None:
        board = daemon(request).board
        firmware = request.header.get("firmware", board.model.firmware)
        if not isinstance(firmware, str) or not firmware.isprintable() or not firmware.isascii():
            raise MessageError("firmware must be printable ASCII text, such as v0.38")
        board.boot_as(firmware, request.choice("clock", ("present", "missing")) == "present")
        daemon(request).drop()

    def slow_calibration(request: Message) -> None:
        daemon(request).board.calibrates_slowly = request.choice("state", ("on", "off")) == "on"

    return {
        "boot_as": boot_as,
        "slow_calibration": slow_calibration,
        "stall": lambda request: daemon(request).stall(request.number("seconds", 0, 3600)),
        "drop": lambda request: daemon(request).drop(),
        "short_read": lambda request: daemon(request).shorten_next_read(),
        "swap_ports": lambda request: daemon(request).board.swap_ports(),
    }


async def serve(world: World, ports: Sequence[int], announce: Callable[[dict[str, Any]], None]) -> None:
    clock = Clock(world)
    daemons = [Daemon(board, clock) for board in clock.boards]
    server = Server(world, clock.boards, ports)
    server.handlers.update(_fault_handlers(world, daemons))
    uris = [await each.listen(port) for each, port in zip(daemons, ports[2:], strict=True)]
    server.description["uris"] = uris[: 1 + world.settings.devices]
    server.description["board_uris"] = [uris[each.index] for each in world.air.boards]
    announce(server.description)

    def answer_requests() -> None:
        for _ in range(_MAX_REQUESTS_A_STEP):
            if not server.serve(0):
                return

    await clock.run(answer_requests)
