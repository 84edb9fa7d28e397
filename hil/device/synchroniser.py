"""A device's synchronisation to the access point's time, carrier and phase, all from the downlink.

The downlink is some 60 dB stronger than the uplink, so a device tracks the access point and pre-compensates
its own bursts. What the access point then receives changes only when the channel does.

A beacon arrives as  y[n] = Σ_m g[m] · beacon[m](n − delay) · exp(jφ(t)) + noise,  where g is the downlink
from antenna m and φ is the phase between the two oscillators. Only their product is observable. So a phase
rotation that is common to all antennas is attributed to φ, and any other change to g. Multipath stays in the
fit's residual, and `hil.phy.beacon` tells it from noise.

An access point's further boards transmit on a predicted phase, which errs by some degrees. Then φ is taken
from the first board alone, and each other board's common phase is kept out of g.
"""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hil.phy.beacon import least_signal_to_multipath, noise_power, repeats
from hil.phy.bursts import BEACON_POWER_FRACTION, SyncSignals, burst_samples
from hil.phy.estimation import BurstFit
from hil.phy.loudest import find_loudest_first
from hil.phy.oscillator import OscillatorTracker, PhaseLine, PhaseMeasurement, search_range_hz
from hil.phy.pulse import TAIL_SAMPLES, Placement, demodulate
from hil.protocol import lock
from hil.protocol.lock import Lock, LockEvent
from hil.radio.frontend import Reception
from hil.radio.protocol import RadioInfo
from hil.units import SAMPLES_PER_SYMBOL, ComplexArray

_ACQUIRED_RATE_VAR = (math.tau * 200) ** 2  # a wide prior, so that the beacons soon outweigh the sync word
# With multipath, the sync word's frequency must unwrap the phase between the first training beacons, a
# millisecond apart. It was within 10 Hz up to 20 MS/s, and this leaves room for the oscillator to drift.
_WORD_RATE_VAR = (math.tau * 50) ** 2
# Quantisation and the pulse's truncation repeat from beacon to beacon, as multipath does. A frequency bias
# this small cannot slip a cycle, and is less than a free oscillator's phase noise causes within one beacon.
_HARMLESS_RATE_VAR = (math.tau * 2) ** 2
_PATH_SEARCH_SAMPLES = 2 * SAMPLES_PER_SYMBOL  # on each side: covers an rms delay spread of half a symbol
_NOISE_SAMPLES = 32  # before a beacon, for the noise power

# Hysteresis: gaining the lock takes this SNR per symbol (4 dB), and keeping it takes 0 dB or less.
_MIN_SNR_TO_GAIN_LOCK = 2.5
_MAX_DELAY_SYMBOLS = 0.6  # just over half a symbol: past that, the fit may have slipped to the next one
# The fit is linearised in the delay and in the rotation across the beacon, so it is iterated until both are
# small. Its error is of second order in them.
_MAX_FITS, _SETTLED_DELAY_SYMBOLS, _SETTLED_ROTATION_RAD = 3, 0.01, 0.05
_MIN_PHASE_VAR = 1e-8  # keeps the Kalman gains finite on a noiseless link

# A beacon is jammed if the noise is 10 dB over the noise floor, and the beacon's SNR is under 20 dB.
_JAMMED_NOISE_RISE, _HARMLESS_NOISE_SHARE = 10, 0.01
_MIN_FLOOR_SHARE = 1e-4  # of the beacon's power: its own tails leave about this much in the noise samples
# The noise floor follows the minimum. It may rise by this factor (0.8 dB) with each beacon, or in this time
# if beacons come faster. So noise that stays 10 dB up becomes the floor within some seconds.
_FLOOR_GROWTH, _FLOOR_STEP_S = 1.2, 0.1

