"""Maps users' vectors onto unit-power symbols, and their average back to the original units."""

import math
from dataclasses import dataclass

import numpy as np

from hil.units import ComplexArray


@dataclass(frozen=True, eq=False)
class Block:
    """One round's share of the vectors."""

    symbols: ComplexArray  # (devices, n), of unit power on the strongest device
    offset: complex  # the mean of the devices' means, in units
    spread: float  # the largest of their standard deviations, in units
    unit: float  # a power of two near the largest value: dividing is exact, and keeps the squares finite

    @property
    def scale(self) -> float:
        """What a symbol of 1 stands for."""
        return self.spread * self.unit


def normalise(values: ComplexArray) -> Block:
    """Centre and scale (devices, n) values, then spread them.

    Spreading is one unitary map for all devices, so it commutes with the average. It evens out sparse or
    heavy-tailed values, whose peaks would clip the converters.
    """
    parts = np.ascontiguousarray(values, complex).view(float)  # a complex division overflows on tiny units
    unit = math.ldexp(0.5, math.frexp(np.max(np.abs(parts)))[1])
    scaled = (parts / unit).view(complex)
    first = scaled[:, :1]  # summing about it leaves a constant vector no rounding error to send
    means = first + np.mean(scaled - first, axis=1, keepdims=True)
    centred = scaled - means
    spread = float(np.sqrt(np.max(np.mean(np.abs(centred) ** 2, axis=1))))
    symbols = np.fft.fft(centred / (spread or 1.0) * _scrambler(values.shape[1]), norm="ortho")
    return Block(symbols, complex(means.mean()), spread, unit)


def restore(estimate: ComplexArray, block: Block) -> ComplexArray:
    despread = np.fft.ifft(estimate.astype(complex), norm="ortho") * _scrambler(estimate.size).conj()
    with np.errstate(over="ignore"):
        parts = (despread * block.spread + block.offset).view(float) * block.unit
    largest = np.finfo(float).max  # noise may carry an estimate past it, but no mean lies there
    return parts.clip(-largest, largest).view(complex)


def _scrambler(length: int) -> ComplexArray:
    return np.exp(2j * np.pi * (np.random.PCG64(0).random_raw(length) / 2.0**64))
