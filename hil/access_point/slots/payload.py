"""What the devices send in a round, as far as the controller knows it."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from hil.phy.estimation import mean_power
from hil.policy import Group
from hil.units import RealArray


class Payload(Protocol):
    """Each device's symbols are of at most unit power."""

    @property
    def count(self) -> int:
        """Of each device's symbols."""

    def powers(self, stretch: slice) -> RealArray:
        """Each device's mean power in this stretch of them."""

    def command_fields(self, device: int, stretch: slice) -> dict[str, Any]:
        """What a data command needs, for that device to send this stretch."""

    def weighted_symbols(self, targets: RealArray) -> np.ndarray:
        """(devices, count), whose plain mean is what the round estimates. No columns if they are unknown."""

    def measured_mse(self, estimate: np.ndarray, targets: RealArray, averaged: np.ndarray) -> float: ...


@dataclass(frozen=True, eq=False)
class GivenSymbols:
    """The controller hands them to the devices, and so can score every one."""

    symbols: np.ndarray  # (devices, count)

    @property
    def count(self) -> int:
        return self.symbols.shape[1]

    def powers(self, stretch: slice) -> RealArray:
        return np.array([mean_power(row) for row in self.symbols[:, stretch]])

    def command_fields(self, device: int, stretch: slice) -> dict[str, Any]:
        return {"symbols": self.symbols[device, stretch]}

    def weighted_symbols(self, targets: RealArray) -> np.ndarray:
        return self.symbols if np.all(targets == 1) else self.symbols * targets[:, None].astype(np.float32)

    def measured_mse(self, estimate: np.ndarray, targets: RealArray, averaged: np.ndarray) -> float:
        return measured_mse(estimate, self.weighted_symbols(targets)[averaged])


@dataclass(frozen=True, eq=False)
class Segment:
    """What one data slot carries: a stretch of the payload, from one group."""

    group: Group
    payload: Payload
    stretch: slice

    @property
    def count(self) -> int:
        return self.stretch.stop - self.stretch.start


def measured_mse(estimate: np.ndarray, symbols: np.ndarray) -> float:
    """Score an estimate against the mean of (devices, n) symbols. Nothing is fitted."""
    return mean_power(estimate - symbols.mean(axis=0, dtype=complex))
