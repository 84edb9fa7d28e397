"""Which part of which round goes on the air when.

Each part of a round must wait one latency for the part before it. Other rounds fill those waits:

    | data of round n − 2d | beacon | pilots of round n | charge of round n − d | beacon |

where d is the latency in frames. The data comes first, since it gains most from a fresh beacon.
"""

import math
from collections import deque
from dataclasses import dataclass, field
from itertools import islice

from hil.access_point.access_point import AccessPoint
from hil.access_point.frame import Part, collect, queue_frame
from hil.access_point.sounding import PilotPart
from hil.access_point.transceiver import FRAME_GAP_SAMPLES, Transceiver
from hil.limits import MAX_IN_FLIGHT
from hil.protocol.messages import most_batch_orders
from hil.rounds.air_time import Span
from hil.rounds.backlog import Place
from hil.rounds.round import Round, Stage, frame_samples

# Parts are collected together only if they span less than this. A simulator that is short of memory keeps
# a quarter of a second, and the first radio's capture moves its time on for the others.
_LONGEST_BATCH_S = 0.1
# Data is phased by the last beacon that its device has heard: one turnaround old, plus the time since the
# last part ended. Past this share of a turnaround, drift costs more than waiting for the next beacon does.
_MOST_EXTRA_BEACON_AGE = 1 / 3


@dataclass(eq=False)
class Passage:
    """A round on its way through the schedule."""

    place: Place
    round: Round
    spans: list[Span] = field(default_factory=list)  # the counts that its parts have taken up so far

    @property
    def part(self) -> Part:
        """The latest."""
        return self.round.parts[-1]

    @property
    def has_sent_data(self) -> bool:
        return self.round.stage is Stage.DATA


def depth_to_fill(access_point: AccessPoint) -> int:
    """The rounds that it takes to fill the three waits of each."""
    period = frame_samples(access_point, access_point.config.frame.data_symbols)
    frames_a_wait = math.ceil(_turnaround_samples(access_point.transceiver) / period) + 1
    return min(len(Stage) * frames_a_wait, MAX_IN_FLIGHT)


class Schedule:
    def __init__(self, access_point: AccessPoint) -> None:
        self._access_point, self._transceiver = access_point, access_point.transceiver
        self.passages: list[Passage] = []  # oldest first
        self._on_air: deque[Passage] = deque()  # those with a part queued and not yet collected, in its order
        self._next_round_at = 0

    @property
    def oldest_on_air(self) -> Part | None:
        return self._on_air[0].part if self._on_air else None

    @property
    def repeats_pilots(self) -> bool:
        """Whether a round must sound again in the next frame, which then has no room for a new one."""
        return any(isinstance(each.part, PilotPart) and each.part.must_repeat for each in self.passages)

    def worth_waiting_for(self, now: int, with_new_round: bool) -> int:
        """The latest count that does not delay the next frame, or the end of a long part that spans it."""
        start = max(
            self._transceiver.busy_until + FRAME_GAP_SAMPLES, self._next_round_at if with_new_round else 0
        )
        turnaround = _turnaround_samples(self._transceiver)
        last_chance = max(now, start - turnaround)
        part = next((each.part for each in self._on_air if each.part.end > last_chance), None)
        if part and last_chance - part.start > _MOST_EXTRA_BEACON_AGE * turnaround:
            return part.end
        return last_chance

    def next_frame(self, new: Passage | None) -> list[Passage]:
        """The oldest round that is ready for each part. All slow work is done here, before times are set."""
        waiting = set(self._on_air)
        charged, sounded = (
            [each for each in self.passages if each.round.stage is stage and each not in waiting][:1]
            for stage in (Stage.CHARGE, Stage.PILOTS)
        )
        admitted = [new] if new else []
        self.passages += admitted
        frame = charged + admitted + sounded
        for passage in frame:
            passage.round.advance()
        return frame

    def queue(self, frame: list[Passage], now: int) -> None:
        """A frame that cannot follow on from the last one starts later, so that none is sent late."""
        start = self._transceiver.next_start(now)
        new = next((passage for passage in frame if len(passage.round.parts) == 1), None)
        start = max(start, self._next_round_at) if new else start
        self._on_air.extend(frame)
        queue_frame(
            self._access_point, [each.part for each in frame], start, in_flight=len(self.passages) > 1
        )
        if new:
            # Rounds start a frame apart even while the frames are part empty, or they would move in a bunch.
            # Where a frame is longer than the latency, the next need only wait until this one can go on.
            a_frame_later = start + frame_samples(self._access_point, new.round.data_symbols)
            self._next_round_at = min(a_frame_later, new.part.end + _turnaround_samples(self._transceiver))

    def collect(self, until: int, now: int) -> list[Passage]:
        """Wait for the next few of the parts that end by this count, if any do. Return their rounds."""
        if (oldest := self.oldest_on_air) is None or oldest.end > until:
            return []
        until = max(
            oldest.end, min(until, oldest.start + round(_LONGEST_BATCH_S * self._transceiver.rate_hz))
        )
        most = most_batch_orders(self._transceiver.antennas)
        batch = [each for each in islice(self._on_air, most) if each.part.end <= until]
        collect(self._access_point, [each.part for each in batch], now, in_flight=len(self.passages) > 1)
        for _ in batch:
            self._on_air.popleft()
        return batch

    def remove(self, passage: Passage) -> None:
        self.passages.remove(passage)
        if passage in self._on_air:
            self._on_air.remove(passage)
        passage.round.close()


def _turnaround_samples(transceiver: Transceiver) -> int:
    """From the end of a part to the start of one that depends on it. The notice has a margin for the orders
    to reach the radios, and the work before them gets as much again."""
    return transceiver.notice_samples + transceiver.margin_samples
