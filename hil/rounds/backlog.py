"""The rounds that a caller has asked for, and the handing over of their results in order."""

from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from hil.access_point.load import Load
from hil.rounds.results import RoundResult


@dataclass(frozen=True)
class Job:
    """What one round is to average, and who gets the result."""

    load_for: Callable[[int], Load]  # from the round's index
    deliver: Callable[[RoundResult], bool]  # returns whether to do the job again, in another round


@dataclass(eq=False)
class Place:
    """A job's place in the order of results. It keeps that when its round has to start anew."""

    index: int
    job: Job
    is_under_way: bool = False
    result: RoundResult | None = None


class RoundCounter:
    """Rounds are numbered in the order in which they are handed over, across all of a bench's calls."""

    def __init__(self) -> None:
        self.next_index = 0


class Backlog:
    def __init__(self, jobs: Iterable[Job], count: int, counter: RoundCounter) -> None:
        self._jobs, self._counter = iter(jobs), counter
        self._again: deque[Job] = deque()
        self._places: deque[Place] = deque()
        self.remaining = count  # results still to hand over, as far as is known

    @property
    def has_waiting(self) -> bool:
        return self.remaining > len(self._places) or self._first_waiting() is not None

    def take(self) -> Place:
        """The earliest job that is not under way."""
        if (place := self._first_waiting()) is None:
            job = self._again.popleft() if self._again else next(self._jobs)
            self._places.append(place := Place(self._counter.next_index + len(self._places), job))
        place.is_under_way = True
        return place

    def put_back(self, place: Place) -> None:
        place.is_under_way = False

    def finish(self, place: Place, result: RoundResult) -> None:
        place.result = result

    def deliver(self, most: float) -> None:
        """Hand over results that no unfinished round comes before."""
        while most > 0 and self._places and (result := self._places[0].result) is not None:
            most -= 1
            job = self._places.popleft().job
            self._counter.next_index += 1
            self.remaining -= 1
            if job.deliver(result):
                self._again.append(job)
                self.remaining += 1

    def release_places(self) -> None:
        """Let other rounds come first. Nothing may be under way."""
        self._again.extendleft(place.job for place in reversed(self._places))
        self._places.clear()

    def _first_waiting(self) -> Place | None:
        return next((place for place in self._places if not place.is_under_way), None)
