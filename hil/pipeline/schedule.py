"""Which slot of which round goes on the air when.

Each slot of a round must wait one latency for the slot before it. Other rounds fill those waits:

    | data of round n − 2d | beacon | pilots of round n | charge of round n − d | beacon |

where d is the latency in frames. The data comes first, since it gains most from a fresh beacon.

A broadcast over the air is a fourth slot, and ends its frame. It books the time of its round's data, so the
frame with that data cannot move, and others go before it only if they fit.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice, zip_longest

from hil.access_point.access_point import AccessPoint, Reports
from hil.access_point.slots.broadcast import BOOKING_SLACK_SAMPLES, beacon_pair_samples
from hil.access_point.slots.frame import Frame, Slot, SlotResult, collect, queue_frame
from hil.access_point.transceiver import FRAME_GAP_SAMPLES
from hil.pipeline.round import Round, Stage
from hil.protocol.messages import most_batch_commands

# Slots are collected together only if they span less than this. A simulator that is short of memory keeps
# a quarter of a second, and the first radio's capture moves its time on for the others.
_LONGEST_BATCH_S = 0.1
# Data is phased by the last beacon that its device has heard: one turnaround old, plus the time since the
# last slot ended. Past this share of a turnaround, drift costs more than waiting for the next beacon does.
_MAX_EXTRA_BEACON_AGE = 1 / 3


@dataclass
class _Queued:
    round: Round | None  # None for pilots that have outlived their round, since other data needs them
    ready_at: int  # when it, and any pilots that it awaits, will have been on the air
    acks: Reports


class Schedule:
    def __init__(self, access_point: AccessPoint) -> None:
        self._access_point, self._transceiver = access_point, access_point.transceiver
        self.rounds: list[Round] = []  # under way, oldest first
        self._queued: dict[Slot, _Queued] = {}  # and not yet collected, in their order
        self._next_round_at = 0

    @property
    def oldest_slot(self) -> Slot | None:
        return next(iter(self._queued), None)

    @property
    def next_ready_at(self) -> int | None:
        return next((each.ready_at for each in self._queued.values()), None)

    def collect_deadline(self, now: int, with_new_round: bool) -> int:
        """Slots that end by this time are collected first. Waiting longer would delay the next frame, which
        pays only for a long slot that is nearly over."""
        turnaround = self._transceiver.turnaround_samples
        if booked := self._booked_next(now, with_new_round):
            last_chance = self._booked_start(booked) - turnaround - BOOKING_SLACK_SAMPLES
            return max(now, last_chance, 0 if booked.is_in_data_stage else booked.slots[-1].end)
        last_chance = max(now, self._free_start(with_new_round) - turnaround)
        slot = next((slot for slot, each in self._queued.items() if each.ready_at > last_chance), None)
        if slot and last_chance - slot.start > _MAX_EXTRA_BEACON_AGE * turnaround and not self._booked:
            return self._queued[slot].ready_at
        return last_chance

    def has_missed_booking(self, now: int) -> bool:
        earliest = max(
            now + self._transceiver.notice_samples, self._transceiver.busy_until + FRAME_GAP_SAMPLES
        )
        return any(earliest > (each.booked_at or earliest) for each in self.rounds)

    def next_frame(self, admit: Callable[[], Round] | None, now: int) -> list[Round]:
        """The oldest round that is ready for each kind of slot, and a new one if its pilots have room.

        All slow processing is done here, before the frame's time is set.
        """
        waiting = {each.round for each in self._queued.values()}
        # Each list holds one round at most. Next, a sounded one charges, and a charged one sends its data.
        charged, sounded = (
            [each for each in self.rounds if each.stage is stage and each not in waiting][:1]
            for stage in (Stage.CHARGE, Stage.PILOTS)
        )
        sending, broadcasting = self._amid_data or charged, []
        if self._access_point.broadcasts_over_air:
            booked = self._booked_next(now, bool(admit))
            if self._booked and not (booked or admit or charged or sounded):
                booked = self._booked[0] if self._has_heard_all_before(self._booked[0]) else None
            if booked and booked in waiting and not booked.is_in_data_stage:
                return []
            sending, broadcasting = [booked] if booked else [], charged
        if any(each.must_sound_again for each in self.rounds):
            admit = None
        other_pilots_follow = bool(admit) or any(each.must_sound_again for each in sounded)
        for each in sending:
            each.advance(other_pilots_follow)
        if self._amid_data:  # a charge between its segments would leave the devices too long without a beacon
            return sending
        admitted = [admit()] if admit else []
        self.rounds += admitted
        free_from = max((each.booked_until for each in self.rounds), default=0)
        for each in admitted + sounded + broadcasting:
            each.advance(other_pilots_follow, free_from)
        return sending + admitted + sounded + broadcasting

    def queue(self, rounds: list[Round], now: int) -> None:
        """A frame that cannot follow on from the last one starts later, so that none is sent late."""
        start = self._transceiver.next_start(now)
        new = next((each for each in rounds if not each.slots), None)
        if rounds[0].is_in_data_stage and rounds[0].booked_at is not None:
            start = max(start, self._booked_start(rounds[0]))
        elif new:
            start = max(start, self._next_round_at)
        frame = Frame(self._access_point, start)
        owners = {slot: each for each in rounds for slot in each.add_to(frame)}
        slots = list(owners)
        for slot, next_slot in zip_longest(slots, slots[1:]):
            self._queued[slot] = _Queued(owners[slot], next_slot.end if slot.awaits_pilots else slot.end, {})
        for slot, acks in queue_frame(frame, slots, is_pipelined=self._overlaps):
            self._queued[slot].acks = acks
            owners[slot].take_acks(slot, acks)
        if new:
            # Rounds start a frame apart even while the frames are part empty, or they would move in a bunch.
            # Where a frame is longer than the latency, the next need only wait until this one can go on.
            period = self._access_point.lengths.round(self._access_point.decision, new.payload.count)
            self._next_round_at = min(start + period, new.slots[0].end + self._transceiver.turnaround_samples)

    def collect(self, until: int, now: int) -> list[tuple[Round | None, SlotResult]]:
        """Wait for the next few of the slots that are ready by this time, if any are."""
        if (oldest := self.oldest_slot) is None or (ready_at := self._queued[oldest].ready_at) > until:
            return []
        until = max(ready_at, min(until, oldest.start + round(_LONGEST_BATCH_S * self._transceiver.rate_hz)))
        batch = islice(self._queued.items(), most_batch_commands(self._transceiver.antennas))
        acks = {slot: each.acks for slot, each in batch if each.ready_at <= until}
        if next(reversed(acks)).awaits_pilots:  # and they have found no room in this batch
            acks.popitem()
        results = collect(self._access_point, acks, now, is_pipelined=self._overlaps)
        return [(self._queued.pop(result.slot).round, result) for result in results]

    def remove(self, ended: Round) -> None:
        """Drop its slots, but for pilots that follow another round's data, which needs them."""
        self.rounds.remove(ended)
        is_awaited = False
        for slot, each in list(self._queued.items()):
            each.round = None if each.round is ended else each.round
            if each.round is None and not is_awaited:
                del self._queued[slot]
            is_awaited = each.round is not None and slot.awaits_pilots
        ended.close()

    def _free_start(self, with_new_round: bool) -> int:
        """Of a frame that no broadcast has booked."""
        free_at = self._transceiver.busy_until + FRAME_GAP_SAMPLES
        if not with_new_round or self._amid_data:
            return free_at
        charged = next((each for each in self.rounds if each.stage is Stage.CHARGE), None)
        lengths, decision = self._access_point.lengths, charged and charged.decision
        early = lengths.early_groups(decision, charged.payload.count) if charged and decision else 0
        return max(free_at, self._next_round_at - early)

    @property
    def _booked(self) -> list[Round]:
        """The rounds that have data booked and not yet queued, soonest first."""
        return sorted((each for each in self.rounds if each.booked_at is not None), key=self._booked_start)

    def _booked_start(self, booked: Round) -> int:
        assert booked.booked_at is not None
        return booked.booked_at - self._access_point.lengths.before_data

    def _booked_next(self, now: int, with_new_round: bool) -> Round | None:
        """The round whose booked data leaves no room for another frame before it."""
        if not (booked := self._booked):
            return None
        start = max(self._free_start(with_new_round), now + self._transceiver.turnaround_samples)
        without_data = self._access_point.lengths.frame(self._access_point.decision, symbols=1)
        end = start + without_data + beacon_pair_samples(self._transceiver, start)
        return booked[0] if end > self._booked_start(booked[0]) or booked[0].is_in_data_stage else None

    def _has_heard_all_before(self, booked: Round) -> bool:
        """Whether nothing that is on the air ends soon enough to be collected before its data is queued."""
        last_chance = (
            self._booked_start(booked) - self._transceiver.turnaround_samples - BOOKING_SLACK_SAMPLES
        )
        return self.next_ready_at is None or self.next_ready_at > last_chance

    @property
    def _amid_data(self) -> list[Round]:
        """The round, if any, that has sent only some of its data slots."""
        return [each for each in self.rounds if each.has_more_data]

    @property
    def _overlaps(self) -> bool:
        """Whether the devices have more than one slot to keep in mind, and so must hold their gains."""
        return len(self.rounds) > 1 or len(self._queued) > 1
