"""The work itself: one scheme on some draws of one point. A draw's outcome depends on nothing else."""

import time
from collections import Counter, deque
from collections.abc import Container
from dataclasses import dataclass, field

from hil.access_point.design.problem import Scheme, link_arguments
from hil.config import Config
from hil.errors import BenchError, InputError
from hil.solver import solve
from hil.solver.api import bound_of
from hil.solver.feasible import one_thread
from hil.solver.orthogonal import orthogonal_mse
from hil.solver.problem import checked_problem
from hil.sweep.channels import drawn_channels, seed_of
from hil.sweep.plan import SweepPlan
from hil.units import ComplexArray

_BATCH_S = 0.25  # long enough to hide the cost of sending a batch, short enough that a kill loses little
_LARGEST_BATCH = 256
_LONGEST_ERROR = 500

Place = tuple[int, str, int]  # point, scheme, draw


@dataclass(frozen=True)
class Batch:
    point: int
    scheme: str
    draws: tuple[int, ...]


@dataclass(frozen=True)
class Outcome:
    """A failed draw has an error and no MSE."""

    point: int
    scheme: str
    draw: int
    mse: float | None = None
    predicted_mse: float | None = None
    lower_bound: float | None = None
    rounds: int = 0
    flagged_rounds: int = 0
    faults: dict[str, int] = field(default_factory=dict)
    error: str | None = None

    @property
    def place(self) -> Place:
        return self.point, self.scheme, self.draw


Timed = tuple[list[Outcome], float]  # and the seconds that they took


def arguments_for(plan: SweepPlan, batch: Batch) -> tuple[Batch, Config, Scheme, bool]:
    return batch, plan.points[batch.point].config, plan.schemes[batch.scheme], plan.measured


def evaluate(batch: Batch, config: Config, scheme: Scheme, measured: bool) -> Timed:
    start_s = time.perf_counter()
    places = [(batch.point, batch.scheme, draw) for draw in batch.draws]
    with one_thread():
        if measured:
            outcomes = [_measure(place, config, scheme) for place in places]
        else:
            channels = drawn_channels(config, batch.draws)
            outcomes = [_compute(*pair, config, scheme) for pair in zip(places, channels, strict=True)]
    return outcomes, time.perf_counter() - start_s


def _compute(
    place: Place, channels: tuple[ComplexArray, ComplexArray], config: Config, scheme: Scheme
) -> Outcome:
    uplink, downlink = channels
    try:
        design = solve(uplink, downlink=downlink, **link_arguments(config), scheme=scheme)
        if config.frame.is_orthogonal:
            problem = checked_problem(uplink, downlink=downlink, **link_arguments(config))
            mse, bound = orthogonal_mse(problem, design.covariance), bound_of(problem, orthogonal=True)
            return Outcome(*place, mse=mse, lower_bound=bound)
    except Exception as error:
        return Outcome(*place, error=describe(error))
    return Outcome(*place, mse=float(design.mse), lower_bound=float(design.lower_bound))


def _measure(place: Place, config: Config, scheme: Scheme) -> Outcome:
    from hil.observers.summary import Tally
    from hil.testbed.testbed import Testbed

    tally, problem = Tally(), None
    try:
        with Testbed(config, {"run.seed": seed_of(config, place[2])}, scheme=scheme) as bench:
            bench.run(on_round=tally.add)
    except Exception as error:
        problem = describe(error)
    run = tally.summary(simulated=config.simulated, power_calibrated=False)
    if problem is None and run.measured_mse is None:
        problem = f"every round was flagged: {', '.join(run.faults)}"
    figures = (None,) * 3 if problem else (run.measured_mse, run.predicted_mse, run.optimal_mse)
    return Outcome(*place, *figures, run.rounds, run.rounds - run.valid_rounds, run.faults, problem)


def describe(error: BaseException) -> str:
    text = str(error) if isinstance(error, InputError | BenchError) else f"{type(error).__name__}: {error}"
    return text[:_LONGEST_ERROR]


class Backlog:
    """Hands out the missing draws round-robin, so that a bench's drift hits all points and schemes alike."""

    def __init__(self, plan: SweepPlan, done: Container[Place]) -> None:
        self._queue: deque[tuple[int, str, deque[int]]] = deque()
        self._sizes: Counter[tuple[int, str]] = Counter()
        self._retries: deque[Batch] = deque()
        for index, point in enumerate(plan.points):
            for scheme in plan.schemes:
                if draws := deque(n for n in range(point.draws) if (index, scheme, n) not in done):
                    self._queue.append((index, scheme, draws))

    def __bool__(self) -> bool:
        return bool(self._queue or self._retries)

    def take(self) -> Batch:
        if self._retries:
            return self._retries.popleft()
        point, scheme, draws = entry = self._queue.popleft()
        size = min(self._sizes[point, scheme] or 1, len(draws))
        batch = Batch(point, scheme, tuple(draws.popleft() for _ in range(size)))
        if draws:
            self._queue.append(entry)
        return batch

    def put_back(self, batch: Batch) -> None:
        self._retries.append(batch)

    def finished(self, batch: Batch, timed: Timed) -> list[Outcome]:
        """Size the next batch of this kind by the time that this one took."""
        outcomes, seconds = timed
        fitting = int(_BATCH_S * len(outcomes) / max(seconds, 1e-6))
        self._sizes[batch.point, batch.scheme] = min(fitting, 8 * len(outcomes), _LARGEST_BATCH)
        return outcomes

    def lost(self, batch: Batch, reason: str) -> list[Outcome]:
        """A batch that brought down its worker is run again draw by draw, so that only the culprit fails."""
        if len(batch.draws) == 1:
            return [Outcome(batch.point, batch.scheme, batch.draws[0], error=reason)]
        self._retries.extend(Batch(batch.point, batch.scheme, (draw,)) for draw in batch.draws)
        return []
