"""What the two DMA streams share: kernel blocks, the channel mask and the status register."""

import errno
from collections import deque

import numpy as np
from numpy.typing import NDArray

from sim_backend.iiod.attributes import Refusal, Registers
from sim_backend.randomness import keyed_rng
from sim_backend.station import Station
from sim_backend.world import World

MOST_KERNEL_BLOCKS = 256
_MOST_BLOCK_BYTES = 1 << 26
_MOST_QUEUE_BYTES = 1 << 29

Words = NDArray[np.int16]  # (samples, lanes); the lanes of port p are I at 2p and Q at 2p + 1


class Stream:
    def __init__(self, world: World, station: Station) -> None:
        self._world, self._station = world, station
        self._rng = keyed_rng(world.settings.seed, type(self).__name__, world.settings.boot, station.index)
        self.registers = Registers()
        self.kernel_blocks = 4  # for the next buffer
        self.is_open = False
        self.mask = self.block_samples = self._capacity = self._cursor = 0
        self._lanes: list[int] = []
        self._blocks: deque[Words] = deque()

    @property
    def sample_bytes(self) -> int:
        return 2 * len(self._lanes)

    @property
    def queue_ticks(self) -> float:
        return self.block_samples * self._capacity / self._station.samples_per_tick

    def open(self, samples: int, mask: int, cyclic: bool) -> None:
        if self.is_open:
            raise Refusal(errno.EBUSY)
        if not 0 < mask < 1 << 2 * self._station.antennas:
            raise Refusal
        block_bytes = 2 * mask.bit_count() * samples
        if block_bytes > _MOST_BLOCK_BYTES or block_bytes * self.kernel_blocks > _MOST_QUEUE_BYTES:
            raise Refusal(errno.ENOMEM)
        self._lanes = [lane for lane in range(mask.bit_length()) if mask >> lane & 1]
        self.mask, self.block_samples, self._capacity = mask, samples, self.kernel_blocks
        self.is_open = True

    def close(self) -> None:
        self.is_open = False
        self._blocks.clear()

    def _slip_samples(self) -> int:
        return int(self._rng.integers(1_000, 10_000))
