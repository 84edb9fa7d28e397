"""What a device reports over the control link about the values that it holds.

The description is JSON. `layers` is as `packing.outline` gives them. `side` has a list for each block, with
each segment's mean and spread as three numbers, and is empty with a known scale. Older releases neither send
nor read the other keys.
"""

import base64
import json
import zlib
from collections.abc import Container, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, Field, FiniteFloat

from hil.encoding.blocks import cut_into_blocks
from hil.encoding.functions import Function
from hil.encoding.layers import Entry, axis_text, place_text
from hil.encoding.packing import of_zeros, outline, pack, unpack
from hil.encoding.scaling import SideInformation
from hil.encoding.traits import Traits
from hil.limits import MAX_ARRAY_BYTES

# For each labelled axis, keyed by `axis_text`: the labels' digest, and their span if they may be row numbers.
Labels = dict[str, tuple[str, tuple[int, int] | None]]


class _WireDescription(BaseModel):
    layers: Any
    side: list[list[tuple[FiniteFloat, FiniteFloat, Annotated[FiniteFloat, Field(ge=0)]]]]
    traits: list[Traits] | None = None
    labels: Labels = {}
    shared: str | None = None  # the layers that were asked for: packed, deflated, and in base 64


@dataclass(frozen=True, eq=False)
class Description:
    template: Entry  # of zeros
    sides: list[SideInformation]  # of each block
    traits: list[Traits] | None  # of each layer, unless the device runs an older release
    labels: Labels
    shared: list[np.ndarray]


def labels_of(entry: Entry) -> Labels:
    return {
        axis_text(path, number): (axis.digest, axis.row_span) for (path, number), axis in entry.axes.items()
    }


def description_text(
    entry: Entry,
    sides: Sequence[SideInformation],
    traits: Sequence[Traits] | None = None,
    labels: Labels | None = None,
    shared: Sequence[np.ndarray] = (),
) -> str:
    side = [
        np.column_stack([each.means[0].real, each.means[0].imag, each.spreads[0]]).tolist() for each in sides
    ]
    text = {"layers": outline(entry.as_arrays(), "values"), "side": side, "labels": labels or {}}
    if traits is not None:
        text["traits"] = [each.model_dump(exclude_defaults=True) for each in traits]
    if shared:
        text["shared"] = base64.b64encode(zlib.compress(pack(list(shared), "values"))).decode()
    return json.dumps(text)


def read_description(
    text: str, function: Function, capacity: int, skipped: Container[int] = ()
) -> Description:
    """`skipped` are the layers that the device was told not to send. Raises ValueError if it is damaged."""
    read = _WireDescription.model_validate_json(text)
    template = Entry(of_zeros(read.layers), partial(place_text, "values"))
    blocks = (
        [] if function.known_scale else cut_into_blocks(template.layers, function, capacity, True, skipped)
    )
    if list(map(len, read.side)) != [len(block.segments) for block in blocks] or (
        read.traits is not None and len(read.traits) != len(template.layers)
    ):
        raise ValueError("its side information does not fit its layers")
    columns = (np.array(rows).T[:, None] for rows in read.side)
    sides = [SideInformation(real + 1j * imaginary, spreads) for real, imaginary, spreads in columns]
    return Description(
        template, sides, read.traits, read.labels, _inflated(read.shared) if read.shared else []
    )


def _inflated(text: str) -> list[np.ndarray]:
    try:
        arrays = unpack(zlib.decompressobj().decompress(base64.b64decode(text), MAX_ARRAY_BYTES))
    except zlib.error:
        arrays = None
    if not isinstance(arrays, list) or not all(isinstance(each, np.ndarray) for each in arrays):
        raise ValueError("its shared layers are damaged")
    return arrays
