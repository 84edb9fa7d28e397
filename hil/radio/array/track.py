"""Tracks one sender's markers at one board's receivers: their time, carrier and phase.

A marker arrives as  y[r, n] = level · signature[r] · marker(n − delay) · exp(jφ) + noise.  The signature is
the paths' shape over the board's antennas, with the first antenna's phase taken as 0.
"""

import cmath
import math
from bisect import bisect
from dataclasses import replace

import numpy as np

from hil.phy.bursts import DIGITAL_IF
from hil.phy.estimation import BurstFit, KnownSymbols
from hil.phy.oscillator import OscillatorTracker, PhaseLine, PhaseMeasurement
from hil.phy.pulse import demodulate
from hil.phy.retiming import ClockMap
from hil.radio.protocol import Capture, RadioInfo
from hil.units import SAMPLES_PER_SYMBOL, ComplexArray

SEARCH_SAMPLES = 16  # to each side of the first marker: a radio's TX and RX indices agree to about ten
_FIRST_RATE_VAR = (math.tau * 200) ** 2  # wide, so that the markers soon outweigh the search
_MAX_DELAY_SYMBOLS = 0.6  # past this, the fit may be following the next symbol
# The fit is linear in the delay and the rotation across the marker, so it is repeated until both are small.
_MAX_FITS, _SETTLED_DELAY_SYMBOLS, _SETTLED_ROTATION_RAD = 3, 0.02, 0.05
_MIN_VAR = 1e-8  # of a phase or a delay: it keeps the filters' gains finite without noise
_CLOCK_RATIO_STD = 5e-9  # carriers step by a few hertz, so they give the clock ratio only this well
# A time or phase that is off by 8 standard deviations has jumped, unless it costs too little to matter.
_JUMP_OVER_EXPECTED, _MIN_JUMP_RAD2, _MIN_JUMP_SAMPLES2 = 64, 1e-3, 1e-2
_MIN_SIGNATURE_MATCH = 0.98  # of a marker's power that the signature must explain, beyond the noise
_HISTORY_S = 2.5  # as long as a radio holds its samples


