"""Carries samples from one radio's clock and carrier to another's.

A sender's signal  x(n)·exp(j2πf·n),  on the subcarrier f, reaches a listener as
x(n)·exp(j2πf·m)·exp(jφ(n))  at the listener's count m(n). So φ is the phase in the middle of the band, and
a small error in m(n) turns nothing.
"""

import math
from dataclasses import dataclass

import numpy as np

from hil.host.compiling import compiled
from hil.phy.bursts import DIGITAL_IF, DIGITAL_IF_PERIOD
from hil.phy.pulse import Placement, carrier_wave, kernel_input
from hil.units import SAMPLES_PER_SYMBOL, ComplexArray, RealArray

REACH = 10  # an output depends on no input that is further away
# With this window, the error is under −65 dB up to ±0.38 cycles a sample. That covers the signal's band and
# its mirror across DC, where a gain that changed with the fractional delay would pass for interference.
_KAISER_BETA = 7.3
_STEPS = 4096  # of the table, in a sample. Rounding a time to one costs less than −75 dB
_DIGITAL_IF_RAD = math.tau * DIGITAL_IF

_DISTANCES = np.arange(1 - REACH, REACH + 1) - np.arange(_STEPS + 1)[:, None] / _STEPS
_WINDOW = np.i0(_KAISER_BETA * np.sqrt(1 - (_DISTANCES / REACH) ** 2)) / np.i0(_KAISER_BETA)
_TAPS = (np.sinc(_DISTANCES) * _WINDOW).astype(np.float32)


@dataclass(frozen=True)
class ClockMap:
    """m(n) and φ(n), as straight lines through the sender's count `at`."""

    at: float
    heard_at: float
    ratio: float  # the listener's samples for each of the sender's
    phase_rad: float
    rad_per_sample: float  # of the sender's

    def heard(self, count: float) -> float:
        return self.heard_at + (count - self.at) * self.ratio

    def sent(self, heard_count: float) -> float:
        return self.at + (heard_count - self.heard_at) / self.ratio

    def phase(self, count: float) -> float:
        return self.phase_rad + (count - self.at) * self.rad_per_sample

    def window(self, start: int, length: int, margin: int = REACH) -> tuple[int, int]:
        """The listener's first count and length that cover these of the sender's."""
        first = math.floor(self.heard(start)) - margin
        return first, math.ceil(self.heard(start + length)) + margin - first

    def placement(self, buffer_start: int, at: int) -> Placement:
        """Of a burst that was sent at `at`, in the listener's buffer."""
        period = SAMPLES_PER_SYMBOL * self.ratio
        return Placement(self.heard(at) - buffer_start, *self._heard_carrier(buffer_start), period)

    def as_sent(self, samples: ComplexArray, first: int, start: int, length: int) -> ComplexArray:
        """From the listener's samples, which begin at its count `first`, the sender's from `start` on."""
        unshifted = samples * self._carrier_offset(first, samples.shape[1]).conj()
        return _interpolate(kernel_input(unshifted), self.heard(start) - first, self.ratio, length, _TAPS)

    def as_heard(self, samples: ComplexArray, start: int) -> tuple[int, ComplexArray]:
        """The reverse, for a whole burst: the listener's first count, and its samples."""
        first, length = self.window(start, samples.shape[1])
        retimed = _interpolate(kernel_input(samples), self.sent(first) - start, 1 / self.ratio, length, _TAPS)
        return first, retimed * self._carrier_offset(first, length)

    def _heard_carrier(self, first: int) -> tuple[float, float]:
        turn_rad = math.remainder(self.phase(self.sent(first)), math.tau)
        return _digital_if_rad(first) + turn_rad, _DIGITAL_IF_RAD + self.rad_per_sample / self.ratio

    def _carrier_offset(self, first: int, length: int) -> ComplexArray:
        """What the listener's samples are multiplied by, beside the sender's at the same instants."""
        phase_rad, rad_per_sample = self._heard_carrier(first)
        sent_count = self.at % DIGITAL_IF_PERIOD + (first - self.heard_at) / self.ratio
        offset = phase_rad - _digital_if_rad(sent_count), rad_per_sample - _DIGITAL_IF_RAD / self.ratio
        return carrier_wave(*offset, length)[:length]


def _digital_if_rad(count: float) -> float:
    return count % DIGITAL_IF_PERIOD * _DIGITAL_IF_RAD


@compiled(nogil=True, fastmath=True)
def _interpolate(
    samples: ComplexArray, first: float, step: float, length: int, table: RealArray
) -> ComplexArray:
    """Read at first + step·n. Beyond the ends is zero."""
    streams, size = samples.shape
    width = 2 * REACH
    result = np.zeros((streams, length), np.complex64)
    rails = np.zeros((2, size + 2 * width), np.float32)
    for stream in range(streams):
        for index in range(size):
            sample = samples[stream, index]
            rails[0, width + index], rails[1, width + index] = sample.real, sample.imag
        for index in range(length):
            place = first + index * step
            whole = math.floor(place)
            low = whole + width - REACH + 1
            if 0 <= low <= size + width:
                row = int((place - whole) * _STEPS + 0.5)
                real = imag = np.float32(0)
                for tap in range(table.shape[1]):  # unsigned indices let this vectorise
                    weight = table[np.uint64(row), np.uint64(tap)]
                    real += rails[0, np.uint64(low + tap)] * weight
                    imag += rails[1, np.uint64(low + tap)] * weight
                result[stream, index] = complex(real, imag)
    return result
