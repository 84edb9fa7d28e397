"""Unpacks an array of 32-bit words that each hold a 16-bit I and a 16-bit Q."""

import numpy as np

from hil.readers.parts import joined

FULL_SCALE = 32767.0
# By the order in which a word's bytes would be written: I is in its low half, or in its high half.
LOW_HALF_FIRST, HIGH_HALF_FIRST = "ci16_le", "ci16_be"

# In a large plain integer the low half is uniform, with a standard deviation of 2¹⁶/√12. I or Q stays below.
_MAX_STD = 0.8 * 2**16 / 12**0.5
# I and Q have like standard deviations. In a smaller plain integer the low half's is far above the high's.
_MAX_STD_RATIO = 4
_PROBED_WORDS = 1 << 16


def fits_words(values: np.ndarray) -> bool:
    return (
        values.dtype.kind in "iu"
        and values.itemsize >= 4
        and -(2**31) <= values.min() <= values.max() < 2**32
    )


def looks_packed(values: np.ndarray) -> bool:
    if not fits_words(values) or -(2**16) <= values.min() <= values.max() < 2**16:
        return False
    probe = unpacked(values.flat[:: max(1, values.size // _PROBED_WORDS)], LOW_HALF_FIRST)
    low, high = probe.real.std(), probe.imag.std()
    return bool(high / _MAX_STD_RATIO < low < min(high * _MAX_STD_RATIO, _MAX_STD))


def unpacked(words: np.ndarray, datatype: str) -> np.ndarray:
    low, high = words.astype(np.int16), (words >> 16).astype(np.int16)
    return joined(high, low) if datatype == HIGH_HALF_FIRST else joined(low, high)
