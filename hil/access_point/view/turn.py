"""How a device's uplink turns as a whole while its downlink stands still: the transmitters' own doing."""

from typing import NamedTuple

import numpy as np

from hil.access_point.view.channel import Sighting
from hil.phy.walk import WalkingPhase, WalkRate
from hil.protocol.lock import Lock
from hil.protocol.messages import Report
from hil.units import ComplexArray

# A turn of 29° within half a second would ruin a round.
_MOST_TURN_RAD, _TURN_WITHIN_S = 0.5, 0.5
_TURN_OVER_NOISE = 36  # squared, so six standard deviations
_MOST_WALK_RAD = 0.25  # in that time: a larger turn is an event, and says nothing of the walk's rate


class Pilot(NamedTuple):
    uplink: ComplexArray
    phase_var: float
    time_s: float

    def turn_rad(self, earlier: ComplexArray) -> float:
        return float(np.angle(np.vdot(earlier, self.uplink)))


class TurnView:
    def __init__(self) -> None:
        self._earlier: Pilot | None = None  # a recent one, to hold the next against
        self._phase = WalkingPhase()

    def take(self, report: Report) -> None:
        if report.channel_change or report.gain_changed or report.lock is not Lock.LOCKED:
            self.forget()

    def forget(self) -> None:
        self._earlier = None

    def has_jumped(self, pilot: Pilot, walk: WalkRate) -> bool:
        """Take a pilot, and teach `walk` from it unless it has turned too far for that."""
        earlier = self._earlier or pilot
        elapsed_s, noise_var = pilot.time_s - earlier.time_s, earlier.phase_var + pilot.phase_var
        turn_rad = pilot.turn_rad(earlier.uplink)
        self._earlier = earlier if 0 <= elapsed_s <= _TURN_WITHIN_S else pilot
        if elapsed_s > _TURN_WITHIN_S and abs(turn_rad) < _MOST_WALK_RAD:
            walk.learn(turn_rad, noise_var, elapsed_s)
        return turn_rad**2 > _MOST_TURN_RAD**2 + _TURN_OVER_NOISE * noise_var

    def step_rad(self, pilot: Pilot, average: Sighting | None, walk: WalkRate) -> float:
        """How far to turn the average of the earlier pilots, to follow the walk."""
        if average is None:
            self._phase.restart(pilot.time_s)
            return 0.0
        return self._phase.step_rad(
            pilot.turn_rad(average.uplink), pilot.phase_var, pilot.time_s, walk.var_per_s
        )

    def var_at(self, time_s: float, walk: WalkRate) -> float:
        return self._phase.var_at(time_s, walk.var_per_s)
