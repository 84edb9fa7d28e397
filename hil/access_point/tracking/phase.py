"""Tracks an uplink's common phase while its downlink stands still, when only the transmitter can move it."""

from hil.access_point.tracking.channel import ChannelEstimate, PilotEstimate
from hil.phy.walk import WalkingPhase, WalkRate
from hil.protocol.lock import Lock
from hil.protocol.messages import Report

# A rotation of 29° within half a second would ruin a round.
_MAX_ROTATION_RAD, _ROTATION_WITHIN_S = 0.5, 0.5
_ROTATION_OVER_NOISE = 36  # squared, so six standard deviations
_MAX_WALK_RAD = 0.25  # in that time: a larger rotation is an event, and says nothing of the walk's rate


class PhaseTracker:
    def __init__(self) -> None:
        self._earlier: PilotEstimate | None = None  # a recent one, to compare the next with
        self._phase = WalkingPhase()

    def take(self, report: Report) -> None:
        if report.channel_change or report.gain_changed or report.lock is not Lock.LOCKED:
            self.forget()

    def forget(self) -> None:
        self._earlier = None

    def has_jumped(self, pilot: PilotEstimate, walk: WalkRate) -> bool:
        """Take a pilot, and update `walk` from it unless it has rotated too far for that."""
        earlier = self._earlier or pilot
        elapsed_s, noise_var = pilot.time_s - earlier.time_s, earlier.phase_var + pilot.phase_var
        rotation_rad = pilot.rotation_rad(earlier)
        self._earlier = earlier if 0 <= elapsed_s <= _ROTATION_WITHIN_S else pilot
        if elapsed_s > _ROTATION_WITHIN_S and abs(rotation_rad) < _MAX_WALK_RAD:
            walk.learn(rotation_rad, noise_var, elapsed_s)
        return rotation_rad**2 > _MAX_ROTATION_RAD**2 + _ROTATION_OVER_NOISE * noise_var

    def step_rad(self, pilot: PilotEstimate, average: ChannelEstimate | None, walk: WalkRate) -> float:
        """How far to rotate the average of the earlier pilots, to follow the walk."""
        if average is None:
            self._phase.restart(pilot.time_s)
            return 0.0
        return self._phase.step_rad(
            pilot.rotation_rad(average), pilot.phase_var, pilot.time_s, walk.var_per_s
        )

    def var_at(self, time_s: float, walk: WalkRate) -> float:
        return self._phase.var_at(time_s, walk.var_per_s)
