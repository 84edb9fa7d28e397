"""Which part of which round goes on the air when.

Each part of a round must wait one latency for the part before it. Other rounds fill those waits:

    | data of round n − 2d | beacon | pilots of round n | charge of round n − d | beacon |

where d is the latency in frames. The data comes first, since it gains most from a fresh beacon.

A broadcast over the air is a fourth part, and ends its frame. It books the time of its round's data, so the
frame with that data cannot move, and others go before it only if they fit.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import islice

from hil.access_point.access_point import AccessPoint
from hil.access_point.aggregation import DataPart
from hil.access_point.broadcast import BOOKING_SLACK_SAMPLES, BroadcastPart
from hil.access_point.frame import Part, collect, queue_frame
from hil.access_point.transceiver import FRAME_GAP_SAMPLES
from hil.limits import MAX_IN_FLIGHT
from hil.protocol.messages import most_batch_orders
from hil.rounds.air_time import Span
from hil.rounds.backlog import Place
from hil.rounds.round import Round, Stage, early_turns_samples, frame_samples, round_samples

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
    """The rounds that it takes to fill the waits of each."""
    period = round_samples(access_point, access_point.config.frame.data_symbols)
    frames_a_wait = math.ceil(access_point.transceiver.turnaround_samples / period) + 1
    waits = len(Stage) - (not access_point.broadcasts_over_air)
    return min(waits * frames_a_wait, MAX_IN_FLIGHT)


class Schedule:
    def __init__(self, access_point: AccessPoint) -> None:
        self._access_point, self._transceiver = access_point, access_point.transceiver
        self.passages: list[Passage] = []  # oldest first
        # Queued and not yet collected, in their order. Pilots outlive their round if other data needs them.
        self._on_air: dict[Part, Passage | None] = {}
        self._next_round_at = 0
        self._frame_without_data = frame_samples(access_point, 1)

    @property
    def oldest_on_air(self) -> Part | None:
        return next(iter(self._on_air), None)

    def worth_waiting_for(self, now: int, with_new_round: bool) -> int:
        """The latest count that does not delay the next frame, or the end of a long part that spans it."""
        turnaround = self._transceiver.turnaround_samples
        if booked := self._booked_next(now, with_new_round):
            last_chance = self._booked_start(booked) - turnaround - BOOKING_SLACK_SAMPLES
            return max(now, last_chance, 0 if booked.has_sent_data else booked.round.due[0].ready_at)
        last_chance = max(now, self._free_start(with_new_round) - turnaround)
        if self._booked:
            return last_chance
        part = next((each for each in self._on_air if each.ready_at > last_chance), None)
        if part and last_chance - part.start > _MOST_EXTRA_BEACON_AGE * turnaround:
            return part.ready_at
        return last_chance

    def has_missed_booking(self, now: int) -> bool:
        earliest = max(
            now + self._transceiver.notice_samples, self._transceiver.busy_until + FRAME_GAP_SAMPLES
        )
        return any(earliest > (each.round.booked_at or earliest) for each in self.passages)

    def next_frame(self, admit: Callable[[], Passage] | None, now: int) -> list[Passage]:
        """The oldest round that is ready for each part, and a new one if there is room for its pilots.

        All slow work is done here, before times are set.
        """
        waiting = set(self._on_air.values())
        charged, sounded = (
            [each for each in self.passages if each.round.stage is stage and each not in waiting][:1]
            for stage in (Stage.CHARGE, Stage.PILOTS)
        )
        sending, broadcasting = self._amid_data or charged, []
        if self._access_point.broadcasts_over_air:
            booked = self._booked_next(now, bool(admit))
            if self._booked and not (booked or admit or charged or sounded):
                booked = self._booked[0] if self._has_heard_all_before(self._booked[0]) else None
            if booked and booked in waiting and not booked.has_sent_data:
                return []
            sending, broadcasting = [booked] if booked else [], charged
        if any(each.round.must_sound_again for each in self.passages):
            admit = None
        others_sound = bool(admit) or any(each.round.must_sound_again for each in sounded)
        for passage in sending:
            passage.round.advance(others_sound)
        if self._amid_data:  # a charge between its pieces would leave the devices too long without a beacon
            return sending
        admitted = [admit()] if admit else []
        self.passages += admitted
        for passage in admitted + sounded + broadcasting:
            passage.round.advance(others_sound, max(each.round.booked_until for each in self.passages))
        return sending + admitted + sounded + broadcasting

    def queue(self, frame: list[Passage], now: int) -> None:
        """A frame that cannot follow on from the last one starts later, so that none is sent late."""
        start = self._transceiver.next_start(now)
        new = next((passage for passage in frame if len(passage.round.parts) == 1), None)
        if frame[0].has_sent_data and frame[0].round.booked_at is not None:
            start = max(start, self._booked_start(frame[0]))
        elif new:
            start = max(start, self._next_round_at)
        parts = {part: passage for passage in frame for part in passage.round.due}
        self._on_air |= parts
        queue_frame(self._access_point, list(parts), start, in_flight=self._overlaps)
        if new:
            # Rounds start a frame apart even while the frames are part empty, or they would move in a bunch.
            # Where a frame is longer than the latency, the next need only wait until this one can go on.
            a_frame_later = start + round_samples(self._access_point, new.round.data_symbols)
            can_go_on = new.round.due[0].end + self._transceiver.turnaround_samples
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

    def _free_start(self, with_new_round: bool) -> int:
        """Of a frame that no broadcast has booked."""
        free_at = self._transceiver.busy_until + FRAME_GAP_SAMPLES
        if not with_new_round or self._amid_data:
            return free_at
        charged = [each.round for each in self.passages if each.round.stage is Stage.CHARGE]
        early = early_turns_samples(self._access_point, charged[0].data_symbols) if charged else 0
        return max(free_at, self._next_round_at - early)

    @property
    def _booked(self) -> list[Passage]:
        """The rounds that have data booked and not yet queued, soonest first."""
        booked = (each for each in self.passages if each.round.booked_at is not None)
        return sorted(booked, key=self._booked_start)

    def _booked_start(self, passage: Passage) -> int:
        assert passage.round.booked_at is not None
        return passage.round.booked_at - DataPart.opening_samples(self._access_point)

    def _booked_next(self, now: int, with_new_round: bool) -> Passage | None:
        """The round whose booked data leaves no room for another frame before it."""
        if not (booked := self._booked):
            return None
        start = max(self._free_start(with_new_round), now + self._transceiver.turnaround_samples)
        end = start + self._frame_without_data + BroadcastPart.pair_samples(self._access_point, start)
        is_too_near = end > self._booked_start(booked[0])
        return booked[0] if is_too_near or booked[0].has_sent_data else None

    def _has_heard_all_before(self, booked: Passage) -> bool:
        """Whether nothing that is on the air ends soon enough to be collected before its data is queued."""
        part, turnaround = self.oldest_on_air, self._transceiver.turnaround_samples
        return part is None or part.ready_at > self._booked_start(booked) - turnaround - BOOKING_SLACK_SAMPLES

    @property
    def _amid_data(self) -> list[Passage]:
        """The round, if any, that has sent only some pieces of its data."""
        return [each for each in self.passages if each.round.has_more_data]

    @property
    def _overlaps(self) -> bool:
        """Whether the devices have more than one part to keep in mind, and so must hold their gains."""
        return len(self.passages) > 1 or len(self._on_air) > 1
