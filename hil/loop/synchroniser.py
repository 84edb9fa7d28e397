"""A device's lock on the access point's time, carrier and phase, all taken from the downlink.

The downlink is some 60 dB stronger than the uplink, so a device tracks the access point and pre-compensates
its own bursts. What the access point then receives changes only when the channel does.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from hil.loop.frontend import Reception
from hil.loop.messages import Lock
from hil.phy.detection import find_bursts
from hil.phy.estimation import BurstFit, mean_power
from hil.phy.frames import BEACON_POWER_FRACTION, Frames, burst_samples
from hil.phy.oscillator import OscillatorTracker, PhaseLine, PhaseMeasurement
from hil.phy.pulse import TAIL_SAMPLES, Placement, demodulate
from hil.radio.protocol import RadioInfo
from hil.units import SAMPLES_PER_SYMBOL, ComplexArray

_SEARCH_PPM = 105.0
_ACQUIRED_RATE_VAR = (math.tau * 200) ** 2
_QUIET_SAMPLES = 32  # before a beacon
_HARMLESS_NOISE_SHARE = 0.01  # of a beacon's power
_MOST_UNEXPLAINED_JUMPS = 3


@dataclass(frozen=True)
class PhaseError:
    mean_rad: float
    spread_var: float


class Synchroniser:
    def __init__(self, frames: Frames, info: RadioInfo, power_w: float) -> None:
        self.lock = Lock.SEARCHING
        self.downlink: ComplexArray = np.zeros(frames.antennas, complex)  # less the oscillators' phase
        self.tracker = OscillatorTracker(0.0, 0.0, _ACQUIRED_RATE_VAR)
        self.jammed = False  # since the device last cleared this
        self._usual_noise_w = math.inf
        self._frames = frames
        self._rate_hz = info.sample_rate_hz
        self._carrier_hz = info.carrier_hz + frames.subcarrier * info.sample_rate_hz
        self._beacon_amplitude = math.sqrt(BEACON_POWER_FRACTION * power_w / frames.antennas)
        self._same_instant = (0.0, 0.0)  # the access point's count, and ours
        self._previous_line = self.tracker.line
        self._sounded_downlink: ComplexArray | None = None
        self._downlink_noise = 0.0
        self._phase_is_known = False
        self._jumps_in_a_row = 0

    @property
    def downlink_gain(self) -> float:
        return float(np.vdot(self.downlink, self.downlink).real)

    @property
    def clock_ratio(self) -> float:
        """The access point's samples per sample of ours: one oscillator drives carrier and converters."""
        return 1 + self.tracker.line.rad_per_s / (math.tau * self._carrier_hz)

    def own_count(self, access_point_count: float) -> float:
        theirs, ours = self._same_instant
        return ours + (access_point_count - theirs) / self.clock_ratio

    def placement(self, buffer_start: int, own_at: float, line: PhaseLine) -> Placement:
        """Place a burst on the access point's carrier and symbol clock, as `line` predicts them."""
        own = self._frames.placement(buffer_start, own_at)
        return Placement(
            own.first_symbol,
            own.phase_rad + math.remainder(line.at(buffer_start / self._rate_hz), math.tau),
            own.rad_per_sample + line.rad_per_s / self._rate_hz,
            SAMPLES_PER_SYMBOL / self.clock_ratio,
        )

    def acquire(self, reception: Reception, word_at: int) -> None:
        max_cfo_hz = min(_SEARCH_PPM * 1e-6 * self._carrier_hz, self._rate_hz / 4)
        word = self._frames.word_samples()
        bursts = find_bursts(reception.samples, word, self._rate_hz, max_cfo_hz=max_cfo_hz)
        if not bursts:
            self.lock = Lock.SEARCHING
            return
        burst = max(bursts, key=lambda found: abs(found.channel[0]))
        own_at = reception.start + burst.exact_start + TAIL_SAMPLES
        self._same_instant = (word_at, own_at)
        self.tracker = OscillatorTracker(own_at / self._rate_hz, math.tau * burst.cfo_hz, _ACQUIRED_RATE_VAR)
        self.forget_phase()
        self.lock = Lock.TRAINING

    def forget_phase(self) -> None:
        """For when the receiver's own phase has moved, as it does with its gain."""
        self._phase_is_known = False
        self._sounded_downlink = None
        self._jumps_in_a_row = 0
        self._usual_noise_w = math.inf

    def beacon_window(self, beacon_at: int) -> tuple[int, int]:
        """The first count and the length of a capture that holds the beacon."""
        start = math.floor(self.own_count(beacon_at)) - TAIL_SAMPLES - _QUIET_SAMPLES
        return start, _QUIET_SAMPLES + burst_samples(self._frames.beacon.length + 1)

    def track(self, reception: Reception, beacon_at: int) -> None:
        """Follow one beacon that lies within `reception`, or lose the lock."""
        start, length = self.beacon_window(beacon_at)
        samples = reception.samples[:, start - reception.start :][:, :length]
        duration = self._frames.beacon.length * SAMPLES_PER_SYMBOL
        own_at = self.own_count(beacon_at)
        centre_s = (own_at + (duration - SAMPLES_PER_SYMBOL) / 2) / self._rate_hz
        line = PhaseLine(centre_s, self.tracker.line.at(centre_s), self.tracker.line.rad_per_s)
        if centre_s <= self.tracker.line.time_s:  # the access point's counter has gone back
            self.lock = Lock.LOST
            return
        symbol_rate_hz = self._rate_hz / SAMPLES_PER_SYMBOL
        noise_w = mean_power(samples[:, :_QUIET_SAMPLES])
        # Gaining the lock takes a stronger beacon than keeping it, so that a weak link does not come and go.
        least_w = 0.0 if self.lock is Lock.LOCKED else 2.5 * noise_w / SAMPLES_PER_SYMBOL
        for _ in range(3):
            placement = self.placement(start, own_at, line)
            fit = self._frames.beacon.fit(demodulate(samples, placement, self._frames.beacon.length))
            if fit.signal_power <= max(least_w, fit.residual_power) or abs(fit.delay_symbols) > 0.6:
                self.lock = Lock.LOST
                return
            own_at += fit.delay_symbols * SAMPLES_PER_SYMBOL
            line = replace(line, rad_per_s=line.rad_per_s + fit.rad_per_symbol * symbol_rate_hz)
            if abs(fit.delay_symbols) < 0.01 and abs(fit.rad_per_symbol) * self._frames.beacon.length < 0.05:
                break
        self._same_instant = (beacon_at, own_at)
        self._watch_noise(noise_w, fit.signal_power)
        self._follow_phase(fit, line, duration / self._rate_hz, fit.rotation_var * symbol_rate_hz**2)

    def _watch_noise(self, noise_w: float, beacon_w: float) -> None:
        """Noise that has leapt up blurs the beacon's timing and phase. If it stays, it becomes the usual."""
        self.jammed |= noise_w > max(10 * self._usual_noise_w, _HARMLESS_NOISE_SHARE * beacon_w)
        self._usual_noise_w = min(max(noise_w, 1e-4 * beacon_w), 1.2 * self._usual_noise_w)

    def _follow_phase(self, fit: BurstFit, line: PhaseLine, duration_s: float, rate_var: float) -> None:
        measured = fit.channel[0] / self._beacon_amplitude
        noise = fit.residual_power / fit.signal_power / self._frames.beacon.length
        self._downlink_noise = noise * self._frames.antennas
        turn_rad = float(np.angle(np.vdot(self.downlink, measured))) if self._phase_is_known else 0.0
        before, self.downlink = self.downlink, measured * np.exp(-1j * turn_rad)
        phase_var = noise / 2 + 1e-8
        measurement = PhaseMeasurement(
            line.time_s, duration_s, line.phase_rad + turn_rad, phase_var, line.rad_per_s, rate_var
        )
        jump_var = (
            self._jump_var(measurement, self._change_from(before)) if self._phase_is_known else math.inf
        )
        self._previous_line = self.tracker.line
        self.tracker.update(measurement, jump_var)
        self._phase_is_known = True

    def _jump_var(self, measurement: PhaseMeasurement, change: float) -> float:
        """An oscillator turns all antennas alike, so a turn that reshapes the channel is not its doing."""
        surprise = self.tracker.surprise_rad(measurement) ** 2
        expected = self.tracker.phase_var(measurement.time_s) + measurement.phase_var
        if surprise <= 64 * expected + 4 * change + 1e-3:
            self._jumps_in_a_row = 0
            return 10 * change + (surprise if change and surprise > 9 * expected else 0)
        self._sounded_downlink = None
        self._jumps_in_a_row += not change
        if self._jumps_in_a_row >= _MOST_UNEXPLAINED_JUMPS:
            self.lock = Lock.LOST
        return math.inf

    def change_since_sounding(self) -> float:
        return 1.0 if self._sounded_downlink is None else self._change_from(self._sounded_downlink)

    def note_sounding(self) -> None:
        self._sounded_downlink = self.downlink

    def _change_from(self, earlier: ComplexArray) -> float:
        overlap = abs(np.vdot(earlier, self.downlink))
        change = (np.vdot(earlier, earlier).real - 2 * overlap) / self.downlink_gain + 1
        beyond_noise = change > 2 * self._downlink_noise * (3 + 10 / self._frames.antennas) + 1e-5
        return min(float(change), 1.0) if beyond_noise else 0.0

    def phase_error(self, used: PhaseLine, centre_s: float, duration_s: float) -> PhaseError:
        """How far a burst sent on `used` was off, judged with the newest beacon."""
        actual, earlier = self.tracker.line, self._previous_line
        spread_var = self.tracker.phase_var(centre_s)
        if earlier.time_s < centre_s < actual.time_s:
            # Between two beacons, a walking phase is a Brownian bridge.
            span_s = actual.time_s - earlier.time_s
            actual = replace(actual, rad_per_s=(actual.phase_rad - earlier.phase_rad) / span_s)
            product_s2 = (centre_s - earlier.time_s) * (actual.time_s - centre_s) - duration_s**2 / 12
            spread_var = self.tracker.walk_var_per_s * max(product_s2, 0) / span_s
        spread_var += ((used.rad_per_s - actual.rad_per_s) * duration_s) ** 2 / 12
        return PhaseError(math.remainder(used.at(centre_s) - actual.at(centre_s), math.tau), spread_var)
