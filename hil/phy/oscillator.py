"""Tracks the phase and frequency between two oscillators, and predicts them ahead.

The model is  dφ = ω·dt + walk·dB₁  and  dω = drift·dt + wander·dB₂,  with B₁ and B₂ independent Brownian
motions: the phase φ walks, and the frequency ω both walks and drifts steadily. A beacon measures φ modulo
2π, and ω, each with Gaussian noise. The walk (white FM noise) and the wander (random-walk FM noise) are not
known beforehand, so a bank of Kalman filters runs over a grid of both, each weighted by its likelihood: this
is multiple-model adaptive estimation. Half of the models take the drift to be 0, and some take ω to be 0 too,
as it is on a shared reference. Where that is true they have less to estimate, and so predict better.
"""

import math
from dataclasses import dataclass

import numpy as np

from hil.host.compiling import compiled
from hil.units import RealArray

_WALKS_DEG = (0.01, 0.1, *np.geomspace(0.35, 200, 22).tolist())  # per √s
_WANDERS_HZ = (1e-4, 0.01, 0.05, 0.15, 0.4, 0.8, 1.6, 4, 10)  # per √s
_DRIFT_STD_HZ_PER_S = 0.5  # before any beacon; a measured pair of Plutos drifts by 0.1 to 0.3
_DRIFT_HOLDS_S = 100.0  # it may change by as much again in this time, as the radios warm up
_DRIFTS_HZ_PER_S = (0.0, _DRIFT_STD_HZ_PER_S)
_FM_MODELS = [(0.0, 0.0), *((wander, drift) for wander in _WANDERS_HZ for drift in _DRIFTS_HZ_PER_S)]
# For each model, in radians: the variances that the walk and the wander add in a second, and the drift's.
_WALK = np.tile(np.radians(_WALKS_DEG) ** 2, len(_FM_MODELS))
_WANDER, _DRIFT_VAR = (np.repeat((math.tau * each) ** 2, len(_WALKS_DEG)) for each in np.array(_FM_MODELS).T)
_IS_SHARED = _WANDER == 0
_PHASE, _RATE, _DRIFT = range(3)  # of a model's state, which is its offset from the mean of all
_FORGETTING = 0.995  # the weights remember 1 / (1 − 0.995) = 200 beacons
_WORST_LOG_WEIGHT = -40.0  # lets a discarded model come back when the oscillators change
_AMBIGUOUS_VAR = 0.8  # rad². π is then 3.5 standard deviations, so a cycle slips once in 2,000 beacons
_UNKNOWN_PHASE_VAR = 1e3  # rad²: as good as infinite, yet safe to compute with
# A line fitted to a walking phase over a time T has a slope of variance 6/5 · walk² / T.
_SLOPE_VAR_OF_A_WALK = 1.2
_SEARCH_PPM = 105.0  # two oscillators at ±50 ppm, and a little to spare


def search_range_hz(carrier_hz: float, rate_hz: float) -> float:
    """How far to either side of its own carrier a radio looks for another's."""
    return min(_SEARCH_PPM * 1e-6 * carrier_hz, rate_hz / 4)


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
    phase_rad: float  # modulo 2π
    phase_var: float
    rad_per_s: float
    rate_var: float  # infinite if the beacon says nothing new about the frequency


