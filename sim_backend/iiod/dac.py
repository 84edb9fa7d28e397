"""The transmit stream: queued blocks leave at the sample rate, whether or not the client keeps up."""

import errno

import numpy as np

from sim_backend.filters import HALF_WIDTH
from sim_backend.frontend import column, mean_power
from sim_backend.iiod.attributes import Refusal
from sim_backend.iiod.stream import Client, Stream, Words, lanes_of
from sim_backend.resample import REACH
from sim_backend.station import Station
from sim_backend.timeline import Timeline
from sim_backend.wire import Samples
from sim_backend.world import World

UNDERFLOW = 0x1
_LOOPED_SAMPLES = 1 << 19  # more than the receive stream ever lags
_AHEAD = 2 * REACH  # a receiver's interpolator looks this far into the future
_FILTERS_AHEAD = 2 * HALF_WIDTH  # and the filters at both ends this much further


class Dac(Stream):
    def __init__(self, world: World, station: Station) -> None:
        super().__init__(world, station)
        self.port_order = list(range(station.antennas))
        self.looped: Timeline | None = None  # the digital samples, while a chip loops them back
        self.gains = np.ones(station.antennas, complex)  # of each port's digital path, which the board sets
        self._played = 0  # samples of the first block
        self._gap = 0

    @property
    def _cyclic(self) -> bool:
        return self._clients[0].cyclic

    def next_count(self, time: float) -> int:
        """The index of the first sample that can still be changed at this time."""
        return self._station.whole_count_at(time) + _AHEAD + _FILTERS_AHEAD * self._world.settings.filters

    def push(self, client: Client, data: bytes) -> None:
        if self._cyclic and self._blocks:
            raise Refusal(errno.EBUSY)
        words = np.frombuffer(data, "<i2").reshape(-1, client.mask.bit_count())
        if client.mask != self._mask:
            own, words = words, np.zeros((len(words), len(self._lanes)), np.int16)
            words[:, [self._lanes.index(lane) for lane in lanes_of(client.mask)]] = own
        # A view of one zero stands for a silent block, which is never looked at again.
        self._blocks.append(words if words.any() else np.broadcast_to(np.int16(0), words.shape))

    def has_room(self) -> bool:
        return self._cyclic or len(self._blocks) < self._capacity

    def slip(self) -> None:
        self._gap += self._slip_samples()
        self.registers.raise_status(UNDERFLOW)

    def play_until(self, time: float) -> None:
        if not self.is_open:
            return
        end = self.next_count(time)
        skipped = max(min(self._gap, end - self._cursor), 0)
        self._gap -= skipped
        self._cursor += skipped
        while self._cursor < end and self._blocks:
            block, wanted = self._blocks[0], -((self._cursor - end) // self.fpga.factor)
            length = wanted if self._cyclic else min(wanted, len(block) - self._played)
            if block.strides[0] and self._cyclic:
                self._emit(block[np.arange(self._played, self._played + length) % len(block)])
            elif block.strides[0]:
                self._emit(block[self._played : self._played + length])
            self._cursor += length * self.fpga.factor
            self._played = (self._played + length) % len(block)
            if not self._played and not self._cyclic:
                self._blocks.popleft()
        if self._cursor < end:
            self._cursor = end
            self.registers.raise_status(UNDERFLOW)

    def queued_power_w(self) -> float:
        """Of the strongest queued block, at the present gains."""
        blocks = [self._samples(block) * column(self.gains) for block in self._blocks if block.strides[0]]
        return max((float(mean_power(self._station.frontend.radiate(b)).sum()) for b in blocks), default=0.0)

    def radiate(self, start: int, samples: Samples) -> None:
        """Put samples on the air that have passed the chips' digital paths."""
        radiated = self._station.frontend.radiate(samples)
        self._station.timeline.add(start - (radiated.shape[1] - samples.shape[1]) // 2, radiated)

    def _restart(self) -> None:
        self._played, self._gap, self._cursor = 0, 0, self.next_count(self._world.now)

    def _emit(self, words: Words) -> None:
        sounding = np.flatnonzero(words) // words.shape[1]
        if not len(sounding):
            return
        start = self._cursor + int(sounding[0]) * self.fpga.factor
        samples = self.fpga.interpolated(self._samples(words[sounding[0] : sounding[-1] + 1]))
        self.radiate(start, samples * column(self.gains))
        if self.looped:
            self.looped.forget_before(start - _LOOPED_SAMPLES)
            self.looped.add(start, samples)

    def _samples(self, words: Words) -> Samples:
        """The converter takes the top twelve bits."""
        parts = np.zeros((self._station.antennas, len(words), 2), np.float32)
        for place, lane in enumerate(self._lanes):
            parts[self.port_order[lane // 2], :, lane % 2] = words[:, place] >> 4
        parts *= 1 / 2048
        return self.fpga.mixed(parts.view(np.complex64)[..., 0])
