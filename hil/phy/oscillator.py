"""Tracks the phase and frequency between two oscillators, and predicts them ahead.

The model is  dφ = ω·dt + walk·dB₁  and  dω = wander·dB₂,  with B₁ and B₂ independent Brownian motions: the
phase φ walks, and so does the frequency ω. A beacon measures φ up to whole turns, and ω, each with Gaussian
noise. The two rates are not known beforehand, so a bank of Kalman filters runs over a grid of both, and each
is weighted by how well it has predicted the beacons so far. Some of them take ω to be exactly 0, as it is on
a shared reference: they need not learn it from a walking phase, and so predict better.
"""

import math
from dataclasses import dataclass

import numpy as np
from numba import njit

from hil.units import RealArray

_WALKS_DEG = (0.01, 0.1, *np.geomspace(0.35, 200, 22).tolist())  # per √s
_WANDERS_HZ = (0.0, 1e-4, 0.01, 0.05, 0.15, 0.4, 0.8, 1.6, 4, 10)  # per √s
_WALK, _WANDER = (
    grid.ravel() ** 2 for grid in np.meshgrid(np.radians(_WALKS_DEG), 2 * np.pi * np.array(_WANDERS_HZ))
)
_IS_SHARED = _WANDER == 0
# The bank's rows. Each model's phase and rate are offsets from the line that all agree on.
_PHASE, _RATE, _PHASE_VAR, _CROSS_VAR, _RATE_VAR, _LOG_WEIGHT, _WEIGHT = range(7)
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
    rate_var: float  # infinite if the beacon says nothing new about the frequency


class OscillatorTracker:
    def __init__(self, time_s: float, rad_per_s: float, rate_var: float) -> None:
        self.line = PhaseLine(time_s, 0.0, rad_per_s)
        self._bank = np.zeros((_WEIGHT + 1, _WALK.size))
        self._bank[_PHASE_VAR], self._bank[_RATE_VAR] = _UNKNOWN_PHASE_VAR, rate_var
        self._weigh()
        self._bank[_RATE, _IS_SHARED], self._bank[_RATE_VAR, _IS_SHARED] = -rad_per_s, 0.0
        self._bank[_LOG_WEIGHT, _IS_SHARED] = -(rad_per_s**2) / rate_var / 2

    def phase_var(self, time_s: float) -> float:
        """The variance of `line.at(time_s)`."""
        elapsed = abs(time_s - self.line.time_s)
        growth = self.rate_var + elapsed / 3 * self._wander_var_per_s
        return self._phase_var + elapsed * (2 * self._cross_var + self.walk_var_per_s + elapsed * growth)

    def surprise_rad(self, measurement: PhaseMeasurement) -> float:
        return math.remainder(measurement.phase_rad - self.line.at(measurement.time_s), math.tau)

    def update(self, measurement: PhaseMeasurement, jump_var: float = 0.0) -> None:
        """Take in a beacon. `jump_var` is phase change since the last one that no oscillator caused."""
        time_s, line = measurement.time_s, self.line
        _advance(self._bank, float(time_s - line.time_s), float(min(jump_var, _UNKNOWN_PHASE_VAR)))
        rate, phase = float(measurement.rad_per_s - line.rad_per_s), self.surprise_rad(measurement)
        if math.isfinite(measurement.rate_var):
            _observe_rate(self._bank, rate, float(measurement.rate_var), float(measurement.duration_s))
        _observe_phase(self._bank, phase, float(measurement.phase_var))
        phase, rate = self._weigh()
        self.line = PhaseLine(time_s, line.at(time_s) + phase, line.rad_per_s + rate)

    def _weigh(self) -> tuple[float, float]:
        """Centre the models on their weighted mean, and return that."""
        phase, rate, *moments = _centre(self._bank).tolist()
        self._phase_var, self._cross_var, self.rate_var, self.walk_var_per_s, self._wander_var_per_s = moments
        return phase, rate


