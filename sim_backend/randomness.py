"""Random numbers keyed by seed, purpose and place, so that no result depends on the order of requests."""

import zlib
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sim_backend.wire import Samples

Reals = NDArray[np.float64]

_BRANCHES = 256
_TOP_LEVEL = 4


def _seed_sequence(seed: int, purpose: str, *place: int) -> np.random.SeedSequence:
    parts = (seed, zlib.crc32(purpose.encode()), len(place), *place)
    return np.random.SeedSequence(np.array(parts, np.int64).view(np.uint32))


def keyed_rng(seed: int, purpose: str, *place: int) -> np.random.Generator:
    return np.random.Generator(np.random.SFC64(_seed_sequence(seed, purpose, *place)))


def phasors(angles_rad: NDArray[np.float32], magnitudes: ArrayLike = 1) -> Samples:
    """magnitude·exp(j·angle) in single precision, many times faster than a complex exponential."""
    result = np.empty(angles_rad.shape, np.complex64)
    for function, part in ((np.cos, result.real), (np.sin, result.imag)):
        values = function(angles_rad)
        values *= magnitudes  # before the copy: only contiguous arithmetic is vectorised
        part[...] = values
    return result


def complex_normal(rng: np.random.Generator, *shape: int) -> Samples:
    """Circular Gaussian values of unit variance."""
    return rng.standard_normal((*shape, 2)).view(np.complex128)[..., 0] * np.sqrt(0.5)


def random_phasors(rng: np.random.Generator, *shape: int) -> Samples:
    return np.exp(2j * np.pi * rng.random(shape))


class WhiteNoise:
    """Endless Gaussian noise, any window of which can be drawn, and drawn again, on its own."""

    def __init__(self, seed: int, purpose: str, *place: int) -> None:
        self._bits = np.random.PCG64(_seed_sequence(seed, purpose, *place))
        self._position = 0

    def window(self, antennas: int, start: int, length: int, power: float) -> Samples:
        """The Box-Muller transform takes exactly one word a sample, so the generator can jump to any."""
        words = np.empty((antennas, length), np.uint64)
        for antenna, row in enumerate(words):
            position = (antenna << 64) + start
            self._bits.advance((position - self._position) % (1 << 128))
            row[:] = self._bits.random_raw(length)
            self._position = position + length
        halves = words.view(np.int32)
        magnitudes, angles_rad = halves[:, ::2].astype(np.float32), halves[:, 1::2].astype(np.float32)
        angles_rad *= np.float32(np.pi / 2**31)
        np.abs(magnitudes, out=magnitudes)
        magnitudes += 0.5
        magnitudes *= 2.0**-31
        np.log(magnitudes, out=magnitudes)
        magnitudes *= -power
        return phasors(angles_rad, np.sqrt(magnitudes, out=magnitudes))


class BrownianPath:
    """A Wiener process of unit variance per step, and its integral, at any time in constant memory.

    Each step of one level is refined into 256 steps of the next, conditioned on its two ends.
    """

    def __init__(self, key: tuple) -> None:
        self._key = key
        self._segment = lru_cache(maxsize=16)(self._draw_segment)

    def values(self, steps: Reals) -> Reals:
        return self._interpolate(steps, 0)

    def integrals(self, steps: Reals) -> Reals:
        return self._interpolate(steps, 1)

    def integral(self, step: float) -> float:
        index, place = divmod(int(step), _BRANCHES)
        before, after = self._segment(0, index)[1, place : place + 2].tolist()
        return before + (after - before) * (step % 1)

    def _interpolate(self, steps: Reals, row: int) -> Reals:
        """`steps` ascend."""
        first = int(steps[0] // _BRANCHES)
        if steps[-1] <= (first + 1) * _BRANCHES:
            segment = self._segment(0, first)
            return np.interp(steps, segment[2], segment[row])
        split = int(steps.searchsorted((first + 1) * _BRANCHES))
        return np.concatenate([self._interpolate(part, row) for part in (steps[:split], steps[split:])])

    def _draw_segment(self, level: int, index: int) -> Reals:
        """Rows: the process, its integral, and the time."""
        step = float(_BRANCHES**level)
        draws = keyed_rng(*self._key, level, index).standard_normal((2, _BRANCHES))
        segment = np.zeros((3, _BRANCHES + 1))
        value, integral, time = segment
        time[:] = (index * _BRANCHES + np.arange(_BRANCHES + 1)) * step
        value[1:] = np.cumsum(draws[0]) * step**0.5
        integral[1:] = np.cumsum(step * (value[:-1] + value[1:]) / 2 + draws[1] * (step**3 / 12) ** 0.5)
        if level == _TOP_LEVEL:
            return segment

        # Conditioning an integrated Wiener process on its ends adds the cubic that meets them.
        parent, place = divmod(index, _BRANCHES)
        values, integrals, _ = self._segment(level + 1, parent)[:, place : place + 2]
        span, u = step * _BRANCHES, np.arange(_BRANCHES + 1) / _BRANCHES
        value_miss = values[1] - values[0] - value[-1]
        mean_miss = (integrals[1] - integrals[0] - integral[-1]) / span - values[0]
        integral += integrals[0] + span * u * (
            values[0] + u * (mean_miss * (3 - 2 * u) + value_miss * (u - 1))
        )
        value += values[0] + u * (mean_miss * 6 * (1 - u) + value_miss * (3 * u - 2))
        return segment
