"""A device's own values for one step. Only their description and their symbols on the air leave it."""

import copy
import logging
import time
from collections.abc import Container, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import partial
from typing import Any, Self

import numpy as np

from hil.device.report_draft import ReportDraft
from hil.device.source import Source
from hil.encoding.blocks import Block, cut_into_blocks
from hil.encoding.description import Labels, description_text
from hil.encoding.functions import Function, function_named
from hil.encoding.layers import Entry, place_text
from hil.encoding.scaling import SideInformation, normalised, random_phasors, side_information, spread
from hil.encoding.symbols import Encoding
from hil.encoding.traits import traits_of
from hil.errors import InputError
from hil.protocol import messages
from hil.units import ComplexArray

_log = logging.getLogger(__name__)
_MAX_POWER = 1.001  # a block has unit power at most, unless its scales are not from this description
_STOPPING_S = 0.05


class _StepValues:
    def __init__(self, values: Any, labels: Labels, function: Function, capacity: int) -> None:
        entry = Entry(values, partial(place_text, "values"))
        function.check(entry, shows_values=False)
        if len(entry.layers) > messages.MAX_HELD_LAYERS:
            raise InputError(f"it has over {messages.MAX_HELD_LAYERS} layers. Join some of its arrays")
        self._function, self._rows = function, [array.reshape(-1) for array in entry.arrays.values()]
        self._entry, self._labels, self._capacity = entry, labels, capacity
        self._traits = traits_of(entry, entry.layers, function)
        self._lay_out((), ())

    def skipping(self, command: messages.SkipLayers) -> Self:
        arrays = self._entry.arrays.values()
        offered = {n: array for n, array in enumerate(arrays) if self._traits[n].digest}
        if not offered.keys() >= set(command.shared):
            raise InputError("it was asked for a layer that it does not send over the control link")
        fewer = copy.copy(self)
        fewer._lay_out(set(command.skipped), [offered[n] for n in command.shared])
        return fewer

    def symbols(self, held: messages.HeldBlock, encoding: Encoding) -> np.ndarray:
        if held.number >= len(self._blocks) or len(held.scales) != len(self._blocks[held.number].segments):
            raise ValueError("its values have no such block")
        segments, side = self._segments(block := self._blocks[held.number])
        with np.errstate(over="ignore"):
            numbers = normalised(segments, side.means, held.scales)[0]
            if not np.mean(np.abs(numbers) ** 2) <= _MAX_POWER:
                raise ValueError("the scales are too small for its values")
        known = held.known_amplitude * random_phasors(block.known, held.known_seed)
        symbols = encoding.pack(spread(np.concatenate([numbers, known]), block.repeats))[slice(*held.stretch)]
        if not symbols.size:
            raise ValueError("its block has no such symbols")
        return symbols

    def _lay_out(self, skipped: Container[int], shared: Sequence[np.ndarray]) -> None:
        self._blocks = cut_into_blocks(self._entry.layers, self._function, self._capacity, True, skipped)
        sides = [] if self._function.known_scale else [self._segments(block)[1] for block in self._blocks]
        self.description = description_text(self._entry, sides, self._traits, self._labels, shared)

    def _segments(self, block: Block) -> tuple[list[ComplexArray], SideInformation]:
        segments = [each.on_air(self._function, [self._rows[each.layer]]) for each in block.segments]
        return segments, side_information(segments, self._function)


class Holder:
    """The source works on a thread, so that the device goes on answering meanwhile."""

    def __init__(self, source: Source | None = None) -> None:
        self._source, self._worker = source, ThreadPoolExecutor(1)
        self._payload = bytearray()
        self._start: messages.StartStep | None = None
        self._deadline_s = 0.0
        self._values: Future[_StepValues] | None = None

    def execute(self, command: messages.StepCommand, draft: ReportDraft) -> None:
        try:
            if self._source is None:
                raise InputError(
                    "it holds no values. Give it remote = true, and run `hil device --values SOURCE`"
                )
            if isinstance(command, messages.SendPayload):
                self._payload[command.offset :] = command.content
            elif isinstance(command, messages.StartStep):
                self._begin(self._source, command)
            elif isinstance(command, messages.SkipLayers):
                self._skip(command)
            elif text := self._description(command.call):
                end = command.offset + messages.DESCRIPTION_PAGE_LETTERS
                draft.set(description=text[command.offset : end], is_described=end >= len(text))
        except InputError as error:
            if self._source is not None:
                _log.warning("No values for this step: %s", error)
            draft.set(no_values=str(error)[: messages.MAX_ERROR_LETTERS])

    def symbols(self, held: messages.HeldBlock, encoding: Encoding) -> np.ndarray | None:
        """None unless it holds the values of that call."""
        values = self._values if self._start and self._start.call == held.call else None
        if values is None or not values.done() or values.exception():
            return None
        return values.result().symbols(held, encoding)

    def close(self) -> None:
        if self._source is not None:
            self._stop_source()
            self._source.interrupt()
        self._worker.shutdown()

    def _begin(self, source: Source, command: messages.StartStep) -> None:
        self._stop_source()
        payload, self._payload, self._start = bytes(self._payload), bytearray(), None
        if len(payload) != command.payload_bytes:
            raise InputError("it got only part of the payload")
        function = function_named(command.function, command.value_range, command.bins)
        self._start, self._deadline_s = command, time.monotonic() + command.timeout_s
        self._values = self._worker.submit(
            lambda: _StepValues(*source.values(command.step, payload), function, command.capacity)
        )

    def _skip(self, command: messages.SkipLayers) -> None:
        start, values = self._call(command.call)
        self._deadline_s = time.monotonic() + start.timeout_s
        self._values = self._worker.submit(lambda: values.result().skipping(command))

    def _call(self, call: str) -> tuple[messages.StartStep, Future[_StepValues]]:
        if self._start is None or self._values is None or self._start.call != call:
            raise InputError("it has started anew since the step began")
        return self._start, self._values

    def _description(self, call: str) -> str | None:
        """None while the source is at work."""
        start, values = self._call(call)
        if values.done():
            return values.result().description
        if time.monotonic() > self._deadline_s:
            self._stop_source()
            raise InputError(f"its source took over {start.timeout_s:g} s. Speed it up, or raise timeout_s")
        return None

    def _stop_source(self) -> None:
        while self._source and self._values and not self._values.done():
            self._source.interrupt()
            wait([self._values], _STOPPING_S)
