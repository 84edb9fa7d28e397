"""Values that the controller is given. It hands each device its symbols, and so knows the true answer."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from hil.access_point.slots.payload import GivenSymbols
from hil.config.schema import Frame
from hil.encoding.arrays import as_numbers
from hil.encoding.blocks import cut_into_blocks, frame_capacity
from hil.encoding.layers import Entry, Layer, Path, difference, place_text
from hil.encoding.scaling import normalised, side_information, spread
from hil.encoding.symbols import encoding_for
from hil.encoding.traits import plan_for, traits_of
from hil.errors import InputError
from hil.testbed.values.holding import ReadyBlock
from hil.testbed.values.matching import in_device_order, match_labels
from hil.testbed.values.request import Request


class GivenValues:
    is_held = False

    def __init__(self, values: Any, request: Request, frame: Frame) -> None:
        values, rows = in_device_order("values", values, request.names, request.bench)
        structures = _one_for_each(values, len(request.names))
        request = request.for_rows(rows)
        entries = _checked_entries(structures, request)
        self.request, self.left_out = request.without(request.weightless), dict[str, str]()
        was_reordered = match_labels(entries)
        self.template = entries[self.request.names[0]]
        self.layers = tuple(_common(layer, entries.values()) for layer in self.template.layers)
        if [(layer.path, len(layer.shape)) for layer in self.layers] == [((), 1)] and not was_reordered:
            # Plain vectors come back as one array in double precision, whatever they came as.
            dtype = complex if self.layers[0].kind == "complex" else float
            self.template = Entry(np.broadcast_to(dtype(), self.layers[0].shape), self.template.place)
        declared = [traits_of(entry, self.layers, request.function) for entry in entries.values()]
        self.plan = plan = plan_for(declared)
        self.shared = [self.template.arrays[self.layers[number].path] for number in plan.shared]
        self.blocks = cut_into_blocks(
            self.layers, request.function, frame_capacity(frame), False, plan.skipped
        )
        self._encoding = encoding_for(frame)
        self._rows = [
            [entries[name].arrays[layer.path].reshape(-1) for name in self.request.names]
            for layer in self.layers
        ]

    def ready(self, number: int) -> ReadyBlock:
        block, request, function = self.blocks[number], self.request, self.request.function
        segments = [segment.on_air(function, self._rows[segment.layer]) for segment in block.segments]
        side = side_information(segments, function)
        numbers = normalised(segments, side.means, side.scales.tolist())
        symbols = request.on_bench(self._encoding.pack(spread(numbers, block.repeats)))
        with np.errstate(over="ignore"):
            exact = [
                function.for_layer(self.layers[each.layer]).exact(
                    [row[each.values] for row in self._rows[each.layer]], request.weights
                )
                for each in block.segments
            ]
        return ReadyBlock(GivenSymbols(symbols), side, numbers[:, :0], numbers, exact)

    def leave_out_lost(self) -> bool:
        return False


def _checked_entries(structures: Sequence[Any], request: Request) -> dict[str, Entry]:
    """Of the devices whose weight is above 0. The others' are never read."""
    entries: dict[str, Entry] = {}
    for position in np.flatnonzero(request.weights).tolist():
        name = request.names[position]
        entries[name] = entry = Entry(structures[position], partial(_place, name, position))
        first = next(iter(entries))
        if cause := difference(entry.layers, entries[first].layers, first):
            raise InputError(
                f"values: {name} {cause}. The devices' values must not differ in length or layers."
            )
        request.function.check(entry)
    return entries


def _one_for_each(values: Any, devices: int) -> Sequence[Any]:
    if isinstance(values, Mapping):
        raise InputError(
            "values is a dict, and its keys name no device. Give a list with one entry for each device; "
            "each may be a dict."
        )
    holds_objects = isinstance(values, np.ndarray) and values.dtype.hasobject and values.ndim > 0
    if holds_objects or (isinstance(values, Collection) and not hasattr(values, "shape")):
        entries, shape = list(values), (len(values),)
    else:
        array = as_numbers(values, "values")
        entries, shape = list(array) if array.shape[:1] == (devices,) else [], array.shape
    if len(entries) != devices:
        raise InputError(
            f"values must have one entry for each device, as (devices, n) has, with {devices} devices, "
            f"not {shape}. To leave some out, name the others in `devices`."
        )
    return entries


def _place(name: str, position: int, path: Path, index: Sequence[int]) -> str:
    where = place_text("values", (position, *path), index) if path else f"values{[position, *index]}"
    return f"{name}'s {where}"


def _common(layer: Layer, entries: Iterable[Entry]) -> Layer:
    """The layer, with a kind that holds every device's values."""
    kinds = {entry.arrays[layer.path].dtype.kind for entry in entries}
    return replace(layer, kind="complex" if "c" in kinds else "bool" if kinds == {"b"} else "real")
