"""A device's lock on the access point's time, carrier and phase, all taken from the downlink.

The downlink is some 60 dB stronger than the uplink, so a device tracks the access point and pre-compensates
its own bursts. What the access point then receives changes only when the channel does.

A beacon arrives as  y[n] = Σ_m g[m] · beacon[m](n − delay) · exp(jφ(t)) + noise,  where g is the downlink
from antenna m and φ is the phase between the two oscillators. Only their product can be seen. So whatever
turns all antennas alike is put down to φ, and whatever changes their shape to g. Echoes are left in the
fit's residual, and `hil.phy.beacon` tells them from noise.

An access point's further boards send on a phase that they have predicted, and so waver by some degrees. Then
φ is taken from the first board alone, and each other board's own turn is kept apart from g.
"""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hil.phy.beacon import least_signal_over_echoes, noise_power, repeats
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

_ACQUIRED_RATE_VAR = (math.tau * 200) ** 2  # wide, so that the beacons soon outweigh the sync word
# Among echoes the word must count the turns between the first training beacons, a millisecond apart. It was
# within 10 Hz up to 20 MS/s, and this leaves room for the oscillator to have moved since.
_WORD_RATE_VAR = (math.tau * 50) ** 2
# Rounding and the pulse's own tails repeat as echoes do. An error this small cannot miscount a turn, and is
# less than a free oscillator's walk makes within one beacon.
_HARMLESS_RATE_VAR = (math.tau * 2) ** 2
_PATH_SEARCH_SAMPLES = 8  # on each side: echoes of half a symbol rms reach about two symbols
_QUIET_SAMPLES = 32  # before a beacon, for the noise power

# Gaining the lock takes a stronger beacon than keeping it, so that a weak link does not come and go.
_LEAST_SNR_TO_GAIN_LOCK = 2.5
_MOST_DELAY_SYMBOLS = 0.6  # past this, the fit may be following the next symbol
# The fit is linear in the delay and the turn across the beacon, so it is repeated until both are small.
_MOST_FITS, _SETTLED_DELAY_SYMBOLS, _SETTLED_TURN_RAD = 3, 0.01, 0.05
_LEAST_PHASE_VAR = 1e-8  # keeps the tracker's gains finite on a noiseless link

# A beacon is jammed if the noise has risen tenfold, and is more than a harmless share of its power.
_JAMMED_NOISE_RISE, _HARMLESS_NOISE_SHARE = 10, 0.01
_LEAST_USUAL_NOISE_SHARE = 1e-4  # the beacon's own tails leave about this much in the quiet
# Noise that stays becomes the usual within some seconds: that grows by this factor with each beacon, or in
# this time if beacons come faster.
_USUAL_NOISE_GROWTH, _USUAL_NOISE_STEP_S = 1.2, 0.1

# A phase has jumped if it is off by more than all of: 8 standard deviations of its prediction, twice the
# change in the channel's shape, and 1.8°, which costs too little to matter. Each is squared here.
_JUMP_OVER_EXPECTED, _JUMP_OVER_CHANGE, _LEAST_JUMP_RAD2 = 64, 4, 1e-3
# A channel whose shape moves also turns as a whole, and by more: most of its power is the line of sight.
_TURN_OVER_CHANGE = 10
_BLAMED_ON_CHANNEL = 9  # while it moves, a surprise of 3 standard deviations is its doing as well
_MOST_UNEXPLAINED_JUMPS = 3  # in a row: then the frequency is wrong, and only a new search finds it
_LEAST_CHANGE = 1e-5  # of the channel's power: rounding and the pulse's tails make this much


@dataclass(frozen=True)
class PhaseError:
    mean_rad: float
    sweep_rad: float  # how much it grew from the burst's start to its end
    spread_var: float  # about the mean, the sweep included


@dataclass(frozen=True)
class Sounding:
    """The downlink and the oscillators' phase at a pilot, for that round's data to be held against."""

    downlink: ComplexArray
    line: PhaseLine
    phase_breaks: int


