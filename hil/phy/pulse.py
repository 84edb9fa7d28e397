"""Root-raised-cosine modulation and matched filtering, at any fractional time and symbol rate.

Unit-power symbols give unit-power samples, and `demodulate` returns them unchanged. White noise of
variance v per sample comes out with variance v / SAMPLES_PER_SYMBOL.
"""

import math
from dataclasses import dataclass

import numpy as np

from hil.host.compiling import compiled
from hil.units import SAMPLES_PER_SYMBOL, ComplexArray, RealArray

ROLL_OFF = 0.3
TAIL_SYMBOLS = 12
# Tapering the pulse between 9 and 11 symbols leaves -66 dB of ISI. Plain truncation leaves -52.
_TAPER_END_SYMBOLS, _TAPER_SYMBOLS = 11, 2
TAIL_SAMPLES = TAIL_SYMBOLS * SAMPLES_PER_SYMBOL
# Filter phases per symbol. Rounding a time to one of them leaves an error under -70 dB.
_STEPS = 2048
_CARRIER_BLOCK = 64  # samples


@dataclass(frozen=True)
class Placement:
    """Where symbols lie in a buffer, and the carrier exp(j(phase + rate · sample)) that they ride on."""

    first_symbol: float
    phase_rad: float = 0.0
    rad_per_sample: float = 0.0
    samples_per_symbol: float = SAMPLES_PER_SYMBOL


def root_raised_cosine(time_symbols: RealArray) -> RealArray:
    # Written as three sincs, the pulse has no removable singularities to step around.
    t, quarter = time_symbols, np.pi / 4
    edges = np.sinc(ROLL_OFF * t + 0.25) * np.cos(np.pi * t + quarter)
    edges += np.sinc(ROLL_OFF * t - 0.25) * np.cos(np.pi * t - quarter)
    taper = np.sin(np.pi / 2 * np.clip((_TAPER_END_SYMBOLS - np.abs(t)) / _TAPER_SYMBOLS, 0, 1))
    return ((1 - ROLL_OFF) * np.sinc((1 - ROLL_OFF) * t) + ROLL_OFF * edges) * taper


def raised_cosine(time_symbols: RealArray) -> RealArray:
    """The pulse after its matched filter."""
    scaled = ROLL_OFF * time_symbols
    return np.sinc(time_symbols) * np.pi / 4 * (np.sinc(scaled + 0.5) + np.sinc(scaled - 0.5))


def delay_slope(time_symbols: RealArray) -> RealArray:
    """The derivative of `raised_cosine` by a delay in symbols."""
    step = 1e-4
    return (raised_cosine(time_symbols - step) - raised_cosine(time_symbols + step)) / (2 * step)


def timing_error_power(delay_symbols: RealArray) -> RealArray:
    """The error power of unit-power symbols sampled this far from their centres."""
    total = 1 - ROLL_OFF / 4 * (1 - np.cos(2 * np.pi * delay_symbols))
    return 1 - 2 * raised_cosine(delay_symbols) + total


