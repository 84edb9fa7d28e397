"""A quick search for the one strong burst in a long capture, such as a sync word or a board's marker."""

import math
from dataclasses import replace

import numpy as np

from hil.phy.detection import FoundBurst, find_bursts
from hil.phy.detection.pilot import make_template
from hil.units import ComplexArray

_SEARCHED_PILOTS = 8.4  # the detector scans this many pilots' lengths in one transform
# At this SNR a burst holds 90 % of its window's power, so no other window can hold a much stronger one.
_CLEAR_SNR_DB = 10.0
_MIN_RISE = 4  # of a window's power over the capture's mean. Below it, the whole capture is searched


def find_loudest_first(
    samples: ComplexArray, pilot: ComplexArray, sample_rate_hz: float, max_cfo_hz: float
) -> list[FoundBurst]:
    """As `find_bursts`. But if the window of most energy holds a clear burst, the rest is not searched."""
    template, loudest = make_template(pilot), _loudest_start(samples, len(pilot))
    length = round(_SEARCHED_PILOTS * template.core_length)
    if loudest is not None and samples.shape[1] > length:
        first = min(max(loudest - (length - len(pilot)) // 2, 0), samples.shape[1] - length)
        first -= first % template.lag_step  # the detector's grid then lies as it does in the whole capture
        excerpt = samples[:, first : first + length]
        # Radios on one clock share their carrier, so the nearest offsets are tried before all the others.
        step_hz = template.offset_step * sample_rate_hz
        for searched_hz, trusted_hz in ((min(2 * step_hz, max_cfo_hz), step_hz), (max_cfo_hz, math.inf)):
            near = find_bursts(excerpt, pilot, sample_rate_hz, max_cfo_hz=searched_hz)
            there = (each for each in near if abs(first + each.start - loudest) < len(pilot) / 4)
            if any(each.snr_db >= _CLEAR_SNR_DB and abs(each.cfo_hz) < trusted_hz for each in there):
                return [replace(b, start=first + b.start, exact_start=first + b.exact_start) for b in near]
    return find_bursts(samples, pilot, sample_rate_hz, max_cfo_hz=max_cfo_hz)


def _loudest_start(samples: ComplexArray, length: int) -> int | None:
    """The start of the window that holds the most energy, less DC, if that stands out."""
    if samples.shape[1] <= length:
        return None
    power = np.sum(np.abs(samples - samples.mean(axis=1, keepdims=True)) ** 2, axis=0)
    energy = np.cumsum(power, dtype=float)
    windows = energy[length:] - energy[:-length]
    return int(windows.argmax()) if windows.max() > _MIN_RISE * length * power.mean() else None
