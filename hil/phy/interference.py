"""An energy detector for symbols in which nothing should have been sent."""

import numpy as np

from hil.units import ComplexArray

SPILL = 1e-6  # of a signal's power, what its tails and rounding may leave in empty symbols
# Mean powers over windows of this many symbols stay below these multiples of the noise, but for one window in
# ten million or fewer: quantiles of the gamma distribution, rounded up.
_WINDOW_LIMITS = ((1, 24.0), (4, 7.5), (16, 3.2), (64, 1.9), (256, 1.45))


def exceeds_noise(symbols: ComplexArray, noise_power: float) -> bool:
    """Whether any stretch of these symbols, (..., count), is too strong to be noise."""
    powers = np.square(np.abs(symbols), dtype=float)
    powers = powers if powers.ndim == 1 else powers.mean(axis=0)
    running = np.zeros(powers.size + 1)
    np.cumsum(powers, out=running[1:])
    return any(
        (running[window:] - running[:-window]).max() > limit * window * noise_power
        for window, limit in _WINDOW_LIMITS
        if window <= powers.size
    )
