"""What the two DMA streams share: kernel blocks, the clients that use them, and the status register."""

import errno
import operator
from collections import deque
from dataclasses import dataclass
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from sim_backend.iiod.attributes import Refusal, Registers
from sim_backend.iiod.fpga import Fpga
from sim_backend.randomness import keyed_rng
from sim_backend.station import Station
from sim_backend.world import World

MAX_KERNEL_BLOCKS = 256
_MAX_GRANTED_BLOCKS = 64  # the kernel cuts a larger request to this, and does not say so
_MAX_BLOCK_BYTES = 1 << 26
_MAX_QUEUE_BYTES = 1 << 29

Words = NDArray[np.int16]  # (samples, lanes); the lanes of port p are I at 2p and Q at 2p + 1


@dataclass(frozen=True, eq=False)
class Client:
    """A connection's open buffer."""

    samples: int
    mask: int
    cyclic: bool

    @property
    def sample_bytes(self) -> int:
        return 2 * self.mask.bit_count()


def lanes_of(mask: int) -> list[int]:
    return [lane for lane in range(mask.bit_length()) if mask >> lane & 1]


class Stream:
    """Clients share one kernel buffer, with all their channels and their longest block.

    It is built anew whenever one comes or goes, and what it held is lost.
    """

    def __init__(self, world: World, station: Station) -> None:
        self._world, self._station = world, station
        self._rng = keyed_rng(world.settings.seed, type(self).__name__, world.settings.boot, station.index)
        self.registers = Registers()
        self.fpga = Fpga(station.antennas)
        self.kernel_blocks = 4  # for the next buffer
        self._clients: list[Client] = []
        self._mask = self._block_samples = self._capacity = self._cursor = 0
        self._lanes: list[int] = []
        self._blocks: deque[Words] = deque()

    @property
    def is_open(self) -> bool:
        return bool(self._clients)

    @property
    def queue_ticks(self) -> float:
        return self._block_samples * self._capacity * self.fpga.factor / self._station.samples_per_tick

    def admits(self, client: Client) -> bool:
        """A cyclic buffer is never shared."""
        return not self._clients or not (client.cyclic or self._clients[0].cyclic)

    def open(self, client: Client) -> None:
        if not self.admits(client):
            raise Refusal(errno.EBUSY)
        if not 0 < client.mask < 1 << 2 * self._station.antennas:
            raise Refusal
        self._build([*self._clients, client])

    def close(self, client: Client) -> None:
        self._build([each for each in self._clients if each is not client])

    def _build(self, clients: list[Client]) -> None:
        mask = reduce(operator.or_, (client.mask for client in clients), 0)
        samples = max((client.samples for client in clients), default=0)
        block_bytes = 2 * mask.bit_count() * samples
        if block_bytes > _MAX_BLOCK_BYTES or block_bytes * self.kernel_blocks > _MAX_QUEUE_BYTES:
            raise Refusal(errno.ENOMEM)
        self._restart()
        self._blocks.clear()
        self._clients, self._mask, self._lanes, self._block_samples = clients, mask, lanes_of(mask), samples
        self._capacity = min(self.kernel_blocks, _MAX_GRANTED_BLOCKS)

    def _restart(self) -> None:
        """Called while the old buffer still stands."""
        raise NotImplementedError

    def _slip_samples(self) -> int:
        return int(self._rng.integers(1_000, 10_000))
