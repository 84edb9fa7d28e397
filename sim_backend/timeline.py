"""What one radio has radiated and has queued, in √W at its antennas, by transmit sample index."""

from bisect import bisect_left, insort
from typing import NamedTuple

import numpy as np

from sim_backend.frontend import mean_power
from sim_backend.wire import Samples

_JOINED_GAP = 32  # bursts closer than this count as one


class Burst(NamedTuple):
    start: int
    end: int
    samples: Samples


def _start(burst: Burst) -> int:
    return burst.start


class Timeline:
    def __init__(self, antennas: int) -> None:
        self._antennas = antennas
        self._longest = 0
        self.bursts: list[Burst] = []
        self.size_bytes = 0

    def add(self, start: int, samples: Samples) -> None:
        insort(self.bursts, Burst(start, start + samples.shape[1], samples), key=_start)
        self._longest = max(self._longest, samples.shape[1])
        self.size_bytes += samples.nbytes

    def busy(self, start: int, end: int) -> list[tuple[int, int]]:
        """The separate stretches of this window in which something is sent."""
        stretches: list[tuple[int, int]] = []
        for burst in self._touching(start, end):
            low, high = max(burst.start, start), min(burst.end, end)
            if stretches and low <= stretches[-1][1] + _JOINED_GAP:
                stretches[-1] = (stretches[-1][0], max(high, stretches[-1][1]))
            else:
                stretches.append((low, high))
        return stretches

    def read(self, start: int, end: int) -> Samples:
        """The sum of the bursts over a window. It may be a view, so it must not be changed."""
        bursts = self._touching(start, end)
        if len(bursts) == 1 and bursts[0].start <= start and end <= bursts[0].end:
            return bursts[0].samples[:, start - bursts[0].start : end - bursts[0].start]
        total = np.zeros((self._antennas, end - start), np.complex64)
        for burst in bursts:
            low, high = max(burst.start, start), min(burst.end, end)
            total[:, low - start : high - start] += burst.samples[:, low - burst.start : high - burst.start]
        return total

    def bursts_from(self, count: float) -> list[Burst]:
        """Those that are leaving at this sample index, or follow it."""
        return [burst for burst in self.bursts if burst.end > count]

    def strongest_w(self, count: int) -> float:
        """The highest mean power among the bursts from this sample index on."""
        return max((float(mean_power(burst.samples).sum()) for burst in self.bursts_from(count)), default=0.0)

    def drop_from(self, count: int) -> None:
        self._keep(
            [
                Burst(start, min(end, count), samples[:, : count - start])
                for start, end, samples in self.bursts
                if start < count
            ]
        )

    def scale_from(self, count: int, factors: Samples) -> None:
        """Multiply each antenna's samples, from this sample index on."""
        for burst in self.bursts_from(count):
            burst.samples[:, max(count - burst.start, 0) :] *= factors[:, None]

    def forget_before(self, count: float) -> None:
        old = self.bursts[: bisect_left(self.bursts, count, key=_start)]
        self.size_bytes -= sum(burst.samples.nbytes for burst in old if burst.end <= count)
        self.bursts[: len(old)] = [burst for burst in old if burst.end > count]

    def _keep(self, bursts: list[Burst]) -> None:
        self.bursts = bursts
        self._longest = max((burst.end - burst.start for burst in bursts), default=0)
        self.size_bytes = sum(burst.samples.nbytes for burst in bursts)

    def _touching(self, start: int, end: int) -> list[Burst]:
        if end <= start:
            return []
        low = bisect_left(self.bursts, start - self._longest, key=_start)
        high = bisect_left(self.bursts, end, key=_start)
        return [burst for burst in self.bursts[low:high] if burst.end > start]
