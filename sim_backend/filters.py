"""The filters between a radio's samples and its mixer, as one short filter at the sample rate.

An AD9361 has, in each direction, a programmable FIR at a multiple of the sample rate, a third-order
Butterworth filter and a single pole. The last two are analogue, and follow the RF bandwidth that is set.
"""

import math
from typing import NamedTuple

import numpy as np

from sim_backend.randomness import Reals
from sim_backend.wire import Samples

HALF_WIDTH = 16  # an output depends on no input further away than this

# The Butterworth's corner and the pole, in multiples of half the RF bandwidth (the chip's manual, UG-570).
_CORNERS = {"rx": (1.4, 2.5), "tx": (1.6, 5.0)}
_EXACT_BAND = 0.39  # of the sample rate. Beyond it the response is followed only roughly
_ROUGH_WEIGHT = 1e-3
_BLOCK = 2 * HALF_WIDTH


class Fir(NamedTuple):
    """Its taps are symmetric, and run at `factor` times the sample rate."""

    taps: Reals
    factor: int

    def response(self, cycles: Reals) -> Reals:
        """At these frequencies in cycles per sample, over its gain at DC and without its delay."""
        lags = (np.arange(len(self.taps)) - (len(self.taps) - 1) / 2) / self.factor
        return np.cos(2 * np.pi * np.outer(cycles, lags)) @ self.taps / (self.taps.sum() or 1.0)


NO_FIR = Fir(np.ones(1), 1)
# What a driver is taken to have loaded into a ZMQ radio: the chip's longest, cut off at half the sample rate.
USUAL_FIR = Fir(np.sinc((np.arange(128) - 63.5) / 4) * np.kaiser(128, 9.0), 4)


class Filter:
    """`bandwidth_ratio` is the RF bandwidth over the sample rate."""

    def __init__(self, direction: str, fir: Fir, bandwidth_ratio: float) -> None:
        cycles = np.linspace(-0.5, 0.5, 257)
        third, first = (2j * cycles / (corner * bandwidth_ratio) for corner in _CORNERS[direction])
        wanted = fir.response(cycles) / ((third + 1) * (third**2 + third + 1) * (first + 1))
        weights = np.where(np.abs(cycles) <= _EXACT_BAND, 1.0, _ROUGH_WEIGHT)
        basis = np.exp(-2j * np.pi * np.outer(cycles, np.arange(-HALF_WIDTH, HALF_WIDTH + 1)))
        taps = np.linalg.lstsq(weights[:, None] * basis, weights * wanted)[0].real
        self._matrix = np.zeros((2 * _BLOCK, _BLOCK), np.float32)
        for output in range(_BLOCK):
            self._matrix[output : output + len(taps), output] = taps[::-1]

    def apply(self, samples: Samples) -> Samples:
        """Filter each row. The result lacks HALF_WIDTH samples at each end, and is not delayed."""
        rows, length = len(samples), samples.shape[1] - 2 * HALF_WIDTH
        blocks = math.ceil(length / _BLOCK)
        rails = np.zeros((2, rows, (blocks + 1) * _BLOCK), np.float32)
        rails[0, :, : samples.shape[1]], rails[1, :, : samples.shape[1]] = samples.real, samples.imag
        blocks = rails.reshape(-1, _BLOCK)  # each one's outputs reach into the next
        filtered = blocks @ self._matrix[:_BLOCK]
        filtered[:-1] += blocks[1:] @ self._matrix[_BLOCK:]
        result = np.empty((rows, length), np.complex64)
        result.real, result.imag = filtered.reshape(rails.shape)[..., :length]
        return result
