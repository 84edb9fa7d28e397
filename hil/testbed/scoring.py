"""Sets the simulator's truth beside a finished round. Nothing here reaches the controller."""

from dataclasses import replace

import numpy as np

from hil.access_point.access_point import AccessPoint
from hil.access_point.design.problem import link_arguments
from hil.errors import RadioError
from hil.pipeline.air_time import Span
from hil.policy import Decision
from hil.radio.boards import Boards
from hil.radio.protocol import Pending
from hil.results import RoundResult
from hil.solver.api import bound_of
from hil.solver.problem import checked_problem
from hil.testbed.simulator.clients import Truth
from hil.units import ComplexArray, dbm_to_w


class TruthScorer:
    """With no truth, results stay as they are."""

    def __init__(self, truth: Truth | None) -> None:
        self._truth = truth
        self._bound_of: object = None  # all that the last bound depended on
        self._optimal_mse: float | None = None

    def post(
        self, access_point: AccessPoint, result: RoundResult, decision: Decision | None, spans: list[Span]
    ) -> Pending[RoundResult]:
        """If the simulator has just died, the round goes without. The next request finds that out itself."""
        signals, transceiver = result.signals, access_point.transceiver
        if self._truth is None or signals is None or decision is None:
            return lambda: result
        try:
            offset_hz = signals.subcarrier * access_point.config.link.sample_rate_hz
            truth = self._truth.post_channels_and_energy(offset_hz, spans, _leader(transceiver.boards))
        except RadioError:
            return lambda: result

        def scored() -> RoundResult:
            try:
                uplink, downlink, energy_j = truth()
            except RadioError:
                return result
            devices = result.devices
            if energy_j is not None:
                devices = tuple(
                    replace(device, true_received_j=received, true_radiated_j=radiated)
                    for device, received, radiated in zip(devices, *energy_j[:, 1:].tolist(), strict=True)
                )
            optimal_mse = self._bound(access_point, decision, uplink, downlink)
            return replace(
                result, optimal_mse=optimal_mse, devices=devices, signals=replace(signals, true_uplink=uplink)
            )

        return scored

    def _bound(
        self, access_point: AccessPoint, decision: Decision, uplink: ComplexArray, downlink: ComplexArray
    ) -> float | None:
        """One is proven only for a single group, and for a group to each device."""
        config, gains = access_point.config, access_point.target_gains
        if (inputs := (np.array([uplink, downlink]).tobytes(), gains, decision)) != self._bound_of:
            self._bound_of, self._optimal_mse = inputs, None
            if (groups := len(decision.groups)) in (1, len(access_point.participants)):
                noise_w = dbm_to_w(config.link.noise_dbm) * access_point.transceiver.noise.bandwidth_ratio
                link = link_arguments(config, noise_w=noise_w, charge_fraction=decision.charge_fraction)
                problem = checked_problem(uplink, downlink=downlink, **link, weights=gains.weights or None)
                self._optimal_mse = bound_of(problem, unbiased=gains.unbiased, orthogonal=groups > 1)
        return self._optimal_mse


def _leader(boards: Boards) -> int:
    """The number of the board whose clock the access point follows. Simulated boards are all of one size."""
    return boards.groups[0][0] // len(boards.groups[0]) if boards.groups else 0
