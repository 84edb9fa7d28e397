"""The synchronisation signals, which are the same for every waveform, and the spacing of bursts.

A burst's time is the sample index of its first symbol's centre. Bursts ride on a digital IF whose phase
follows the absolute sample index, so that moving a burst in time never rotates it.
"""

import math
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from hil.phy.estimation import KnownSymbols
from hil.phy.pulse import TAIL_SAMPLES, TAIL_SYMBOLS, Placement, demodulate, modulate
from hil.units import SAMPLES_PER_SYMBOL, ComplexArray

DIGITAL_IF_PERIOD = 32  # samples, in which the IF makes a whole number of cycles
# In cycles per sample. The band, 0.056 to 0.381, clears DC, carrier leakage and its own image.
DIGITAL_IF = 7 / DIGITAL_IF_PERIOD
WORD_SYMBOLS = 128
BEACON_POWER_FRACTION = 0.1  # of P; devices harvest nothing from beacons
GUARD_SYMBOLS = 16  # between bursts: more than the pulse's tail
GUARD_SAMPLES = GUARD_SYMBOLS * SAMPLES_PER_SYMBOL
_QUIET_SYMBOLS = 64  # captured on each side of uplink bursts, to watch the noise
# An uplink capture begins this long before its first symbol, and ends as long after its last.
MARGIN_SYMBOLS = _QUIET_SYMBOLS + GUARD_SYMBOLS
MARGIN_SAMPLES = MARGIN_SYMBOLS * SAMPLES_PER_SYMBOL
_SYMBOLS_PER_STRETCHED_SYMBOL = 8192  # a clock that is 122 ppm off makes a burst this much longer


@dataclass(frozen=True)
class SyncSignals:
    """The sync word and the beacon, and the single-carrier bursts that carry them."""

    antennas: int = 1
    digital_if: float = DIGITAL_IF

    @cached_property
    def beacon(self) -> KnownSymbols:
        return known_symbols(self.antennas, max(64, 4 * self.antennas))

    @property
    def beacon_samples(self) -> int:
        return guarded_samples(self.beacon.length)

    @property
    def word(self) -> KnownSymbols:
        return known_symbols(1, WORD_SYMBOLS)

    def word_samples(self) -> ComplexArray:
        """The sync word as the detector sees it: its first symbol lies TAIL_SAMPLES in."""
        return self.burst(self.word.symbols, TAIL_SAMPLES)[1][0]

    def placement(self, buffer_start: int, at: float) -> Placement:
        """Of a burst at sample index `at`, in a buffer that begins at `buffer_start`."""
        cycles = buffer_start % DIGITAL_IF_PERIOD * self.digital_if
        return Placement(at - buffer_start, 2 * math.pi * cycles, 2 * math.pi * self.digital_if)

    def burst(self, symbols: ComplexArray, at: int) -> tuple[int, ComplexArray]:
        """The first sample index and the samples of a burst sent on the radio's own clock."""
        start = at - TAIL_SAMPLES
        return start, modulate(symbols, self.placement(start, at), burst_samples(symbols.shape[1]))

    def symbols(self, samples: ComplexArray, buffer_start: int, at: float, count: int) -> ComplexArray:
        """Matched-filter outputs, (streams, count). Only the samples that they depend on are read."""
        skipped = max(0, math.floor(at) - TAIL_SAMPLES - buffer_start)
        window = samples[:, skipped : math.ceil(at) - buffer_start + burst_samples(count)]
        return demodulate(window, self.placement(buffer_start + skipped, at), count)

    def quiet_symbols(self, samples: ComplexArray, buffer_start: int) -> ComplexArray:
        """Matched-filter outputs in both margins of an uplink capture.

        The outermost are left out. There the filter overruns the capture, so that DC or a leaking carrier
        looks like a step, whose spectrum reaches into the band.
        """
        offsets = TAIL_SAMPLES, samples.shape[1] - _QUIET_SYMBOLS * SAMPLES_PER_SYMBOL
        count = _QUIET_SYMBOLS - TAIL_SYMBOLS
        return np.hstack([self.symbols(samples, buffer_start, buffer_start + at, count) for at in offsets])


def choose_digital_if(avoids_dc: bool) -> float:
    return DIGITAL_IF if avoids_dc else 0.0


def burst_samples(symbols: int) -> int:
    """With the pulse's tails."""
    return symbols * SAMPLES_PER_SYMBOL + 2 * TAIL_SAMPLES


def guarded_samples(symbols: int) -> int:
    """From one burst's time to the earliest time of the next."""
    return symbols * SAMPLES_PER_SYMBOL + GUARD_SAMPLES


def uplink_window(at: int, samples: int) -> tuple[int, int]:
    """The start and length of a capture that holds this stretch, with a margin on each side."""
    return at - MARGIN_SAMPLES, samples + 2 * MARGIN_SAMPLES


def device_burst(symbols: ComplexArray, placement: Placement) -> ComplexArray:
    """(samples,) from (symbols,), with room for the access point's symbol clock to be the slower one."""
    stretch = 1 + symbols.size // _SYMBOLS_PER_STRETCHED_SYMBOL
    return modulate(symbols[None], placement, burst_samples(symbols.size + stretch))[0]


def tone_frequency(index: int, count: int, digital_if: float) -> float:
    """In cycles per sample: one of `count` tones spread over the band, none on the IF itself."""
    return digital_if + (index - count // 2 + 0.5) * min(0.02, 0.2 / count)


@cache
def known_symbols(streams: int, length: int, variant: int = 0) -> KnownSymbols:
    """QPSK from a fixed bit stream, so that hosts with different NumPy versions agree on it."""
    source = np.random.PCG64(length + (variant << 32))
    bits = source.random_raw(streams * length).reshape(streams, length) >> np.uint64(62)
    symbols: np.ndarray = np.exp(0.5j * np.pi * (bits + 0.5))
    return KnownSymbols(np.linalg.solve(np.linalg.cholesky(symbols @ symbols.conj().T / length), symbols))
