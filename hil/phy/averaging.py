"""Averages a device's uplink estimates over rounds, for as long as they agree."""

import numpy as np

from hil.units import ComplexArray

_LONGEST_AVERAGE = 16  # rounds


class ChannelAverage:
    def __init__(self, antennas: int) -> None:
        self.mean: ComplexArray = np.zeros(antennas, complex)
        self.error_var = np.inf  # of each antenna's entry

    def forget(self) -> None:
        self.error_var = np.inf

    def update(self, measured: ComplexArray, noise_var: float, change: float) -> None:
        """Take in an estimate. `change` is the share of the channel's power known to have moved since."""
        if not np.isfinite(self.error_var):
            self.mean, self.error_var = measured, noise_var
            return
        antennas, power = measured.size, float(np.vdot(self.mean, self.mean).real)
        error = measured - self.mean
        prior_var = max(self.error_var, noise_var / _LONGEST_AVERAGE) + 4 * change * power / antennas
        expected = prior_var + noise_var
        # A turn of the common phase lies along the channel, where a test over all antennas would miss it.
        along = abs(np.vdot(self.mean, error)) ** 2 / power if power else 0.0
        overall = float(np.vdot(error, error).real) / antennas
        if along > 8 * expected or overall > (1 + 5 / np.sqrt(antennas)) * expected:
            prior_var += 4 * max(along, overall)
        gain = prior_var / (prior_var + noise_var)
        self.mean, self.error_var = self.mean + gain * error, gain * noise_var

    def shrunk(self) -> tuple[ComplexArray, float]:
        """The estimate and its error variance, less the power that noise has added to it."""
        power = float(np.vdot(self.mean, self.mean).real) / self.mean.size
        if power <= self.error_var:
            return np.zeros_like(self.mean), 0.0
        share = 1 - self.error_var / power
        return share * self.mean, share * self.error_var


class DelayAverage:
    """The timing advance that a device needs, in samples."""

    def __init__(self) -> None:
        self.samples = 0.0
        self.error_var = 0.1

    def restart(self, samples: float) -> None:
        self.samples, self.error_var = samples, 0.1

    def update(self, residual_samples: float, noise_var: float) -> None:
        prior_var = max(self.error_var, min(noise_var, 0.1) / _LONGEST_AVERAGE)
        if residual_samples**2 > 16 * (prior_var + noise_var):
            prior_var += residual_samples**2
        gain = prior_var / (prior_var + noise_var + 1e-12)
        self.samples += gain * float(np.clip(residual_samples, -2, 2))
        self.error_var = (1 - gain) * prior_var
