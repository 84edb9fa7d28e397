"""Tracks the phase and frequency between two oscillators, and predicts them ahead.

The model is  dφ = ω·dt + walk·dB₁  and  dω = wander·dB₂,  with B₁ and B₂ independent Brownian motions: the
phase φ walks, and so does the frequency ω. A beacon measures φ up to whole turns, and ω, each with Gaussian
noise. The two rates are not known beforehand, so a bank of Kalman filters runs over a grid of both, and each
is weighted by how well it has predicted the beacons so far.
"""

import math
from dataclasses import dataclass

import numpy as np

_WALKS_DEG = (0.01, 0.1, *np.geomspace(0.35, 200, 22).tolist())  # per √s
_WANDERS_HZ = (1e-4, 0.01, 0.05, 0.15, 0.4, 0.8, 1.6, 4, 10)  # per √s
_WALK, _WANDER = (
    grid.ravel() ** 2 for grid in np.meshgrid(np.radians(_WALKS_DEG), 2 * np.pi * np.array(_WANDERS_HZ))
)
_FORGETTING = 0.995  # the weights follow the last 200 beacons or so
_WORST_LOG_WEIGHT = -40.0  # lets a discarded model come back when the oscillators change
_AMBIGUOUS_VAR = 0.8  # rad²: past this, a whole turn could have been missed
_UNKNOWN_PHASE_VAR = 1e3  # rad²: as good as infinite, yet safe to compute with
# A line fitted to a walking phase over a time T has a slope of variance 6/5 · walk² / T.
_SLOPE_VAR_OF_A_WALK = 1.2


@dataclass(frozen=True)
class PhaseLine:
    """A phase that advances at a steady rate."""

    time_s: float
    phase_rad: float
    rad_per_s: float

    def at(self, time_s: float) -> float:
        return self.phase_rad + self.rad_per_s * (time_s - self.time_s)


@dataclass(frozen=True)
class PhaseMeasurement:
    time_s: float
    duration_s: float
    phase_rad: float  # known only up to whole turns
    phase_var: float
    rad_per_s: float
    rate_var: float


class OscillatorTracker:
    def __init__(self, time_s: float, rad_per_s: float, rate_var: float) -> None:
        self.line = PhaseLine(time_s, 0.0, rad_per_s)
        # Each model's state, as an offset from `line`, and its covariance.
        self._phase, self._rate, self._cross_var = np.zeros((3, _WALK.size))
        self._phase_var = np.full(_WALK.size, _UNKNOWN_PHASE_VAR)
        self._rate_var = np.full(_WALK.size, rate_var)
        self._log_weights = np.zeros(_WALK.size)
        self._weights = np.full(_WALK.size, 1 / _WALK.size)

    @property
    def walk_var_per_s(self) -> float:
        return float(self._weights @ _WALK)

    @property
    def rate_var(self) -> float:
        return float(self._weights @ (self._rate_var + self._rate**2))

    def phase_var(self, time_s: float) -> float:
        """The variance of `line.at(time_s)`."""
        elapsed = abs(time_s - self.line.time_s)
        spread = self._phase + self._rate * elapsed
        return float(self._weights @ (self._phase_var_after(elapsed) + spread**2))

    def surprise_rad(self, measurement: PhaseMeasurement) -> float:
        return math.remainder(measurement.phase_rad - self.line.at(measurement.time_s), math.tau)

    def update(self, measurement: PhaseMeasurement, jump_var: float = 0.0) -> None:
        """Take in a beacon. `jump_var` is phase change since the last one that no oscillator caused."""
        surprise = self.surprise_rad(measurement)
        self._advance(measurement.time_s - self.line.time_s, min(jump_var, _UNKNOWN_PHASE_VAR))
        # The walk within a beacon limits what it can say of the frequency.
        rate_var = measurement.rate_var + _SLOPE_VAR_OF_A_WALK * _WALK / measurement.duration_s
        evidence = self._observe_rate(measurement.rad_per_s - self.line.rad_per_s, rate_var)
        evidence += self._observe_phase(surprise, measurement.phase_var)

        log_weights = _FORGETTING * self._log_weights + evidence
        self._log_weights = np.maximum(log_weights - log_weights.max(), _WORST_LOG_WEIGHT)
        self._weights = np.exp(self._log_weights)
        self._weights /= self._weights.sum()
        phase, rate = float(self._weights @ self._phase), float(self._weights @ self._rate)
        self._phase -= phase
        self._rate -= rate
        time_s = measurement.time_s
        self.line = PhaseLine(time_s, self.line.at(time_s) + phase, self.line.rad_per_s + rate)

    def _phase_var_after(self, elapsed: float) -> np.ndarray:
        growth = 2 * self._cross_var + _WALK + elapsed * (self._rate_var + elapsed / 3 * _WANDER)
        return self._phase_var + elapsed * growth

    def _advance(self, elapsed: float, jump_var: float) -> None:
        self._phase = self._phase + self._rate * elapsed
        self._phase_var = self._phase_var_after(elapsed) + jump_var
        self._cross_var = self._cross_var + elapsed * (self._rate_var + elapsed / 2 * _WANDER)
        self._rate_var = self._rate_var + elapsed * _WANDER

    def _observe_phase(self, phase: float, noise_var: float) -> np.ndarray:
        """A model that cannot count the turns takes the phase as it is, and learns no frequency from it."""
        ambiguous = self._phase_var > _AMBIGUOUS_VAR
        self._phase_var = np.where(ambiguous, _UNKNOWN_PHASE_VAR, self._phase_var)
        self._cross_var = np.where(ambiguous, 0.0, self._cross_var)
        self._phase = self._phase + math.tau * np.round((phase - self._phase) / math.tau)
        error, total = phase - self._phase, self._phase_var + noise_var
        self._phase = self._phase + self._phase_var / total * error
        self._rate = self._rate + self._cross_var / total * error
        self._rate_var = np.maximum(self._rate_var - self._cross_var**2 / total, 0)
        self._phase_var, self._cross_var = (
            var * noise_var / total for var in (self._phase_var, self._cross_var)
        )
        return np.where(ambiguous, -0.5 * math.log(math.tau), _log_likelihood(error, total))

    def _observe_rate(self, rate: float, noise_var: np.ndarray) -> np.ndarray:
        error, total = rate - self._rate, self._rate_var + noise_var
        self._rate = self._rate + self._rate_var / total * error
        self._phase = self._phase + self._cross_var / total * error
        self._phase_var = np.maximum(self._phase_var - self._cross_var**2 / total, 0)
        self._rate_var, self._cross_var = (
            var * noise_var / total for var in (self._rate_var, self._cross_var)
        )
        return _log_likelihood(error, total)


def _log_likelihood(error: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return -0.5 * (error**2 / variance + np.log(variance))
