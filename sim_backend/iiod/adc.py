"""The receive stream: kernel blocks fill at the sample rate, and samples are lost while none is free."""

import numpy as np

from sim_backend.iiod.receiver import FULL_SCALE, Receiver
from sim_backend.iiod.stream import Client, Stream, Words
from sim_backend.station import Station
from sim_backend.world import World

OVERFLOW = 0x4
_SEGMENT_SAMPLES = 1 << 15


class Adc(Stream):
    def __init__(self, world: World, station: Station, receiver: Receiver) -> None:
        super().__init__(world, station)
        self._receiver = receiver
        self._filling: Words | None = None
        self._filled = 0
        self._recorded = 0  # since the stream was opened: the client's sample index
        self._client_holds_one = False
        self._overflow_was_injected = False
        self._readers: dict[Client, tuple[int, Words] | None] = {}  # who asked, and the mask and block it got

    def close(self, client: Client) -> None:
        self._readers.pop(client, None)
        super().close(client)

    def station_count(self, count: int) -> int:
        """The station's sample index for one of the stream's, if no sample has been lost since."""
        return self._cursor + (count - self._recorded) * self.fpga.factor

    def ask(self, client: Client) -> None:
        """The block that was read last stays out of the kernel's hands until a client asks for another."""
        self._readers[client] = None
        if self._client_holds_one:
            self._submit()

    def has_block(self, client: Client) -> bool:
        return bool(self._blocks) or self._readers[client] is not None

    def take(self, client: Client) -> tuple[int, Words]:
        """A block and its channel mask. It goes to the clients that have asked; any other misses it."""
        if (taken := self._readers.pop(client)) is None:
            taken, self._client_holds_one = (self._mask, self._blocks.popleft()), True
            self._readers = {reader: held or taken for reader, held in self._readers.items()}
        return taken

    def slip(self) -> None:
        self.record(flush=True)
        self._cursor += self._slip_samples()
        self.registers.raise_status(OVERFLOW)
        self._overflow_was_injected = True

    def record(self, flush: bool = False) -> None:
        """Catch up with the present. Without `flush`, a short segment waits until it has grown."""
        if not self.is_open:
            return
        end, factor = self._station.whole_count_at(self._world.now), self.fpga.factor
        while (due := (end - self._cursor) // factor) > 0:
            if self._filling is None:
                if len(self._blocks) + self._client_holds_one >= self._capacity:
                    self._cursor = end
                    self.registers.raise_status(OVERFLOW)
                    return
                self._filling, self._filled = np.empty((self._block_samples, len(self._lanes)), np.int16), 0
            length = min(self._block_samples - self._filled, _SEGMENT_SAMPLES // factor)
            if due < length and not flush:
                return
            length = min(length, due)
            self._convert(self._filling[self._filled : self._filled + length])
            self._cursor += length * factor
            self._filled += length
            self._recorded += length
            if self._filled == self._block_samples:
                self._blocks.append(self._filling)
                self._filling = None

    def _submit(self) -> None:
        """The kernel clears the status register whenever it hands the DMA a block."""
        self._client_holds_one = False
        self._overflow_was_injected &= self.registers.is_raised(OVERFLOW)
        if not self._overflow_was_injected:
            self.registers.clear_status(OVERFLOW)

    def _restart(self) -> None:
        unread = sum(map(len, self._blocks)) + (0 if self._filling is None else self._filled)
        self._recorded = self._recorded - unread if self.is_open else 0
        self._filling, self._cursor = None, self._station.whole_count_at(self._world.now)
        self._submit()

    def _convert(self, words: Words) -> None:
        fpga = self.fpga
        counts = self._receiver.counts(self._cursor - fpga.reach, len(words) * fpga.factor + fpga.reach)
        parts = fpga.mixed(fpga.decimated(counts)).view(np.float32)
        np.clip(np.rint(parts, out=parts), -FULL_SCALE, FULL_SCALE - 1, out=parts)
        rails = parts.astype(np.int16)
        for place, lane in enumerate(self._lanes):
            words[:, place] = rails[lane // 2, lane % 2 :: 2]
