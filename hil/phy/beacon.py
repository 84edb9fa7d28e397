"""Tells a beacon's echoes, and the radios' own carriers, from noise.

A beacon is fitted as one path from each antenna, as its few symbols leave no room for more. What the fit
leaves is  noise + echoes.  The noise is new in each beacon. The echoes are the same each time, and so is the
error that they cause in the fitted frequency, which no number of beacons averages out.
"""

import numpy as np

from hil.phy.estimation import mean_power
from hil.units import ComplexArray

# Of a residual's power, the share that the last one must explain. Noise does that once in 30 million beacons.
_REPEATED_SHARE = 0.25
# Symbols that are not the beacon's match it by streams / length of their power, on average. They reach this
# multiple of that, plus this share, less than once in a million.
_CHANCE_MARGIN, _LEAST_PATH_SHARE = 3, 0.25
_TINY = 1e-20


def repeats(residual: ComplexArray, earlier: ComplexArray) -> bool:
    """Whether echoes outweigh the noise in what the fits of two beacons left."""
    overlap = abs(np.vdot(earlier, residual)) / residual.size
    return bool(overlap**2 > _REPEATED_SHARE * mean_power(earlier) * mean_power(residual))


def least_signal_over_echoes(streams: int, length: int) -> float:
    """How weak the fitted paths may be beside their echoes, and still be told from a match by chance."""
    return min(1.0, _LEAST_PATH_SHARE + _CHANCE_MARGIN * streams / length)


def noise_power(quiet: ComplexArray, carrier_rad_per_sample: float) -> float:
    """The power of (samples,) in which nothing was sent, less DC and the sender's carrier.

    Neither passes the matched filter. Both come and go with the bursts nearby: a carrier that leaks during a
    burst shifts the capture's mean, and taking that out leaves DC in the quiet.
    """
    noise = quiet - quiet.sum() / quiet.size
    carrier = np.exp(1j * carrier_rad_per_sample * np.arange(quiet.size))
    carrier -= carrier.sum() / quiet.size
    along_carrier = abs(np.vdot(carrier, noise)) ** 2 / (np.vdot(carrier, carrier).real + _TINY)
    return float(np.vdot(noise, noise).real - along_carrier) / (quiet.size - 2)
