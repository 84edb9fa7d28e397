"""Orthogonal access: the devices send one after another, on the harvest of the usual beam.

Each turn is a piece of the round's data, with a combiner of its own. The estimate is the sum of the turns'.
"""

from dataclasses import replace

import numpy as np

from hil.access_point.plan import RoundPlan
from hil.units import RealArray

# No device arrives more than 20 dB above the weakest. Its error is then 1 % of that one's, and more power
# would only force the receiver's gain down.
_MOST_LEAD = 100


def most_turn_powers_w(plan: RoundPlan, available_w: RealArray, noise_w: float) -> RealArray:
    gains = np.sum(np.abs(plan.uplink) ** 2, axis=0)
    heard = gains * available_w * plan.targets > 0
    worth = np.divide(gains, plan.targets**2, out=np.zeros(len(gains)), where=heard)
    weakest_w = max(noise_w, np.min((available_w * worth)[heard], initial=np.inf))
    return np.divide(_MOST_LEAD * weakest_w, worth, out=np.zeros(len(gains)), where=heard)


def for_turn(plan: RoundPlan, device: int) -> RoundPlan:
    """With all others silent. Its combiner is still to be fitted."""
    own = np.arange(len(plan.coefficients)) == device
    return replace(plan, coefficients=plan.coefficients * own, targets=plan.targets * own)
