"""Decides whether a fitted burst is real.

A generalised likelihood-ratio test, against the residual *in the pilot's own band*. A tone or other data
correlates with the pilot far better than white noise does, but leaves that much more residual there too.
"""

import math
from itertools import combinations

import numpy as np
from scipy import fft, ndimage, special

from hil.phy.detection.fit import ROUNDING_POWER, Fit, fit_multipath
from hil.phy.detection.pilot import PilotTemplate
from hil.units import ComplexArray, RealArray

_PARTS = 16  # of equal energy; a stretch of the pilot begins and ends between them
# The first and last edge of every stretch that is a quarter to three quarters of the pilot.
_STRETCHES = np.transpose(
    [(a, b) for a, b in combinations(range(_PARTS + 1), 2) if _PARTS / 4 <= b - a <= 3 * _PARTS / 4]
)
# Of the gain within and outside a stretch, over its mean squared. It is 1 if half the pilot is absent.
_MAX_GAIN_VARIANCE = 0.2
_PARTIAL_MATCH_CHI_SQUARED = 20  # noise exceeds it at some stretch in under one burst of 1,000
_FEWEST_BINS = 6
_MIN_MULTIPATH_MATCH = 0.7


def is_burst(fit: Fit, template: PilotTemplate, count: int, false_alarm: float) -> bool:
    """Whether the fit's p-value is below `false_alarm`, and the whole pilot is there."""
    if not fit.signal.any():
        return False
    band, freedom = _band(fit.replica)
    residual = fit.window - np.outer(fit.gains, fit.replica)
    noise, sharing = _in_band(residual, band, freedom)
    if _is_partial_match(fit, noise, sharing):
        return False
    spread = sharing * (1 + _impropriety(residual, fit.replica) ** 2)
    if _p_value(fit.signal / noise, 1, freedom, spread) < false_alarm:
        return True

    # Under heavy multipath no single path stands out from the others, but their sum does.
    multipath = fit_multipath(fit, template, count)
    signal = np.vecdot(multipath.model, multipath.model).real
    if multipath.rank > freedom / 2 or np.median(signal / (fit.signal + fit.noise)) < _MIN_MULTIPATH_MATCH:
        return False
    spectrum = np.sum(abs(fft.fft(multipath.model, len(band))) ** 2, axis=0)
    if spectrum.sum() ** 2 / np.sum(spectrum**2) < freedom / 4:
        return False  # the taps have filtered the pilot down to a tone
    noise, _ = _in_band(fit.window - multipath.model, band, freedom)
    return _p_value(signal / noise, multipath.rank, freedom, spread) < false_alarm


def _band(replica: ComplexArray) -> tuple[RealArray, float]:
    """The replica's share of energy by frequency, and how many independent samples that band holds."""
    band = abs(fft.fft(replica, fft.next_fast_len(len(replica)))) ** 2
    band /= band.sum()
    if np.sum(band**2) > 1 / _FEWEST_BINS:  # a pilot of a few tones: judge the noise beside them
        band = np.maximum(ndimage.uniform_filter1d(band, 2 * _FEWEST_BINS + 1, mode="wrap"), 0)
    return band, len(replica) / len(band) / float(np.sum(band**2))


def _in_band(residual: ComplexArray, band: RealArray, freedom: float) -> tuple[RealArray, float]:
    """Each antenna's noise power per sample in `band`, and how many antennas share one disturbance."""
    antennas, length = residual.shape
    spectra = fft.fft(residual.astype(np.complex64), len(band)) * np.sqrt(band / length, dtype=np.float32)
    covariance = spectra @ spectra.conj().T
    noise = covariance.diagonal().real.astype(float) + 100 * ROUNDING_POWER
    coupling = abs(covariance) ** 2 / np.outer(noise, noise)
    by_chance = antennas * (antennas - 1 + 3) / freedom  # the mean and two standard deviations
    excess = (coupling.sum() - coupling.trace() - by_chance) / max(1 - 1 / freedom, 0.5)
    return noise, min(antennas, 1 + math.sqrt(max(excess, 0)))


def _impropriety(residual: ComplexArray, replica: ComplexArray) -> float:
    """1 for BPSK data against a BPSK pilot, which matches by chance in one dimension, not two; else 0."""
    squares = residual**2 @ (replica**2).conj()
    return float(abs(squares).sum() / (np.vecdot(residual * abs(replica) ** 2, residual).real.sum() + 1e-300))


def _p_value(ratio: RealArray, rank: float, freedom: float, spread: float) -> float:
    """The tail of the likelihood ratio for `rank` gains per antenna, by Bartlett's approximation."""
    log_likelihood = max(freedom - rank / 2 - 1, 0) * np.log1p(ratio / freedom).sum()
    return float(special.gammaincc(len(ratio) * rank / spread, log_likelihood / spread))


def _is_partial_match(fit: Fit, noise: RealArray, sharing: float) -> bool:
    """Whether only a stretch of the pilot matches, as at a sidelobe, or where data repeats a symbol of it."""
    combined = (fit.gains.conj() / noise) @ fit.window * fit.replica.conj()
    strength = float(np.sum(fit.signal / noise))
    energy = np.cumsum(np.append(0, abs(fit.replica) ** 2))
    edges = np.searchsorted(energy, np.linspace(0, energy[-1], _PARTS + 1))
    first, last = (edges[each] for each in _STRETCHES)
    share = (energy[last] - energy[first]) / energy[-1]
    matched = np.cumsum(np.append(0, combined.real)) / strength
    variance = float(np.max((matched[last] - matched[first] - share) ** 2 / (share * (1 - share) + 1e-12)))
    return variance > _MAX_GAIN_VARIANCE and 2 * variance * strength / sharing > _PARTIAL_MATCH_CHI_SQUARED