class OscillatorTracker:
    def __init__(self, time_s: float, rad_per_s: float, rate_var: float) -> None:
        self.line = PhaseLine(time_s, 0.0, rad_per_s)  # at the newest beacon
        self.drift_rad_per_s2 = 0.0
        states, covariances = np.zeros((_WALK.size, 3)), np.zeros((_WALK.size, 3, 3))
        covariances[:, _PHASE, _PHASE], covariances[:, _RATE, _RATE] = _UNKNOWN_PHASE_VAR, rate_var
        covariances[:, _DRIFT, _DRIFT] = _DRIFT_VAR
        log_weights = np.zeros(_WALK.size)
        self._bank = states, covariances, log_weights
        self._combine()
        states[_IS_SHARED, _RATE], covariances[_IS_SHARED, _RATE, _RATE] = -rad_per_s, 0.0
        log_weights[_IS_SHARED] = -(rad_per_s**2) / rate_var / 2

    @property
    def rate_var(self) -> float:
        return self._covariance[_RATE][_RATE]

    def line_at(self, time_s: float) -> PhaseLine:
        """The tangent to the predicted phase at this time."""
        elapsed_s, line = time_s - self.line.time_s, self.line
        rate_step = self.drift_rad_per_s2 * elapsed_s
        return PhaseLine(time_s, line.at(time_s) + rate_step * elapsed_s / 2, line.rad_per_s + rate_step)

    def phase_var(self, time_s: float) -> float:
        """The variance of the phase that is predicted for this time."""
        t = abs(time_s - self.line.time_s)
        (phase, phase_rate, phase_drift), (_, rate, rate_drift), (_, _, drift) = self._covariance
        by_state = phase + t * (2 * phase_rate + t * (rate + phase_drift + t * (rate_drift + t * drift / 4)))
        return by_state + t * self.walk_var_per_s + t**3 / 3 * self.wander_var_per_s

    def innovation_rad(self, measurement: PhaseMeasurement) -> float:
        """The innovation: the measured phase less the predicted one."""
        return math.remainder(measurement.phase_rad - self.line_at(measurement.time_s).phase_rad, math.tau)

    def update(self, measurement: PhaseMeasurement, jump_var: float = 0.0) -> None:
        """Take in a beacon. `jump_var` is the variance of any phase step that the model does not cover."""
        time_s, line, bank = measurement.time_s, self.line_at(measurement.time_s), self._bank
        may_slip = self.phase_var(time_s) > _AMBIGUOUS_VAR
        _advance(*bank, float(time_s - self.line.time_s), float(min(jump_var, _UNKNOWN_PHASE_VAR)))
        rate, phase = float(measurement.rad_per_s - line.rad_per_s), self.innovation_rad(measurement)
        if math.isfinite(measurement.rate_var):
            _observe_rate(*bank, rate, float(measurement.rate_var), float(measurement.duration_s))
        _observe_phase(*bank, phase, float(measurement.phase_var), bool(may_slip))
        phase, rate, drift = self._combine()
        self.line = PhaseLine(time_s, line.phase_rad + phase, line.rad_per_s + rate)
        self.drift_rad_per_s2 += drift

    def _combine(self) -> list[float]:
        """Centre the models on their weighted mean, and return that."""
        mean, covariance, self.walk_var_per_s, self.wander_var_per_s = _centre(*self._bank)
        self._covariance: list[list[float]] = covariance.tolist()
        return mean.tolist()


@compiled(nogil=True)
def _advance(
    states: RealArray, covariances: RealArray, log_weights: RealArray, t: float, jump_var: float
) -> None:
    """The Kalman prediction of every model, `t` seconds ahead."""
    for m in range(_WALK.size):
        states[m, _PHASE] += t * (states[m, _RATE] + t / 2 * states[m, _DRIFT])
        states[m, _RATE] += t * states[m, _DRIFT]
        for i in range(3):
            covariances[m, _PHASE, i] += t * (covariances[m, _RATE, i] + t / 2 * covariances[m, _DRIFT, i])
            covariances[m, _RATE, i] += t * covariances[m, _DRIFT, i]
        for i in range(3):
            covariances[m, i, _PHASE] += t * (covariances[m, i, _RATE] + t / 2 * covariances[m, i, _DRIFT])
            covariances[m, i, _RATE] += t * covariances[m, i, _DRIFT]
        covariances[m, _PHASE, _PHASE] += t * _WALK[m] + t**3 / 3 * _WANDER[m] + jump_var
        covariances[m, _PHASE, _RATE] += t**2 / 2 * _WANDER[m]
        covariances[m, _RATE, _RATE] += t * _WANDER[m]
        covariances[m, _DRIFT, _DRIFT] += t / _DRIFT_HOLDS_S * _DRIFT_VAR[m]
        for i in range(3):  # keep it symmetric, or the updates would amplify rounding errors
            for j in range(i):
                covariances[m, i, j] = covariances[m, j, i]
        log_weights[m] *= _FORGETTING


