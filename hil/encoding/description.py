"""All that a device tells of the values that it holds: their layers, and the side information.

It is JSON: `layers` as `packing.outline` gives them, and in `side` a list for each block, with each segment's
mean and spread as three numbers. With a known scale, `side` is empty.
"""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, Field, FiniteFloat

from hil.encoding.blocks import cut_into_blocks
from hil.encoding.functions import Function
from hil.encoding.layers import Entry, map_layers, place_text
from hil.encoding.packing import of_zeros, outline
from hil.encoding.scaling import SideInformation


class _Text(BaseModel):
    layers: Any
    side: list[list[tuple[FiniteFloat, FiniteFloat, Annotated[FiniteFloat, Field(ge=0)]]]]


@dataclass(frozen=True, eq=False)
class Description:
    template: Entry  # of zeros
    sides: list[SideInformation]  # of each block


def description_text(entry: Entry, sides: Sequence[SideInformation]) -> str:
    layers = outline(map_layers(entry.structure, lambda path, _: entry.arrays[path]), "values")
    side = [
        np.column_stack([each.means[0].real, each.means[0].imag, each.spreads[0]]).tolist() for each in sides
    ]
    return json.dumps({"layers": layers, "side": side})


def read_description(text: str, function: Function, capacity: int) -> Description:
    """Raises ValueError if it is damaged."""
    read = _Text.model_validate_json(text)
    template = Entry(of_zeros(read.layers), partial(place_text, "values"))
    blocks = (
        [] if function.known_scale else cut_into_blocks(template.layers, function, capacity, with_known=True)
    )
    if list(map(len, read.side)) != [len(block.segments) for block in blocks]:
        raise ValueError("its side information does not fit its layers")
    columns = (np.array(rows).T[:, None] for rows in read.side)
    return Description(
        template, [SideInformation(real + 1j * imaginary, spreads) for real, imaginary, spreads in columns]
    )
