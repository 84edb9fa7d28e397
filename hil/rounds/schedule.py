"""Which part of which round goes on the air when.

Each part of a round must wait one latency for the part before it. Other rounds fill those waits:

    | data of round n − 2d | beacon | pilots of round n | charge of round n − d | beacon |

where d is the latency in frames. The data comes first, since it gains most from a fresh beacon.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import islice

from hil.access_point.access_point import AccessPoint
from hil.access_point.frame import Part, collect, queue_frame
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
        # Queued and not yet collected, in their order. Pilots outlive their round if other data needs them.
        self._on_air: dict[Part, Passage | None] = {}
        self._next_round_at = 0

    @property
    def oldest_on_air(self) -> Part | None:
        return next(iter(self._on_air), None)

    def worth_waiting_for(self, now: int, with_new_round: bool) -> int:
        """The latest count that does not delay the next frame, or the end of a long part that spans it."""
        waits_for_its_turn = with_new_round and not self._amid_data
        start = max(
            self._transceiver.busy_until + FRAME_GAP_SAMPLES, self._next_round_at if waits_for_its_turn else 0
        )
        turnaround = _turnaround_samples(self._transceiver)
        last_chance = max(now, start - turnaround)
        part = next((each for each in self._on_air if each.ready_at > last_chance), None)
        if part and last_chance - part.start > _MOST_EXTRA_BEACON_AGE * turnaround:
            return part.ready_at
        return last_chance

    def next_frame(self, admit: Callable[[], Passage] | None) -> list[Passage]:
        """The oldest round that is ready for each part, and a new one if there is room for its pilots.

        All slow work is done here, before times are set.
        """
        waiting = set(self._on_air.values())
        charged, sounded = (
            [each for each in self.passages if each.round.stage is stage and each not in waiting][:1]
            for stage in (Stage.CHARGE, Stage.PILOTS)
        )
        if any(each.round.must_sound_again for each in self.passages):
            admit = None
        for passage in (charged := self._amid_data or charged):
            passage.round.advance(others_sound=bool(admit) or any(s.round.must_sound_again for s in sounded))
        if self._amid_data:  # a charge between its pieces would leave the devices too long without a beacon
            return charged
        admitted = [admit()] if admit else []
        self.passages += admitted
        for passage in admitted + sounded:
            passage.round.advance()
        return charged + admitted + sounded

    def queue(self, frame: list[Passage], now: int) -> None:
        """A frame that cannot follow on from the last one starts later, so that none is sent late."""
        start = self._transceiver.next_start(now)
        new = next((passage for passage in frame if len(passage.round.parts) == 1), None)
        start = max(start, self._next_round_at) if new else start
        parts = {part: passage for passage in frame for part in passage.round.due}
        self._on_air |= parts
        queue_frame(self._access_point, list(parts), start, in_flight=self._overlaps)
        if new:
            # Rounds start a frame apart even while the frames are part empty, or they would move in a bunch.
            # Where a frame is longer than the latency, the next need only wait until this one can go on.
            a_frame_later = start + frame_samples(self._access_point, new.round.data_symbols)
            can_go_on = new.round.due[0].end + _turnaround_samples(self._transceiver)
            self._next_round_at = min(a_frame_later, can_go_on)

    def collect(self, until: int, now: int) -> dict[Part, Passage | None]:
        """Wait for the next few of the parts that are ready by this count, if any are, and return them."""
        if (oldest := self.oldest_on_air) is None or oldest.ready_at > until:
            return {}
        longest = round(_LONGEST_BATCH_S * self._transceiver.rate_hz)
        until = max(oldest.ready_at, min(until, oldest.start + longest))
        most = most_batch_orders(self._transceiver.antennas)
        parts = [part for part in islice(self._on_air, most) if part.ready_at <= until]
        if len(parts) == most and parts[-1].ready_at > parts[-1].end:  # its pilots have found no room
            parts.pop()
        collect(self._access_point, parts, now, in_flight=self._overlaps)
        return {part: self._on_air.pop(part) for part in parts}

    def remove(self, passage: Passage) -> None:
        self.passages.remove(passage)
        owners = {part: None if owner is passage else owner for part, owner in self._on_air.items()}
        needed = {part.next_part for part, owner in owners.items() if owner and part.ready_at > part.end}
        self._on_air = {part: owner for part, owner in owners.items() if owner or part in needed}
        passage.round.close()

    @property
    def _amid_data(self) -> list[Passage]:
        """The round, if any, that has sent only some pieces of its data."""
        return [each for each in self.passages if each.round.has_more_data]

    @property
    def _overlaps(self) -> bool:
        """Whether the devices have more than one part to keep in mind, and so must hold their gains."""
        return len(self.passages) > 1 or len(self._on_air) > 1


def _turnaround_samples(transceiver: Transceiver) -> int:
    """From the end of a part to the start of one that depends on it. The notice has a margin for the orders
    to reach the radios, and the work before them gets as much again."""
    return transceiver.notice_samples + transceiver.margin_samples
