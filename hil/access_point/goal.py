"""Which average the rounds are to give."""

from dataclasses import dataclass

import numpy as np

from hil.units import RealArray


@dataclass(frozen=True)
class Goal:
    """By default the plain mean of all devices, with the least MSE."""

    weights: tuple[float, ...] = ()  # one a device, if they differ. A device with 0 only listens
    unbiased: bool = False

    def targets(self, devices: int) -> RealArray:
        """The gain with which each should reach the combiner's output. Those of the senders average 1."""
        weights = np.array(self.weights or [1.0] * devices)
        return weights * (np.count_nonzero(weights) / weights.sum())


PLAIN_MEAN = Goal()
