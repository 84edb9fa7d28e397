"""The devices' phase errors during the data: what to expect of them, and what they turned out to be."""

from dataclasses import dataclass

import numpy as np

from hil.units import RealArray

_MEMORY = 0.98  # about fifty rounds, since one round's errors scatter as widely as they are large
_PRIOR_ROUNDS = 3  # the weight of the prior, against the rounds seen
_SHARE_WITHIN_FRAME = 0.25  # of a phase's walk during the frame, what no one angle undoes


@dataclass(frozen=True)
class PhaseErrors:
    """For each device: the error over the frame is `mean_rad`, plus Gaussian scatter of variance `var`.

    The part that all devices share has been taken out. Of the rest, `trust` is the share that is surely the
    oscillators' doing, and so may be undone.
    """

    mean_rad: RealArray
    var: RealArray
    trust: RealArray


@dataclass(frozen=True)
class PhaseForecast:
    """Each device's variances: of the error that will be known after the frame, and of the rest."""

    known_var: RealArray
    unknown_var: RealArray


class PhaseForecaster:
    """Each device forecasts its own error. Only shares of that are left once the common part is out, and
    those are learnt from earlier rounds."""

    def __init__(self, devices: int, removes_common_phase: bool) -> None:
        # With like oscillators, the access point's half is common to all, and so is 1/K of the devices' half.
        self._prior_known_share = 0.5 * (1 - 1 / devices) if removes_common_phase else 1.0
        self._left_var, self._forecast_var = np.zeros(2), 0.0  # running sums; the first of known and unknown

    def expect(self, forecast_var: RealArray, frame_share: float) -> PhaseForecast:
        """`frame_share` is the data's length, over the time from the last beacon to its end."""
        prior_weight = _PRIOR_ROUNDS * forecast_var.sum() + 1e-30
        prior_shares = np.array([self._prior_known_share, _SHARE_WITHIN_FRAME * frame_share])
        known, unknown = (self._left_var + prior_shares * prior_weight) / (self._forecast_var + prior_weight)
        return PhaseForecast(known * forecast_var, unknown * forecast_var)

    def learn(self, forecast_var: RealArray, found: PhaseErrors, has_sent: np.ndarray) -> None:
        squares, doubted = found.mean_rad**2, (1 - found.trust) ** 2
        left_var = np.array([squares * (1 - doubted), squares * doubted + found.var]) @ has_sent
        self._left_var = _MEMORY * self._left_var + left_var
        self._forecast_var = _MEMORY * self._forecast_var + sum(forecast_var)
