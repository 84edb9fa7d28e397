"""A round's design, in the paper's symbols: the energy beam S, the combiner w and the coefficients b."""

from dataclasses import dataclass

import numpy as np

from hil.access_point.design.channel_state import ChannelState
from hil.policy import Decision
from hil.units import ComplexArray, RealArray


@dataclass(frozen=True, eq=False)
class RoundDesign:
    """Over all K devices; one that cannot send has a zero coefficient. Powers are means over subcarriers."""

    channels: ChannelState
    decision: Decision
    covariance: ComplexArray  # (subcarriers, antennas, antennas)
    combiner: ComplexArray  # (subcarriers, antennas)
    coefficients: ComplexArray  # (subcarriers, devices)
    targets: RealArray  # each device's desired end-to-end gain
    unbiased: bool = False
    is_mmse: bool = False  # w and b have the least error for this S, so they may be solved for again
    is_tdma: bool = False  # each group gets its own w and b, in place of these
    # A user's scheme may ask for the MMSE combiner (True), or for no correction but the common phase (False).
    combiner_refit: bool | None = None

    @property
    def uplink(self) -> ComplexArray:
        return self.channels.uplink

    @property
    def responses(self) -> ComplexArray:
        """wᴴh_k, (subcarriers, devices)."""
        return (self.combiner.conj()[:, None] @ self.uplink)[:, 0]

    @property
    def gains(self) -> ComplexArray:
        """a_k = wᴴh_k·b_k, with which each device reaches the combiner's output."""
        return self.responses * self.coefficients

    def received_w(self, downlink: ComplexArray) -> RealArray:
        """The energy beam's power at each device, gᴴSg."""
        return np.sum(downlink.conj() * (self.covariance @ downlink), axis=1).real.mean(axis=0)
