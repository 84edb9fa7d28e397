"""What averaging needs of the values, wherever they are held."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from hil.access_point.slots.payload import Payload
from hil.encoding.blocks import Block
from hil.encoding.layers import Entry, Layer
from hil.encoding.scaling import SideInformation
from hil.encoding.traits import LayerPlan
from hil.testbed.values.request import Request
from hil.units import ComplexArray


@dataclass(frozen=True, eq=False)
class ReadyBlock:
    """Its arrays have a row for each device that takes part."""

    payload: Payload
    side: SideInformation
    known: ComplexArray  # the block's known numbers
    # Where the controller holds the values: those, normalised, and each segment's true answer.
    numbers: ComplexArray | None = None
    exact: list[np.ndarray] | None = None


class Holding(Protocol):
    is_held: bool  # by the devices
    request: Request  # for the devices that take part
    template: Entry  # its structure and types are the answer's
    layers: tuple[Layer, ...]
    plan: LayerPlan
    shared: list[np.ndarray]  # the plan's shared layers, which do not cross the air
    blocks: list[Block]
    left_out: dict[str, str]  # devices that were asked for values and gave none, with the reason

    def ready(self, number: int) -> ReadyBlock: ...

    def leave_out_lost(self) -> bool:
        """Leaves out the devices that no longer have their values, and returns whether there were any."""
