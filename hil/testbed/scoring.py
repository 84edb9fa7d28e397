"""Sets the simulator's truth beside a finished round. Nothing here reaches the controller."""

from dataclasses import replace

import numpy as np

from hil.access_point.goal import PLAIN_MEAN, Goal
from hil.access_point.planning import link_arguments
from hil.config import Config
from hil.errors import RadioError
from hil.radio.boards import Boards
from hil.radio.protocol import Pending
from hil.rounds.air_time import Span
from hil.rounds.results import RoundResult
from hil.solver.api import bound_of
from hil.solver.problem import checked_problem
from hil.testbed.simulator.clients import Truth
from hil.units import ComplexArray, RealArray


class Scorer:
    def __init__(self, truth: Truth, config: Config) -> None:
        self._truth = truth
        self._link = link_arguments(config)
        self._rate_hz = config.link.sample_rate_hz
        self._channels: ComplexArray = np.zeros(0, complex)
        self._takes_turns = config.frame.takes_turns
        self._goal, self._optimal_mse = PLAIN_MEAN, 0.0

    def post(
        self, boards: Boards, goal: Goal, result: RoundResult, spans: list[Span]
    ) -> Pending[RoundResult]:
        """`spans` are the access point's counts that belong to this round.

        If the simulator has just died, the round goes without. The next request finds that out for itself.
        """
        if result.signals is None:
            return lambda: result
        try:
            offset_hz = result.signals.subcarrier * self._rate_hz
            truth = self._truth.post_channels_and_energy(offset_hz, spans, _leader(boards))
        except RadioError:
            return lambda: result

        def scored() -> RoundResult:
            try:
                return self._score(goal, result, *truth())
            except RadioError:
                return result

        return scored

    def _score(
        self,
        goal: Goal,
        result: RoundResult,
        uplink: ComplexArray,
        downlink: ComplexArray,
        energy_j: RealArray | None,
    ) -> RoundResult:
        assert result.signals is not None
        if not np.array_equal(channels := np.array([uplink, downlink]), self._channels) or goal != self._goal:
            problem = checked_problem(uplink, downlink=downlink, **self._link, weights=goal.weights or None)
            self._channels, self._goal = channels, goal
            self._optimal_mse = bound_of(problem, unbiased=goal.unbiased, orthogonal=self._takes_turns)
        devices = result.devices
        if energy_j is not None:
            devices = tuple(
                replace(device, true_received_j=received, true_radiated_j=radiated)
                for device, received, radiated in zip(devices, *energy_j[:, 1:].tolist(), strict=True)
            )
        signals = replace(result.signals, true_uplink=uplink)
        return replace(result, optimal_mse=self._optimal_mse, devices=devices, signals=signals)


def _leader(boards: Boards) -> int:
    """The number of the board whose counts the access point goes by. Simulated boards are all of one size."""
    return boards.groups[0][0] // len(boards.groups[0]) if boards.groups else 0