class MarkerTrack:
    """Times are the sender's sample indices."""

    def __init__(
        self, marker: KnownSymbols, info: RadioInfo, at: int, heard_at: float, offset_hz: float = 0.0
    ) -> None:
        self._marker, self._rate_hz = marker, info.sample_rate_hz
        self._band_rad_per_s = math.tau * (info.carrier_hz + DIGITAL_IF * info.sample_rate_hz)
        self._tracker = OscillatorTracker(at / self._rate_hz, math.tau * offset_hz, _FIRST_RATE_VAR)
        self._at, self._heard_at, self._heard_var = float(at), float(heard_at), math.inf
        self._signature: ComplexArray | None = None
        self._lines: list[PhaseLine] = []  # at the markers since the phase last jumped
        self.path_gain = 0.0  # to the antenna that hears it best; 0 until it has been heard

    @property
    def offset_hz(self) -> float:
        """The sender's carrier minus the board's."""
        return self._tracker.line.rad_per_s / math.tau

    def forget_phase(self) -> None:
        """For when a gain has moved, at either end."""
        self._signature = None

    def predicted(self, at: float) -> ClockMap:
        return self._map(at, self._tracker.line_at(at / self._rate_hz))

    def smoothed(self, start: int, length: int) -> ClockMap:
        """For a span already received: the phase is interpolated between the markers around it, if any."""
        first_rad, last_rad = (self._phase_rad(index / self._rate_hz) for index in (start, start + length))
        line = PhaseLine(start / self._rate_hz, first_rad, (last_rad - first_rad) * self._rate_hz / length)
        return self._map(start, line)

    def take(self, capture: Capture, at: int, level: float) -> bool:
        """Follow the marker that was sent at `at`, and return whether it was there.

        `level` is the amplitude with which it would read through a path without loss.
        """
        centre = at + (self._marker.length - 1) * SAMPLES_PER_SYMBOL / 2
        expected = tried = self.predicted(centre)
        if not self.path_gain:
            steps = range(-SEARCH_SAMPLES, SEARCH_SAMPLES + 1)
            shifted = (replace(expected, heard_at=expected.heard_at + step) for step in steps)
            tried = max(shifted, key=lambda each: self._fit(capture, at, each).signal_power)
        for _ in range(_MAX_FITS):
            fit = self._fit(capture, at, tried)
            if fit.signal_power <= fit.residual_power or abs(fit.delay_symbols) > _MAX_DELAY_SYMBOLS:
                return False
            tried = replace(
                tried,
                heard_at=tried.heard_at + fit.delay_symbols * SAMPLES_PER_SYMBOL,
                rad_per_sample=tried.rad_per_sample + fit.rad_per_symbol / SAMPLES_PER_SYMBOL,
            )
            rotation_rad = abs(fit.rad_per_symbol) * self._marker.length
            if abs(fit.delay_symbols) < _SETTLED_DELAY_SYMBOLS and rotation_rad < _SETTLED_ROTATION_RAD:
                break
        self._follow_time(expected, tried.heard_at, fit.delay_var * SAMPLES_PER_SYMBOL**2 + _MIN_VAR)
        self._follow_phase(tried, fit)
        self.path_gain = float(np.abs(fit.channel).max() / level) ** 2
        return True

    def _map(self, at: float, line: PhaseLine) -> ClockMap:
        """One oscillator drives a board's carrier and converters, so the CFO gives the clock ratio."""
        ratio = 1 - self._tracker.line.rad_per_s / self._band_rad_per_s
        heard_at = self._heard_at + (at - self._at) * ratio
        return ClockMap(at, heard_at, ratio, line.phase_rad, line.rad_per_s / self._rate_hz)

    def _phase_rad(self, time_s: float) -> float:
        following = bisect(self._lines, time_s, key=lambda line: line.time_s)
        if following == len(self._lines):
            return self._tracker.line_at(time_s).phase_rad
        if not following:
            return self._lines[0].at(time_s)
        before, after = self._lines[following - 1 : following + 1]
        share = (time_s - before.time_s) / (after.time_s - before.time_s)
        return (1 - share) * before.at(time_s) + share * after.at(time_s)

    def _fit(self, capture: Capture, at: int, tried: ClockMap) -> BurstFit:
        placement = tried.placement(capture.start, at)
        return self._marker.fit(demodulate(capture.samples, placement, self._marker.length))

    def _follow_time(self, expected: ClockMap, heard_at: float, noise_var: float) -> None:
        """A scalar Kalman filter. One marker's time is too noisy to resample by."""
        by_phase = self._tracker.phase_var(expected.at / self._rate_hz) / self._band_rad_per_s**2
        by_carrier = (_CLOCK_RATIO_STD * (expected.at - self._at)) ** 2
        predicted_var = (self._heard_var**0.5 + (by_phase * self._rate_hz**2 + by_carrier) ** 0.5) ** 2
        innovation = heard_at - expected.heard_at
        has_jumped = innovation**2 > _JUMP_OVER_EXPECTED * (predicted_var + noise_var) + _MIN_JUMP_SAMPLES2
        gain = 1.0 if has_jumped else 1 / (1 + noise_var / predicted_var)
        self._at, self._heard_at = expected.at, expected.heard_at + gain * innovation
        self._heard_var = gain * noise_var

    def _follow_phase(self, tried: ClockMap, fit: BurstFit) -> None:
        paths, length, tracker = fit.channel[:, 0], self._marker.length, self._tracker
        noise = fit.residual_power / fit.signal_power / length + _MIN_VAR
        shape = paths / np.linalg.norm(paths)
        is_new = self._signature is None
        if self._signature is not None:
            is_new = (
                abs(np.vdot(self._signature, shape)) ** 2 < _MIN_SIGNATURE_MATCH - _JUMP_OVER_EXPECTED * noise
            )
        if is_new or self._signature is None:
            self._signature = shape * cmath.exp(-1j * cmath.phase(shape[0]))
        # Rounding in the converters biases every marker's frequency estimate alike. So it is used only
        # until the phases of successive markers give a better one.
        rate_var = fit.rotation_var * (self._rate_hz / SAMPLES_PER_SYMBOL) ** 2
        time_s = tried.at / self._rate_hz
        is_unsure = tracker.rate_var + tracker.wander_var_per_s * (time_s - tracker.line.time_s) > rate_var
        measurement = PhaseMeasurement(
            time_s,
            length * SAMPLES_PER_SYMBOL / self._rate_hz,
            tried.phase_rad + cmath.phase(np.vdot(self._signature, shape)),
            noise / 2 / len(paths),
            tried.rad_per_sample * self._rate_hz,
            rate_var if is_unsure else math.inf,
        )
        expected_var = tracker.phase_var(time_s) + measurement.phase_var
        is_new |= (
            tracker.innovation_rad(measurement) ** 2 > _JUMP_OVER_EXPECTED * expected_var + _MIN_JUMP_RAD2
        )
        tracker.update(measurement, math.inf if is_new else 0.0)
        kept = [] if is_new else [line for line in self._lines if time_s - line.time_s < _HISTORY_S]
        self._lines = [*kept, tracker.line]