# The phase has jumped if its squared innovation exceeds the sum of three terms: 8 standard deviations of the
# prediction, twice the channel's rms change, and 1.8°, whose error of −30 dB does not matter. All squared.
_JUMP_OVER_EXPECTED, _JUMP_OVER_CHANGE, _MIN_JUMP_RAD2 = 8**2, 2**2, 1e-3
# A changing channel also rotates as a whole, and by more, since most of its power is the line of sight. This
# rule of thumb is that rotation's variance over the change.
_ROTATION_OVER_CHANGE = 10
_CHANNEL_OVER_EXPECTED = 3**2  # while it changes, it also explains an innovation of 3 standard deviations
_MAX_UNEXPLAINED_JUMPS = 3  # in a row: then the frequency is wrong, and only a new search finds it
_MIN_CHANGE = 1e-5  # of the channel's power: quantisation and the pulse's truncation make this much


@dataclass(frozen=True)
class PhaseError:
    mean_rad: float
    sweep_rad: float  # how much it grew from the burst's start to its end
    spread_var: float  # about the mean, the sweep included


@dataclass(frozen=True)
class Sounding:
    """The downlink and the oscillators' phase at a pilot: the reference for that round's data."""

    downlink: ComplexArray
    line: PhaseLine
    phase_breaks: int


