"""Unit conversions, and the array types used throughout."""

import math

import numpy as np
from numpy.typing import NDArray

SAMPLES_PER_SYMBOL = 4

ComplexArray = NDArray[np.complexfloating]
RealArray = NDArray[np.floating]


def from_db(level_db: float) -> float:
    return 10 ** (level_db / 10)


def to_db(power_ratio: float) -> float:
    return 10 * math.log10(power_ratio) if power_ratio > 0 else -math.inf


def dbm_to_w(power_dbm: float) -> float:
    return from_db(power_dbm - 30)


def w_to_dbm(power_w: float) -> float:
    return to_db(power_w) + 30


def iq_peaks(samples: ComplexArray) -> RealArray:
    """The largest I or Q in each row of complex64 samples: a converter clips the two separately."""
    parts = samples.view(np.float32)
    return np.maximum(parts.max(axis=1), -parts.min(axis=1))
