"""A quick search for the one strong burst in a long capture, such as a sync word or a board's marker."""

from dataclasses import replace

import numpy as np

from hil.phy.detection import FoundBurst, find_bursts
from hil.phy.detection.pilot import make_template
from hil.units import ComplexArray

_SEARCHED_PILOTS = 8.4  # the detector scans this many pilots' lengths in one transform
_CLEAR_SNR_DB = (
    10.0  # such a burst is nearly all of the power where it lies, so no other can be much stronger
)


def find_loudest_first(
    samples: ComplexArray, pilot: ComplexArray, sample_rate_hz: float, max_cfo_hz: float
) -> list[FoundBurst]:
    """As `find_bursts`. But if the capture's loudest stretch is a clear burst, the rest is not searched."""
    template, loudest = make_template(pilot), _loudest_start(samples, len(pilot))
    length = round(_SEARCHED_PILOTS * template.core_length)
    if samples.shape[1] > length:
        first = min(max(loudest - (length - len(pilot)) // 2, 0), samples.shape[1] - length)
        first -= first % template.lag_step  # the detector's grid then lies as it does in the whole capture
        near = find_bursts(samples[:, first : first + length], pilot, sample_rate_hz, max_cfo_hz=max_cfo_hz)
        near = [
            replace(each, start=first + each.start, exact_start=first + each.exact_start) for each in near
        ]
        if any(each.snr_db >= _CLEAR_SNR_DB and abs(each.start - loudest) < len(pilot) / 4 for each in near):
            return near
    return find_bursts(samples, pilot, sample_rate_hz, max_cfo_hz=max_cfo_hz)


def _loudest_start(samples: ComplexArray, length: int) -> int:
    """Of the stretch of this length that holds the most energy beside DC."""
    if samples.shape[1] <= length:
        return 0
    energy = np.cumsum(
        np.sum(np.abs(samples - samples.mean(axis=1, keepdims=True)) ** 2, axis=0), dtype=float
    )
    return int(np.argmax(energy[length:] - energy[:-length]))
