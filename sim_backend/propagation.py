"""What one radio's signal becomes at another's antennas, on the receiver's clock and carrier."""

import math
from dataclasses import dataclass, field

import numpy as np

from sim_backend.channel import Channel
from sim_backend.frontend import column
from sim_backend.randomness import Reals, phasors
from sim_backend.resample import REACH, resample
from sim_backend.station import Station, Tone
from sim_backend.wire import Samples

Route = Channel | Samples  # the channel, or the fixed (receiving, sending) gains of a stray path

_PHASE_STEP = 256  # the carrier phase is linear between samples this far apart
_RAMP = np.arange(_PHASE_STEP, dtype=np.float32)
_CHORD = np.array([1 - _RAMP / _PHASE_STEP, _RAMP / _PHASE_STEP], np.complex64)
_CHORD_CYCLES = 5e-4  # over a step that rotates less, a straight line is within −115 dB of the arc
_STILL_CYCLES = 3e-3  # leakage that rotates less than this in a window is taken as constant


@dataclass(frozen=True)
class Window:
    """A span of a receiver's samples, short enough that true time is linear in their index."""

    receiver: Station
    start: int
    length: int
    first_time: float
    time_step: float
    rx_tunings: list[tuple[float, slice]]
    _carriers: dict[float, tuple[Reals, Reals]] = field(default_factory=dict)

    @classmethod
    def of(cls, receiver: Station, start: int, length: int) -> "Window":
        first_time = receiver.time_of(start)
        time_step = (receiver.time_of(start + length) - first_time) / length
        return cls(receiver, start, length, first_time, time_step, receiver.frontend.rx.tunings())

    def time(self, index: float) -> float:
        return self.first_time + self.time_step * index

    def carrier(self, carrier_hz: float) -> tuple[Reals, Reals]:
        """The times of the phase steps that span it, and the receiver's phase there. All sources share it."""
        if carrier_hz not in self._carriers:
            indices = np.arange(-(self.start % _PHASE_STEP), self.length + _PHASE_STEP, _PHASE_STEP)
            times = self.first_time + self.time_step * indices
            self._carriers[carrier_hz] = times, self.receiver.oscillator.phase_cycles(times, carrier_hz)
        return self._carriers[carrier_hz]


