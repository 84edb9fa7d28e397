"""How many rounds the pipeline keeps under way."""

import logging
import math

from hil.access_point.access_point import AccessPoint
from hil.limits import MAX_IN_FLIGHT
from hil.pipeline.backlog import RoundIndices

_log = logging.getLogger(__name__)
# After the caller has held a pipeline up, this many rounds run at depth 1; twice as many each time it does.
_FIRST_BACK_OFF_ROUNDS = 16


def depth_to_fill(access_point: AccessPoint) -> int:
    """The rounds that it takes to fill the waits of each: one after every slot."""
    period = access_point.lengths.round(access_point.decision, access_point.config.frame.data_symbols)
    frames_a_wait = math.ceil(access_point.transceiver.turnaround_samples / period) + 1
    return min((4 if access_point.broadcasts_over_air else 3) * frames_a_wait, MAX_IN_FLIGHT)


class DepthControl:
    """`channel_changes` is for a simulated channel that is drawn anew for each round."""

    def __init__(self, indices: RoundIndices, channel_changes: bool) -> None:
        self._indices, self._channel_changes = indices, channel_changes
        self._back_off_until, self._back_off_rounds = 0, _FIRST_BACK_OFF_ROUNDS
        self._said: set[str] = set()

    def depth(self, access_point: AccessPoint, rounds: int) -> int:
        asked = access_point.config.run.in_flight
        depth = min(rounds, asked or rounds, depth_to_fill(access_point))
        if depth == 1 or not access_point.has_all_devices or self._indices.next < self._back_off_until:
            return 1
        if self._channel_changes:
            if asked:
                self._say("Running one round at a time, as the simulated channel changes with each round.")
            return 1
        for device in access_point.devices:
            if device.present and not device.link.takes_batches:
                self._say(f"Running one round at a time, as {device.name} runs an older release.")
                return 1
        return depth

    def back_off(self, reason: str) -> None:
        self._say(f"Running one round at a time for a while, as {reason}. Set run.in_flight = 1 to stay so.")
        self._back_off_until = self._indices.next + self._back_off_rounds
        self._back_off_rounds *= 2

    def _say(self, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            _log.warning(message)
