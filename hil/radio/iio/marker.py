"""The marker, a known sequence with which a radio measures its TX-to-RX delay, and its detector."""

import hashlib

import numpy as np
from scipy import fft

from hil.units import ComplexArray

# The marker is white, so in its absence the normalised correlation power is exponential with mean 1, whatever
# else is on the air. The false-alarm probability at each lag is then exp(−30), or 1e-13.
_THRESHOLD = 30.0
_SPECTRUM_CEILING = 4.0  # times the median magnitude


def make_marker(name: str, length: int) -> ComplexArray:
    """Random QPSK of unit magnitude, different for every name."""
    seed = int.from_bytes(hashlib.sha256(name.encode()).digest())
    return np.array([1, 1j, -1, -1j], np.complex64)[np.random.default_rng(seed).integers(4, size=length)]


def find_marker(samples: ComplexArray, marker: ComplexArray) -> int | None:
    """The index at which the whole marker begins in one antenna's samples, if it is there."""
    size, lags = fft.next_fast_len(len(samples)), len(samples) - len(marker) + 1
    spectrum = fft.fft(samples - samples.mean(), size)
    # Other radios' tones and narrow bursts may be far stronger than the marker: clip the spectrum.
    magnitude = np.abs(spectrum)
    ceiling = _SPECTRUM_CEILING * float(np.median(magnitude[::16]))
    if ceiling == 0:
        return None
    spectrum *= ceiling / np.maximum(magnitude, ceiling)
    correlation = fft.ifft(spectrum * fft.fft(marker, size).conj())[:lags]
    running = np.cumsum(np.abs(fft.ifft(spectrum)) ** 2, dtype=np.float64)
    energy = running[len(marker) - 1 :][:lags] - np.concatenate([[0], running[: lags - 1]])
    strength = np.abs(correlation) ** 2
    detected = strength > _THRESHOLD * np.maximum(energy, 1e-4 * energy.max())
    return int(np.argmax(strength * detected)) if detected.any() else None