@dataclass
class RadioPath:
    """From the ports of `source` on one carrier to the ports of the window's receiver on one carrier."""

    source: Station
    window: Window
    route: Route
    tick_s: float
    tx_hz: float
    tx_ports: slice
    rx_hz: float
    rx_ports: slice
    # All paths, bursts and leakage ride on one carrier, so its phases are worked out once.
    _cycles: dict[float, Reals] = field(default_factory=dict)
    _rotations: dict[tuple[int, int, float], Samples] = field(default_factory=dict)

    def add_to(self, total: Samples) -> None:
        """Add the signal to `total`, which spans the window on all the receiver's antennas."""
        delays = self.route.delays.tolist() if isinstance(self.route, Channel) else [0.0]
        for path, delay in enumerate(delays):
            if self.source.timeline.bursts and self._is_in_band(0.0):
                self._add_bursts(total, path, delay)
            for tone in self.source.tones:
                if self._is_in_band(tone.offset_hz):
                    self._add_tone(total, path, delay, tone)

    def _is_in_band(self, offset_hz: float) -> bool:
        cycles_per_tick = abs(self.tx_hz + offset_hz - self.rx_hz) * self.tick_s
        return cycles_per_tick < self.window.receiver.samples_per_tick / 2

    def _add_bursts(self, total: Samples, path: int, delay: float) -> None:
        window, timeline = self.window, self.source.timeline
        first = self.source.tx_count_at(window.first_time - delay)
        last = self.source.tx_count_at(window.time(window.length) - delay)
        step = (last - first) / window.length
        for start, end in timeline.busy(math.floor(first) - REACH, math.ceil(last) + REACH):
            low = max(math.floor((start - REACH - first) / step), 0)
            high = min(math.ceil((end + REACH - first) / step), window.length)
            if low >= high:
                continue
            mixed = self._mix(timeline.read(start, end), path, (start - first) / step, 1 / step)
            rotation = self._rotation(low, high)
            rows = [resample(row, first - start + step * low, step, high - low) for row in mixed]
            for row in rows:
                row *= rotation
            self._spread(total, rows[0][None] if len(rows) == 1 else np.stack(rows), path, low, high)

    def _add_tone(self, total: Samples, path: int, delay: float, tone: Tone) -> None:
        length = self.window.length
        delayed = tone.amplitudes * np.exp(-2j * np.pi * tone.offset_hz * self.tick_s * delay)
        rotation = self._rotation(0, length, tone.offset_hz, _STILL_CYCLES * tone.is_leakage)
        self._spread(total, self._mix(column(delayed), path, length / 2, 1.0) * rotation, path, 0, length)

    def _mix(self, sent: Samples, path: int, first_index: float, index_step: float) -> Samples:
        """The part of the channel that comes before resampling: the downlink's sum over antennas."""
        if not isinstance(self.route, Channel):
            return self.route[self.rx_ports, self.tx_ports] @ sent[self.tx_ports]
        if self.source.is_device:
            return sent
        times = self.window.time(first_index), self.window.time_step * index_step, sent.shape[1]
        gains = self.route.gains(path, self.window.receiver.index - 1, *times)
        gains = gains[self.source.array_ports][self.tx_ports]
        if gains.shape[1] == 1:
            return gains.T @ sent[self.tx_ports]
        return np.sum(gains * sent[self.tx_ports], axis=0, keepdims=True)

    def _spread(self, total: Samples, arrived: Samples, path: int, low: int, high: int) -> None:
        """The part of the channel that comes after resampling: the uplink's gain to each antenna."""
        if not isinstance(self.route, Channel) or not self.source.is_device:
            total[self.rx_ports, low:high] += arrived
        else:
            times = self.window.time(low), self.window.time_step, high - low
            gains = self.route.gains(path, self.source.index - 1, *times)[self.window.receiver.array_ports]
            total[self.rx_ports, low:high] += gains[self.rx_ports] * arrived

    def _rotation(self, low: int, high: int, offset_hz: float = 0.0, still_cycles: float = 0.0) -> Samples:
        """exp(j·(the source's carrier phase − the receiver's)): one value if it does not change."""
        first, skip = divmod(self.window.start % _PHASE_STEP + low, _PHASE_STEP)
        steps = math.ceil((skip + high - low) / _PHASE_STEP)
        cycles = self._lead_cycles(offset_hz)[first : first + steps + 1]
        if (still_cycles or cycles[0] == cycles[-1]) and cycles.max() - cycles.min() <= still_cycles:
            return np.exp(2j * np.pi * cycles[len(cycles) // 2, None]).astype(np.complex64)
        if (key := (low, high, offset_hz)) not in self._rotations:
            self._rotations[key] = _phasors_between(cycles)[skip : skip + high - low]
        return self._rotations[key]

    def _lead_cycles(self, offset_hz: float) -> Reals:
        """By how much the source's carrier leads the receiver's, at each of the window's phase steps."""
        if offset_hz not in self._cycles:
            (times, rx_cycles), tx_hz = self.window.carrier(self.rx_hz), self.tx_hz + offset_hz
            cycles = self.source.oscillator.tx_phase_cycles(times, tx_hz) - rx_cycles
            if tx_hz != self.rx_hz:
                cycles += (tx_hz - self.rx_hz) * self.tick_s * times
            self._cycles[offset_hz] = cycles
        return self._cycles[offset_hz]


def _phasors_between(cycles: Reals) -> Samples:
    """One for each sample, from phases that lie a phase step apart."""
    steps = cycles[1:] - cycles[:-1]
    if np.abs(steps).max() < _CHORD_CYCLES:
        corners = np.exp(2j * np.pi * cycles).astype(np.complex64)
        return (np.array([corners[:-1], corners[1:]]).T @ _CHORD).ravel()
    slopes = (steps * (2 * np.pi / _PHASE_STEP)).astype(np.float32)
    angles = slopes[:, None] * _RAMP + (cycles[:-1, None] % 1 * (2 * np.pi)).astype(np.float32)
    return phasors(angles.ravel())


def add_arrivals(total: Samples, source: Station, window: Window, route: Route, tick_s: float) -> None:
    if not source.tones and not source.timeline.bursts:
        return
    for tx_hz, tx_ports in source.frontend.tx.tunings():
        for rx_hz, rx_ports in window.rx_tunings:
            if isinstance(route, Channel) or route[rx_ports, tx_ports].any():
                RadioPath(source, window, route, tick_s, tx_hz, tx_ports, rx_hz, rx_ports).add_to(total)
