"""A board's receive chains: noise, gains, tracking loops and DC offsets, in ADC steps."""

import math
from functools import cache

import numpy as np

from sim_backend.frontend import RX_FULL_SCALE_DBM, amplitude, column, mean_power
from sim_backend.iiod.chip import Chip
from sim_backend.iiod.dac import Dac
from sim_backend.randomness import WhiteNoise, keyed_rng
from sim_backend.station import Station
from sim_backend.wire import Samples
from sim_backend.world import World

FULL_SCALE = 2048
_POOL = 1 << 20
_AGC_TARGET_DBFS = -12.0
_TRACKING_STEP_S = 0.1
_TRACKING_PHASE_RAD = math.radians(2)
_STALE_DC_DB = 20.0  # over the offset that a fresh correction leaves
_MIN_NOISE = FULL_SCALE * amplitude(-72.0)  # the default converter noise, which dithers the last bit
_DOMINANT_NOISE = 10 * _MIN_NOISE  # above this, the default adds under 0.04 dB and is skipped
_RSSI_SAMPLES = 1024


@cache
def _noise_pool(seed: int) -> Samples:
    return WhiteNoise(seed, "noise pool").window(1, 0, _POOL, 1.0)[0]


class Receiver:
    def __init__(self, world: World, station: Station, chips: list[Chip], dac: Dac) -> None:
        self._world, self._station, self._chips, self._dac = world, station, chips, dac
        self.chips_are_aligned = len(chips) == 1
        self._rng = keyed_rng(world.settings.seed, "receiver", world.settings.boot, station.index)
        self._noise = _noise_pool(world.settings.seed)
        self._newest = np.zeros((station.antennas, 1), np.complex64)

    def counts(self, start: int, length: int) -> Samples:
        """Every port's samples, before they are rounded and clipped."""
        samples = self._arriving(start, length)
        for chip in self._chips:
            self._amplify(chip, start, samples[chip.ports])
        if not self.chips_are_aligned:
            late = self._chips[1].ports
            delayed = np.hstack([self._newest[late], samples[late]])
            samples[late], self._newest[late] = delayed[:, :-1], delayed[:, -1:]
        return samples

    def rssi_db(self, port: int) -> float:
        """How far the port's input is under the full scale at no gain: a larger figure is a weaker input."""
        start = self._station.whole_count_at(self._world.now) - _RSSI_SAMPLES
        return RX_FULL_SCALE_DBM - _power_dbm(self._arriving(start, _RSSI_SAMPLES)[port])

    def _white(self, rows: int, length: int) -> Samples:
        return np.array(
            [self._noise[at : at + length] for at in self._rng.integers(_POOL - length, size=rows)]
        )

    def _arriving(self, start: int, length: int) -> Samples:
        """In √W at the antennas."""
        samples = self._world.shape_noise(self._station, self._white(self._station.antennas, length))
        self._world.air.add_reception(samples, self._station, start)
        return samples

    def _amplify(self, chip: Chip, start: int, samples: Samples) -> None:
        front, settings = self._station.frontend, self._world.settings
        if chip.loopback.value == "1" and self._dac.looped:
            samples[:] = self._dac.looped.read(start, start + samples.shape[1])[chip.ports]
            samples *= FULL_SCALE
            return
        for row, (port, mode) in zip(samples, chip.gain_modes.items(), strict=True):
            if mode.value != "manual":
                wanted_db = _AGC_TARGET_DBFS + RX_FULL_SCALE_DBM - _power_dbm(row)
                front.rx.gain_db[port] = chip.rx_gains.step_below(wanted_db)
        gains = front.rx_gains()[chip.ports] * FULL_SCALE * (chip.rate_hz == self._chips[0].rate_hz)
        if chip.tracking["quadrature_tracking_en"].value == "1" and settings.chain_phase_deg:
            gains = gains * self._tracking_phasors()[chip.ports]
        samples *= column(gains * chip.fir_gain("rx"))
        room_noise = math.sqrt(self._world.noise_power_w(self._station)) * np.abs(gains).min()
        if settings.converter_noise_dbfs is None and room_noise < _DOMINANT_NOISE:
            samples += np.float32(_MIN_NOISE) * self._white(*samples.shape)
        if "1" in (chip.tracking[f"{stage}_dc_offset_tracking_en"].value for stage in ("rf", "bb")):
            samples -= samples.mean(axis=1, keepdims=True)
        else:
            staleness = amplitude(_STALE_DC_DB * chip.calibrator.dc_is_stale)
            samples += column(front.dc_offset[chip.ports] * FULL_SCALE * staleness)

    def _tracking_phasors(self) -> Samples:
        step = int(self._world.now / self._world.ticks(_TRACKING_STEP_S))
        rng = keyed_rng(self._world.settings.seed, "quadrature tracking", self._station.index, step)
        return np.exp(1j * _TRACKING_PHASE_RAD * rng.uniform(-1, 1, self._station.antennas))


def _power_dbm(row: Samples) -> float:
    return 10 * math.log10(float(mean_power(row)) + 1e-30) + 30
