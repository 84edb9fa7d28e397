"""What the controller must know of a radio that may be made of several boards."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Protocol, runtime_checkable

import numpy as np

from hil.radio.protocol import Radio
from hil.units import RealArray


@runtime_checkable
class Boards(Protocol):
    @property
    def slot_samples(self) -> int:
        """The length of the slot in which the boards send their alignment markers."""

    @property
    def groups(self) -> Sequence[Sequence[int]]:
        """The antennas of each board that works. Only the first group's transmit phase is steady."""

    @property
    def identities(self) -> Mapping[str, str]:
        """By the names of those boards, in the same order."""

    @property
    def absent(self) -> tuple[str, ...]:
        """The names of the boards that have dropped out."""

    @property
    def has_returned(self) -> bool:
        """Whether opening the radio anew would bring one of those back."""

    def reserve_slot(self, at: int) -> None:
        """Start a marker slot at this sample index. It is queued with the next bursts."""

    def phase_errors_rad(self, slot_at: int) -> RealArray:
        """Each antenna's transmit phase error at a marker slot, once a later capture has been taken."""

    def take_faults(self) -> set[tuple[str, str]]:
        """Return and clear the (board, cause) of all that has gone wrong at one of them."""


class _OneBoard:
    slot_samples, groups, absent, has_returned = 0, (), (), False
    identities: Mapping[str, str] = MappingProxyType({})

    def reserve_slot(self, at: int) -> None:
        pass

    def phase_errors_rad(self, slot_at: int) -> RealArray:
        return np.zeros(1)

    def take_faults(self) -> set[tuple[str, str]]:
        return set()


def boards_of(radio: Radio) -> Boards:
    return radio if isinstance(radio, Boards) else _OneBoard()
