"""Random numbers keyed by seed, purpose and place, so that no result depends on the order of requests."""

import zlib
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from sim_backend.wire import Samples

Reals = NDArray[np.float64]

_NOISE_BLOCK = 2048
_BRANCHES = 256
_TOP_LEVEL = 4


def keyed_rng(seed: int, purpose: str, *place: int) -> np.random.Generator:
    parts = (seed, zlib.crc32(purpose.encode()), len(place), *place)
    words = np.array(parts, np.int64).view(np.uint32)
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(words)))


def complex_normal(rng: np.random.Generator, *shape: int) -> Samples:
    """Circular Gaussian values of unit variance."""
    return rng.standard_normal((*shape, 2)).view(np.complex128)[..., 0] * np.sqrt(0.5)


def random_phasors(rng: np.random.Generator, *shape: int) -> Samples:
    return np.exp(2j * np.pi * rng.random(shape))


def white_noise(key: tuple, antennas: int, start: int, length: int, power: float) -> Samples:
    """A window on the endless noise that `key`, the arguments of `keyed_rng`, names."""
    blocks = range(start // _NOISE_BLOCK, (start + length - 1) // _NOISE_BLOCK + 1)
    noise = np.empty((len(blocks), _NOISE_BLOCK, antennas, 2), np.float32)
    for block, values in zip(blocks, noise, strict=True):
        keyed_rng(*key, block).standard_normal(dtype=np.float32, out=values)
    skip = start % _NOISE_BLOCK
    window = noise.view(np.complex64).reshape(-1, antennas)[skip : skip + length]
    return np.multiply(window.T, np.float32(np.sqrt(power / 2)), order="C")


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

    def _interpolate(self, steps: Reals, row: int) -> Reals:
        """`steps` ascend."""
        result = np.empty(len(steps))
        done = 0
        while done < len(steps):
            index = int(steps[done] // _BRANCHES)
            segment = self._segment(0, index)
            end = int(steps.searchsorted((index + 1) * _BRANCHES))
            result[done:end] = np.interp(steps[done:end], segment[2], segment[row])
            done = end
        return result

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
