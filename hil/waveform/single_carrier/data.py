"""The data burst: its null symbols, its combining, and the test for interference in it.

The capture is  y[n] = Σ_k h_k·b_k·s_k[n] + noise  on the antennas, and the output is wᴴy[n].
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from hil.phy.bursts import DIGITAL_IF, SyncSignals
from hil.phy.estimation import mean_power
from hil.phy.interference import SPILL, exceeds_noise
from hil.units import ComplexArray

_NULL_PERIOD = 16  # every device leaves each 16th symbol empty
DATA_NEIGHBOUR_SHARE = (_NULL_PERIOD - 2) / (_NULL_PERIOD - 1)  # the others are nulls, which cause no ISI
_IMAGE_BAND = SyncSignals(digital_if=-DIGITAL_IF)
# The weakest of up to eight stretches stands in for the floor. As a minimum it reads low: by a few per cent
# on the image band's long stretches, and on the nulls' short ones by a third, or if unlucky a half.
_MAX_STRETCHES, _IMAGE_STRETCH, _NULL_STRETCH = 8, 256, 32
_IMAGE_OVER_WEAKEST, _NULLS_OVER_WEAKEST = 1.3, 2
# The image of real symbols has all its power in one dimension, so its peaks are those of twice as much noise.
_IMAGE_PEAKS = 2
# Interference may touch all of a short burst's few stretches. Shorter ones miss it, but scatter more.
_SHORT_NULL_STRETCH, _NULLS_OVER_WEAKEST_SHORT = 12, 4
_TIMING_MARGIN = 4  # the timing error may be twice its standard deviation
_NULLS_AS_EXPECTED = 0.9  # a weakest stretch below this share of the expected power shows no unknown ISI
_EXPECTED_MARGIN = 1.15  # for the error in the measured noise floor


@dataclass(frozen=True)
class Combined:
    estimate: ComplexArray  # one for each data symbol
    nulls: ComplexArray
    quiet: ComplexArray  # before and after the burst
    image: ComplexArray  # every symbol of the burst, in the unused band across DC


def count_with_nulls(data_symbols: int) -> int:
    return data_symbols + (data_symbols - 1) // (_NULL_PERIOD - 1)


@lru_cache(maxsize=4)
def data_mask(data_symbols: int) -> np.ndarray:
    """Which of a burst's symbols carry data. The result is shared, and must not be changed."""
    return np.arange(1, count_with_nulls(data_symbols) + 1) % _NULL_PERIOD != 0


def insert_nulls(symbols: ComplexArray) -> ComplexArray:
    periods, rest = divmod(symbols.size, _NULL_PERIOD - 1)
    grid = np.zeros((periods + 1, _NULL_PERIOD), np.complex64)
    grid[:periods, :-1] = symbols[: symbols.size - rest].reshape(periods, _NULL_PERIOD - 1)
    grid[periods, :rest] = symbols[symbols.size - rest :]
    return grid.ravel()[: count_with_nulls(symbols.size)]


def combine(
    samples: ComplexArray, start: int, at: int, bursts: SyncSignals, combiners: ComplexArray, symbols: int
) -> Combined:
    """Apply wᴴ to an (antennas, samples) capture that begins at `start`, and demodulate the burst at `at`."""
    stream, is_data = weighted_sum(samples, combiners)[None], data_mask(symbols)
    [burst], [image] = (band.symbols(stream, start, at, is_data.size) for band in (bursts, _IMAGE_BAND))
    return Combined(burst[is_data], burst[~is_data], bursts.quiet_symbols(stream, start)[0], image)


def weighted_sum(samples: ComplexArray, combiners: ComplexArray) -> ComplexArray:
    """wᴴ·samples. Several combiners are spaced evenly over the samples, and interpolated linearly."""
    streams = np.atleast_2d(combiners).conj().astype(np.complex64) @ samples
    if len(streams) == 1:
        return streams[0]
    return np.sum(_interpolation_weights(*streams.shape) * streams, axis=0)


@lru_cache(maxsize=2)
def _interpolation_weights(points: int, length: int) -> np.ndarray:
    places = np.linspace(0, points - 1, length, dtype=np.float32)
    return np.maximum(0, 1 - np.abs(places - np.arange(points, dtype=np.float32)[:, None]))


def is_interfered(combined: Combined, noise_power: float, timing_power: float, isi_power: float) -> bool:
    """Whether the empty symbols hold something that neither noise nor the devices' own signals explain.

    Timing errors and multipath fill the nulls too, but evenly, and they leave the margins alone. That makes
    a poor round, not a faulty one. So the nulls are compared with their own weakest stretch, unless the
    powers that the pilots predict are enough to explain it.
    """
    noise_power += SPILL * mean_power(combined.estimate)
    if exceeds_noise(combined.quiet, noise_power):
        return True
    # The image band has sixteen symbols to each null, so it shows far weaker interference, if that is wide.
    # What is steady there beyond the noise is the radios' IQ image of the data.
    image_power = max(0.0, _weakest(combined.image, _IMAGE_STRETCH) - noise_power)
    if exceeds_noise(combined.image, _IMAGE_OVER_WEAKEST * (noise_power + _IMAGE_PEAKS * image_power)):
        return True
    weakest = _weakest(combined.nulls, _NULL_STRETCH)
    expected = noise_power + _TIMING_MARGIN * timing_power + isi_power
    if weakest < _NULLS_AS_EXPECTED * expected:
        return exceeds_noise(combined.nulls, _EXPECTED_MARGIN * expected)
    by_short_stretches = _NULLS_OVER_WEAKEST_SHORT * _weakest(combined.nulls, _SHORT_NULL_STRETCH)
    return exceeds_noise(combined.nulls, min(_NULLS_OVER_WEAKEST * weakest, by_short_stretches))


def _weakest(symbols: ComplexArray, shortest: int) -> float:
    """The power of the weakest of several stretches."""
    count = min(_MAX_STRETCHES, max(1, symbols.size // shortest))
    stretches = symbols[: symbols.size - symbols.size % count].reshape(count, symbols.size // count)
    return float(np.vecdot(stretches, stretches).real.min()) / stretches.shape[1] if symbols.size else 0.0
