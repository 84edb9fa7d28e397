"""Both directions of a device's link, as they were last seen. They need not be alike."""

from typing import NamedTuple

import numpy as np

from hil.protocol.lock import Lock
from hil.protocol.messages import Report
from hil.units import ComplexArray

# An uplink that turns by 29° within half a second, under a downlink that stands still, would ruin a round.
_MOST_TURN_RAD, _TURN_WITHIN_S = 0.5, 0.5
_TURN_OVER_NOISE = 36  # squared, so six standard deviations


class _Pilot(NamedTuple):
    uplink: ComplexArray
    phase_var: float
    time_s: float


class PathView:
    def __init__(self) -> None:
        self.downlink: ComplexArray | None = None  # as the device reported it from a beacon
        # The one before, unless a new lock or gain at the device has come between the two.
        self.earlier_downlink: ComplexArray | None = None
        self._is_unbroken = False
        self._pilot: _Pilot | None = None  # a recent one, to hold the next against
        self._word: ComplexArray | None = None  # the uplink at its last ranging word, over ‖downlink‖ then

    def take(self, report: Report) -> None:
        if report.downlink:
            self.earlier_downlink = self.downlink if self._is_unbroken else None
            self.downlink, self._is_unbroken = report.downlink_vector, True
        if report.gain_changed or report.lock is not Lock.LOCKED:
            self._is_unbroken, self._pilot = False, None
        if report.channel_change:
            self.forget_pilot()

    def forget_pilot(self) -> None:
        self._pilot = None

    def has_turned(self, uplink: ComplexArray, phase_var: float, time_s: float) -> bool:
        """Take a pilot. Return whether the uplink alone has turned, as when a transmitter is retuned."""
        earlier, pilot = self._pilot, _Pilot(uplink, phase_var, time_s)
        if earlier is None or time_s - earlier.time_s > _TURN_WITHIN_S:
            self._pilot = pilot
        if earlier is None:
            return False
        turn_rad = float(np.angle(np.vdot(earlier.uplink, uplink)))
        return turn_rad**2 > _MOST_TURN_RAD**2 + _TURN_OVER_NOISE * (earlier.phase_var + phase_var)

    def take_word(self, uplink: ComplexArray, downlink_gain: float) -> None:
        self._word = uplink / downlink_gain**0.5

    def rough_uplink(self, downlink_gain: float) -> ComplexArray | None:
        """Good enough to set levels by. Until a word has been heard, the downlink stands in for it."""
        return self.downlink if self._word is None else self._word * downlink_gain**0.5
