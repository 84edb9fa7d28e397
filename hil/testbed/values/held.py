"""Values that the devices hold. The controller learns their layers and the side information, and no more."""

import logging
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from hil.access_point.access_point import AccessPoint
from hil.encoding.blocks import Block, cut_into_blocks, frame_capacity
from hil.encoding.description import Description, read_description
from hil.encoding.scaling import SideInformation, despread, known_side, random_phasors
from hil.encoding.symbols import Encoding
from hil.encoding.traits import LayerPlan, digest_of, plan_for
from hil.errors import BenchError
from hil.phy.estimation import mean_power
from hil.protocol.messages import HeldBlock, SkipLayers, StartStep
from hil.testbed.values.holding import ReadyBlock
from hil.testbed.values.quorum import agreeing, listed
from hil.testbed.values.request import Request, Step
from hil.testbed.values.steps import run_step, without_values
from hil.units import ComplexArray, RealArray

_log = logging.getLogger(__name__)


class HeldValues:
    """Has the devices make their values for this step, and leaves out those that fail.

    `prepare` gives the access point, once it has waited for devices that are gone.
    """

    is_held = True

    def __init__(self, prepare: Callable[[], AccessPoint], request: Request, step: Step) -> None:
        access_point, function = prepare(), request.function
        self._prepare, self._encoding = prepare, access_point.encoding
        self.request, self.left_out = request, dict[str, str]()
        self._command = StartStep(
            call=uuid.uuid4().hex,
            step=step.number,
            payload_bytes=len(step.packed),
            function=function.name,
            value_range=function.value_range,
            bins=function.bins if function.width > 1 else None,
            capacity=frame_capacity(access_point.config.frame),
            timeout_s=step.timeout_s,
        )
        described, failures = self._describe(access_point, self._command, step.packed)
        self._described = agreeing(described, step.payload, failures)
        self._leave_out(failures)
        self.template = self._described[self.request.names[0]].template
        self.layers = self.template.layers
        self.plan = self._plan()
        if self.plan.skipped:
            self._skip_layers(access_point)
        self.shared = self._described[self.request.names[0]].shared if self.plan.shared else []
        self.blocks = cut_into_blocks(self.layers, function, self._command.capacity, True, self.plan.skipped)

    def ready(self, number: int) -> ReadyBlock:
        block, request = self.blocks[number], self.request
        if request.function.known_scale:
            side = known_side(request.function, len(request.names), len(block.segments))
        else:
            own = [self._described[name].sides[number] for name in request.names]
            side = SideInformation(np.vstack([s.means for s in own]), np.vstack([s.spreads for s in own]))
        shares = np.array([segment.size for segment in block.segments]) / block.size
        powers = side.powers @ shares
        commands = {
            k: HeldBlock(
                call=self._command.call,
                number=number,
                scales=side.scales.tolist(),
                known_seed=1 + number * len(request.bench) + k,
                known_amplitude=min(1.0, power**0.5),
            )
            for k, power in zip(request.indices, powers.tolist(), strict=True)
        }
        known = np.array(
            [
                each.known_amplitude * random_phasors(block.known, each.known_seed)
                for each in commands.values()
            ]
        )
        payload = HeldSymbols(
            block, commands, request.on_bench(powers), request.on_bench(known), self._encoding
        )
        return ReadyBlock(payload, side, known)

    def leave_out_lost(self) -> bool:
        self._leave_out(lost := without_values(self._prepare(), self.request.indices, self._command.call))
        return bool(lost)

    def _describe(
        self, access_point: AccessPoint, command: StartStep | SkipLayers, payload: bytes = b""
    ) -> tuple[dict[str, Description], dict[str, str]]:
        texts, failures = run_step(
            access_point, self.request.indices, command, self._command.timeout_s, payload
        )
        described, skipped = {}, set(command.skipped if isinstance(command, SkipLayers) else ())
        for name, text in texts.items():
            try:
                described[name] = read_description(
                    text, self.request.function, self._command.capacity, skipped
                )
            except ValueError as error:
                failures[name] = f"its description of its values cannot be read: {error!s:.200}"
        return described, failures

    def _leave_out(self, failures: dict[str, str]) -> None:
        self.left_out |= failures
        self.request = self.request.without(failures)
        if not self.request.names:
            raise BenchError(f"No device gave values. {listed(self.left_out)}")
        for name, reason in failures.items():
            _log.warning("Step %d goes without %s: %s", self._command.step, name, reason)

    def _plan(self) -> LayerPlan:
        if not (older := [name for name, each in self._described.items() if each.traits is None]):
            return plan_for([each.traits or [] for each in self._described.values()])
        _warn_once_of_older(", ".join(older))
        return LayerPlan()

    def _skip_layers(self, access_point: AccessPoint) -> None:
        traits = self._described[self.request.names[0]].traits or []
        digests = [traits[number].digest for number in self.plan.shared]
        command = SkipLayers(
            call=self._command.call, skipped=sorted(self.plan.skipped), shared=self.plan.shared
        )
        self._described, failures = self._describe(access_point, command)
        for name, each in self._described.items():
            if each.template.layers != self.layers or list(map(digest_of, each.shared)) != digests:
                failures[name] = "its second description of its values does not fit its first"
        self._leave_out(failures)


@dataclass(frozen=True, eq=False)
class HeldSymbols:
    """A round's payload, of which the controller has only the known symbols. Rows are the bench's devices."""

    block: Block
    commands: dict[int, HeldBlock]
    mean_powers: RealArray
    known: ComplexArray
    encoding: Encoding

    @property
    def count(self) -> int:
        return (self.block.size + self.block.known) * self.block.repeats * 2 // self.encoding.reals_per_symbol

    def powers(self, stretch: slice) -> RealArray:
        return self.mean_powers  # spreading evens them out

    def command_fields(self, device: int, stretch: slice) -> dict[str, Any]:
        return {"held": self.commands[device].model_copy(update={"stretch": (stretch.start, stretch.stop)})}

    def weighted_symbols(self, targets: RealArray) -> np.ndarray:
        return self.encoding.pack(self.known[:, :0])

    def measured_mse(self, estimate: np.ndarray, targets: RealArray, averaged: np.ndarray) -> float:
        found = despread(self.encoding.unpack(estimate), self.block.repeats)[:, self.block.size :]
        return mean_power(found - (targets[:, None] * self.known)[averaged].mean(axis=0))


@cache
def _warn_once_of_older(names: str) -> None:
    _log.warning(
        "An older release runs on %s, so labels there are not checked, and shared, tied and positive layers "
        "get the air's noise as any other. Upgrade aircomp-hil there.",
        names,
    )
