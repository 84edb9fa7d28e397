"""Fills the schedule with rounds, keeps it going, and drains it when the work is done or something breaks.

A flight of one round is the same, with every wait sat out.
"""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from enum import Enum, auto
from typing import Protocol

from hil.access_point.access_point import AccessPoint
from hil.access_point.planning import Planner
from hil.config.schema import ACCESS_POINT
from hil.errors import BoardError, RadioError
from hil.protocol.faults import Cause, Disturbed, Faults
from hil.radio.protocol import Pending
from hil.rounds.air_time import AirClock, Span
from hil.rounds.backlog import Backlog, Place
from hil.rounds.results import RoundResult
from hil.rounds.round import Round
from hil.rounds.schedule import Passage, Schedule
from hil.solver.feasible import one_thread

_OLDEST_PART_S = 1.8  # radios keep two seconds of samples, and reading them takes a moment
_LONGEST_SILENCE_S = 0.4  # with no beacon: data would then go out on a phase that has drifted far
_MOST_RESULTS_A_TURN = 2  # enough to catch up, and a slow caller's waits do not add up to a long pause
_FRESH_COUNT_S = 0.02  # a count this recent will do to plan by, which spares the simulator a request


class Attention(Enum):
    """How soon the radios need work that cannot be done with rounds under way."""

    NONE = auto()
    SOON = auto()  # the rounds under way are sound, and may finish
    NOW = auto()  # they would come out poor, so those whose data is not yet queued start anew afterwards


class Supervisor(Protocol):
    def attention(self, now: int) -> Attention: ...

    def note_round(self, result: RoundResult, depth: int) -> None: ...


