"""The radio served over ZMQ: it bursts and captures carry timestamps, and captures advance virtual time."""

import math
from typing import Any

import numpy as np

from sim_backend import frontend
from sim_backend.frontend import RX_GAINS, TX_GAINS, column, mean_power, quantise
from sim_backend.randomness import WhiteNoise, keyed_rng
from sim_backend.station import Station, Tone
from sim_backend.wire import MessageError, Samples, check_size
from sim_backend.world import World

_FURTHEST_AHEAD_S = 86_400
_LARGEST_SAMPLE = 1e6
_MAX_STORED_BYTES = 1 << 31
_MAX_BURSTS = 1 << 17


class TimedRadio:
    def __init__(self, world: World, station: Station) -> None:
        self._world, self._settings, self.station = world, world.settings, station
        self._lead = math.ceil(world.ticks(world.settings.latency_s) - 1e-6)
        self._noise = WhiteNoise(world.settings.seed, "noise", world.settings.boot, station.index)
        self._slips: set[str] = set()
        self._jump = 0  # by how much overflows have put the client's sample indices ahead of the station's
        self._jumped_at = -math.inf
        self._overflow_unseen = False
        self.is_plugged_in = True
        self.mute()

    def open(self) -> dict[str, Any]:
        self.mute()
        self.set_rx_gain(0.0)
        self._slips.clear()
        self._overflow_unseen = False
        settings = self._settings
        chain_errors = settings.chain_gain_db, settings.chain_phase_deg, settings.gain_step_phase_deg
        mismatched = any(chain_errors) or settings.filters or settings.tx_lo_error_hz
        return {
            "identity": self.station.identity,
            "model": "simulated",
            "antennas": self.station.antennas,
            "sample_rate_hz": settings.sample_rate_hz,
            "carrier_hz": settings.carrier_hz,
            "lead_samples": self._lead,
            "tx_full_scale_dbm": frontend.TX_FULL_SCALE_DBM + self.station.frontend.amplifier_gain_db,
            "rx_full_scale_dbm": frontend.RX_FULL_SCALE_DBM,
            "tx_gain_range_db": (TX_GAINS.least_db, TX_GAINS.most_db),
            "rx_gain_range_db": (RX_GAINS.least_db, RX_GAINS.most_db),
            "factory_calibrated": not mismatched,
        }

    def now(self) -> int:
        return self.station.whole_count_at(self._world.now) + self._jump

    def station_count(self, count: int) -> int:
        if count - self.now() > self._world.ticks(_FURTHEST_AHEAD_S):
            raise MessageError(f"count {count} is over a day ahead of this radio's counter, at {self.now()}")
        return count - self._jump

    def transmit(self, start: int, samples: Samples) -> list[str]:
        first = self.station_count(start)
        if len(samples) != self.station.antennas:
            raise MessageError(f"the radio has {self.station.antennas} antennas, the burst {len(samples)}")
        parts = samples.view(samples.real.dtype)
        peak = max(parts.max(), -parts.min())
        if not peak <= _LARGEST_SAMPLE:
            raise MessageError("the burst holds samples that are not finite, or far beyond full scale")
        if start < self.now() + self._lead:
            return ["late"]
        samples = samples.astype(np.complex64)
        bits = self._settings.converter_bits
        if bits:
            quantise(samples, bits)
        if not self.station.frontend.tx.is_muted:
            self._queue(first, samples)
        return ["clipped"] if bits and peak > 1 else []

    def _queue(self, start: int, samples: Samples) -> None:
        timeline, front = self.station.timeline, self.station.frontend
        if len(timeline.bursts) >= _MAX_BURSTS or self._world.air.stored_bytes() > _MAX_STORED_BYTES:
            raise MessageError("too many samples are queued; capture or mute before sending more")
        radiated = front.radiate(samples)
        if front.leakage.any():
            radiated += column(front.leakage * front.tx_gains() * np.sqrt(mean_power(samples)))
        timeline.add(start - (radiated.shape[1] - samples.shape[1]) // 2, radiated)

    def capture(self, start: int, length: int) -> tuple[Samples, list[str]]:
        station, world = self.station, self._world
        check_size(8 * station.antennas * length)
        first = self.station_count(start)
        lost = min(max(math.ceil(station.count_at(world.horizon)) - first, 0), length)
        flags = ["late"] if lost else []
        if self._overflow_unseen or start < self._jumped_at:
            flags.append("overflow")
            self._overflow_unseen = False
        if lost == length:
            return np.zeros((station.antennas, length), np.complex64), flags
        samples = self._receive(first + lost, length - lost)
        if self._settings.converter_bits and quantise(samples, self._settings.converter_bits):
            flags.append("clipped")
        world.advance_to(station.time_of(first + length))
        return np.pad(samples, ((0, 0), (lost, 0))) if lost else samples, flags

    def _receive(self, start: int, length: int) -> Samples:
        station, world = self.station, self._world
        samples = world.shape_noise(station, self._noise.window(station.antennas, start, length, 1.0))
        world.air.add_reception(samples, station, start)
        samples *= column(station.frontend.rx_gains())
        samples += column(station.frontend.dc_offset)
        return samples

    def set_tx_gain(self, gain_db: float) -> float:
        tx, step_db = self.station.frontend.tx, TX_GAINS.step_below(gain_db)
        tx.gain_db[:], tx.is_muted = step_db, False
        self._update_leakage()
        return step_db

    def set_rx_gain(self, gain_db: float) -> float:
        self.station.frontend.rx.gain_db[:] = step_db = RX_GAINS.step_below(gain_db)
        return step_db

    @property
    def has_slipped(self) -> bool:
        return bool(self._slips)

    def take_slips(self) -> list[str]:
        slips, self._slips = sorted(self._slips), set()
        self._overflow_unseen = False
        return slips

    def mute(self) -> None:
        self.station.frontend.tx.is_muted = True
        self._drop_queued()
        self._update_leakage()

    def retune(self) -> None:
        """It holds from now on, for the bursts that are queued too."""
        front = self.station.frontend
        before = front.tx.errors()
        front.retune()
        self.station.timeline.scale_from(self.now() - self._jump, front.tx.errors() / before)
        self._update_leakage()

    def slip(self, kind: str) -> None:
        self._slips.add(kind)
        if kind == "underflow":
            self._drop_queued()
            return
        rng = keyed_rng(self._settings.seed, "overflow", self.station.index, self._jump)
        self._jump += int(rng.integers(1_000, 50_000))
        self._jumped_at, self._overflow_unseen = self.now(), True

    def plug(self, is_in: bool) -> None:
        """Without power it is silent. It comes back with other chain gains and another sample counter."""
        if is_in and not self.is_plugged_in:
            self.retune()
            self.slip("overflow")
        self.is_plugged_in = is_in
        if not is_in:
            self.mute()

    def pending_power_w(self) -> float:
        return self.station.timeline.strongest_w(self.now() - self._jump)

    def _update_leakage(self) -> None:
        if (leakage := self.station.frontend.steady_leakage()).any():
            self._world.settle_energy()
            self.station.tones = [Tone(0.0, leakage, is_leakage=True)]

    def _drop_queued(self) -> None:
        self.station.timeline.drop_from(self.now() - self._jump)
