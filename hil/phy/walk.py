"""Tracks the random walk of an uplink's common phase, which no beacon shows.

A radio's transmit phase walks against its receive phase. So pilot n has the phase  θ(t[n]) + noise,  where θ
is a Brownian motion. Its rate is not known beforehand, and is nil on perfect radios.
"""

_MEMORY = 0.995  # the rate follows the last 200 phase differences or so
_MIN_STDS = 3  # until they exceed their noise by this many standard deviations, the rate is taken as nil


class WalkRate:
    """One for all devices, as their radios are alike and share the access point's part."""

    def __init__(self) -> None:
        self._excess_var = self._scatter = self._elapsed_s = 0.0  # running sums

    def learn(self, rotation_rad: float, noise_var: float, elapsed_s: float) -> None:
        """Take the phase rotation from one pilot to a later one."""
        self._excess_var = _MEMORY * self._excess_var + rotation_rad**2 - noise_var
        self._scatter = _MEMORY**2 * self._scatter + 2 * noise_var**2
        self._elapsed_s = _MEMORY * self._elapsed_s + elapsed_s

    @property
    def var_per_s(self) -> float:
        is_seen = self._excess_var > _MIN_STDS * self._scatter**0.5
        return self._excess_var / self._elapsed_s if is_seen else 0.0


class WalkingPhase:
    """A scalar Kalman filter for how far θ has moved from the phase of an averaged channel."""

    def __init__(self) -> None:
        self._var = self._time_s = 0.0

    def restart(self, time_s: float) -> None:
        self._var, self._time_s = 0.0, time_s

    def var_at(self, time_s: float, var_per_s: float) -> float:
        return self._var + var_per_s * max(0.0, time_s - self._time_s)

    def step_rad(self, rotation_rad: float, noise_var: float, time_s: float, var_per_s: float) -> float:
        """Take a pilot's phase against the average. Return how far to rotate the average."""
        prior_var = self.var_at(time_s, var_per_s)
        gain = prior_var / (prior_var + noise_var) if prior_var else 0.0
        self._var, self._time_s = (1 - gain) * prior_var, time_s
        return gain * rotation_rad
