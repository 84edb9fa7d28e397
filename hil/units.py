"""Unit conversions, and the array types used throughout."""

import math

import numpy as np
from numpy.typing import NDArray

SAMPLES_PER_SYMBOL = 4
_USELESS_SHARE = 0.9  # of the error of sending nothing: a frame of 256 symbols scatters by nearly the rest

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


def is_no_better_than_nothing(mse: float, devices: int) -> bool:
    """Answering 0 for the mean of K independent values of unit variance has an MSE of 1/K."""
    return mse * devices > _USELESS_SHARE


def iq_peaks(samples: ComplexArray) -> RealArray:
    """The largest I or Q in each row of complex64 samples: a converter clips the two separately."""
    parts = samples.view(np.float32)
    return np.maximum(parts.max(axis=1), -parts.min(axis=1))
