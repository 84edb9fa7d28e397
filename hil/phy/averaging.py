"""Averages a device's uplink estimates over rounds, for as long as they agree.

Both averages are scalar Kalman filters. Round n measures  z[n] = x[n] + noise  of known variance, and x stays
where it was unless something says otherwise: a change that the device has seen in the downlink, or a z that
is too far off to be noise. Either adds to the prior's variance, so that the average forgets the past.
"""

import numpy as np

from hil.units import ComplexArray

_LONGEST_AVERAGE = 16  # rounds: a drift too slow to detect is then followed, at little cost in noise
_CHANGE_MARGIN = 4  # a change is taken as twice its measured amplitude, since holding on costs more
# Noise alone passes these multiples of its expected power about once in 3,000 rounds or less.
_SURPRISE_ALONG_CHANNEL = 8
_SURPRISE_OVERALL_STDS = 5
_SURPRISE_IN_DELAY = 16
_RANGED_DELAY_VAR = 0.1  # samples²: the error variance that ranging leaves
MAX_DELAY_STEP_SAMPLES = 2  # half a symbol, beyond which the pilot's linear fit means nothing


class ChannelAverage:
    def __init__(self) -> None:
        self.mean: ComplexArray = np.zeros(1, complex)  # takes the shape of the first estimate
        self.error_var = np.inf  # of each entry
        self._lag = 0.0  # how far the mean may trail a moving channel, as a share of its amplitude

    def forget(self) -> None:
        self.error_var = np.inf

    def rotate(self, step_rad: float) -> None:
        self.mean = self.mean * np.exp(1j * step_rad)

    def update(self, measured: ComplexArray, noise_var: float, change: float) -> float:
        """Take in an estimate, and return its weight in the new mean.

        `change` is the share of the channel's power that is known to have moved since the last one.
        """
        if not np.isfinite(self.error_var):
            self.mean, self.error_var, self._lag = measured, noise_var, 0.0
            return 1.0
        entries, power = measured.size, float(np.vdot(self.mean, self.mean).real)
        error = measured - self.mean
        # A channel that moves keeps its direction for a while, so its steps add in amplitude, not in power.
        lag = self._lag + change**0.5
        moved_var = _CHANGE_MARGIN * (lag**2 - self._lag**2) * power / entries
        prior_var = max(self.error_var, noise_var / _LONGEST_AVERAGE) + moved_var
        expected = prior_var + noise_var
        # A rotation of the common phase lies along the channel, where a test over all antennas would miss it.
        along = abs(np.vdot(self.mean, error)) ** 2 / power if power else 0.0
        overall = float(np.vdot(error, error).real) / entries
        most_overall = 1 + _SURPRISE_OVERALL_STDS / np.sqrt(entries)
        if along > _SURPRISE_ALONG_CHANNEL * expected or overall > most_overall * expected:
            prior_var += _CHANGE_MARGIN * max(along, overall)
        gain = prior_var / (prior_var + noise_var)
        self.mean, self.error_var = self.mean + gain * error, gain * noise_var
        self._lag = (1 - gain) * lag
        return gain

    def shrunk(self, extent: float) -> tuple[ComplexArray, float] | None:
        """The estimate and its error variance, with this much MMSE shrinkage. None if it is all error."""
        power = float(np.vdot(self.mean, self.mean).real) / self.mean.size
        if power <= self.error_var:
            return None
        share = 1 - extent * self.error_var / power
        return share * self.mean, share * self.error_var


class DelayAverage:
    """The timing advance that a device needs, in samples."""

    def __init__(self) -> None:
        self.samples = 0.0
        self.error_var = _RANGED_DELAY_VAR

    def restart(self, samples: float) -> None:
        self.samples, self.error_var = samples, _RANGED_DELAY_VAR

    def update(self, used_samples: float, late_samples: float, noise_var: float) -> None:
        """Take in a pilot that was sent with one advance, and came this late. In a pipeline, the
        advance has moved on since."""
        residual_samples = used_samples - self.samples + late_samples
        prior_var = max(self.error_var, min(noise_var, _RANGED_DELAY_VAR) / _LONGEST_AVERAGE)
        if residual_samples**2 > _SURPRISE_IN_DELAY * (prior_var + noise_var):
            prior_var += residual_samples**2
        gain = prior_var / (prior_var + noise_var + 1e-12)
        self.samples += gain * float(
            np.clip(residual_samples, -MAX_DELAY_STEP_SAMPLES, MAX_DELAY_STEP_SAMPLES)
        )
        self.error_var = (1 - gain) * prior_var