class Synchroniser:
    def __init__(
        self, signals: SyncSignals, info: RadioInfo, power_w: float, boards: Sequence[list[int]] = ()
    ) -> None:
        self._first_board: list[int] | slice = boards[0] if boards else slice(None)
        self._other_boards = boards[1:]
        self._lock = Lock.SEARCHING
        self.downlink: ComplexArray = np.zeros(signals.antennas, complex)  # less the oscillators' phase
        self.measured_downlink = self.downlink  # the same, with the further boards' phases left in
        self.downlink_gain = 0.0  # ‖g‖²
        self.tracker = OscillatorTracker(0.0, 0.0, _ACQUIRED_RATE_VAR)
        self.jammed = False  # whether interference hit the newest beacon
        self._noise_floor_w = math.inf
        self._signals = signals
        self.rate_hz = info.sample_rate_hz
        self._carrier_hz = info.carrier_hz + signals.digital_if * info.sample_rate_hz
        self._beacon_amplitude = math.sqrt(BEACON_POWER_FRACTION * power_w / signals.antennas)
        self._time_reference = (0.0, 0.0)  # one instant, as the access point's sample index and as ours
        self._previous_line = self.tracker.line
        self._phase_breaks = 0  # how often the phase has jumped, or been reset
        self._downlink_error_var = 0.0  # the error variance of `downlink`, over its power
        self._speeds = 0.0, 0.0  # `channel_speed` in the last two gaps between beacons
        self._phase_is_known = False
        self._jumps_in_a_row = 0
        self._residual: ComplexArray | None = None  # of the last beacon's fit, since the sync word
        self._word_rad_per_s: float | None = None  # until the tracker has been given it

    @property
    def lock(self) -> Lock:
        return self._lock

    def note(self, event: LockEvent) -> None:
        self._lock = lock.after(self._lock, event)

    @property
    def channel_speed(self) -> float:
        """‖Δg‖² / ‖g‖² between beacons, over the time between them squared.

        A step change affects only one gap, so the smaller of the last two gaps' figures rejects it.
        """
        return min(self._speeds)

    @property
    def clock_ratio(self) -> float:
        """The access point's samples per sample of ours: one oscillator drives carrier and converters."""
        return 1 + self.tracker.line.rad_per_s / (math.tau * self._carrier_hz)

    def local_index(self, access_point_index: float) -> float:
        """The same instant, as a sample index of this device's radio."""
        theirs, ours = self._time_reference
        return ours + (access_point_index - theirs) / self.clock_ratio

    def line_for(self, at: int, samples: int) -> PhaseLine:
        """The phase to send a burst on: as predicted for its middle."""
        return self.tracker.line_at((self.local_index(at) + samples / 2) / self.rate_hz)

    def placement(self, buffer_start: int, local_at: float, line: PhaseLine) -> Placement:
        """Place a burst on the access point's carrier and symbol clock, as `line` predicts them."""
        own = self._signals.placement(buffer_start, local_at)
        return Placement(
            own.first_symbol,
            own.phase_rad + math.remainder(line.at(buffer_start / self.rate_hz), math.tau),
            own.rad_per_sample + line.rad_per_s / self.rate_hz,
            SAMPLES_PER_SYMBOL / self.clock_ratio,
        )

    def acquire(self, reception: Reception, word_at: int) -> None:
        """Take the coarse timing and carrier offset from the sync word."""
        max_cfo_hz = search_range_hz(self._carrier_hz, self.rate_hz)
        word = self._signals.word_samples()
        bursts = find_loudest_first(reception.samples, word, self.rate_hz, max_cfo_hz)
        if not bursts:
            self.note(LockEvent.RESET)
            return
        burst = max(bursts, key=lambda found: abs(found.channel[0]))
        local_at = reception.start + burst.exact_start + TAIL_SAMPLES
        self._time_reference = (word_at, local_at)
        self.tracker = OscillatorTracker(local_at / self.rate_hz, math.tau * burst.cfo_hz, _ACQUIRED_RATE_VAR)
        self._residual, self._word_rad_per_s = None, math.tau * burst.cfo_hz
        self.reset_phase()
        self.note(LockEvent.WORD_FOUND)

    def reset_phase(self) -> None:
        """For when the receiver's own phase has moved, as it does with its gain."""
        self._phase_is_known = False
        self._phase_breaks += 1
        self._jumps_in_a_row = 0
        self._noise_floor_w = math.inf

    def beacon_window(self, beacon_at: int) -> tuple[int, int]:
        return self.window(beacon_at, self._signals.beacon.length)

    def window(self, at: int, symbols: int) -> tuple[int, int]:
        """The first sample index and the length of a capture that holds a burst of the access point's."""
        start = math.floor(self.local_index(at)) - TAIL_SAMPLES - _NOISE_SAMPLES
        return start, _NOISE_SAMPLES + burst_samples(symbols + 1)

    def symbols(self, reception: Reception, at: int, count: int) -> ComplexArray:
        """The matched-filter outputs of a burst of the access point's."""
        line = self.line_for(at, count * SAMPLES_PER_SYMBOL)
        placement = self.placement(reception.start, self.local_index(at), line)
        return demodulate(reception.samples, placement, count)[0]

    def track(self, reception: Reception, beacon_at: int) -> None:
        """Track one beacon that lies within `reception`, or lose the lock."""
        self.jammed = False
        start, length = self.beacon_window(beacon_at)
        samples = reception.samples[:, start - reception.start :][:, :length]
        duration = self._signals.beacon.length * SAMPLES_PER_SYMBOL
        local_at = self.local_index(beacon_at)
        centre_s = (local_at + (duration - SAMPLES_PER_SYMBOL) / 2) / self.rate_hz
        line = self.tracker.line_at(centre_s)
        if centre_s <= self.tracker.line.time_s:  # the access point's sample counter has gone back
            self.note(LockEvent.BEACON_MISSED)
            return
        symbol_rate_hz = self.rate_hz / SAMPLES_PER_SYMBOL
        noise_w = noise_power(samples[0, :_NOISE_SAMPLES].astype(complex), line.rad_per_s / self.rate_hz)
        if self._residual is None:
            local_at = self._strongest_path(samples, start, local_at, line)
        for _ in range(_MAX_FITS):
            fit = self._fit(samples, start, local_at, line)
            has_multipath = self._residual is not None and repeats(fit.residual, self._residual)
            if not self._is_beacon(fit, noise_w, has_multipath):
                self.note(LockEvent.BEACON_MISSED)
                return
            local_at += fit.delay_symbols * SAMPLES_PER_SYMBOL
            line = PhaseLine(centre_s, line.phase_rad, line.rad_per_s + fit.rad_per_symbol * symbol_rate_hz)
            rotation_rad = abs(fit.rad_per_symbol) * self._signals.beacon.length
            if abs(fit.delay_symbols) < _SETTLED_DELAY_SYMBOLS and rotation_rad < _SETTLED_ROTATION_RAD:
                break
        self._time_reference, self._residual = (beacon_at, local_at), fit.residual
        self._detect_jamming(noise_w, fit.signal_power, centre_s - self.tracker.line.time_s)
        rate_var = fit.rotation_var * symbol_rate_hz**2
        if has_multipath and rate_var > _HARMLESS_RATE_VAR:
            line, rate_var = self._rate_with_multipath(line)
        self._update_phase(fit, line, duration / self.rate_hz, rate_var)

    def _rate_with_multipath(self, line: PhaseLine) -> tuple[PhaseLine, float]:
        """Multipath biases every beacon's frequency the same way, so only the beacon's phase is used.

        The sync word's fit models the multipath. During training, its frequency is used instead, once.
        """
        word_rad_per_s, self._word_rad_per_s = self._word_rad_per_s, None
        if word_rad_per_s is None or self.lock is Lock.LOCKED:
            return line, math.inf
        return replace(line, rad_per_s=word_rad_per_s), _WORD_RATE_VAR

    def _fit(self, samples: ComplexArray, start: int, local_at: float, line: PhaseLine) -> BurstFit:
        beacon = self._signals.beacon
        return beacon.fit(demodulate(samples, self.placement(start, local_at, line), beacon.length))

    def _strongest_path(self, samples: ComplexArray, start: int, local_at: float, line: PhaseLine) -> float:
        """The sync word gave the timing of one antenna's strongest path, which may not be the array's."""
        times = (local_at + step for step in range(-_PATH_SEARCH_SAMPLES, _PATH_SEARCH_SAMPLES + 1))
        return max(times, key=lambda at: self._fit(samples, start, at, line).signal_power)

    def _is_beacon(self, fit: BurstFit, noise_w: float, has_multipath: bool) -> bool:
        """Whether the beacon is detected. The residual may exceed the signal only if it may be multipath."""
        least_w = fit.residual_power
        if has_multipath or self.lock is not Lock.LOCKED:
            least_w *= least_signal_to_multipath(*self._signals.beacon.symbols.shape)
        if self.lock is not Lock.LOCKED:
            least_w = max(least_w, _MIN_SNR_TO_GAIN_LOCK * noise_w / SAMPLES_PER_SYMBOL)
        return fit.signal_power > least_w and abs(fit.delay_symbols) <= _MAX_DELAY_SYMBOLS

    def _detect_jamming(self, noise_w: float, beacon_w: float, elapsed_s: float) -> None:
        """Flag a sudden rise in the noise, which corrupts the beacon's timing and phase."""
        self.jammed = noise_w > max(
            _JAMMED_NOISE_RISE * self._noise_floor_w, _HARMLESS_NOISE_SHARE * beacon_w
        )
        growth = _FLOOR_GROWTH ** min(1.0, elapsed_s / _FLOOR_STEP_S)
        self._noise_floor_w = min(max(noise_w, _MIN_FLOOR_SHARE * beacon_w), growth * self._noise_floor_w)

    def _update_phase(self, fit: BurstFit, line: PhaseLine, duration_s: float, rate_var: float) -> None:
        """Split the fitted channel into the downlink and the oscillators' phase, and update both."""
        measured = fit.channel[0] / self._beacon_amplitude
        noise = fit.residual_power / fit.signal_power / self._signals.beacon.length
        self._downlink_error_var = noise * self._signals.antennas
        before, first = self.downlink, measured[self._first_board]
        rotation_rad = cmath.phase(np.vdot(before[self._first_board], first)) if self._phase_is_known else 0.0
        self._take_downlink(measured * cmath.exp(-1j * rotation_rad))
        first_share = float(np.vdot(first, first).real) / self.downlink_gain
        phase_var = noise / 2 / max(first_share, _MIN_PHASE_VAR) + _MIN_PHASE_VAR
        measurement = PhaseMeasurement(
            line.time_s, duration_s, line.phase_rad + rotation_rad, phase_var, line.rad_per_s, rate_var
        )
        change = self._change_from(before) if self._phase_is_known else 0.0
        jump_var = self._jump_var(measurement, change) if self._phase_is_known else math.inf
        self._speeds = self._speeds[1], change / (line.time_s - self.tracker.line.time_s) ** 2
        self._previous_line = self.tracker.line
        self.tracker.update(measurement, jump_var)
        self._phase_is_known = True

    def _take_downlink(self, measured: ComplexArray) -> None:
        self.measured_downlink, steady = measured, measured.copy()
        for board in self._other_boards if self._phase_is_known else ():
            steady[board] *= cmath.exp(-1j * cmath.phase(np.vdot(self.downlink[board], measured[board])))
        self.downlink, self.downlink_gain = steady, float(np.vdot(steady, steady).real)

    def _jump_var(self, measurement: PhaseMeasurement, change: float) -> float:
        """The variance of any phase step that the oscillators did not cause. Infinite for a jump.

        An oscillator rotates all antennas alike, so a step that comes with a channel change is the channel's.
        """
        innovation_rad2 = self.tracker.innovation_rad(measurement) ** 2
        expected = self.tracker.phase_var(measurement.time_s) + measurement.phase_var
        if innovation_rad2 <= _JUMP_OVER_EXPECTED * expected + _JUMP_OVER_CHANGE * change + _MIN_JUMP_RAD2:
            self._jumps_in_a_row = 0
            is_from_channel = change and innovation_rad2 > _CHANNEL_OVER_EXPECTED * expected
            return _ROTATION_OVER_CHANGE * change + (innovation_rad2 if is_from_channel else 0)
        self._phase_breaks += 1
        self._jumps_in_a_row += not change
        if self._jumps_in_a_row >= _MAX_UNEXPLAINED_JUMPS:
            self.note(LockEvent.BEACON_MISSED)
        return math.inf

    def sounding(self) -> Sounding:
        return Sounding(self.downlink, self.tracker.line, self._phase_breaks)

    def change_since(self, sounding: Sounding | None) -> float:
        """The downlink's change since then, or 1 if the phase has jumped or been reset meanwhile."""
        is_unbroken = sounding is not None and sounding.phase_breaks == self._phase_breaks
        return self._change_from(sounding.downlink) if sounding and is_unbroken else 1.0

    def _change_from(self, earlier: ComplexArray) -> float:
        """‖Δg‖² / ‖g‖², without the common phase. 0 if noise explains it."""
        overlap = abs(np.vdot(earlier, self.downlink))
        change = (np.vdot(earlier, earlier).real - 2 * overlap) / self.downlink_gain + 1
        # Two noisy estimates differ by twice the error variance on average. The margin is a rule of thumb
        # for the chi-squared tail, which is wider with few antennas.
        by_noise = 2 * self._downlink_error_var * (3 + 10 / self._signals.antennas)
        return min(float(change), 1.0) if change > by_noise + _MIN_CHANGE else 0.0

    def phase_error(self, used: PhaseLine, centre_s: float, duration_s: float) -> PhaseError:
        """The phase error of a burst that was sent on `used`, smoothed with the newest beacon."""
        actual, earlier = self.tracker.line, self._previous_line
        spread_var = self.tracker.phase_var(centre_s)
        if earlier.time_s < centre_s < actual.time_s:
            # Between two beacons, a walking phase is a Brownian bridge, and a wandering frequency bends it.
            span_s = actual.time_s - earlier.time_s
            rad_per_s = (actual.phase_rad - earlier.phase_rad) / span_s
            actual = PhaseLine(actual.time_s, actual.phase_rad, rad_per_s)
            product_s2 = (centre_s - earlier.time_s) * (actual.time_s - centre_s) - duration_s**2 / 12
            product_s2, tracker = max(product_s2, 0), self.tracker
            var_per_s = tracker.walk_var_per_s + tracker.wander_var_per_s * product_s2 / 3
            spread_var = var_per_s * product_s2 / span_s
        mean_rad = math.remainder(used.at(centre_s) - actual.at(centre_s), math.tau)
        sweep_rad = (used.rad_per_s - actual.rad_per_s) * duration_s
        return PhaseError(mean_rad, sweep_rad, spread_var + sweep_rad**2 / 12)
