"""Turns a captured data frame into the estimate of the mean, and watches it for interference.

The capture is  y[n] = Σ_k h_k·b_k·s_k[n] + noise  on the antennas, and the estimate is wᴴy[n] / K.
"""

from dataclasses import dataclass, replace

import numpy as np

from hil.phy.estimation import mean_power
from hil.phy.pulse import TAIL_SYMBOLS
from hil.phy.waveforms import GAP_SYMBOLS, QUIET_SYMBOLS, SUBCARRIER, Waveforms, data_slots, frame_slots
from hil.units import SAMPLES_PER_SYMBOL, ComplexArray

# An uplink capture begins this long before its first symbol, and ends as long after its last.
MARGIN_SYMBOLS = QUIET_SYMBOLS + GAP_SYMBOLS
MARGIN_SAMPLES = MARGIN_SYMBOLS * SAMPLES_PER_SYMBOL
SPILL = 1e-6  # of a signal's power, what its tails and rounding may leave in empty slots
# Mean powers over windows of this many empty slots stay below these multiples of the noise, but for one
# window in ten million or fewer.
_WINDOW_LIMITS = ((1, 24.0), (4, 7.5), (16, 3.2), (64, 1.9), (256, 1.45))
# The calmest of up to eight stretches stands in for the floor. It reads low by picking the least: by a few
# per cent on the mirror band's long stretches, and on the nulls' short ones by a third, or if unlucky a half.
_MOST_STRETCHES, _MIRROR_STRETCH, _NULL_STRETCH = 8, 256, 32
_MIRROR_OVER_CALMEST, _NULLS_OVER_CALMEST = 1.3, 2
# The image of real symbols has all its power in one dimension, so its peaks are those of twice as much noise.
_IMAGE_PEAKS = 2
# A burst may touch all of a short frame's few stretches. Shorter ones miss it, but can read lower by chance.
_SHORT_NULL_STRETCH, _NULLS_OVER_CALMEST_SHORT = 12, 4
_TIMING_MARGIN = 4  # the timing error may be twice its standard deviation
_NULLS_AS_EXPECTED = 0.9  # a calmest stretch below this share of the expected power shows no unknown echoes
_EXPECTED_MARGIN = 1.15  # for the error in the measured noise floor


@dataclass(frozen=True)
class Combined:
    estimate: ComplexArray  # one per data symbol
    nulls: ComplexArray  # the frame's empty slots
    quiet: ComplexArray  # before and after the frame
    mirror: ComplexArray  # every slot of the frame, in the unused band across DC


def combine(
    samples: ComplexArray,
    start: int,
    waveforms: Waveforms,
    combiners: ComplexArray,
    devices: int,
    data_symbols: int,
) -> Combined:
    """Apply wᴴ / K to a capture, (antennas, samples), whose frame begins MARGIN_SAMPLES after `start`."""
    stream = weighted_sum(samples, combiners / devices)
    slots = waveforms.symbols(stream[None], start, start, frame_slots(data_symbols) + 2 * MARGIN_SYMBOLS)[0]
    frame, carries_data = slots[MARGIN_SYMBOLS:-MARGIN_SYMBOLS], data_slots(data_symbols)
    across_dc = replace(waveforms, subcarrier=-SUBCARRIER)
    mirror = across_dc.symbols(stream[None], start, start + MARGIN_SAMPLES, frame.size)[0]
    return Combined(frame[carries_data], frame[~carries_data], quiet_slots(slots), mirror)


def joined(pieces: list[ComplexArray], data_symbols: int) -> ComplexArray:
    """A round's estimate from those of its pieces. Where devices took turns, the turns add up."""
    turns = np.concatenate(pieces).reshape(-1, data_symbols)
    return turns[0] if len(turns) == 1 else turns.sum(axis=0)


def weighted_sum(samples: ComplexArray, combiners: ComplexArray) -> ComplexArray:
    """wᴴ·samples. Several combiners are spaced evenly from the first sample to the last, and w moves
    between them on straight lines."""
    streams = np.atleast_2d(combiners).conj().astype(np.complex64) @ samples
    if len(streams) == 1:
        return streams[0]
    places = np.linspace(0, len(streams) - 1, samples.shape[1], dtype=np.float32)
    shares = np.maximum(0, 1 - np.abs(places - np.arange(len(streams), dtype=np.float32)[:, None]))
    return np.sum(shares * streams, axis=0)


def quiet_slots(slots: ComplexArray) -> ComplexArray:
    """The empty slots on both sides of a capture, but for the outermost.

    There the matched filter overruns the capture, so that DC or a leaking carrier looks like a step, and a
    step reaches into the band.
    """
    before, after = slots[..., TAIL_SYMBOLS:QUIET_SYMBOLS], slots[..., -QUIET_SYMBOLS:-TAIL_SYMBOLS]
    return np.concatenate([before, after], axis=-1)


def is_interfered(combined: Combined, noise_power: float, timing_power: float, echo_power: float) -> bool:
    """Whether the empty slots hold something that neither noise nor the devices' own signals explain.

    Timing errors and multipath fill the nulls too, but evenly, and they leave the quiet margins alone. That
    makes a poor round, not a faulty one, so the nulls are held against their own calmest stretch, unless the
    powers that the pilots foretold are enough to explain it.
    """
    noise_power += SPILL * mean_power(combined.estimate)
    if exceeds_noise(combined.quiet, noise_power):
        return True
    # The mirror band has sixteen slots to each null, so it shows far weaker bursts, if they are wide.
    # What is steady there beyond the noise is the radios' IQ image of the data.
    image_power = max(0.0, _calmest(combined.mirror, _MIRROR_STRETCH) - noise_power)
    if exceeds_noise(combined.mirror, _MIRROR_OVER_CALMEST * (noise_power + _IMAGE_PEAKS * image_power)):
        return True
    calmest = _calmest(combined.nulls, _NULL_STRETCH)
    expected = noise_power + _TIMING_MARGIN * timing_power + echo_power
    if calmest < _NULLS_AS_EXPECTED * expected:
        return exceeds_noise(combined.nulls, _EXPECTED_MARGIN * expected)
    by_short_stretches = _NULLS_OVER_CALMEST_SHORT * _calmest(combined.nulls, _SHORT_NULL_STRETCH)
    return exceeds_noise(combined.nulls, min(_NULLS_OVER_CALMEST * calmest, by_short_stretches))


def _calmest(slots: ComplexArray, shortest: int) -> float:
    """The power of the weakest of several stretches."""
    count = min(_MOST_STRETCHES, max(1, slots.size // shortest))
    stretches = slots[: slots.size - slots.size % count].reshape(count, slots.size // count)
    return float(np.vecdot(stretches, stretches).real.min()) / stretches.shape[1] if slots.size else 0.0


def exceeds_noise(slots: ComplexArray, noise_power: float) -> bool:
    """Whether any stretch of these slots, (..., count), is too strong to be noise."""
    powers = np.square(np.abs(slots), dtype=float)
    powers = powers if powers.ndim == 1 else powers.mean(axis=0)
    running = np.zeros(powers.size + 1)
    np.cumsum(powers, out=running[1:])
    return any(
        (running[window:] - running[:-window]).max() > limit * window * noise_power
        for window, limit in _WINDOW_LIMITS
        if window <= powers.size
    )


def measured_mse(estimate: np.ndarray, symbols: np.ndarray) -> float:
    """Score an estimate against the mean of (devices, n) symbols. Nothing is fitted."""
    return mean_power(estimate - symbols.mean(axis=0, dtype=complex))
