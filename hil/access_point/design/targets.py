"""Which average the rounds are to give."""

from dataclasses import dataclass

import numpy as np

from hil.units import RealArray


@dataclass(frozen=True)
class TargetGains:
    """Each device's desired end-to-end gain. By default that of the plain mean, with the least MSE."""

    weights: tuple[float, ...] = ()  # one a device, if they differ. A device with 0 only listens
    unbiased: bool = False  # the gains are met exactly, whatever noise that lets in

    def of(self, devices: int) -> RealArray:
        """Those that are not 0 average 1."""
        weights = np.array(self.weights or [1.0] * devices)
        return weights * (np.count_nonzero(weights) / weights.sum())


PLAIN_MEAN = TargetGains()
