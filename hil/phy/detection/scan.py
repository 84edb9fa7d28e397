"""The coarse search: a normalised correlation on a grid of starts and carrier offsets."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft, ndimage, special

from hil.phy.detection.pilot import PilotTemplate
from hil.units import ComplexArray, RealArray

# `match` is the share of the window's energy that the pilot explains; `offset` is in cycles per sample.
CANDIDATE = np.dtype([("start", np.int64), ("offset", float), ("power", float), ("match", float)])

_CACHE_SAMPLES = 1 << 16
# Even halfway between grid points, a clean burst matches better than these.
_HIGHEST_THRESHOLD = 0.35
_HIGHEST_ADAPTIVE_THRESHOLD = 0.2


def scan(
    samples: ComplexArray, template: PilotTemplate, starts: range, max_offset: float, false_alarm: float
) -> NDArray[np.void]:
    """List, in time order, the grid points among `starts` that deserve a closer look."""
    length, step = template.core_length, template.lag_step
    count = math.ceil(len(starts) / step)
    size = step * fft.next_fast_len(
        math.ceil(min(8 * length, max(count * step, length) + length) / step), True
    )
    hop = (size - length) // step * step
    blocks = math.ceil(count * step / hop)
    segment = _power_normalised(samples, starts.start + template.core.start, (blocks - 1) * hop + size)

    spacing = max(1, round(template.offset_step * size))
    steps = math.ceil(max_offset * size / spacing - 0.25)
    shifts = np.arange(-steps, steps + 1) * spacing
    frames = sliding_window_view(segment, size, axis=1)[:, ::hop]
    group = max(1, _CACHE_SAMPLES // (size * len(samples)))
    parts = [
        _correlate(frames[:, first : first + group], template, shifts)[..., : hop // step].reshape(3, -1)
        for first in range(0, blocks, group)
    ]
    power, typical, shift = np.concatenate(parts, axis=1)[:, :count]
    energy = _window_energy(segment, length, step, count)
    match = power / energy

    # This threshold is far lower than the final test's, since the grid misses the top of a peak.
    antennas = len(samples)
    white = special.betainccinv(antennas, antennas * (length - 2), false_alarm**0.6)
    background = ndimage.uniform_filter1d(typical / energy, 2 * length // step + 1)
    adaptive = np.minimum(0.7 * white * length * background, _HIGHEST_ADAPTIVE_THRESHOLD)
    cells = np.flatnonzero(match > np.maximum(min(white, _HIGHEST_THRESHOLD), adaptive))

    found = np.empty(len(cells), CANDIDATE)
    found["start"], found["offset"] = starts.start + step * cells, shift[cells] / size
    found["power"], found["match"] = power[cells], match[cells]
    return found


def _power_normalised(samples: ComplexArray, first: int, count: int) -> ComplexArray:
    """Cut out a segment, padded with zeros, with every antenna scaled to the same power."""
    segment = np.zeros((len(samples), count), np.complex64)
    inside = samples[:, max(first, 0) : first + count]
    lead = max(-first, 0)
    level = np.vecdot(inside, inside).real
    gain = np.sqrt(level.mean() / (level + 1e-6 * level.mean() + 1e-30))
    np.multiply(inside, gain[:, None], out=segment[:, lead : lead + inside.shape[1]])
    return segment


def _correlate(frames: ComplexArray, template: PilotTemplate, shifts: NDArray[np.integer]) -> RealArray:
    """For each lag of each frame: the highest power over `shifts`, the typical power, and the best shift."""
    antennas, blocks, size = frames.shape
    length, step = template.core_length, template.lag_step
    spectra = fft.fft(frames)
    core = template.samples[template.core]
    matched, box = fft.fft(np.array([core, np.full(length, 1 / length)], np.complex64), size).conj()
    twice, energy = np.tile(matched, 2), float(np.vdot(core, core).real)

    result = np.zeros((3, blocks, size // step), np.float32)
    highest, typical, best_shift = result
    product = np.empty_like(spectra)
    for index, shift in enumerate(shifts):
        shifted = twice[-shift % size :][:size]
        # Taking the mean out of the shifted pilot makes the correlation blind to DC.
        remaining = max(energy - float(abs(shifted[0])) ** 2 / length, 1e-3)
        np.multiply(spectra, (shifted - shifted[0] * box) * (1 / (step * remaining**0.5)), out=product)
        # Folding the spectrum gives every `step`-th lag exactly, from a shorter transform.
        folded = product.reshape(antennas, blocks, step, -1).sum(axis=2) if step > 1 else product
        lags = fft.ifft(folded, overwrite_x=True)
        power = lags.real**2 + lags.imag**2
        power = power.sum(axis=0) if antennas > 1 else power[0]
        np.putmask(best_shift, power > highest, shift)
        np.maximum(highest, power, out=highest)
        if index % 4 == 0:
            typical += power
    typical /= len(shifts[::4])
    return result


def _window_energy(segment: ComplexArray, length: int, step: int, count: int) -> RealArray:
    """The energy about the mean in `count` windows, summed over the antennas."""
    first, last = slice(0, count * step, step), slice(length, length + count * step, step)
    energy = np.zeros(segment.shape[1] + 1)
    np.cumsum((segment.real**2 + segment.imag**2).sum(axis=0), dtype=float, out=energy[1:])
    sums = np.zeros((len(segment), segment.shape[1] + 1), np.complex64)
    np.cumsum(segment, axis=1, out=sums[:, 1:])
    total, mean = energy[last] - energy[first], sums[:, last] - sums[:, first]
    about_mean = total - (mean.real**2 + mean.imag**2).sum(axis=0) / length
    # The floors keep rounding errors, in silence or under DC, from looking like a match.
    return np.maximum(about_mean, 1e-4 * total) + 1e-12 * energy[-1] + 1e-30
