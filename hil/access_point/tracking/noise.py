"""The noise at the access point's antennas, which is measured and never taken from the configuration."""

from collections.abc import Sequence

import numpy as np

from hil.phy.interference import SPILL, exceeds_noise
from hil.units import SAMPLES_PER_SYMBOL, ComplexArray, RealArray

_MEMORY_ROUNDS = 64  # of 104 quiet symbols each, which hold the floor to about 1 %
_FALLEN_SHARE = 0.5  # 104 symbols never read this low by chance: the floor was taken during interference
# A coarse converter can read exact zeros. Its own rounding, -90 dBFS or so, then stands in for the noise.
_ROUNDING_SHARE, _SILENT_SHARE = 1e-9, 1e-6


class NoiseFloor:
    """It is measured through the sync signals' matched filter, as `link.noise_dbm` is defined.

    If only some antennas are `working`, the others read zeros. `bandwidth` is the waveform's.
    """

    def __init__(
        self, antennas: int, working: Sequence[int] = (), bandwidth: float = 1 / SAMPLES_PER_SYMBOL
    ) -> None:
        self._working, self.bandwidth_ratio = list(working) or slice(None), bandwidth * SAMPLES_PER_SYMBOL
        # Between different antennas: one transmitter's noise reaches several of them.
        self._correlation: ComplexArray = np.zeros((antennas, antennas), complex)
        self._set(np.zeros(antennas))

    def through(self, combiners: ComplexArray) -> RealArray:
        """The noise in a data symbol at the output of (..., antennas) combiners."""
        return np.vecdot(combiners, combiners @ self.symbol_covariance_w.T).real

    def measure(self, quiet: ComplexArray, full_scale_w: float) -> None:
        """Take the floor from (antennas, symbols) in which nothing was sent."""
        measured_w, rounding_w = _powers_w(quiet), _ROUNDING_SHARE * full_scale_w
        floor_w = np.where(measured_w > _SILENT_SHARE * rounding_w, measured_w, rounding_w)
        self._correlation = _correlation(quiet / np.sqrt(floor_w)[:, None])
        self._set(floor_w)

    def follow(self, quiet: ComplexArray, signal_w: float) -> bool:
        """Follow the quiet symbols around a signal. Return False if they hold more than noise."""
        if exceeds_noise(quiet, self.mean_w + SPILL * signal_w):
            return False
        measured_w = _powers_w(quiet)
        if 0 < measured_w[self._working].mean() < _FALLEN_SHARE * self.mean_w:
            self._set(measured_w)
        else:
            self._set(self.per_antenna_w + (measured_w - self.per_antenna_w) / _MEMORY_ROUNDS)
        return True

    def _set(self, per_antenna_w: RealArray) -> None:
        self.per_antenna_w, self.mean_w = per_antenna_w, float(per_antenna_w[self._working].mean())
        self.symbol_w = self.bandwidth_ratio * self.mean_w  # in a pilot or data symbol
        amplitudes = np.sqrt(self.bandwidth_ratio * per_antenna_w)
        self.symbol_covariance_w = (np.eye(len(amplitudes)) + self._correlation) * np.outer(
            amplitudes, amplitudes
        )


def _correlation(symbols: ComplexArray) -> ComplexArray:
    """Of unit-power rows with each other, shrunk by the share that chance explains."""
    antennas, count = symbols.shape
    correlation = symbols @ symbols.conj().T / count
    np.fill_diagonal(correlation, 0)
    seen, by_chance = np.vdot(correlation, correlation).real, antennas * (antennas - 1) / count
    return correlation * (1 - by_chance / seen if seen > by_chance else 0.0)


def _powers_w(symbols: ComplexArray) -> RealArray:
    return np.mean(np.abs(symbols).astype(float) ** 2, axis=1)
