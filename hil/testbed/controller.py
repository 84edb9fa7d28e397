"""Runs the rounds that a caller asks for: a flight at a time, with the radios made ready before each."""

import logging
from collections.abc import Iterable
from functools import partial

from hil.access_point.access_point import AccessPoint
from hil.access_point.aim import Source
from hil.access_point.goal import PLAIN_MEAN, Goal
from hil.access_point.planning import Planner, Scheme
from hil.calibration.keeper import CalibrationKeeper
from hil.config import Config
from hil.errors import BenchError, RadioError, plain_interrupts
from hil.radio.boards import Boards
from hil.radio.protocol import Pending
from hil.rounds.air_time import AirClock, Span
from hil.rounds.backlog import Backlog, Job, RoundCounter
from hil.rounds.flight import Flight
from hil.rounds.results import RoundResult
from hil.rounds.schedule import depth_to_fill
from hil.solver.feasible import one_thread
from hil.testbed.recovery import Recovery
from hil.testbed.scoring import Scorer
from hil.testbed.simulator import Simulation

_log = logging.getLogger(__name__)
_SCENE_TRIES = 3
# After the caller has held a flight up, this many rounds go one at a time; twice as many each time it does.
_FIRST_SINGLE_ROUNDS = 16
_WORTHWHILE_ROUNDS = 8  # unless the flight had finished this many, which repay a fresh start


class Controller:
    def __init__(
        self,
        config: Config,
        recovery: Recovery,
        keeper: CalibrationKeeper,
        simulation: Simulation | None,
        scheme: Scheme,
    ) -> None:
        self._config, self._recovery, self._keeper, self._simulation = config, recovery, keeper, simulation
        self._planner = Planner(scheme)
        self._scorer = Scorer(simulation.truth, config) if simulation and simulation.truth else None
        self._counter = RoundCounter()
        self._under_way: tuple[Flight, Backlog] | None = None
        self._single_until, self._single_rounds = 0, _FIRST_SINGLE_ROUNDS
        self._said: set[str] = set()
        self._is_closed = False
        self.power_calibrated = False

    @property
    def downlink(self) -> Source | None:
        return self._planner.downlink_source

    @plain_interrupts()
    def prepare(self, rounds: int = 1, goal: Goal | None = None) -> AccessPoint:
        """Make the radios ready for this many rounds. With no goal, the last one stands."""
        if self._is_closed:
            raise BenchError("This Testbed is closed. Use it inside its `with` block.")
        self._make_way()
        with one_thread():
            access_point = self._recovery.prepare(goal, partial(self._depth, rounds=rounds))
        self.power_calibrated = self._keeper.power_is_calibrated(access_point)
        return access_point

    @plain_interrupts()
    def run(self, jobs: Iterable[Job], count: int, goal: Goal = PLAIN_MEAN) -> None:
        backlog, clock = Backlog(jobs, count, self._counter), AirClock()
        while backlog.remaining > 0:
            access_point = self._prepare_scene(backlog.remaining, goal)
            depth = self._depth(access_point, backlog.remaining)
            score = partial(self._score, access_point.transceiver.boards, goal)
            flight = Flight(access_point, self._planner, backlog, clock, self._recovery, score, depth)
            self._under_way, first_index = (flight, backlog), self._counter.next_index
            try:
                flight.fly()
            finally:
                self._under_way = None
            if flight.radio_error:
                self._recovery.lose_access_point(flight.radio_error)
            if flight.was_held_up and self._counter.next_index - first_index < _WORTHWHILE_ROUNDS:
                self._go_singly("on_round or the scheme takes too long to keep rounds in flight")

    def skip_to_round(self, index: int) -> None:
        """Continue a stored run, with the symbols and channels that its later rounds would have had."""
        self._counter.next_index = index
        if self._simulation:
            self._simulation.skip_noise_of(index)

    def close(self) -> None:
        self._is_closed = True
        try:
            self._make_way()
        finally:
            self._recovery.close()

    def _make_way(self) -> None:
        """For a call from inside `on_round`: the rounds in flight start anew after it."""
        if self._under_way is not None:
            (flight, backlog), self._under_way = self._under_way, None
            if flight.abandon() and not self._is_closed:
                self._go_singly("on_round uses the bench")
            backlog.release_places()

    def _go_singly(self, reason: str) -> None:
        self._say(f"Running one round at a time for a while, as {reason}. Set run.in_flight = 1 to stay so.")
        self._single_until = self._counter.next_index + self._single_rounds
        self._single_rounds *= 2

    def _depth(self, access_point: AccessPoint, rounds: int) -> int:
        """How many rounds to keep in flight."""
        asked = self._config.run.in_flight
        depth = min(rounds, asked or rounds, depth_to_fill(access_point))
        is_whole = not any(device.why_unfit for device in access_point.devices)
        if depth == 1 or not is_whole or self._counter.next_index < self._single_until:
            return 1
        if self._simulation and self._simulation.channel_changes:
            if asked:
                self._say("Running one round at a time, as the simulated channel changes with each round.")
            return 1
        for device in access_point.devices:
            if device.present and not device.link.takes_batches:
                self._say(f"Running one round at a time, as {device.name} runs an older release.")
                return 1
        return depth

    def _prepare_scene(self, rounds: int, goal: Goal) -> AccessPoint:
        """Ready the radios and, if they are simulated, move the channel on to the next round's."""
        for _ in range(_SCENE_TRIES):
            access_point = self.prepare(rounds, goal)
            try:
                if self._simulation:
                    self._simulation.move_channel_to(self._counter.next_index)
                return access_point
            except RadioError as error:
                self._recovery.lose_access_point(error)
        raise BenchError("The simulator's scene keeps failing. Restart it.")

    def _score(
        self, boards: Boards, goal: Goal, result: RoundResult, spans: list[Span]
    ) -> Pending[RoundResult]:
        return self._scorer.post(boards, goal, result, spans) if self._scorer else lambda: result

    def _say(self, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            _log.warning(message)
