"""Maps users' vectors onto unit-power symbols, and their average back to the original units."""

from dataclasses import dataclass

import numpy as np

from hil.units import ComplexArray


@dataclass(frozen=True)
class Block:
    """One round's share of the vectors."""

    symbols: ComplexArray  # (devices, n): zero mean, and unit power on the strongest device
    offset: complex  # the mean of the devices' means
    scale: float  # the largest of their standard deviations


def normalise(values: ComplexArray) -> Block:
    """Centre and scale (devices, n) values, then spread them.

    Spreading is one unitary map for all devices, so it commutes with the average. It evens out sparse or
    heavy-tailed values, whose peaks would clip the converters.
    """
    unit = float(np.max(np.abs(values.view(float)))) or 1.0  # keeps squares of huge or tiny values finite
    means = np.mean(values / unit, axis=1, keepdims=True)
    centred = values / unit - means
    spread = float(np.sqrt(np.max(np.mean(np.abs(centred) ** 2, axis=1))))
    symbols = np.fft.fft(centred / (spread or 1.0) * _scrambler(values.shape[1]), norm="ortho")
    return Block(symbols, complex(means.mean()) * unit, spread * unit)


def restore(estimate: ComplexArray, block: Block) -> ComplexArray:
    despread = np.fft.ifft(estimate.astype(complex), norm="ortho") * _scrambler(estimate.size).conj()
    return despread * block.scale + block.offset


def _scrambler(length: int) -> ComplexArray:
    return np.exp(2j * np.pi * (np.random.PCG64(0).random_raw(length) / 2.0**64))
