"""Fills the schedule with rounds, keeps it going, and drains it when the work is done or something breaks.

At depth 1, rounds run one after another.
"""

import math
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from enum import Enum, auto
from itertools import zip_longest
from typing import Protocol

from hil.access_point.access_point import AccessPoint
from hil.config.schema import ACCESS_POINT
from hil.errors import BoardError, RadioError
from hil.pipeline.air_time import AirClock, Span
from hil.pipeline.backlog import Backlog
from hil.pipeline.round import Round, Strategy
from hil.pipeline.schedule import Schedule
from hil.policy import Decision
from hil.protocol.faults import Cause, Disturbed, Faults
from hil.radio.protocol import Pending
from hil.results import RoundResult
from hil.solver.feasible import one_thread

_OLDEST_SLOT_S = 1.8  # radios keep two seconds of samples, and reading them takes a moment
_LONGEST_SILENCE_S = 0.4  # with no beacon: data would then go out on a phase that has drifted far
_MAX_RESULTS_A_FRAME = 2  # enough to catch up, and a slow caller's waits do not add up to a long pause
_FRESH_INDEX_S = 0.02  # a sample index this recent will do to plan by, which spares the simulator a request

# May add to a result, given the round's decision and the times that its slots spanned.
Scorer = Callable[[RoundResult, Decision | None, list[Span]], Pending[RoundResult]]


class Attention(Enum):
    """How soon the radios need work that cannot be done with rounds under way."""

    NONE = auto()
    SOON = auto()  # the rounds under way are sound, and may finish
    NOW = auto()  # they would come out poor, so those whose data is not yet queued start anew afterwards


class Supervisor(Protocol):
    """Implemented by `hil.testbed.recovery.Recovery`."""

    def attention(self, now: int) -> Attention: ...

    def note_round(self, result: RoundResult, depth: int) -> None: ...


