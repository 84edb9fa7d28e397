"""The rounds that a caller has asked for, and the handing over of their results in order."""

from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from hil.access_point.slots.payload import Payload
from hil.results import RoundResult


@dataclass(frozen=True)
class Job:
    """What one round is to average, and who gets the result."""

    payload_for: Callable[[int], Payload]  # from the round's index
    deliver: Callable[[RoundResult], bool]  # returns whether to do the job again, in another round


class Backlog:
    """Rounds are numbered in the order of their results. One that starts anew keeps its index."""

    def __init__(self, jobs: Iterable[Job], count: int, indices: "RoundIndices") -> None:
        self._new, self._indices = iter(jobs), indices
        self._again: deque[Job] = deque()
        self._numbered: dict[int, Job] = {}  # by round index, until handed over
        self._put_back: set[int] = set()
        self._results: dict[int, RoundResult] = {}
        self.remaining = count  # results still to hand over, as far as is known

    @property
    def has_waiting(self) -> bool:
        return self.remaining > len(self._numbered) or bool(self._put_back)

    def take(self) -> tuple[int, Payload]:
        """The earliest round that is not under way: its index, and its payload."""
        index = min(self._put_back, default=self._indices.next + len(self._numbered))
        if index not in self._numbered:
            self._numbered[index] = self._again.popleft() if self._again else next(self._new)
        self._put_back.discard(index)
        return index, self._numbered[index].payload_for(index)

    def put_back(self, index: int) -> None:
        self._put_back.add(index)

    def finish(self, result: RoundResult) -> None:
        self._results[result.index] = result

    def hand_over(self, most: float) -> None:
        """Hand over results that no unfinished round comes before."""
        while most > 0 and (result := self._results.pop(self._indices.next, None)) is not None:
            most, self.remaining, job = most - 1, self.remaining - 1, self._numbered.pop(result.index)
            self._indices.skip_to(result.index + 1)
            if job.deliver(result):
                self._again.append(job)
                self.remaining += 1

    def release_indices(self) -> None:
        """Let another caller's rounds come first. Nothing may be under way."""
        self._again.extendleft(reversed(self._numbered.values()))
        self._numbered, self._put_back, self._results = {}, set(), {}


class RoundIndices:
    """They run on across all of a bench's calls."""

    def __init__(self) -> None:
        self._next = 0

    @property
    def next(self) -> int:
        """Of the next result to be handed over."""
        return self._next

    def skip_to(self, index: int) -> None:
        self._next = index
