"""How fast a device's channel moves, from the changes that it sees in its downlink's shape.

A moving channel is smooth. Over a short time t, the share of its power that moves is  speed·t².  Over a long
time that levels off, since only the scattered paths move. The uplink is taken to move just as fast.
"""

from hil.access_point.tracking.channel import STEADY_SHARE
from hil.protocol.messages import Report

_SPEED_MEMORY = 0.8  # a few reports: at any one moment, a moving channel may be nearly still
_MAX_PREDICTED_SHARE = 0.3  # beyond any seen: twice the power of the scattered paths, a sixth indoors


class MotionTracker:
    def __init__(self) -> None:
        self._speed = 0.0  # in 1/s²
        self._change, self._change_span_s = 0.0, 1.0

    def take(self, report: Report) -> None:
        if report.downlink_gain:  # it has tracked a beacon
            self._speed += (1 - _SPEED_MEMORY) * (report.channel_speed - self._speed)

    def take_change(self, change: float, span_s: float) -> None:
        """Over a longer time. A change of 1 says only that the device could not follow the channel."""
        if change < 1:
            self._change, self._change_span_s = change, span_s

    @property
    def is_seen(self) -> bool:
        """Whether the device saw its downlink change, beyond its noise, before the latest charge."""
        return self._change > 0

    def ageing_nmse(self, span_s: float) -> float:
        """The share of the channel's power that is likely to move in this time."""
        by_change = self._change * (span_s / self._change_span_s) ** 2
        by_speed = min(self._speed * span_s**2, self._change)
        return min(max(by_change, by_speed), max(self._change, _MAX_PREDICTED_SHARE))

    def phase_var(self, span_s: float, followed_s: float, antennas: int) -> float:
        """Of the uplink's common phase, which the change in its shape leaves out.

        That phase is one of the 2M real directions in which a channel can move. For the first `followed_s`,
        the device mistakes it for its oscillator's and tracks it, which on a reciprocal link doubles it.
        """
        return (self.ageing_nmse(span_s) ** 0.5 + self.ageing_nmse(followed_s) ** 0.5) ** 2 / (
            2 * antennas - 1
        )

    def keeps_moving_over(self, span_s: float) -> bool:
        """Whether it moves steadily, and fast enough to matter in this time."""
        return self._speed * span_s**2 >= STEADY_SHARE
