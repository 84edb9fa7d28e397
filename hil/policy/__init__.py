"""What each round does: how long it charges, and which devices share a data slot."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from hil.config import Config
from hil.errors import InputError
from hil.results import RoundResult
from hil.units import ComplexArray, RealArray

Group = tuple[int, ...]  # the indices of devices that send at the same time


@dataclass(frozen=True, eq=False)
class RoundContext:
    """What the access point knows once a round's pilots are in. Arrays have an entry for every device."""

    index: int
    devices: tuple[str, ...]
    participants: Group  # the devices whose values are to be averaged
    uplink: ComplexArray  # (subcarriers, antennas, devices), as estimated; zero for one that was not heard
    downlink: ComplexArray
    stored_j: RealArray


@dataclass(frozen=True)
class Decision:
    charge_fraction: float  # the charge's share of itself and one data slot, as `link.charge_fraction`
    groups: tuple[Group, ...]  # one data slot each, in this order. Every participant is in exactly one

    def __post_init__(self) -> None:
        if not 0 < self.charge_fraction < 1:
            raise InputError(
                f"A policy's charge_fraction must lie between 0 and 1, not {self.charge_fraction}."
            )
        if not all(isinstance(each, tuple) for each in (self.groups, *self.groups)):
            raise InputError(f"A policy's groups must be a tuple of tuples, not {self.groups}.")

    @property
    def charge_ratio(self) -> float:
        """α1 / α2: charging time over data time."""
        return self.charge_fraction / (1 - self.charge_fraction)


class Policy(Protocol):
    def decide(self, context: RoundContext) -> Decision:
        """Called once a round, and again if that round has to start anew."""

    def observe(self, result: RoundResult) -> None:
        """Called as a round ends, so up to a pipeline's depth of decisions later. It has no true values."""


PolicyFactory = Callable[[Config], Policy]
