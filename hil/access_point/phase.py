"""The devices' phase errors during the data: what to expect of them, and what they turned out to be."""

from dataclasses import dataclass

import numpy as np

from hil.units import RealArray

_MEMORY = 0.98  # about fifty rounds, since one round's errors scatter as widely as they are large
_PRIOR_ROUNDS = 3  # the weight of the prior, against the rounds seen
_SHARE_ALWAYS_LEFT = 0.1  # the turn within the frame, which no one angle undoes


@dataclass(frozen=True)
class PhaseErrors:
    """For each device: the error over the frame is `mean_rad`, plus Gaussian scatter of variance `var`."""

    mean_rad: RealArray
    var: RealArray


class PhaseForecaster:
    """Each device forecasts its own error. The part that all share is later taken out, so only a share of
    the forecasts is left, and that share is learnt from earlier rounds."""

    def __init__(self, devices: int, removes_common_phase: bool) -> None:
        # With like oscillators, the access point's half is common to all, and so is 1/K of the devices' half.
        self._prior_share = _SHARE_ALWAYS_LEFT + 0.5 * (1 - 1 / devices) if removes_common_phase else 1.0
        self._left_var = self._forecast_var = 0.0  # running sums

    def expect(self, forecast_var: RealArray) -> PhaseErrors:
        prior_weight = _PRIOR_ROUNDS * forecast_var.sum() + 1e-30
        share = (self._left_var + self._prior_share * prior_weight) / (self._forecast_var + prior_weight)
        return PhaseErrors(np.zeros_like(forecast_var), share * forecast_var)

    def learn(self, forecast_var: RealArray, found: PhaseErrors, has_sent: np.ndarray) -> None:
        left_var = np.sum(found.mean_rad[has_sent] ** 2 + found.var[has_sent])
        self._left_var = _MEMORY * self._left_var + left_var
        self._forecast_var = _MEMORY * self._forecast_var + sum(forecast_var)
