"""Turns a captured data frame into the estimate of the mean, and watches it for interference."""

from dataclasses import dataclass

import numpy as np

from hil.phy.estimation import mean_power
from hil.phy.frames import GAP_SYMBOLS, QUIET_SYMBOLS, Frames, data_slots, frame_slots
from hil.phy.pulse import SAMPLES_PER_SYMBOL
from hil.units import ComplexArray

# An uplink capture begins this long before its first symbol, and ends as long after its last.
MARGIN_SYMBOLS = QUIET_SYMBOLS + GAP_SYMBOLS
MARGIN_SAMPLES = MARGIN_SYMBOLS * SAMPLES_PER_SYMBOL
# Mean powers over windows of this many empty slots stay below these multiples of the noise, but for one
# window in ten million or fewer.
_WINDOW_LIMITS = ((1, 24.0), (4, 7.5), (16, 3.2), (64, 1.9), (256, 1.45))


@dataclass(frozen=True)
class Combined:
    estimate: ComplexArray  # one per data symbol
    nulls: ComplexArray  # the frame's empty slots
    quiet: ComplexArray  # before and after the frame


def combine(
    samples: ComplexArray, start: int, frames: Frames, combiner: ComplexArray, devices: int, data_symbols: int
) -> Combined:
    """Apply wᴴ / K to a capture, (antennas, samples), whose frame begins MARGIN_SAMPLES after `start`."""
    stream = (combiner.conj() / devices).astype(np.complex64) @ samples
    slots = frames.symbols(stream[None], start, start, frame_slots(data_symbols) + 2 * MARGIN_SYMBOLS)[0]
    frame, carries_data = slots[MARGIN_SYMBOLS:-MARGIN_SYMBOLS], data_slots(data_symbols)
    return Combined(frame[carries_data], frame[~carries_data], quiet_slots(slots))


def quiet_slots(slots: ComplexArray) -> ComplexArray:
    return np.concatenate([slots[..., :QUIET_SYMBOLS], slots[..., -QUIET_SYMBOLS:]], axis=-1)


def is_interfered(combined: Combined, noise_power: float, echo_power: float) -> bool:
    """Whether the empty slots hold something that neither noise nor the devices' own signals explain.

    Timing errors and multipath fill the nulls too, but evenly, and they leave the quiet margins alone. That
    makes a poor round, not a faulty one, so the nulls are held against their own calmest stretch.
    """
    if exceeds_noise(combined.quiet, noise_power):
        return True
    if combined.nulls.size == 0:
        return False
    stretches = np.array_split(combined.nulls, min(8, max(1, combined.nulls.size // 32)))
    calmest = min(map(mean_power, stretches))
    expected = noise_power + 4 * echo_power
    # A typical calmest stretch reads a third low, and an unlucky one far lower.
    return exceeds_noise(combined.nulls, 1.15 * expected if calmest < 0.9 * expected else 2 * calmest)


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
