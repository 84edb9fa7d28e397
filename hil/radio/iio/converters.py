"""Converts between complex samples and the 12-bit converters' words, shaped (samples, antennas, 2)."""

import numpy as np
from numpy.typing import NDArray

from hil.units import ComplexArray

Words = NDArray[np.int16]

_FULL_SCALE = 2048
_DAC_STEP = 16  # the DAC takes the top 12 of 16 bits; the ADC's word is not shifted


def from_adc(words: Words) -> tuple[ComplexArray, bool]:
    """Return the samples, (antennas, samples), and whether any reached the limit."""
    clipped = words.size > 0 and (words.max() >= _FULL_SCALE - 1 or words.min() <= -_FULL_SCALE)
    by_antenna = np.ascontiguousarray(words.view(np.int32)[..., 0].T)  # moves I and Q as one
    parts = by_antenna.view(np.int16).astype(np.float32)
    parts *= 1 / _FULL_SCALE
    return parts.view(np.complex64), bool(clipped)


def from_dac(words: Words) -> ComplexArray:
    return from_adc(words // _DAC_STEP)[0]


def add_to_dac(words: Words, samples: ComplexArray) -> tuple[float, bool]:
    """Add `samples` to `words` in place, rounding and clipping where a cast would truncate and wrap.

    Return the sum's mean power over all antennas, relative to |x| = 1, and whether it was clipped.
    """
    by_sample = np.empty(words.shape[:2], np.complex64)
    for antenna, row in enumerate(samples):  # several times faster than a transposed copy
        by_sample[:, antenna] = row
    levels = by_sample.view(np.float32).reshape(words.shape)
    levels *= _FULL_SCALE
    if words.any():
        levels += words // _DAC_STEP
    lowest, highest = levels.min(), levels.max()
    np.rint(levels, out=levels)
    if lowest < -_FULL_SCALE or highest > _FULL_SCALE - 1:
        np.clip(levels, -_FULL_SCALE, _FULL_SCALE - 1, out=levels)
    power = float(np.vdot(levels, levels)) / len(words) / _FULL_SCALE**2
    levels *= _DAC_STEP
    words[...] = levels
    return power, bool(highest > _FULL_SCALE or lowest < -_FULL_SCALE)
