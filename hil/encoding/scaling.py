"""Maps a block's numbers onto symbols of at most unit power, and their average back to the original units.

Each device subtracts its own mean from each segment, and all divide by one scale. Values near a float's
limits are halved, or divided by a power of two, before they are subtracted or squared.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hil.encoding.functions import Function
from hil.units import ComplexArray, RealArray


@dataclass(frozen=True, eq=False)
class SideInformation:
    """Of one block. Both are (devices, segments)."""

    means: ComplexArray
    spreads: RealArray  # the rms of the real and imaginary parts, about the mean

    @property
    def scales(self) -> RealArray:
        return self.spreads.max(axis=0)

    @property
    def powers(self) -> RealArray:
        """Of each device's numbers in each segment, once they are normalised."""
        return (self.spreads / np.where(self.scales > 0, self.scales, 1)) ** 2


def side_information(segments: Sequence[ComplexArray], function: Function) -> SideInformation:
    """From each segment's (devices, n) numbers, unless the function knows their scale without looking."""
    if function.known_scale:
        return known_side(function, len(segments[0]), len(segments))
    means, spreads = zip(*map(_mean_and_spread, segments), strict=True)
    return SideInformation(np.column_stack(means), np.column_stack(spreads))


def known_side(function: Function, devices: int, segments: int) -> SideInformation:
    assert function.known_scale
    middle, spread = function.known_scale
    return SideInformation(
        np.full((devices, segments), complex(middle, middle)), np.full((devices, segments), spread)
    )


def normalised(
    segments: Sequence[ComplexArray], means: ComplexArray, scales: Sequence[float]
) -> ComplexArray:
    """The segments side by side. Each has unit power on the device that varies most."""
    return np.hstack(
        [
            (_half(numbers) - _half(means[:, n, None])).view(float) / (scales[n] or 1.0) * math.sqrt(2)
            for n, numbers in enumerate(segments)
        ]
    ).view(complex)


def restored(average: ComplexArray, offset: complex, scale: float) -> ComplexArray:
    """Undo `normalised` on one segment. `offset` is the average of the devices' means."""
    with np.errstate(over="ignore"):
        half = (average.view(float) * (scale / math.sqrt(2))).view(complex) + _half(np.array([offset]))
        parts = half.view(float) * 2
    largest = np.finfo(float).max  # noise may carry an estimate past it, but no mean lies there
    return parts.clip(-largest, largest).view(complex)


def spread(numbers: ComplexArray, repeats: int) -> ComplexArray:
    """A phase scrambler and a DFT. All devices apply the same unitary map, so it commutes with the average.

    It evens out sparse, repeated or heavy-tailed values, whose peaks would clip the converters.
    """
    repeated = np.tile(numbers, repeats)
    return np.fft.fft(repeated * random_phasors(repeated.shape[-1], seed=0), norm="ortho")


def despread(symbols: ComplexArray, repeats: int) -> ComplexArray:
    """(repeats, n), from one row of symbols."""
    numbers = np.fft.ifft(symbols.astype(complex), norm="ortho") * random_phasors(symbols.size, seed=0).conj()
    return numbers.reshape(repeats, -1)


def random_phasors(length: int, seed: int) -> ComplexArray:
    """Random unit phasors, from the generator's raw bits, which are the same with every version of NumPy."""
    return np.exp(2j * np.pi * (np.random.PCG64(seed).random_raw(length) / 2.0**64))


def _half(numbers: ComplexArray) -> ComplexArray:
    return (np.ascontiguousarray(numbers).view(float) / 2).view(complex)


def _mean_and_spread(numbers: ComplexArray) -> tuple[ComplexArray, RealArray]:
    parts = numbers.view(float)
    units = np.ldexp(0.5, np.frexp(np.max(np.abs(parts), axis=1, keepdims=True))[1])
    scaled = (parts / units).view(complex)
    first = scaled[:, :1]  # summing about it leaves a constant vector no rounding error to send
    means = first + np.mean(scaled - first, axis=1, keepdims=True)
    spreads = np.sqrt(np.mean((scaled - means).view(float) ** 2, axis=1))
    return (means.view(float) * units).view(complex)[:, 0], spreads * units[:, 0]
