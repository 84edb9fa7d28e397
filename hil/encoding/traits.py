"""What a model's state needs beyond a noisy mean: which layers are shared, tied or positive.

Each device declares that of its own layers. The plan follows from the declarations alone.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from pydantic import BaseModel

from hil.encoding.functions import Function
from hil.encoding.layers import Entry, Layer

# A few zeros among positive values are the variances of dead channels. Many make a sparse layer, whose sum a
# floor under each value would bias.
_MAX_ZERO_SHARE = 0.25


class Traits(BaseModel):
    """Of one layer on one device."""

    tied_to: int  # the first layer that equals it, which may be itself
    digest: str | None = None  # of whole numbers or booleans
    is_positive: bool = False


@dataclass(frozen=True)
class LayerPlan:
    """The layers that are treated apart, by their indices."""

    shared: list[int] = field(default_factory=list)  # the same whole numbers on all devices
    tied: dict[int, int] = field(default_factory=dict)  # the earlier layer whose answer each of these takes
    positive: set[int] = field(default_factory=set)

    @property
    def skipped(self) -> set[int]:
        """Those that are not sent over the air."""
        return {*self.shared, *self.tied}


def traits_of(entry: Entry, layers: Sequence[Layer], function: Function) -> list[Traits]:
    """One for each layer. A bare array is no model's state, so it gets no digest and always crosses the air.

    Nor are there digests with a known scale: that promises no side information, and they reveal short layers.
    """
    traits, firsts = [], dict[tuple[str, str], int]()
    for number, layer in enumerate(layers):
        array = entry.arrays[layer.path]
        digest = digest_of(array) if layer.path else ""
        traits.append(
            Traits(
                tied_to=firsts.setdefault((digest, entry.type_name(layer.path)), number),
                digest=digest if digest and is_whole(array) and not function.known_scale else None,
                is_positive=function.is_linear and _is_positive(array),
            )
        )
    return traits


def plan_for(declared: Sequence[Sequence[Traits]]) -> LayerPlan:
    """From each device's traits."""
    plan, firsts = LayerPlan(), dict[tuple, int]()
    for number, traits in enumerate(zip(*declared, strict=True)):
        first = firsts.setdefault(tuple(each.tied_to for each in traits), number)
        if first != number:
            plan.tied[number] = first
        elif traits[0].digest and all(each.digest == traits[0].digest for each in traits):
            plan.shared.append(number)
        elif all(each.is_positive for each in traits):
            plan.positive.add(number)
    return plan


def is_whole(array: np.ndarray) -> bool:
    return array.dtype.kind in "biu"


def digest_of(array: np.ndarray) -> str:
    """Whole numbers have one digest, whatever their width."""
    if is_whole(array):
        array = array.astype("<i8" if (array < 0).any() else "<u8")
    digest = hashlib.sha256(f"{array.dtype.str} {array.shape}".encode())
    digest.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


def _is_positive(array: np.ndarray) -> bool:
    if array.dtype.kind == "c" or (array < 0).any():
        return False
    return array.size - int(np.count_nonzero(array)) <= _MAX_ZERO_SHARE * array.size
