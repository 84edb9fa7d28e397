"""What goes on the air: the sync word, beacons, pilots, the data frame and the energy waveform.

A burst's time is the count of its first symbol's centre. Bursts ride on a subcarrier whose phase follows the
absolute count, so that moving a burst in time never turns its phase.
"""

import math
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache

import numpy as np

from hil.phy.estimation import KnownSymbols
from hil.phy.multipath import TapFitter
from hil.phy.pulse import TAIL_SAMPLES, Placement, demodulate, modulate
from hil.units import SAMPLES_PER_SYMBOL, ComplexArray

SUBCARRIER_PERIOD = 32  # samples, in which the subcarrier makes a whole number of turns
# In cycles per sample. The band, 0.056 to 0.381, clears DC, carrier leakage and its own image.
SUBCARRIER = 7 / SUBCARRIER_PERIOD
WORD_SYMBOLS = 128
QUIET_SYMBOLS = 64  # captured on each side of uplink bursts, to watch the noise
GAP_SYMBOLS = 16  # between bursts that must not touch
NULL_PERIOD = 16  # every device leaves each 16th slot of the data frame empty
BEACON_POWER_FRACTION = 0.1  # of P; devices harvest nothing from beacons


@dataclass(frozen=True)
class Waveforms:
    """The bursts that the access point and its devices both know."""

    antennas: int
    pilot_symbols: int
    subcarrier: float = SUBCARRIER

    @cached_property
    def beacon(self) -> KnownSymbols:
        return known_symbols(self.antennas, max(64, 4 * self.antennas))

    @property
    def beacon_samples(self) -> int:
        return slot_samples(self.beacon.length)

    @property
    def pilot(self) -> KnownSymbols:
        return known_symbols(1, self.pilot_symbols)

    @cached_property
    def pilot_taps(self) -> TapFitter:
        return TapFitter(self.pilot.symbols[0])

    @property
    def word(self) -> KnownSymbols:
        return known_symbols(1, WORD_SYMBOLS)

    def word_samples(self) -> ComplexArray:
        """The sync word as the detector sees it: its first symbol lies TAIL_SAMPLES in."""
        return self.burst(self.word.symbols, TAIL_SAMPLES)[1][0]

    def placement(self, buffer_start: int, at: float) -> Placement:
        """Place a burst whose time is count `at` in a buffer that begins at count `buffer_start`."""
        turns = buffer_start % SUBCARRIER_PERIOD * self.subcarrier
        return Placement(at - buffer_start, 2 * math.pi * turns, 2 * math.pi * self.subcarrier)

    def burst(self, symbols: ComplexArray, at: int) -> tuple[int, ComplexArray]:
        """The first count and the samples of a burst sent on the radio's own clock."""
        start = at - TAIL_SAMPLES
        return start, modulate(symbols, self.placement(start, at), burst_samples(symbols.shape[1]))

    def symbols(self, samples: ComplexArray, buffer_start: int, at: float, count: int) -> ComplexArray:
        return demodulate(samples, self.placement(buffer_start, at), count)


def choose_subcarrier(avoids_dc: bool) -> float:
    return SUBCARRIER if avoids_dc else 0.0


def burst_samples(symbols: int) -> int:
    return symbols * SAMPLES_PER_SYMBOL + 2 * TAIL_SAMPLES


def slot_samples(symbols: int) -> int:
    """From one burst's time to the earliest time of the next."""
    return (symbols + GAP_SYMBOLS) * SAMPLES_PER_SYMBOL


def frame_slots(data_symbols: int) -> int:
    return data_symbols + (data_symbols - 1) // (NULL_PERIOD - 1)


@lru_cache(maxsize=4)
def data_slots(data_symbols: int) -> np.ndarray:
    """Which of a data frame's slots carry data. The result is shared, and must not be changed."""
    return np.arange(1, frame_slots(data_symbols) + 1) % NULL_PERIOD != 0


def insert_nulls(symbols: ComplexArray) -> ComplexArray:
    groups, rest = divmod(symbols.size, NULL_PERIOD - 1)
    slots = np.zeros((groups + 1, NULL_PERIOD), np.complex64)
    slots[:groups, :-1] = symbols[: symbols.size - rest].reshape(groups, NULL_PERIOD - 1)
    slots[groups, :rest] = symbols[symbols.size - rest :]
    return slots.ravel()[: frame_slots(symbols.size)]


def energy_waveform(covariance: ComplexArray, length: int, subcarrier: float) -> ComplexArray:
    """Samples x, (antennas, length), that deliver gᴴSg through a channel that delivers gᵀx.

    Each eigenvector gets its own tone, of a whole number of cycles, so the covariance is met exactly. This is
    the one place where the paper's convention is conjugated.
    """
    powers, vectors = np.linalg.eigh(covariance)
    if np.count_nonzero(covariance) == np.count_nonzero(covariance.diagonal()):
        powers, vectors = covariance.diagonal().real, np.eye(len(covariance))  # keeps each envelope constant
    used = powers > 1e-7 * powers.max()
    beams = (vectors[:, used] * np.sqrt(powers[used])).conj().astype(np.complex64)
    return beams @ _tones(int(used.sum()), length, subcarrier)


def tone_frequency(index: int, count: int, subcarrier: float) -> float:
    """In cycles per sample: one of `count` tones spread over the band, none on the subcarrier itself."""
    return subcarrier + (index - count // 2 + 0.5) * min(0.02, 0.2 / count)


@lru_cache(maxsize=4)
def _tones(count: int, length: int, subcarrier: float) -> ComplexArray:
    """Unit-power tones, (count, length), orthogonal if `length` is at least 5 · `count` and 50."""
    cycles = np.array(
        [round(tone_frequency(index, count, subcarrier) * length) for index in range(count)], int
    )
    return np.exp(2j * np.pi / length * np.outer(cycles, np.arange(length))).astype(np.complex64)


@cache
def known_symbols(streams: int, length: int, variant: int = 0) -> KnownSymbols:
    """QPSK from a fixed bit stream, so that hosts with different NumPy versions agree on it."""
    source = np.random.PCG64(length + (variant << 32))
    bits = source.random_raw(streams * length).reshape(streams, length) >> np.uint64(62)
    symbols: np.ndarray = np.exp(0.5j * np.pi * (bits + 0.5))
    return KnownSymbols(np.linalg.solve(np.linalg.cholesky(symbols @ symbols.conj().T / length), symbols))
