"""Converts between complex samples and the 12-bit converters' words. Both are shaped (antennas, samples)."""

import numpy as np
from numpy.typing import NDArray

from hil.units import ComplexArray

Words = NDArray[np.int32]  # each holds one sample: int16 I, then int16 Q

_FULL_SCALE = 2048
_DAC_STEP = 16  # the DAC takes the top 12 of 16 bits; the ADC's word is not shifted


def from_adc(words: Words) -> tuple[ComplexArray, bool]:
    """Return the samples, and whether any reached the limit."""
    iq = words.view(np.int16)
    clipped = iq.max() >= _FULL_SCALE - 1 or iq.min() <= -_FULL_SCALE
    return _samples(words, _FULL_SCALE), bool(clipped)


def from_dac(words: Words) -> ComplexArray:
    return _samples(words, _FULL_SCALE * _DAC_STEP)


def to_dac(samples: ComplexArray, added_to: Words | None = None) -> tuple[Words, float, bool]:
    """Round and clip, where a cast would truncate and wrap.

    Return the words, their mean power over all antennas relative to |x| = 1, and whether any was clipped.
    """
    levels = np.ascontiguousarray(samples, np.complex64).view(np.float32) * _FULL_SCALE
    if added_to is not None:
        levels += added_to.view(np.int16) // _DAC_STEP
    lowest, highest = levels.min(), levels.max()
    np.rint(levels, out=levels)
    if lowest < -_FULL_SCALE or highest > _FULL_SCALE - 1:
        np.clip(levels, -_FULL_SCALE, _FULL_SCALE - 1, out=levels)
    power = float(np.vdot(levels, levels)) / samples.shape[1] / _FULL_SCALE**2
    iq = levels.astype(np.int16)
    iq *= _DAC_STEP
    return iq.view(np.int32), power, bool(highest > _FULL_SCALE or lowest < -_FULL_SCALE)


def _samples(words: Words, full_scale: int) -> ComplexArray:
    return np.multiply(words.view(np.int16), 1 / full_scale, dtype=np.float32).view(np.complex64)
