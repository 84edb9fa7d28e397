"""Runs the rounds that a caller asks for: one pipeline after another, readying the radios before each."""

from collections.abc import Iterable
from functools import partial

from hil.access_point.access_point import AccessPoint
from hil.access_point.design.targets import PLAIN_MEAN, TargetGains
from hil.access_point.tracking.downlink_csi import Source
from hil.calibration.keeper import CalibrationKeeper
from hil.errors import BenchError, RadioError, plain_interrupts
from hil.pipeline.air_time import AirClock
from hil.pipeline.backlog import Backlog, Job, RoundIndices
from hil.pipeline.depth import DepthControl
from hil.pipeline.pipeline import Attention, Pipeline
from hil.pipeline.round import Strategy
from hil.solver.feasible import one_thread
from hil.testbed.recovery import Recovery
from hil.testbed.scoring import TruthScorer
from hil.testbed.simulator import Simulation

_SCENE_TRIES = 3
_WORTHWHILE_ROUNDS = 8  # a pipeline that finished this many before it was held up has repaid a fresh start


class Controller:
    def __init__(
        self, recovery: Recovery, keeper: CalibrationKeeper, simulation: Simulation | None, strategy: Strategy
    ) -> None:
        self._recovery = recovery
        self._keeper = keeper
        self._simulation = simulation
        self._strategy = strategy
        self._scorer = TruthScorer(simulation.truth if simulation else None)
        self._indices = RoundIndices()
        self._depths = DepthControl(self._indices, bool(simulation and simulation.channel_changes))
        self._under_way: tuple[Pipeline, Backlog] | None = None
        self._is_closed = False
        self.power_calibrated = False

    @property
    def downlink(self) -> Source | None:
        return self._strategy.designer.downlink_source

    @plain_interrupts()
    def prepare(self, rounds: int = 1, target_gains: TargetGains | None = None) -> AccessPoint:
        """Make the radios ready for this many rounds. With no target gains, the last ones stand."""
        if self._is_closed:
            raise BenchError("This Testbed is closed. Use it inside its `with` block.")
        self._make_way()
        with one_thread():
            access_point = self._recovery.prepare(target_gains, partial(self._depths.depth, rounds=rounds))
        self.power_calibrated = self._keeper.power_is_calibrated(access_point)
        return access_point

    @plain_interrupts()
    def run(self, jobs: Iterable[Job], count: int, target_gains: TargetGains = PLAIN_MEAN) -> None:
        backlog, clock = Backlog(jobs, count, self._indices), AirClock()
        while backlog.remaining > 0:
            access_point, depth = self._prepare_pipeline(backlog.remaining, target_gains)
            score = partial(self._scorer.post, access_point)
            pipeline = Pipeline(access_point, self._strategy, backlog, clock, self._recovery, score, depth)
            self._under_way, first_index = (pipeline, backlog), self._indices.next
            try:
                pipeline.run()
            finally:
                self._under_way = None
            if pipeline.radio_error:
                self._recovery.lose_access_point(pipeline.radio_error)
            if pipeline.has_stalled and self._indices.next - first_index < _WORTHWHILE_ROUNDS:
                self._depths.back_off("on_round or the scheme takes too long to keep rounds in flight")

    def skip_to_round(self, index: int) -> None:
        """Continue a stored run, with the symbols and channels that its later rounds would have had."""
        self._indices.skip_to(index)
        if self._simulation:
            self._simulation.skip_noise_of(index)

    def close(self) -> None:
        self._is_closed = True
        try:
            self._make_way()
        finally:
            self._recovery.close()

    def _make_way(self) -> None:
        """For a call from inside `on_round`: the rounds under way start anew after it."""
        if self._under_way is not None:
            (pipeline, backlog), self._under_way = self._under_way, None
            if pipeline.abandon() and not self._is_closed:
                self._depths.back_off("on_round uses the bench")
            backlog.release_indices()

    def _prepare_pipeline(self, rounds: int, target_gains: TargetGains) -> tuple[AccessPoint, int]:
        """Ready the radios, move a simulated channel on to the next round's, and choose the depth."""
        for _ in range(_SCENE_TRIES):
            access_point = self.prepare(rounds, target_gains)
            try:
                if self._simulation:
                    self._simulation.move_channel_to(self._indices.next)
                depth = self._depths.depth(access_point, rounds)
                # What still needs attention is tried again after each round.
                needs_attention = (
                    depth > 1
                    and self._recovery.attention(access_point.transceiver.now()) is not Attention.NONE
                )
                return access_point, 1 if needs_attention else depth
            except RadioError as error:
                self._recovery.lose_access_point(error)
        failing = "simulator's scene" if self._simulation else "access point"
        raise BenchError(f"The {failing} keeps failing. Restart it.")