class Synchroniser:
    def __init__(
        self, signals: SyncSignals, info: RadioInfo, power_w: float, boards: Sequence[list[int]] = ()
    ) -> None:
        self._first_board, *self._other_boards = boards or [list(range(signals.antennas))]
        self._lock = Lock.SEARCHING
        self.downlink: ComplexArray = np.zeros(signals.antennas, complex)  # less the oscillators' phase
        self.heard_downlink = self.downlink  # the same, with the further boards' turns left in
        self.tracker = OscillatorTracker(0.0, 0.0, _ACQUIRED_RATE_VAR)
        self.jammed = False  # whether noise blurred the newest beacon
        self._usual_noise_w = math.inf
        self._signals = signals
        self.rate_hz = info.sample_rate_hz
        self._carrier_hz = info.carrier_hz + signals.digital_if * info.sample_rate_hz
        self._beacon_amplitude = math.sqrt(BEACON_POWER_FRACTION * power_w / signals.antennas)
        self._same_instant = (0.0, 0.0)  # the access point's count, and ours
        self._previous_line = self.tracker.line
        self._phase_breaks = 0  # how often the phase has jumped, or been forgotten
        self._downlink_noise = 0.0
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
    def downlink_gain(self) -> float:
        return float(np.vdot(self.downlink, self.downlink).real)

    @property
    def channel_speed(self) -> float:
        """The share of the downlink's power that moves in a short time, over that time squared.

        A leap lies between two beacons only, so the lesser of the last two gaps' figures leaves it out.
        """
        return min(self._speeds)

    @property
    def clock_ratio(self) -> float:
        """The access point's samples per sample of ours: one oscillator drives carrier and converters."""
        return 1 + self.tracker.line.rad_per_s / (math.tau * self._carrier_hz)

    def own_count(self, access_point_count: float) -> float:
        theirs, ours = self._same_instant
        return ours + (access_point_count - theirs) / self.clock_ratio

    def line_for(self, at: int, samples: int) -> PhaseLine:
        """The phase to send a burst on: as predicted for its middle."""
        return self.tracker.line_at((self.own_count(at) + samples / 2) / self.rate_hz)

    def placement(self, buffer_start: int, own_at: float, line: PhaseLine) -> Placement:
        """Place a burst on the access point's carrier and symbol clock, as `line` predicts them."""
        own = self._signals.placement(buffer_start, own_at)
        return Placement(
            own.first_symbol,
            own.phase_rad + math.remainder(line.at(buffer_start / self.rate_hz), math.tau),
            own.rad_per_sample + line.rad_per_s / self.rate_hz,
            SAMPLES_PER_SYMBOL / self.clock_ratio,
        )

    def acquire(self, reception: Reception, word_at: int) -> None:
        max_cfo_hz = search_range_hz(self._carrier_hz, self.rate_hz)
        word = self._signals.word_samples()
        bursts = find_loudest_first(reception.samples, word, self.rate_hz, max_cfo_hz)
        if not bursts:
            self.note(LockEvent.RESET)
            return
        burst = max(bursts, key=lambda found: abs(found.channel[0]))
        own_at = reception.start + burst.exact_start + TAIL_SAMPLES
        self._same_instant = (word_at, own_at)
        self.tracker = OscillatorTracker(own_at / self.rate_hz, math.tau * burst.cfo_hz, _ACQUIRED_RATE_VAR)
        self._residual, self._word_rad_per_s = None, math.tau * burst.cfo_hz
        self.forget_phase()
        self.note(LockEvent.WORD_FOUND)

    def forget_phase(self) -> None:
        """For when the receiver's own phase has moved, as it does with its gain."""
        self._phase_is_known = False
        self._phase_breaks += 1
        self._jumps_in_a_row = 0
        self._usual_noise_w = math.inf

    def beacon_window(self, beacon_at: int) -> tuple[int, int]:
        return self.window(beacon_at, self._signals.beacon.length)

    def window(self, at: int, symbols: int) -> tuple[int, int]:
        """The first count and the length of a capture that holds a burst of the access point's."""
        start = math.floor(self.own_count(at)) - TAIL_SAMPLES - _QUIET_SAMPLES
        return start, _QUIET_SAMPLES + burst_samples(symbols + 1)

    def symbols(self, reception: Reception, at: int, count: int) -> ComplexArray:
        """Of such a burst."""
        line = self.line_for(at, count * SAMPLES_PER_SYMBOL)
        placement = self.placement(reception.start, self.own_count(at), line)
        return demodulate(reception.samples, placement, count)[0]

    def track(self, reception: Reception, beacon_at: int) -> None:
        """Follow one beacon that lies within `reception`, or lose the lock."""
        self.jammed = False
        start, length = self.beacon_window(beacon_at)
        samples = reception.samples[:, start - reception.start :][:, :length]
        duration = self._signals.beacon.length * SAMPLES_PER_SYMBOL
        own_at = self.own_count(beacon_at)
        centre_s = (own_at + (duration - SAMPLES_PER_SYMBOL) / 2) / self.rate_hz
        line = self.tracker.line_at(centre_s)
        if centre_s <= self.tracker.line.time_s:  # the access point's counter has gone back
            self.note(LockEvent.BEACON_MISSED)
            return
        symbol_rate_hz = self.rate_hz / SAMPLES_PER_SYMBOL
        noise_w = noise_power(samples[0, :_QUIET_SAMPLES].astype(complex), line.rad_per_s / self.rate_hz)
        if self._residual is None:
            own_at = self._strongest_arrival(samples, start, own_at, line)
        for _ in range(_MOST_FITS):
            fit = self._fit(samples, start, own_at, line)
            has_echoes = self._residual is not None and repeats(fit.residual, self._residual)
            if not self._is_beacon(fit, noise_w, has_echoes):
                self.note(LockEvent.BEACON_MISSED)
                return
            own_at += fit.delay_symbols * SAMPLES_PER_SYMBOL
            line = PhaseLine(centre_s, line.phase_rad, line.rad_per_s + fit.rad_per_symbol * symbol_rate_hz)
            turn_rad = abs(fit.rad_per_symbol) * self._signals.beacon.length
            if abs(fit.delay_symbols) < _SETTLED_DELAY_SYMBOLS and turn_rad < _SETTLED_TURN_RAD:
                break
        self._same_instant, self._residual = (beacon_at, own_at), fit.residual
        self._watch_noise(noise_w, fit.signal_power, centre_s - self.tracker.line.time_s)
        rate_var = fit.rotation_var * symbol_rate_hz**2
        if has_echoes and rate_var > _HARMLESS_RATE_VAR:
            line, rate_var = self._rate_among_echoes(line)
        self._follow_phase(fit, line, duration / self.rate_hz, rate_var)

    def _rate_among_echoes(self, line: PhaseLine) -> tuple[PhaseLine, float]:
        """Echoes pull every beacon's frequency the same way, so only its phase is new evidence.

        The sync word was fitted with its echoes. While it is fresh, its frequency stands in, once.
        """
        word_rad_per_s, self._word_rad_per_s = self._word_rad_per_s, None
        if word_rad_per_s is None or self.lock is Lock.LOCKED:
            return line, math.inf
        return replace(line, rad_per_s=word_rad_per_s), _WORD_RATE_VAR

    def _fit(self, samples: ComplexArray, start: int, own_at: float, line: PhaseLine) -> BurstFit:
        beacon = self._signals.beacon
        return beacon.fit(demodulate(samples, self.placement(start, own_at, line), beacon.length))

    def _strongest_arrival(self, samples: ComplexArray, start: int, own_at: float, line: PhaseLine) -> float:
        """The sync word came by one antenna's strongest path, which for the array may be an echo."""
        times = (own_at + step for step in range(-_PATH_SEARCH_SAMPLES, _PATH_SEARCH_SAMPLES + 1))
        return max(times, key=lambda at: self._fit(samples, start, at, line).signal_power)

    def _is_beacon(self, fit: BurstFit, noise_w: float, has_echoes: bool) -> bool:
        """Whether the fit is to be trusted. What it leaves may outweigh it only where that is not noise."""
        least_w = fit.residual_power
        if has_echoes or self.lock is not Lock.LOCKED:
            least_w *= least_signal_over_echoes(*self._signals.beacon.symbols.shape)
        if self.lock is not Lock.LOCKED:
            least_w = max(least_w, _LEAST_SNR_TO_GAIN_LOCK * noise_w / SAMPLES_PER_SYMBOL)
        return fit.signal_power > least_w and abs(fit.delay_symbols) <= _MOST_DELAY_SYMBOLS

    def _watch_noise(self, noise_w: float, beacon_w: float, elapsed_s: float) -> None:
        """Noise that has leapt up blurs the beacon's timing and phase. If it stays, it becomes the usual."""
        self.jammed = noise_w > max(
            _JAMMED_NOISE_RISE * self._usual_noise_w, _HARMLESS_NOISE_SHARE * beacon_w
        )
        growth = _USUAL_NOISE_GROWTH ** min(1.0, elapsed_s / _USUAL_NOISE_STEP_S)
        self._usual_noise_w = min(
            max(noise_w, _LEAST_USUAL_NOISE_SHARE * beacon_w), growth * self._usual_noise_w
        )

    def _follow_phase(self, fit: BurstFit, line: PhaseLine, duration_s: float, rate_var: float) -> None:
        measured = fit.channel[0] / self._beacon_amplitude
        noise = fit.residual_power / fit.signal_power / self._signals.beacon.length
        self._downlink_noise = noise * self._signals.antennas
        before, first = self.downlink, measured[self._first_board]
        turn_rad = cmath.phase(np.vdot(before[self._first_board], first)) if self._phase_is_known else 0.0
        self._take_downlink(measured * cmath.exp(-1j * turn_rad))
        first_share = float(np.vdot(first, first).real) / self.downlink_gain
        phase_var = noise / 2 / max(first_share, _LEAST_PHASE_VAR) + _LEAST_PHASE_VAR
        measurement = PhaseMeasurement(
            line.time_s, duration_s, line.phase_rad + turn_rad, phase_var, line.rad_per_s, rate_var
        )
        change = self._change_from(before) if self._phase_is_known else 0.0
        jump_var = self._jump_var(measurement, change) if self._phase_is_known else math.inf
        self._speeds = self._speeds[1], change / (line.time_s - self.tracker.line.time_s) ** 2
        self._previous_line = self.tracker.line
        self.tracker.update(measurement, jump_var)
        self._phase_is_known = True

    def _take_downlink(self, measured: ComplexArray) -> None:
        self.heard_downlink, steady = measured, measured.copy()
        for board in self._other_boards if self._phase_is_known else ():
            steady[board] *= cmath.exp(-1j * cmath.phase(np.vdot(self.downlink[board], measured[board])))
        self.downlink = steady

    def _jump_var(self, measurement: PhaseMeasurement, change: float) -> float:
        """An oscillator turns all antennas alike, so a turn that reshapes the channel is not its doing."""
        surprise = self.tracker.surprise_rad(measurement) ** 2
        expected = self.tracker.phase_var(measurement.time_s) + measurement.phase_var
        if surprise <= _JUMP_OVER_EXPECTED * expected + _JUMP_OVER_CHANGE * change + _LEAST_JUMP_RAD2:
            self._jumps_in_a_row = 0
            is_channels = change and surprise > _BLAMED_ON_CHANNEL * expected
            return _TURN_OVER_CHANGE * change + (surprise if is_channels else 0)
        self._phase_breaks += 1
        self._jumps_in_a_row += not change
        if self._jumps_in_a_row >= _MOST_UNEXPLAINED_JUMPS:
            self.note(LockEvent.BEACON_MISSED)
        return math.inf

    def sounding(self) -> Sounding:
        return Sounding(self.downlink, self.tracker.line, self._phase_breaks)

    def change_since(self, sounding: Sounding | None) -> float:
        """1 if the phase has not been followed without a break since then."""
        is_unbroken = sounding is not None and sounding.phase_breaks == self._phase_breaks
        return self._change_from(sounding.downlink) if sounding and is_unbroken else 1.0

    def _change_from(self, earlier: ComplexArray) -> float:
        """The share of the downlink's power that has moved, a common turn aside; 0 if noise explains it."""
        overlap = abs(np.vdot(earlier, self.downlink))
        change = (np.vdot(earlier, earlier).real - 2 * overlap) / self.downlink_gain + 1
        # Two noisy estimates differ by twice the noise on average. With few antennas that scatters widely.
        by_noise = 2 * self._downlink_noise * (3 + 10 / self._signals.antennas)
        return min(float(change), 1.0) if change > by_noise + _LEAST_CHANGE else 0.0

    def phase_error(self, used: PhaseLine, centre_s: float, duration_s: float) -> PhaseError:
        """How far a burst sent on `used` was off, judged with the newest beacon."""
        actual, earlier = self.tracker.line, self._previous_line
        spread_var = self.tracker.phase_var(centre_s)
        if earlier.time_s < centre_s < actual.time_s:
            # Between two beacons, a walking phase is a Brownian bridge, and a wandering frequency bends it.
            span_s = actual.time_s - earlier.time_s
            actual = replace(actual, rad_per_s=(actual.phase_rad - earlier.phase_rad) / span_s)
            product_s2 = (centre_s - earlier.time_s) * (actual.time_s - centre_s) - duration_s**2 / 12
            product_s2, tracker = max(product_s2, 0), self.tracker
            spread_var = (
                (tracker.walk_var_per_s + tracker.wander_var_per_s * product_s2 / 3) * product_s2 / span_s
            )
        mean_rad = math.remainder(used.at(centre_s) - actual.at(centre_s), math.tau)
        sweep_rad = (used.rad_per_s - actual.rad_per_s) * duration_s
        return PhaseError(mean_rad, sweep_rad, spread_var + sweep_rad**2 / 12)