@compiled(nogil=True)
def _observe_rate(
    states: RealArray,
    covariances: RealArray,
    log_weights: RealArray,
    rate: float,
    noise_var: float,
    duration_s: float,
) -> None:
    for m in range(_WALK.size):
        # The walk within a beacon limits what it can say of the frequency.
        total_noise_var = noise_var + _SLOPE_VAR_OF_A_WALK * _WALK[m] / duration_s
        log_weights[m] += _observe(states, covariances, m, _RATE, rate, total_noise_var)


@compiled(nogil=True)
def _observe_phase(
    states: RealArray,
    covariances: RealArray,
    log_weights: RealArray,
    phase: float,
    noise_var: float,
    may_slip: bool,
) -> None:
    """A model that cannot unwrap the phase restarts from the measurement, and learns no frequency from it.

    All do so if the bank as a whole may slip a cycle, or overconfident models would gain weight by luck.
    """
    for m in range(_WALK.size):
        is_ambiguous = may_slip or covariances[m, _PHASE, _PHASE] > _AMBIGUOUS_VAR
        if is_ambiguous:
            for i in range(3):
                covariances[m, _PHASE, i] = covariances[m, i, _PHASE] = 0.0
            covariances[m, _PHASE, _PHASE] = _UNKNOWN_PHASE_VAR
        states[m, _PHASE] += 2 * np.pi * np.rint((phase - states[m, _PHASE]) / (2 * np.pi))
        evidence = _observe(states, covariances, m, _PHASE, phase, noise_var)
        log_weights[m] += -0.5 * math.log(2 * np.pi) if is_ambiguous else evidence


@compiled(nogil=True, error_model="numpy", inline="always")
def _observe(
    states: RealArray, covariances: RealArray, m: int, entry: int, value: float, noise_var: float
) -> float:
    """Model m's Kalman update for a measurement of one entry of its state. Return the log-likelihood."""
    error, total = value - states[m, entry], covariances[m, entry, entry] + noise_var
    for i in range(3):
        gain = covariances[m, i, entry] / total
        states[m, i] += gain * error
        for j in range(3):
            if i != entry and j != entry:
                covariances[m, i, j] -= gain * covariances[m, entry, j]
    for i in range(3):  # scaled, since a difference would round a tiny variance away
        covariances[m, i, entry] = covariances[m, entry, i] = covariances[m, i, entry] * (noise_var / total)
        covariances[m, i, i] = max(covariances[m, i, i], 0.0)
    return -0.5 * (error**2 / total + math.log(total))


@compiled(nogil=True)
def _centre(
    states: RealArray, covariances: RealArray, log_weights: RealArray
) -> tuple[RealArray, RealArray, float, float]:
    """The weighted means: of the state, of its covariance with the models' spread included, and of the walk
    and the wander."""
    best, total, weights = log_weights.max(), 0.0, np.empty(_WALK.size)
    for m in range(_WALK.size):
        log_weights[m] = max(log_weights[m] - best, _WORST_LOG_WEIGHT)
        weights[m] = math.exp(log_weights[m])
        total += weights[m]
    mean, covariance, walk, wander = np.zeros(3), np.zeros((3, 3)), 0.0, 0.0
    for m in range(_WALK.size):
        weights[m] /= total
        for i in range(3):
            mean[i] += weights[m] * states[m, i]
    for m in range(_WALK.size):
        for i in range(3):
            states[m, i] -= mean[i]
        for i in range(3):
            for j in range(3):
                covariance[i, j] += weights[m] * (covariances[m, i, j] + states[m, i] * states[m, j])
        walk += weights[m] * _WALK[m]
        wander += weights[m] * _WANDER[m]
    return mean, covariance, walk, wander