@njit(cache=True, nogil=True)
def _advance(bank: RealArray, elapsed: float, jump_var: float) -> None:
    for model in range(_WALK.size):
        cross_var, rate_var, wander = bank[_CROSS_VAR, model], bank[_RATE_VAR, model], _WANDER[model]
        growth = 2 * cross_var + _WALK[model] + elapsed * (rate_var + elapsed / 3 * wander)
        bank[_PHASE, model] += bank[_RATE, model] * elapsed
        bank[_PHASE_VAR, model] += elapsed * growth + jump_var
        bank[_CROSS_VAR, model] += elapsed * (rate_var + elapsed / 2 * wander)
        bank[_RATE_VAR, model] += elapsed * wander
        bank[_LOG_WEIGHT, model] *= _FORGETTING


@njit(cache=True, nogil=True)
def _observe_rate(bank: RealArray, rate: float, noise_var: float, duration_s: float) -> None:
    for model in range(_WALK.size):
        # The walk within a beacon limits what it can say of the frequency.
        total_noise_var = noise_var + _SLOPE_VAR_OF_A_WALK * _WALK[model] / duration_s
        bank[_LOG_WEIGHT, model] += _observe(bank, model, _RATE, rate, total_noise_var)


@njit(cache=True, nogil=True)
def _observe_phase(bank: RealArray, phase: float, noise_var: float) -> None:
    """A model that cannot count the turns takes the phase as it is, and learns no frequency from it."""
    for model in range(_WALK.size):
        is_ambiguous = bank[_PHASE_VAR, model] > _AMBIGUOUS_VAR
        if is_ambiguous:
            bank[_PHASE_VAR, model], bank[_CROSS_VAR, model] = _UNKNOWN_PHASE_VAR, 0.0
        bank[_PHASE, model] += 2 * np.pi * np.rint((phase - bank[_PHASE, model]) / (2 * np.pi))
        evidence = _observe(bank, model, _PHASE, phase, noise_var)
        bank[_LOG_WEIGHT, model] += -0.5 * math.log(2 * np.pi) if is_ambiguous else evidence


@njit(cache=True, nogil=True, error_model="numpy", inline="always")
def _observe(bank: RealArray, model: int, seen: int, value: float, noise_var: float) -> float:
    """The Kalman update for a measurement of the row `seen`. Returns its log-likelihood."""
    other, seen_var, other_var = (
        (_RATE, _PHASE_VAR, _RATE_VAR) if seen == _PHASE else (_PHASE, _RATE_VAR, _PHASE_VAR)
    )
    error, total = value - bank[seen, model], bank[seen_var, model] + noise_var
    bank[seen, model] += bank[seen_var, model] / total * error
    bank[other, model] += bank[_CROSS_VAR, model] / total * error
    bank[other_var, model] = max(bank[other_var, model] - bank[_CROSS_VAR, model] ** 2 / total, 0.0)
    bank[seen_var, model] *= noise_var / total
    bank[_CROSS_VAR, model] *= noise_var / total
    return -0.5 * (error**2 / total + math.log(total))


@njit(cache=True, nogil=True)
def _centre(bank: RealArray) -> RealArray:
    """The weighted means: of the phase and the rate, of their three covariances with the models' spread
    included, and of the walk and the wander."""
    best, total, means = bank[_LOG_WEIGHT].max(), 0.0, np.zeros(7)
    for model in range(_WALK.size):
        bank[_LOG_WEIGHT, model] = max(bank[_LOG_WEIGHT, model] - best, _WORST_LOG_WEIGHT)
        bank[_WEIGHT, model] = math.exp(bank[_LOG_WEIGHT, model])
        total += bank[_WEIGHT, model]
    for model in range(_WALK.size):
        means[0] += bank[_WEIGHT, model] / total * bank[_PHASE, model]
        means[1] += bank[_WEIGHT, model] / total * bank[_RATE, model]
    for model in range(_WALK.size):
        bank[_PHASE, model] -= means[0]
        bank[_RATE, model] -= means[1]
        weight, phase, rate = bank[_WEIGHT, model] / total, bank[_PHASE, model], bank[_RATE, model]
        means[2] += weight * (bank[_PHASE_VAR, model] + phase**2)
        means[3] += weight * (bank[_CROSS_VAR, model] + phase * rate)
        means[4] += weight * (bank[_RATE_VAR, model] + rate**2)
        means[5] += weight * _WALK[model]
        means[6] += weight * _WANDER[model]
    return means
