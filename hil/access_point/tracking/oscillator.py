"""How steady a device's oscillator is against the access point's, as the device reports it."""

import math

from hil.protocol.messages import Report


class OscillatorModel:
    def __init__(self) -> None:
        self._walk_var_per_s = self._wander_var_per_s = self._rate_var = 0.0

    def take(self, report: Report) -> None:
        if report.downlink_gain:  # it has tracked a beacon
            self._walk_var_per_s, self._wander_var_per_s = report.walk_var_per_s, report.wander_var_per_s
            self._rate_var = (math.tau * report.carrier_offset_std_hz) ** 2

    def bridge_var(self, span_s: float) -> float:
        """Of its phase about the linear interpolation between two beacons this far apart, on average."""
        return span_s * (self._walk_var_per_s / 6 + span_s**2 * self._wander_var_per_s / 90)

    def phase_var(self, span_s: float) -> float:
        """Of the phase that it predicts this long after a beacon."""
        return span_s * (
            self._walk_var_per_s + span_s * (self._rate_var + span_s / 3 * self._wander_var_per_s)
        )