class Pipeline:
    """It runs once, from an empty schedule to an empty schedule, with up to `depth` rounds under way."""

    def __init__(
        self,
        access_point: AccessPoint,
        strategy: Strategy,
        backlog: Backlog,
        clock: AirClock,
        supervisor: Supervisor,
        score: Scorer,
        depth: int,
    ) -> None:
        self._access_point = access_point
        self._transceiver = access_point.transceiver
        self._strategy = strategy
        self._backlog, self._clock, self._supervisor, self._score = backlog, clock, supervisor, score
        self._depth, self._takes_rounds = depth, True
        self._schedule = Schedule(access_point)
        self._now, self._now_read_s = 0, -math.inf
        self._spans = defaultdict[Round, list[Span]](list)
        self._being_scored: Pending[RoundResult] | None = None
        self.has_stalled = False
        self.radio_error: RadioError | None = None  # if the access point's radio was lost

    def run(self) -> None:
        """Run rounds, and hand over their results, until none is left under way.

        Whatever interrupts it, the queued bursts are silenced and the finished rounds handed over.
        """
        try:
            self._step(self._first_frame)
            while self._schedule.rounds or self._may_admit:
                self._step(self._next_frame)
        except BaseException:
            self.abandon()
            raise

    def abandon(self) -> bool:
        """Silence all that is queued. The unfinished rounds, if any, go back to the backlog unmeasured."""
        self._takes_rounds = False
        if not self._schedule.rounds:
            return False
        for each in list(self._schedule.rounds):
            self._put_back(each)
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
            self._backlog.hand_over(_MAX_RESULTS_A_FRAME if self._schedule.rounds else math.inf)

    def _first_frame(self) -> None:
        self._clock.start(self._transceiver, now := self._read_now())
        self._queue(self._schedule.next_frame(self._admit, now), self._read_now())

    def _next_frame(self) -> None:
        """Collect all that can still be waited for, then queue the next frame."""
        now = self._now if time.monotonic() - self._now_read_s < _FRESH_INDEX_S else self._read_now()
        if self._abandon_if_stalled(now):
            return
        self._collect(self._schedule.collect_deadline(now, self._may_admit), now)
        if rounds := self._schedule.next_frame(self._admit if self._may_admit else None, now):
            if not self._abandon_if_stalled(now := self._read_now()):  # the design may have taken long
                self._queue(rounds, now)
        elif (ready_at := self._schedule.next_ready_at) is not None:
            self._collect(ready_at, now)

    def _read_now(self) -> int:
        self._now, self._now_read_s = self._transceiver.now(), time.monotonic()
        return self._now

    @property
    def _may_admit(self) -> bool:
        return self._takes_rounds and len(self._schedule.rounds) < self._depth and self._backlog.has_waiting

    def _admit(self) -> Round:
        self._takes_rounds = self._depth > 1  # or the radios would not be checked between rounds
        return Round(self._access_point, self._strategy, *self._backlog.take())

    def _queue(self, rounds: list[Round], now: int) -> None:
        known = {each: set(each.faults) for each in rounds}
        try:
            self._schedule.queue(rounds, now)
        except Disturbed:  # the access point's bursts were late, so all these rounds end unmeasured
            for each in rounds:
                self._finish(each)
        if new_faults := Faults(fault for each in rounds for fault in each.faults - known[each]):
            self._transceiver.allow_for_lateness(new_faults)
            self._check_radios(now)

    def _collect(self, until: int, now: int) -> None:
        while batch := self._schedule.collect(until, now):
            for (owner, result), next_result in zip_longest(batch, [each for _, each in batch[1:]]):
                now, span = (
                    max(now, result.slot.end),
                    self._clock.add(result.slot.end, result.payload_samples),
                )
                if owner is not None:
                    self._spans[owner].append(span)
                    owner.take_result(result, next_result)
                    if owner.is_complete:
                        owner.advance()  # step 6
                        self._finish(owner)
            self._check_radios(now)

    def _check_radios(self, now: int) -> None:
        """Stop taking rounds if they need attention, and put back those that would come out poor."""
        if slips := self._transceiver.slips:  # the access point's sample index has lost its meaning
            self._stop(slips)
        elif self._depth > 1 and (attention := self._attention(now)) is not Attention.NONE:
            self._takes_rounds = False
            for each in list(self._schedule.rounds) if attention is Attention.NOW else ():
                if not each.faults and not each.is_in_data_stage:
                    self._put_back(each)

    def _attention(self, now: int) -> Attention:
        """The supervisor hears of a retune only when the round that showed it ends."""
        if any(Cause.PHASE_JUMP in each.faults.causes for each in self._schedule.rounds if each.faults):
            return Attention.NOW
        return self._supervisor.attention(now)

    def _lose_radio(self, error: RadioError) -> None:
        self.radio_error, radio = error, error.board if isinstance(error, BoardError) else ACCESS_POINT
        for oldest in self._schedule.rounds[:1]:  # so that the loss shows even if no data was queued
            oldest.faults.flag(radio, Cause.RADIO_LOST)
        self._stop(frozenset({Cause.RADIO_LOST}), radio)

    def _stop(self, causes: frozenset[Cause], radio: str = ACCESS_POINT) -> None:
        """Nothing more can be captured. Rounds that this has touched end here, and the others start anew."""
        self._takes_rounds = False
        for each in list(self._schedule.rounds):
            if each.is_in_data_stage or each.faults:
                each.faults.flag(radio, *causes)
                self._finish(each)
            else:
                self._put_back(each)

    def _abandon_if_stalled(self, now: int) -> bool:
        """If the caller has kept the pipeline waiting too long, abandon the rounds under way. That is no
        fault of theirs, and none has been measured. A wait for a device that is gone does not count."""
        if self._depth > 1 and self._access_point.has_all_devices and self._schedule.rounds:
            slot, rate_hz = self._schedule.oldest_slot, self._transceiver.rate_hz
            is_overwritten = slot is not None and now - slot.start > _OLDEST_SLOT_S * rate_hz
            is_stale = now - self._transceiver.busy_until > _LONGEST_SILENCE_S * rate_hz
            may_have_muted = any(device.link.may_have_muted for device in self._access_point.locked)
            if has_missed := self._schedule.has_missed_booking(now):
                self._transceiver.raise_margin()
            if is_overwritten or is_stale or has_missed or may_have_muted:
                self.has_stalled = True
                self.abandon()
        return self.has_stalled

    def _finish(self, ended: Round) -> None:
        air_s, air_use = self._clock.end_round()
        boards = self._transceiver.boards.absent
        result = replace(ended.result(), air_s=air_s, air_use=air_use, absent_boards=boards)
        self._schedule.remove(ended)
        self._supervisor.note_round(result, self._depth)
        self._take_score()
        self._being_scored = self._score(result, ended.decision, self._spans.pop(ended, []))
        self._strategy.policy.observe(result)

    def _take_score(self) -> None:
        scored, self._being_scored = self._being_scored, None
        if scored is not None:
            self._backlog.finish(scored())

    def _put_back(self, unfinished: Round) -> None:
        self._schedule.remove(unfinished)
        self._spans.pop(unfinished, None)
        self._backlog.put_back(unfinished.index)
