"""Chooses the coefficients b, knowing that the combiner will be refitted to whatever errors come.

The design inverts each channel for one combiner. A refit needs columns that are strong and unlike each other,
so that undoing an error lets in little noise. Devices with energy to spare should then use it, and their
phases need not line up exactly. This descends on the mean error over drawn cases, each with its best
combiner.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from hil.phy.refit import Arrivals
from hil.units import ComplexArray, RealArray

_MOST_EVALUATIONS = 10  # it runs in every round, and these bring nearly all that there is to gain
_LEAST_SCALE = 0.25  # of an amplitude: no error is worth more than this


def best_factors(arrivals: Arrivals, most_scale: RealArray) -> ComplexArray:
    """What to multiply each device's coefficient by. No factor is larger than its `most_scale`."""
    devices = len(most_scale)

    def error_and_slope(logarithms: RealArray) -> tuple[float, RealArray]:
        changed = replace(arrivals, columns=arrivals.columns * _factors(logarithms))
        combiners = changed.best_combiners()  # they are optimal, so their own change adds no slope
        gains, error = changed.gains(combiners), changed.error_power(combiners).mean()
        slope = np.mean(changed.error_slopes(gains) * gains.conj(), axis=0) / error
        return np.log(error), np.concatenate([slope.real, slope.imag])

    bounds = [(np.log(_LEAST_SCALE), most) for most in np.log(most_scale)] + [(-np.pi, np.pi)] * devices
    options = {"maxfun": _MOST_EVALUATIONS, "ftol": 1e-3}
    found = minimize(
        error_and_slope, np.zeros(2 * devices), method="L-BFGS-B", jac=True, bounds=bounds, options=options
    )
    return _factors(found.x)


def _factors(logarithms: RealArray) -> ComplexArray:
    sizes, angles = logarithms.reshape(2, -1)
    return np.exp(sizes + 1j * angles)
