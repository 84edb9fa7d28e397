"""Sets the simulator's truth beside a finished round. Nothing here reaches the controller."""

from dataclasses import replace

import numpy as np

from hil.access_point.planning import link_arguments
from hil.config.schema import Link
from hil.rounds.results import RoundResult
from hil.solver import lower_bound
from hil.testbed.simulator.clients import Truth
from hil.units import ComplexArray


class Scorer:
    def __init__(self, truth: Truth, link: Link) -> None:
        self._truth = truth
        self._link = link_arguments(link)
        self._rate_hz = link.sample_rate_hz
        self._energy_j = np.zeros(0)
        self._channels: ComplexArray = np.zeros(0, complex)
        self._optimal_mse = 0.0

    def begin_round(self) -> None:
        self._energy_j = np.array(self._truth.energy())

    def score(self, result: RoundResult) -> RoundResult:
        if result.signals is None:
            return result
        channels = self._truth.channels(offset_hz=result.signals.subcarrier * self._rate_hz)
        if not np.array_equal(channels, self._channels):
            self._channels, self._optimal_mse = channels, lower_bound(channels, **self._link)
        received_j, radiated_j = (np.array(self._truth.energy()) - self._energy_j)[:, 1:].tolist()
        devices = tuple(
            replace(device, true_received_j=received, true_radiated_j=radiated)
            for device, received, radiated in zip(result.devices, received_j, radiated_j, strict=True)
        )
        signals = replace(result.signals, true_uplink=channels)
        return replace(result, optimal_mse=self._optimal_mse, devices=devices, signals=signals)
