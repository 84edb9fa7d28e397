"""The ZMQ endpoints, on loopback only."""

from collections.abc import Sequence
from typing import Any

import zmq

from sim_backend import wire
from sim_backend.service import Handlers, ServedRadio, Service, answer
from sim_backend.world import World

HOST = "127.0.0.1"


class Server:
    """`ports` holds the bench's and the truth's; 0 takes a free one."""

    def __init__(self, world: World, radios: Sequence[ServedRadio], ports: Sequence[int]) -> None:
        self._context = zmq.Context()
        self._poller = zmq.Poller()
        self._handlers: dict[zmq.Socket, Handlers] = {}
        service, settings = Service(world, radios), world.settings
        self.handlers = service.bench_handlers() | {"describe": lambda _: self.description}
        self.description: dict[str, Any] = {
            "address": self._bind(ports[0], self.handlers),
            "truth_address": self._bind(ports[1], service.truth_handlers()) if settings.truth else None,
            "antennas": settings.antennas,
            "devices": settings.devices,
            "amplifier_gain_db": settings.amplifier_gain_db,
            "boards": settings.boards[: 1 + settings.devices],
            "access_point_boards": settings.access_point_boards,
            "channel_changes": world.channel_changes,
            "uris": [],
            "board_uris": [],
        }

    def serve(self, wait_ms: int) -> bool:
        """Answer one request on each endpoint that has one. Returns whether any had."""
        ready = self._poller.poll(wait_ms)
        for socket, _ in ready:
            frames = wire.receive(socket)
            # A REQ socket's envelope ends with an empty frame. A bare DEALER's is its identity alone.
            body = next((index + 1 for index, frame in enumerate(frames[:3]) if not len(frame)), 1)
            wire.send(socket, frames[:body] + answer(self._handlers[socket], frames[body:]))
        return bool(ready)

    def _bind(self, port: int, handlers: Handlers) -> str:
        socket = self._context.socket(zmq.ROUTER)
        # A frame a little past the limit gets its error. ZMQ cuts off a larger one before allocating it.
        socket.maxmsgsize = wire.MAX_SAMPLE_BYTES + wire.MAX_HEADER_BYTES
        socket.rcvhwm = socket.sndhwm = 16
        socket.linger = 0
        try:
            socket.bind(f"tcp://{HOST}:{port or '*'}")
        except zmq.ZMQError as error:
            raise OSError(f"cannot listen on port {port}: {zmq.strerror(error.errno or 0)}") from None
        self._poller.register(socket, zmq.POLLIN)
        self._handlers[socket] = handlers
        return socket.getsockopt_string(zmq.LAST_ENDPOINT)
