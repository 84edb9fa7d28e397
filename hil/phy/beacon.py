"""Tells a beacon's multipath, and the radios' carrier leakage, from noise.

A beacon is fitted as one path from each antenna, as it has too few symbols for more. The fit's residual is
noise + multipath.  The noise is new in each beacon. The multipath is the same each time, so it biases the
fitted frequency, and averaging over beacons does not help.
"""

import numpy as np

from hil.host.compiling import compiled
from hil.units import ComplexArray

# The squared correlation of two residuals. For N independent noise samples it exceeds this with probability
# 0.75^(N − 1): once in 30 million beacons at N = 61.
_REPEATED_SHARE = 0.25
# Random symbols correlate with the beacon by streams / length of their power, on average. They reach this
# multiple of that, plus this share, less than once in a million.
_CHANCE_MARGIN, _MIN_PATH_SHARE = 3, 0.25
_TINY = 1e-20


@compiled(nogil=True)
def repeats(residual: ComplexArray, earlier: ComplexArray) -> bool:
    """Whether the residuals of two beacons are correlated, which means that multipath outweighs noise."""
    new, old = residual.ravel(), earlier.ravel()
    return abs(_inner(old, new)) ** 2 > _REPEATED_SHARE * _inner(old, old).real * _inner(new, new).real


def least_signal_to_multipath(streams: int, length: int) -> float:
    """The lowest ratio of fitted to residual power that is not a chance correlation."""
    return min(1.0, _MIN_PATH_SHARE + _CHANCE_MARGIN * streams / length)


@compiled(nogil=True)
def noise_power(quiet: ComplexArray, carrier_rad_per_sample: float) -> float:
    """The power of idle (samples,), less DC and the transmitter's carrier leakage.

    Neither passes the matched filter, and both vary with the bursts nearby: leakage during a burst shifts the
    capture's mean, and removing that mean leaves DC in the idle samples.
    """
    size, phasor, step = quiet.size, 1 + 0j, np.exp(1j * carrier_rad_per_sample)
    carrier = np.empty(size, np.complex128)
    for index in range(size):
        carrier[index] = phasor
        phasor *= step
    noise, carrier = quiet - quiet.sum() / size, carrier - carrier.sum() / size
    along_carrier = abs(_inner(carrier, noise)) ** 2 / (_inner(carrier, carrier).real + _TINY)
    return (_inner(noise, noise).real - along_carrier) / (size - 2)


@compiled(nogil=True)
def _inner(one: ComplexArray, other: ComplexArray) -> complex:
    total = 0j
    for index in range(one.size):
        total += one[index].conjugate() * other[index]
    return total
