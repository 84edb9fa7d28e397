"""Tells whether a burst was clipped, from the converter's range or else from the samples alone."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hil.units import ComplexArray, RealArray

# For each common width of converter, how many values must sit at its limits. A wider converter's signal
# peaks at 127 counts by chance far more often than at 2047.
_FEWEST_AT_LIMITS = {8: 4, 12: 1, 14: 1, 16: 1}
_FEWEST_LEVELS = 16  # a few levels, as of noiseless symbols, fit any converter's counts
_OFF_COUNT = 0.02  # how far single precision leaves a scaled 16-bit count from a whole number
_COARSEST_COUNT = 0.02  # of the peak
_FEWEST_PILED, _PILE_OVER_NEXT_LEVEL = 6, 5
_FEWEST_TIED = 3
_MIN_GAP = 1e-3  # of the peak; a constant envelope comes closer to its own peak than this


@dataclass
class Clipping:
    capture: ComplexArray
    full_scale: float | None  # the I or Q value at which the converter clips, if that is known

    def is_in(self, burst: ComplexArray) -> bool:
        parts = np.concatenate([burst.real, burst.imag], axis=None).astype(float)
        if self.full_scale is not None:
            return bool(abs(parts).max() >= 0.999 * self.full_scale)
        if self._reaches_limit(parts):
            return True
        is_piled = _piles_up(parts) or _piles_up(-parts) or _ties_at_peak(parts)
        return is_piled and not _lies_on_a_circle(burst, parts)

    def _reaches_limit(self, parts: RealArray) -> bool:
        """Whether these are a converter's counts, on any scale, and touch its limits: 2047 or −2048, say."""
        levels = np.unique(parts)
        if len(levels) < 2:
            return False
        for bits, fewest in _FEWEST_AT_LIMITS.items():
            half = 1 << (bits - 1)
            step = max(levels[-1] / (half - 1), -levels[0] / half)
            counts = np.rint(levels / step)
            if abs(levels / step - counts).max() > _OFF_COUNT or np.gcd.reduce(counts.astype(int)) != 1:
                continue
            if len(levels) < _FEWEST_LEVELS and counts[-1] - counts[0] != 2 * half - 1:
                continue
            lowest, highest = np.rint(np.divide(self._extremes, step))
            # A waveform that was scaled to fill the range peaks at ±2047, and never reaches −2048.
            if lowest < -half or highest >= half or lowest == -highest:
                continue
            inward = np.rint(half - 0.5 - abs(parts / step + 0.5))
            at_limits = np.count_nonzero(inward == 0)
            if at_limits >= fewest and (fewest == 1 or at_limits > 2 * np.count_nonzero(inward == 1)):
                return True
        return False

    @cached_property
    def _extremes(self) -> tuple[float, float]:
        real, imaginary = self.capture.real, self.capture.imag
        return float(min(real.min(), imaginary.min())), float(max(real.max(), imaginary.max()))


def _lies_on_a_circle(burst: ComplexArray, parts: RealArray) -> bool:
    """A noiseless constant envelope lingers at its peaks too, but clipping would have flattened it there."""
    sizes, peak = np.hypot(burst.real, burst.imag, dtype=float), abs(parts).max()
    # Rounding to counts moves a point by up to 0.7 of a count.
    slack = max(np.diff(np.unique(parts)).min(initial=_COARSEST_COUNT * peak), 1e-6 * peak)
    return bool(np.ptp(sizes) < 1.5 * slack)


def _piles_up(parts: RealArray) -> bool:
    """Whether far more values sit at the top than at the level below it."""
    piled = np.count_nonzero(parts == parts.max())
    if piled < _FEWEST_PILED:
        return False
    _, counts = np.unique(parts[parts > 0.9 * parts.max()], return_counts=True)
    return bool(len(counts) > 1 and piled > _PILE_OVER_NEXT_LEVEL * counts[-2])


def _ties_at_peak(parts: RealArray) -> bool:
    """Among large values that otherwise never repeat, even a few equal peaks were cut off."""
    sizes = abs(parts)
    peak = sizes.max()
    rest = np.sort(sizes[(sizes > peak / 2) & (sizes < peak)])
    if np.count_nonzero(sizes == peak) < _FEWEST_TIED or len(rest) < _FEWEST_LEVELS:
        return False
    return bool(peak - rest[-1] > _MIN_GAP * peak and np.mean(np.diff(rest) < 1e-6 * peak) < 0.01)
