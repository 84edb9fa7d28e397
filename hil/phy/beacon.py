"""Tells a beacon's echoes, and the radios' own carriers, from noise.

A beacon is fitted as one path from each antenna, as its few symbols leave no room for more. What the fit
leaves is  noise + echoes.  The noise is new in each beacon. The echoes are the same each time, and so is the
error that they cause in the fitted frequency, which no number of beacons averages out.
"""

import numpy as np

from hil.host.compiling import compiled
from hil.units import ComplexArray

# Of a residual's power, the share that the last one must explain. Noise does that once in 30 million beacons.
_REPEATED_SHARE = 0.25
# Symbols that are not the beacon's match it by streams / length of their power, on average. They reach this
# multiple of that, plus this share, less than once in a million.
_CHANCE_MARGIN, _LEAST_PATH_SHARE = 3, 0.25
_TINY = 1e-20


@compiled(nogil=True)
def repeats(residual: ComplexArray, earlier: ComplexArray) -> bool:
    """Whether echoes outweigh the noise in what the fits of two beacons left."""
    new, old = residual.ravel(), earlier.ravel()
    return abs(_inner(old, new)) ** 2 > _REPEATED_SHARE * _inner(old, old).real * _inner(new, new).real


def least_signal_over_echoes(streams: int, length: int) -> float:
    """How weak the fitted paths may be beside their echoes, and still be told from a match by chance."""
    return min(1.0, _LEAST_PATH_SHARE + _CHANCE_MARGIN * streams / length)


@compiled(nogil=True)
def noise_power(quiet: ComplexArray, carrier_rad_per_sample: float) -> float:
    """The power of (samples,) in which nothing was sent, less DC and the sender's carrier.

    Neither passes the matched filter. Both come and go with the bursts nearby: a carrier that leaks during a
    burst shifts the capture's mean, and taking that out leaves DC in the quiet.
    """
    size, turn, step = quiet.size, 1 + 0j, np.exp(1j * carrier_rad_per_sample)
    carrier = np.empty(size, np.complex128)
    for index in range(size):
        carrier[index] = turn
        turn *= step
    noise, carrier = quiet - quiet.sum() / size, carrier - carrier.sum() / size
    along_carrier = abs(_inner(carrier, noise)) ** 2 / (_inner(carrier, carrier).real + _TINY)
    return (_inner(noise, noise).real - along_carrier) / (size - 2)


@compiled(nogil=True)
def _inner(one: ComplexArray, other: ComplexArray) -> complex:
    total = 0j
    for index in range(one.size):
        total += one[index].conjugate() * other[index]
    return total
