"""What the detector needs to know about a pilot: where its energy lies, and how finely to search for it."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from hil.errors import InputError
from hil.units import ComplexArray, RealArray

MIN_PILOT_SAMPLES = 8
_MAX_PATH_DELAY_SAMPLES = 10


@dataclass(frozen=True, eq=False)
class PilotTemplate:
    """A pilot scaled to unit energy. Positions count from its first sample."""

    samples: ComplexArray
    norm: float  # of the pilot as it was given
    body: slice  # all but the quiet tails: bursts are fitted here
    core: slice  # the middle 98 % of the energy: a strong neighbour's edge does not reach in here
    lag_step: int  # of the search grid, in samples
    offset_step: float  # of the search grid, in cycles per sample
    multipath_reach: int  # paths this many samples from the main one are fitted with it
    _spectrum: ComplexArray
    _slope: ComplexArray

    @property
    def core_length(self) -> int:
        return self.core.stop - self.core.start

    def delayed(self, delay: float, first: int, stop: int) -> ComplexArray:
        """Samples `first` to `stop` of the pilot after a small delay, and their derivative by the delay."""
        spectrum = self._spectrum * np.exp(self._slope * delay)
        both = fft.ifft([spectrum, spectrum * self._slope])
        return both.take(np.arange(first, stop), axis=1, mode="wrap")


def make_template(pilot: ComplexArray) -> PilotTemplate:
    samples = np.asarray(pilot, dtype=np.complex128)
    if samples.ndim != 1 or len(samples) < MIN_PILOT_SAMPLES:
        raise InputError(
            f"The pilot has shape {samples.shape}. Give one waveform of {MIN_PILOT_SAMPLES} samples or more."
        )
    if not np.isfinite(samples).all():
        raise InputError("The pilot holds values that are not finite. Give the waveform as it was sent.")
    peak = float(abs(samples).max())
    if abs(samples - samples[0]).max() <= 1e-6 * peak:
        raise InputError("The pilot is constant, so it looks like DC. Give the waveform as it was sent.")
    samples = samples / peak
    norm = float(np.linalg.norm(samples))
    samples /= norm

    energy = np.cumsum(abs(samples) ** 2)
    core = _middle(energy, 1e-2)
    length = core.stop - core.start
    spectrum = fft.fft(samples, _interpolation_size(len(samples)))
    density = abs(spectrum) ** 2 / len(spectrum)
    # A pilot of small time-bandwidth product has little processing gain, so its grid must be finer.
    has_margin = length / (len(density) * np.sum(density**2)) >= 24
    correlation = abs(_half_lag_correlation(density)) ** 2
    least_correlation = 0.55 if has_margin else 0.85  # halfway between grid points
    lag_step = int(np.argmax(np.append(correlation[: length // 16 + 2], 0) < least_correlation)) - 1
    return PilotTemplate(
        samples=samples,
        norm=peak * norm,
        body=_middle(energy, 1e-5),
        core=core,
        lag_step=max(1, lag_step),
        offset_step=(0.75 if has_margin else 0.35) / length,
        multipath_reach=min(_MAX_PATH_DELAY_SAMPLES, length // 16),
        _spectrum=spectrum,
        _slope=-2j * np.pi * fft.fftfreq(len(spectrum)),
    )


def _interpolation_size(length: int) -> int:
    """Long enough that a delay does not wrap around, and odd so that no bin lies on the band's edge."""
    size = fft.next_fast_len(length + min(length, 256) + 64)
    while size % 2 == 0:
        size = fft.next_fast_len(size + 1)
    return size


def _middle(energy: RealArray, tail: float) -> slice:
    """The span left after cutting up to `tail` of the cumulative `energy` off each end."""
    first, last = (int(index) for index in np.searchsorted(energy, [tail, 1 - tail]))
    first = min(first, len(energy) - MIN_PILOT_SAMPLES)
    return slice(first, max(last + 1, first + MIN_PILOT_SAMPLES))


def _half_lag_correlation(density: RealArray) -> ComplexArray:
    """The autocorrelation at lags of 0, 1/2, 1, ... samples."""
    half = len(density) // 2 + 1
    padded = np.concatenate([density[:half], np.zeros(len(density)), density[half:]])
    return fft.ifft(padded, norm="forward")