class Flight:
    """`score` may add to each result, given the counts that the round's parts spanned."""

    def __init__(
        self,
        access_point: AccessPoint,
        planner: Planner,
        backlog: Backlog,
        clock: AirClock,
        supervisor: Supervisor,
        score: Callable[[RoundResult, list[Span]], Pending[RoundResult]],
        depth: int,
    ) -> None:
        self._access_point, self._transceiver, self._planner = access_point, access_point.transceiver, planner
        self._backlog, self._clock, self._supervisor, self._score = backlog, clock, supervisor, score
        self._depth = depth
        self._schedule = Schedule(access_point)
        self._takes_rounds = True
        self._now, self._now_read_s = 0, -math.inf
        self._being_scored: tuple[Place, Pending[RoundResult]] | None = None
        self.was_held_up = False
        self.radio_error: RadioError | None = None  # if the access point's radio was lost

    def fly(self) -> None:
        """Run rounds, and hand over their results, until none is left under way.

        Whatever interrupts it, the queued bursts are silenced and the finished rounds handed over.
        """
        try:
            self._step(self._take_off)
            while self._schedule.passages or self._may_admit:
                self._step(self._turn)
        except BaseException:
            self.abandon()
            raise

    def abandon(self) -> bool:
        """Silence all that is queued. The unfinished rounds, if any, go back to the backlog unmeasured."""
        self._takes_rounds = False
        if not self._schedule.passages:
            return False
        for passage in list(self._schedule.passages):
            self._recall(passage)
        self._access_point.silence()
        return True

    def _step(self, action: Callable[[], None]) -> None:
        try:
            with one_thread():  # the matrices are small: more threads would only take cores from the radios
                action()
        except RadioError as error:
            self._lose_radio(error)
        except BaseException:
            self.abandon()
            raise
        finally:
            self._take_score()
            self._backlog.deliver(_MOST_RESULTS_A_TURN if self._schedule.passages else math.inf)

    def _take_off(self) -> None:
        now = self._read_now()
        self._clock.take_off(self._transceiver, now)
        if self._supervisor.attention(now) is not Attention.NONE:  # and recovery could not mend it
            self._depth = 1
        frame = self._schedule.next_frame(self._admit, now)
        self._queue(frame, self._read_now())

    def _turn(self) -> None:
        """Collect all that can still be waited for, then queue the next frame."""
        now = self._now if time.monotonic() - self._now_read_s < _FRESH_COUNT_S else self._read_now()
        if self._is_held_up(now):
            return
        self._collect(self._schedule.worth_waiting_for(now, self._may_admit), now)
        if frame := self._schedule.next_frame(self._admit if self._may_admit else None, now):
            if not self._is_held_up(now := self._read_now()):  # the design may have taken long
                self._queue(frame, now)
        elif part := self._schedule.oldest_on_air:
            self._collect(part.ready_at, now)

    def _read_now(self) -> int:
        self._now, self._now_read_s = self._transceiver.now(), time.monotonic()
        return self._now

    @property
    def _may_admit(self) -> bool:
        return self._takes_rounds and len(self._schedule.passages) < self._depth and self._backlog.has_waiting

    def _admit(self) -> Passage:
        place = self._backlog.take()
        self._takes_rounds = self._depth > 1  # or the radios would not be checked between rounds
        load = place.job.load_for(place.index)
        return Passage(place, Round(self._access_point, self._planner, place.index, load))

    def _queue(self, frame: list[Passage], now: int) -> None:
        known = {passage: set(passage.round.faults) for passage in frame}
        try:
            self._schedule.queue(frame, now)
        except Disturbed:
            for passage in frame:
                self._finish(passage)
        if met := Faults(fault for passage in frame for fault in passage.round.faults - known[passage]):
            self._transceiver.allow_for_lateness(met)
            self._heed(now)

    def _collect(self, until: int, now: int) -> None:
        while batch := self._schedule.collect(until, now):
            for part, passage in batch.items():
                now, span = max(now, part.end), self._clock.add(part)
                if passage is None:
                    continue
                passage.spans.append(span)
                if passage.round.ends_with(part):
                    passage.round.advance()
                    self._finish(passage)
            self._heed(now)

    def _heed(self, now: int) -> None:
        """Stop taking rounds if the radios need attention, and take back those that it would spoil."""
        if slips := self._transceiver.slips:  # no count of the access point's means anything any more
            self._ground(slips)
        elif self._depth > 1 and (attention := self._attention(now)) is not Attention.NONE:
            self._takes_rounds = False
            for passage in list(self._schedule.passages) if attention is Attention.NOW else ():
                if not passage.round.faults and not passage.has_sent_data:
                    self._recall(passage)

    def _attention(self, now: int) -> Attention:
        """The supervisor hears of a retune only when the round that showed it ends."""
        if any(Cause.PHASE_JUMP in passage.round.faults.causes for passage in self._schedule.passages):
            return Attention.NOW
        return self._supervisor.attention(now)

    def _lose_radio(self, error: RadioError) -> None:
        self.radio_error, radio = error, error.board if isinstance(error, BoardError) else ACCESS_POINT
        for passage in self._schedule.passages[:1]:  # so that the loss shows even if no data was queued
            passage.round.faults.flag(radio, Cause.RADIO_LOST)
        self._ground(frozenset({Cause.RADIO_LOST}), radio)

    def _ground(self, causes: frozenset[Cause], radio: str = ACCESS_POINT) -> None:
        """Nothing more can be captured. Rounds that this has touched end here, and the others start anew."""
        self._takes_rounds = False
        for passage in list(self._schedule.passages):
            if passage.has_sent_data or passage.round.faults:
                passage.round.faults.flag(radio, *causes)
                self._finish(passage)
            else:
                self._recall(passage)

    def _is_held_up(self, now: int) -> bool:
        """If the caller has kept us too long, give up the rounds under way. That is no fault of theirs,
        and none of them has been measured. A wait for a device that is gone does not count."""
        is_whole = not any(device.why_unfit for device in self._access_point.devices)
        if self._depth > 1 and is_whole and self._schedule.passages:
            part, rate_hz = self._schedule.oldest_on_air, self._transceiver.rate_hz
            is_lost = part is not None and now - part.start > _OLDEST_PART_S * rate_hz
            is_stale = now - self._transceiver.busy_until > _LONGEST_SILENCE_S * rate_hz
            if has_missed := self._schedule.has_missed_booking(now):
                self._transceiver.raise_margin()
            if (
                is_lost
                or is_stale
                or has_missed
                or any(each.link.may_have_muted for each in self._access_point.locked)
            ):
                self.was_held_up = True
                self.abandon()
        return self.was_held_up

    def _finish(self, passage: Passage) -> None:
        air_s, air_use = self._clock.end_round()
        result = replace(passage.round.result or passage.round.cut_short(), air_s=air_s, air_use=air_use)
        result = replace(result, absent_boards=self._transceiver.boards.absent)
        self._schedule.remove(passage)
        self._supervisor.note_round(result, self._depth)
        self._take_score()
        self._being_scored = passage.place, self._score(result, passage.spans)

    def _take_score(self) -> None:
        if self._being_scored is not None:
            (place, scored), self._being_scored = self._being_scored, None
            self._backlog.finish(place, scored())

    def _recall(self, passage: Passage) -> None:
        self._schedule.remove(passage)
        self._backlog.put_back(passage.place)
