"""Paces virtual time by the wall clock."""

import asyncio
import time
from collections.abc import Callable

from sim_backend.iiod.board import Board
from sim_backend.world import World

_LONGEST_STEP_S = 0.02
_SHORTEST_STEP_S = 0.002
_MAX_SAMPLES_A_STEP = 1 << 17


class Clock:
    """It never waits for a client. Wall time that the server itself loses is dropped, never made up."""

    def __init__(self, world: World) -> None:
        self._world = world
        self.boards = [Board(world, station, self._catch_up) for station in world.air.stations]
        self._waiters: dict[asyncio.Future[None], Callable[[], bool]] = {}

    async def until(self, condition: Callable[[], bool]) -> None:
        if condition():
            return
        future = asyncio.get_running_loop().create_future()
        self._waiters[future] = condition
        try:
            await future
        finally:
            del self._waiters[future]

    async def run(self, between_steps: Callable[[], None]) -> None:
        speed = self._world.settings.speed
        previous = time.monotonic()
        while True:
            began, longest_s = time.monotonic(), self._longest_step_s()
            self._step(min((began - previous) * speed, longest_s * min(speed, 1)))
            previous = began
            between_steps()
            # However long a step took, the connections get their turn before the next.
            worked_s = time.monotonic() - began
            await asyncio.sleep(max(longest_s / max(speed, 1) / 4, min(worked_s / 2, _LONGEST_STEP_S)))

    def _longest_step_s(self) -> float:
        """One step must not use up a queue by itself."""
        ticks = self._world.ticks(_LONGEST_STEP_S)
        for board in self.boards:
            for stream in board.streams.values():
                if stream.is_open:
                    ticks = min(
                        ticks, stream.queue_ticks / 4, _MAX_SAMPLES_A_STEP / board.station.samples_per_tick
                    )
        return max(ticks / self._world.ticks(1), _SHORTEST_STEP_S)

    def _step(self, seconds: float) -> None:
        before = self._world.now
        now = before + self._world.ticks(seconds)
        for board in self.boards:
            board.dac.play_until(now)
        self._world.advance_to(now)
        for board in self.boards:
            board.adc.record()
            board.repeat_since(before)
        for future, condition in self._waiters.items():
            if not future.done() and condition():
                future.set_result(None)

    def _catch_up(self) -> None:
        self._world.settle_energy()
        for board in self.boards:
            board.adc.record(flush=True)
