"""95 % confidence intervals of the measured MSE.

They are formed on a logarithmic scale, so they stay positive however few the rounds.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, stdtrit

from hil.units import RealArray

_DB_PER_NEPER = 10 / math.log(10)
_MAX_BATCHES = 20
_MAX_SINGLE_ROUNDS = 200
_MIN_GROUP = 10


@dataclass(frozen=True)
class Interval:
    mean: float
    half_width_db: float


def mean_interval(mse: RealArray, symbols: np.ndarray) -> Interval:
    """For the mean of these rounds' MSEs. Neighbouring rounds are batched, as they may be correlated."""
    mean = float(mse.mean())
    # A complex Gaussian error's power has a standard deviation equal to its mean.
    sampling = float(ndtri(0.975)) / math.sqrt(symbols.sum(dtype=float))
    if len(mse) == 1 or not mean > 0:
        return Interval(mean, _DB_PER_NEPER * sampling)
    batches = np.array([batch.mean() for batch in np.array_split(mse / mean, min(len(mse), _MAX_BATCHES))])
    spread = stdtrit(len(batches) - 1, 0.975) * batches.std(ddof=1) / math.sqrt(len(batches))
    return Interval(mean, _DB_PER_NEPER * max(float(spread), sampling))


def group_size(rounds: int) -> int:
    """How many rounds share a point, so that a long run stays legible."""
    return 1 if rounds <= _MAX_SINGLE_ROUNDS else max(_MIN_GROUP, math.ceil(rounds / 100))