_SHAPING = root_raised_cosine(
    np.arange(_STEPS + 1)[:, None] / _STEPS + TAIL_SYMBOLS - 1 - np.arange(2 * TAIL_SYMBOLS)
).astype(np.float32)
_MATCHED = (
    root_raised_cosine(
        (np.arange(2 * TAIL_SAMPLES) - TAIL_SAMPLES + 1) / SAMPLES_PER_SYMBOL
        - np.arange(_STEPS // SAMPLES_PER_SYMBOL + 1)[:, None] / _STEPS
    )
    / SAMPLES_PER_SYMBOL
).astype(np.float32)


def modulate(symbols: ComplexArray, placement: Placement, length: int) -> ComplexArray:
    """Shape (streams, symbols) into (streams, length) samples."""
    return _modulate(kernel_input(symbols), *_kernel_placement(placement), length, _SHAPING)


def demodulate(samples: ComplexArray, placement: Placement, count: int) -> ComplexArray:
    """Filter (streams, samples) into (streams, count) symbols. Samples outside the buffer count as zero."""
    return _demodulate(kernel_input(samples), *_kernel_placement(placement), count, _MATCHED)


def kernel_input(array: ComplexArray) -> ComplexArray:
    """Any other type, layout or flag would make Numba compile the kernel again."""
    array = np.ascontiguousarray(array, np.complex64)
    return array if array.flags.behaved else array.copy()


def _kernel_placement(placement: Placement) -> tuple[float, float, float, float]:
    return (
        float(placement.first_symbol),
        float(placement.samples_per_symbol),
        float(placement.phase_rad),
        float(placement.rad_per_sample),
    )


@compiled(nogil=True, fastmath=True)
def carrier_wave(phase: float, rate: float, length: int) -> ComplexArray:
    """One short block, rotated to give each later one: a single running product would not vectorise."""
    first = np.empty(_CARRIER_BLOCK, np.complex64)
    phasor, step = 1 + 0j, np.exp(1j * rate)
    for index in range(_CARRIER_BLOCK):
        first[index] = phasor
        phasor *= step
    carrier = np.empty((length // _CARRIER_BLOCK + 1, _CARRIER_BLOCK), np.complex64)
    value = np.exp(1j * phase)
    for block in range(len(carrier)):
        single = np.complex64(value)
        for index in range(_CARRIER_BLOCK):
            carrier[block, index] = first[index] * single
        value *= phasor
    return carrier.ravel()


@compiled(nogil=True, fastmath=True)
def _modulate(
    symbols: ComplexArray,
    first: float,
    period: float,
    phase: float,
    rate: float,
    length: int,
    table: RealArray,
) -> ComplexArray:
    streams, count = symbols.shape
    width, stride = 2 * TAIL_SYMBOLS, SAMPLES_PER_SYMBOL
    samples = np.zeros((streams, length), np.complex64)
    carrier = carrier_wave(phase, rate, length)
    padded, run = np.zeros(count + 2 * width, np.complex64), np.empty(length // stride + 1, np.complex64)
    parts, run_parts = padded.view(np.float32), run.view(np.float32)
    drift = (stride / period - 1) * _STEPS  # rows of the table, from one symbol to the next
    for stream in range(streams):
        padded[width : width + count] = symbols[stream]
        for offset in range(stride):
            # Samples a symbol apart use the same taps until the clocks have drifted by a row of the table.
            # Such a run is a plain convolution, which vectorises.
            index = offset
            while index < length:
                time = (index - first) / period
                whole = math.floor(time)
                low, exact_row = whole + width // 2 + 1, (time - whole) * _STEPS + 0.5
                row = int(exact_row)
                room = row + 1 - exact_row if drift > 0 else exact_row - row
                size = min(int(min(room / (abs(drift) + 1e-30), count)), (length - 1 - index) // stride) + 1
                if low < 0 or low > count + width:
                    index += stride
                    continue
                size = min(size, count + width + 1 - low)
                taps = table[row]
                for part in range(2 * size):
                    total = np.float32(0)
                    for tap in range(width):
                        total += parts[np.uint64(2 * (low + tap) + part)] * taps[tap]
                    run_parts[part] = total
                for member in range(size):
                    samples[stream, np.uint64(index + stride * member)] = run[member]
                index += stride * size
        for index in range(length):
            samples[stream, index] *= carrier[index]
    return samples


@compiled(nogil=True, fastmath=True)
def _demodulate(
    samples: ComplexArray,
    first: float,
    period: float,
    phase: float,
    rate: float,
    count: int,
    table: RealArray,
) -> ComplexArray:
    streams, length = samples.shape
    width = 2 * TAIL_SAMPLES
    symbols = np.zeros((streams, count), np.complex64)
    carrier = carrier_wave(-phase, -rate, length)
    rails = np.zeros((2, length + 2 * width), np.float32)
    for stream in range(streams):
        for index in range(length):
            mixed = samples[stream, index] * carrier[index]
            rails[0, width + index], rails[1, width + index] = mixed.real, mixed.imag
        for index in range(count):
            time = first + index * period
            whole = math.floor(time)
            low = whole + width // 2 + 1
            if 0 <= low <= length + width:
                row = int((time - whole) * (table.shape[0] - 1) + 0.5)
                real = imag = np.float32(0)
                for tap in range(width):  # unsigned indices spare the checks that would stop it vectorising
                    weight = table[np.uint64(row), np.uint64(tap)]
                    real += rails[0, np.uint64(low + tap)] * weight
                    imag += rails[1, np.uint64(low + tap)] * weight
                symbols[stream, index] = complex(real, imag)
    return symbols
