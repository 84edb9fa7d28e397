"""Turns a captured data frame into the estimate of the mean, and watches it for interference."""

from dataclasses import dataclass, replace

import numpy as np

from hil.phy.estimation import mean_power
from hil.phy.frames import GAP_SYMBOLS, QUIET_SYMBOLS, SUBCARRIER, Frames, data_slots, frame_slots
from hil.units import SAMPLES_PER_SYMBOL, ComplexArray

# An uplink capture begins this long before its first symbol, and ends as long after its last.
MARGIN_SYMBOLS = QUIET_SYMBOLS + GAP_SYMBOLS
MARGIN_SAMPLES = MARGIN_SYMBOLS * SAMPLES_PER_SYMBOL
SPILL = 1e-6  # of a signal's power, what its tails and rounding may leave in empty slots
# Mean powers over windows of this many empty slots stay below these multiples of the noise, but for one
# window in ten million or fewer.
_WINDOW_LIMITS = ((1, 24.0), (4, 7.5), (16, 3.2), (64, 1.9), (256, 1.45))


@dataclass(frozen=True)
class Combined:
    estimate: ComplexArray  # one per data symbol
    nulls: ComplexArray  # the frame's empty slots
    quiet: ComplexArray  # before and after the frame
    mirror: ComplexArray  # every slot of the frame, in the unused band across DC


def combine(
    samples: ComplexArray, start: int, frames: Frames, combiner: ComplexArray, devices: int, data_symbols: int
) -> Combined:
    """Apply wᴴ / K to a capture, (antennas, samples), whose frame begins MARGIN_SAMPLES after `start`."""
    stream = (combiner.conj() / devices).astype(np.complex64) @ samples
    slots = frames.symbols(stream[None], start, start, frame_slots(data_symbols) + 2 * MARGIN_SYMBOLS)[0]
    frame, carries_data = slots[MARGIN_SYMBOLS:-MARGIN_SYMBOLS], data_slots(data_symbols)
    across_dc = replace(frames, subcarrier=-SUBCARRIER)
    mirror = across_dc.symbols(stream[None], start, start + MARGIN_SAMPLES, frame.size)[0]
    return Combined(frame[carries_data], frame[~carries_data], quiet_slots(slots), mirror)


def quiet_slots(slots: ComplexArray) -> ComplexArray:
    return np.concatenate([slots[..., :QUIET_SYMBOLS], slots[..., -QUIET_SYMBOLS:]], axis=-1)


def is_interfered(combined: Combined, noise_power: float, echo_power: float) -> bool:
    """Whether the empty slots hold something that neither noise nor the devices' own signals explain.

    Timing errors and multipath fill the nulls too, but evenly, and they leave the quiet margins alone. That
    makes a poor round, not a faulty one, so the nulls are held against their own calmest stretch.
    """
    noise_power += SPILL * mean_power(combined.estimate)
    if exceeds_noise(combined.quiet, noise_power):
        return True
    # The mirror band has sixteen slots to each null, so it shows far weaker bursts, if they are wide.
    if exceeds_noise(combined.mirror, 1.3 * max(noise_power, _calmest(combined.mirror, 256))):
        return True
    calmest, expected = _calmest(combined.nulls, 32), noise_power + 4 * echo_power
    # A typical calmest stretch reads a third low, and an unlucky one far lower.
    return exceeds_noise(combined.nulls, 1.15 * expected if calmest < 0.9 * expected else 2 * calmest)


def _calmest(slots: ComplexArray, shortest: int) -> float:
    """The power of the weakest of up to eight stretches."""
    stretches = np.array_split(slots, min(8, max(1, slots.size // shortest)))
    return min(map(mean_power, stretches)) if slots.size else 0.0


def exceeds_noise(slots: ComplexArray, noise_power: float) -> bool:
    """Whether any stretch of these slots, (..., count), is too strong to be noise."""
    powers = np.atleast_2d(np.abs(slots).astype(float) ** 2).mean(axis=0)
    running = np.concatenate([[0], np.cumsum(powers)])
    return any(
        np.max(running[window:] - running[:-window]) > limit * window * noise_power
        for window, limit in _WINDOW_LIMITS
        if window <= powers.size
    )


def measured_mse(estimate: ComplexArray, symbols: ComplexArray) -> float:
    """Score an estimate against the mean of (devices, n) symbols. Nothing is fitted."""
    return mean_power(estimate - symbols.mean(axis=0, dtype=complex))
