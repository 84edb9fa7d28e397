"""The receive stream: kernel blocks fill at the sample rate, and samples are lost while none is free."""

import math
from functools import cache

import numpy as np

from sim_backend.frontend import RX_FULL_SCALE_DBM, column, mean_power
from sim_backend.iiod.chip import Chip
from sim_backend.iiod.dac import Dac
from sim_backend.iiod.stream import Stream, Words
from sim_backend.randomness import WhiteNoise, keyed_rng
from sim_backend.station import Station
from sim_backend.wire import Samples
from sim_backend.world import World

OVERFLOW = 0x4
_FULL_SCALE = 2048
_PIECE = 1 << 15
_POOL = 1 << 20
_AGC_TARGET_DBFS = -12.0
_TRACKING_STEP_S = 0.1
_TRACKING_PHASE_RAD = math.radians(2)


@cache
def _noise_pool(seed: int) -> Samples:
    return WhiteNoise(seed, "noise pool").window(1, 0, _POOL, 1.0)[0]


class Adc(Stream):
    def __init__(self, world: World, station: Station, chips: list[Chip], dac: Dac) -> None:
        super().__init__(world, station)
        self._chips, self._dac = chips, dac
        self.chips_are_aligned = len(chips) == 1
        self._noise = _noise_pool(world.settings.seed)
        self._filling: Words | None = None
        self._filled = 0
        self._recorded = 0  # since the stream was opened: what its client counts
        self._client_holds_one = False
        self._newest = np.zeros((station.antennas, 1), np.complex64)

    def open(self, samples: int, mask: int, cyclic: bool) -> None:
        super().open(samples, mask, cyclic)
        self._filling, self._client_holds_one, self._recorded = None, False, 0
        self._cursor = self._station.whole_count_at(self._world.now)

    def station_count(self, count: int) -> int:
        """For the stream's sample of this number, if none has been lost since."""
        return count + self._cursor - self._recorded

    def release(self) -> None:
        """The block that the client read last stays out of the kernel's hands until it asks for another."""
        self._client_holds_one = False

    def has_block(self) -> bool:
        return bool(self._blocks)

    def take(self) -> Words:
        self._client_holds_one = True
        return self._blocks.popleft()

    def slip(self) -> None:
        self.record(flush=True)
        self._cursor += self._slip_samples()
        self.registers.raise_status(OVERFLOW)

    def record(self, flush: bool = False) -> None:
        """Catch up with the present. Without `flush`, a short piece waits until it has grown."""
        if not self.is_open:
            return
        end = self._station.whole_count_at(self._world.now)
        while self._cursor < end:
            if self._filling is None:
                if len(self._blocks) + self._client_holds_one >= self._capacity:
                    self._cursor = end
                    self.registers.raise_status(OVERFLOW)
                    return
                self._filling, self._filled = np.empty((self.block_samples, len(self._lanes)), np.int16), 0
            length = min(self.block_samples - self._filled, _PIECE)
            if end - self._cursor < length and not flush:
                return
            length = min(length, end - self._cursor)
            self._convert(self._receive(length), self._filling[self._filled : self._filled + length])
            self._cursor += length
            self._filled += length
            self._recorded += length
            if self._filled == self.block_samples:
                self._blocks.append(self._filling)
                self._filling = None

    def _convert(self, counts: Samples, words: Words) -> None:
        parts = counts.view(np.float32)
        np.clip(np.rint(parts, out=parts), -_FULL_SCALE, _FULL_SCALE - 1, out=parts)
        rails = parts.astype(np.int16)
        for place, lane in enumerate(self._lanes):
            words[:, place] = rails[lane // 2, lane % 2 :: 2]

    def _receive(self, length: int) -> Samples:
        """The next samples of every port, in converter counts."""
        station, air = self._station, self._world.air
        samples = np.empty((station.antennas, length), np.complex64)
        noise_level = np.float32(math.sqrt(self._world.noise_power_w(station)))
        for row, offset in zip(samples, self._rng.integers(_POOL - length, size=len(samples)), strict=True):
            np.multiply(self._noise[offset : offset + length], noise_level, out=row)
        air.add_reception(samples, station, self._cursor)
        for chip in self._chips:
            self._amplify(chip, samples[chip.ports])
        if not self.chips_are_aligned:
            late = self._chips[1].ports
            delayed = np.hstack([self._newest[late], samples[late]])
            samples[late], self._newest[late] = delayed[:, :-1], delayed[:, -1:]
        return samples

    def _amplify(self, chip: Chip, samples: Samples) -> None:
        front = self._station.frontend
        if chip.loopback.value == "1" and self._dac.looped:
            samples[:] = self._dac.looped.read(self._cursor, self._cursor + samples.shape[1])[chip.ports]
            samples *= _FULL_SCALE
            return
        for row, (port, mode) in zip(samples, chip.gain_modes.items(), strict=True):
            if mode.value != "manual":
                power_dbm = 10 * math.log10(float(mean_power(row)) + 1e-30) + 30
                wanted_db = _AGC_TARGET_DBFS + RX_FULL_SCALE_DBM - power_dbm
                front.rx.gain_db[port] = chip.rx_gains.step_below(wanted_db)
        gains = front.rx_gains()[chip.ports] * _FULL_SCALE * (chip.rate_hz == self._chips[0].rate_hz)
        if chip.tracking["quadrature_tracking_en"].value == "1" and self._world.settings.chain_phase_deg:
            gains = gains * self._tracking_phasors()[chip.ports]
        samples *= column(gains)
        if "1" in (chip.tracking[f"{stage}_dc_offset_tracking_en"].value for stage in ("rf", "bb")):
            samples -= samples.mean(axis=1, keepdims=True)
        else:
            samples += column(front.dc_offset[chip.ports] * _FULL_SCALE)

    def _tracking_phasors(self) -> Samples:
        step = int(self._world.now / self._world.ticks(_TRACKING_STEP_S))
        rng = keyed_rng(self._world.settings.seed, "quadrature tracking", self._station.index, step)
        return np.exp(1j * _TRACKING_PHASE_RAD * rng.uniform(-1, 1, self._station.antennas))
