"""Resamples a signal from one radio's sample clock and carrier to another's.

A transmitter's signal  x(n)·exp(j2πf·n),  on the digital IF f, is received as  x(n)·exp(j2πf·m)·exp(jφ(n))
at the receiver's sample index m(n). So φ is the phase in the middle of the band, and a small error in m(n)
causes no phase rotation.
"""

import math
from dataclasses import dataclass

import numpy as np

from hil.host.compiling import compiled
from hil.phy.bursts import DIGITAL_IF, DIGITAL_IF_PERIOD
from hil.phy.pulse import Placement, carrier_wave, kernel_input
from hil.units import SAMPLES_PER_SYMBOL, ComplexArray, RealArray

REACH = 10  # half the interpolator's length, in samples
# With this window, the error is under −65 dB up to ±0.38 cycles a sample. That covers the signal's band and
# its image across DC, where a gain that changed with the fractional delay would pass for interference.
_KAISER_BETA = 7.3
_STEPS = 4096  # filter phases per sample. Rounding a time to one leaves an error under −75 dB
_DIGITAL_IF_RAD = math.tau * DIGITAL_IF

_DISTANCES = np.arange(1 - REACH, REACH + 1) - np.arange(_STEPS + 1)[:, None] / _STEPS
_WINDOW = np.i0(_KAISER_BETA * np.sqrt(1 - (_DISTANCES / REACH) ** 2)) / np.i0(_KAISER_BETA)
_TAPS = (np.sinc(_DISTANCES) * _WINDOW).astype(np.float32)


@dataclass(frozen=True)
class ClockMap:
    """m(n) and φ(n), as straight lines through the transmitter's sample index `at`."""

    at: float
    heard_at: float  # m(at)
    ratio: float  # the receiver's sample rate over the transmitter's
    phase_rad: float
    rad_per_sample: float  # per sample of the transmitter

    def heard(self, index: float) -> float:
        return self.heard_at + (index - self.at) * self.ratio

    def sent(self, heard_index: float) -> float:
        return self.at + (heard_index - self.heard_at) / self.ratio

    def phase(self, index: float) -> float:
        return self.phase_rad + (index - self.at) * self.rad_per_sample

    def window(self, start: int, length: int, margin: int = REACH) -> tuple[int, int]:
        """The receiver's first sample index and length that cover this span of the transmitter's."""
        first = math.floor(self.heard(start)) - margin
        return first, math.ceil(self.heard(start + length)) + margin - first

    def placement(self, buffer_start: int, at: int) -> Placement:
        """Of a burst that was sent at `at`, in the receiver's buffer."""
        period = SAMPLES_PER_SYMBOL * self.ratio
        return Placement(self.heard(at) - buffer_start, *self._heard_carrier(buffer_start), period)

    def as_sent(self, samples: ComplexArray, first: int, start: int, length: int) -> ComplexArray:
        """Resample a capture that begins at `first` to the transmitter's clock, from its index `start`."""
        unshifted = samples * self._carrier_offset(first, samples.shape[1]).conj()
        return _interpolate(kernel_input(unshifted), self.heard(start) - first, self.ratio, length, _TAPS)

    def as_heard(self, samples: ComplexArray, start: int) -> tuple[int, ComplexArray]:
        """The reverse, for a whole burst: the receiver's first sample index, and its samples."""
        first, length = self.window(start, samples.shape[1])
        retimed = _interpolate(kernel_input(samples), self.sent(first) - start, 1 / self.ratio, length, _TAPS)
        return first, retimed * self._carrier_offset(first, length)

    def _heard_carrier(self, first: int) -> tuple[float, float]:
        rotation_rad = math.remainder(self.phase(self.sent(first)), math.tau)
        return _digital_if_rad(first) + rotation_rad, _DIGITAL_IF_RAD + self.rad_per_sample / self.ratio

    def _carrier_offset(self, first: int, length: int) -> ComplexArray:
        """The received samples over the transmitted ones at the same instants."""
        phase_rad, rad_per_sample = self._heard_carrier(first)
        sent_index = self.at % DIGITAL_IF_PERIOD + (first - self.heard_at) / self.ratio
        offset = phase_rad - _digital_if_rad(sent_index), rad_per_sample - _DIGITAL_IF_RAD / self.ratio
        return carrier_wave(*offset, length)[:length]


def _digital_if_rad(index: float) -> float:
    return index % DIGITAL_IF_PERIOD * _DIGITAL_IF_RAD


@compiled(nogil=True, fastmath=True)
def _interpolate(
    samples: ComplexArray, first: float, step: float, length: int, table: RealArray
) -> ComplexArray:
    """Interpolate at first + step·n. The input is zero beyond its ends."""
    streams, size = samples.shape
    width = 2 * REACH
    result = np.zeros((streams, length), np.complex64)
    rails = np.zeros((2, size + 2 * width), np.float32)
    for stream in range(streams):
        for index in range(size):
            sample = samples[stream, index]
            rails[0, width + index], rails[1, width + index] = sample.real, sample.imag
        for index in range(length):
            position = first + index * step
            whole = math.floor(position)
            low = whole + width - REACH + 1
            if 0 <= low <= size + width:
                row = int((position - whole) * _STEPS + 0.5)
                real = imag = np.float32(0)
                for tap in range(table.shape[1]):  # unsigned indices let this vectorise
                    weight = table[np.uint64(row), np.uint64(tap)]
                    real += rails[0, np.uint64(low + tap)] * weight
                    imag += rails[1, np.uint64(low + tap)] * weight
                result[stream, index] = complex(real, imag)
    return result
