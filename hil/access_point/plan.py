"""A round's design, and how its combiner follows the gains that the devices really arrive with."""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from hil.phy.refit import Arrivals
from hil.units import ComplexArray, RealArray

# Two estimates of a still channel differ by their noise, on average by no more than its variance. With one
# device, they pass this multiple of it about once in 3,000 rounds.
_LEAST_MOVEMENT_OVER_NOISE = 8


class Following(Enum):
    """What the combiner may undo after the frame."""

    NOTHING = auto()
    COMMON_PHASE = auto()  # the phase error that all devices share
    MOVEMENT = auto()  # all that has moved since the design, whose gains are restored
    REFIT = auto()  # the design's combiner gives way to the one with the least error

    @property
    def tracks_each_device(self) -> bool:
        return self in (Following.MOVEMENT, Following.REFIT)


@dataclass(frozen=True)
class RoundPlan:
    """Over all K devices; one that cannot take part has a zero channel and coefficient."""

    uplink: ComplexArray
    downlink: ComplexArray
    error_var: RealArray  # of each uplink's entries, at the time of its pilots
    covariance: ComplexArray
    combiner: ComplexArray
    coefficients: ComplexArray
    targets: RealArray  # the gain with which each device should reach the combiner's output
    unbiased: bool = False  # those gains are held to, whatever noise that lets in
    sounded_s: float = 0.0  # when those pilots were sent, by the access point's counter
    following: Following = Following.NOTHING

    @property
    def received_w(self) -> RealArray:
        return self.received_through(self.downlink)

    def received_through(self, downlink: ComplexArray) -> RealArray:
        return np.sum(downlink.conj() * (self.covariance @ downlink), axis=0).real

    @property
    def gains(self) -> ComplexArray:
        """a_k = wᴴh_k·b_k, with which each device reaches the combiner's output."""
        return (self.combiner.conj() @ self.uplink) * self.coefficients

    @property
    def gain_error_var(self) -> float:
        """What the channel estimates' noise adds to those gains, summed over the devices."""
        return float(self.error_var @ np.abs(self.coefficients) ** 2 * np.linalg.norm(self.combiner) ** 2)

    def combiners_for(self, arrivals: Arrivals) -> ComplexArray:
        """(cases, antennas)."""
        if self.following is Following.REFIT and not self.unbiased:
            return arrivals.best_combiners()
        common_rad = np.zeros(len(arrivals.columns))
        if self.following is not Following.NOTHING:
            common_rad = np.angle(arrivals.gains(self.combiner) @ np.exp(-1j * np.angle(self.gains)))
        turned = np.exp(1j * common_rad)[:, None] * self.combiner
        if self.following is Following.REFIT:
            return arrivals.unbiased_combiners(turned)
        return self.corrected(turned, arrivals) if self.following is Following.MOVEMENT else turned

    def corrected(self, combiners: ComplexArray, arrivals: Arrivals) -> ComplexArray:
        """(cases, antennas) combiners, changed so that the devices arrive with this plan's gains again.

        They stay as they are while the channel estimates' noise could explain the change in the gains.
        """
        intended = self.gains * arrivals.columns[0].any(axis=0)
        moved = np.sum(np.abs(arrivals.gains(combiners) - intended) ** 2, axis=1, keepdims=True)
        if self.unbiased:
            restored = arrivals.unbiased_combiners(combiners)
        else:
            restored = combiners + arrivals.restoring_steps(combiners, intended)
        return np.where(moved > _LEAST_MOVEMENT_OVER_NOISE * self.gain_error_var, restored, combiners)

    def fresh_combiner(self, as_planned: Arrivals) -> ComplexArray:
        """The best for these coefficients, if nothing moves."""
        return (as_planned.exact_combiners() if self.unbiased else as_planned.best_combiners())[0]
