"""Values that the devices hold. The controller learns their layers and the side information, and no more."""

import logging
import uuid
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from hil.access_point.access_point import AccessPoint
from hil.access_point.steps import run_step
from hil.encoding.blocks import Block, cut_into_blocks, frame_capacity
from hil.encoding.description import Description, read_description
from hil.encoding.layers import Entry, Layer, difference, place_text
from hil.encoding.scaling import SideInformation, despread, known_side, random_turns
from hil.encoding.symbols import Encoding
from hil.errors import BenchError, InputError
from hil.phy.estimation import mean_power
from hil.protocol.messages import HeldBlock, StartStep
from hil.testbed.values.holding import ReadyBlock
from hil.testbed.values.request import Request, Step
from hil.units import ComplexArray, RealArray

_log = logging.getLogger(__name__)


class HeldValues:
    """Has the devices make their values for this step, and leaves out those that fail."""

    def __init__(self, access_point: AccessPoint, request: Request, step: Step) -> None:
        function, capacity = request.function, frame_capacity(access_point.config.frame)
        self._encoding = access_point.encoding
        self._order = StartStep(
            call=uuid.uuid4().hex,
            step=step.number,
            payload_bytes=len(step.packed),
            function=function.name,
            value_range=function.value_range,
            bins=function.bins if function.width > 1 else None,
            capacity=capacity,
            timeout_s=step.timeout_s,
        )
        texts, self.left_out = run_step(access_point, request.indices, self._order, step.packed)
        described = {}
        for name, text in texts.items():
            try:
                described[name] = read_description(text, function, capacity)
            except ValueError as error:
                self.left_out[name] = f"its description of its values cannot be read: {error!s:.200}"
        self.template = self._usual(described, step.payload)
        self.layers, self.request = self.template.layers, request.without(self.left_out)
        self.blocks = cut_into_blocks(self.layers, function, capacity, with_known=True)
        self._described = [described[name] for name in self.request.names]
        for name, reason in self.left_out.items():
            _log.warning("Step %d goes without %s: %s", step.number, name, reason)

    def ready(self, number: int) -> ReadyBlock:
        block, request = self.blocks[number], self.request
        if request.function.known_scale:
            side = known_side(request.function, len(request.names), len(block.segments))
        else:
            own = [each.sides[number] for each in self._described]
            side = SideInformation(np.vstack([s.means for s in own]), np.vstack([s.spreads for s in own]))
        shares = np.array([segment.size for segment in block.segments]) / block.size
        powers = side.powers @ shares
        orders = {
            k: HeldBlock(
                call=self._order.call,
                number=number,
                scales=side.scales.tolist(),
                known_seed=1 + number * len(request.bench) + k,
                known_amplitude=min(1.0, power**0.5),
            )
            for k, power in zip(request.indices, powers.tolist(), strict=True)
        }
        known = np.array(
            [each.known_amplitude * random_turns(block.known, each.known_seed) for each in orders.values()]
        )
        load = HeldSymbols(block, orders, request.on_bench(powers), request.on_bench(known), self._encoding)
        return ReadyBlock(load, side, known)

    def _usual(self, described: dict[str, Description], payload: Any) -> Entry:
        """The layers that most devices have, or in a tie those shaped as the payload is."""
        if not described:
            raise BenchError(f"No device gave values. {_listed(self.left_out)}")
        counts = Counter(each.template.layers for each in described.values())
        common = [layers for layers, count in counts.items() if count == max(counts.values())]
        usual = common if len(common) == 1 else [each for each in common if _is_shaped_as(payload, each)]
        first = next(name for name, each in described.items() if each.template.layers == (usual or common)[0])
        for name, each in described.items():
            if (layers := each.template.layers) != described[first].template.layers:
                cause = difference(layers, described[first].template.layers, first)
                self.left_out[name] = (
                    f"it {cause or f'and {first} differ in which layers are real, complex or boolean'}"
                )
        if len(usual) != 1:
            raise BenchError(
                f"The devices' values disagree, and no side has a majority. {_listed(self.left_out)}"
            )
        return described[first].template


@dataclass(frozen=True, eq=False)
class HeldSymbols:
    """A round's load, of which the controller knows only a few numbers. Rows are the bench's devices."""

    block: Block
    orders: dict[int, HeldBlock]
    mean_powers: RealArray
    known: ComplexArray
    encoding: Encoding

    @property
    def count(self) -> int:
        return (self.block.size + self.block.known) * self.block.repeats * 2 // self.encoding.reals_per_symbol

    def powers(self, stretch: slice) -> RealArray:
        return self.mean_powers  # spreading evens them out

    def order_fields(self, device: int, stretch: slice) -> dict[str, Any]:
        return {"held": self.orders[device].model_copy(update={"stretch": (stretch.start, stretch.stop)})}

    def weighted_symbols(self, targets: RealArray) -> np.ndarray:
        return self.encoding.pack(self.known[:, :0])

    def measured_mse(self, estimate: np.ndarray, targets: RealArray, averaged: np.ndarray) -> float:
        found = despread(self.encoding.unpack(estimate), self.block.repeats)[:, self.block.size :]
        return mean_power(found - (targets[:, None] * self.known)[averaged].mean(axis=0))


def _is_shaped_as(payload: Any, layers: tuple[Layer, ...]) -> bool:
    try:
        return (
            difference(Entry(payload, lambda path, _: place_text("payload", path)).layers, layers, "") is None
        )
    except InputError:  # it is not all numbers
        return False


def _listed(left_out: dict[str, str]) -> str:
    return " ".join(f"{name}: {reason.rstrip('.')}." for name, reason in left_out.items())
