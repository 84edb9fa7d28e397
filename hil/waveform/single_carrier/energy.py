"""The energy beam: one tone for each eigenvector of the transmit covariance."""

from functools import lru_cache

import numpy as np

from hil.phy.bursts import tone_frequency
from hil.units import ComplexArray


def energy_waveform(covariance: ComplexArray, length: int, digital_if: float) -> ComplexArray:
    """Samples x, (antennas, length), that deliver gᴴSg through a channel that delivers gᵀx.

    Each tone has a whole number of cycles, so the covariance is met exactly. This is the one place where the
    paper's convention is conjugated.
    """
    powers, vectors = np.linalg.eigh(covariance)
    if np.count_nonzero(covariance) == np.count_nonzero(covariance.diagonal()):
        powers, vectors = covariance.diagonal().real, np.eye(len(covariance))  # keeps each envelope constant
    used = powers > 1e-7 * powers.max()
    beams = (vectors[:, used] * np.sqrt(powers[used])).conj().astype(np.complex64)
    return beams @ _tones(int(used.sum()), length, digital_if)


@lru_cache(maxsize=4)
def _tones(count: int, length: int, digital_if: float) -> ComplexArray:
    """Unit-power tones, (count, length), orthogonal if `length` is at least 5 · `count` and 50."""
    cycles = [round(tone_frequency(index, count, digital_if) * length) for index in range(count)]
    return np.exp(2j * np.pi / length * np.outer(cycles, np.arange(length))).astype(np.complex64)
