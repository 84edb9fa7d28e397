"""An array that a file declares, and the choice among several."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import permutations
from pathlib import Path

import numpy as np

from hil.errors import InputError
from hil.readers.files import quoted
from hil.readers.parts import joined, shared_name
from hil.readers.sheet import name_key

_MAX_SEARCHED_FOR_PAIRS = 200  # every two arrays are compared


@dataclass(frozen=True)
class Variable:
    """A numeric array, known by its header until `load` is called."""

    name: str
    shape: tuple[int, ...]
    is_complex: bool
    load: Callable[[], np.ndarray]
    dimensions: Callable[[], Sequence[str]] = tuple  # the names of its axes, where the format has them
    writer: str = ""  # the column-major program that an HDF5 file shows to have written it
    cell_names: tuple[str, ...] = ()  # one for each of its first axes that was stacked from cells

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_vector(self) -> bool:
        """Whether it is a vector or a scalar. For stacked cells, whether each entry is."""
        return sum(length > 1 for length in self.shape[len(self.cell_names) :]) <= 1


def choose_variable(
    path: Path, variables: list[Variable], name: str | None, option: str, *, is_capture: bool = False
) -> Variable:
    """The named variable, or else the only one that can be meant. Parts that are stored apart are joined."""
    if not variables:
        raise InputError(
            f"{path} holds no numeric array. Save a full matrix; sparse ones, tables and Python objects are "
            "not read."
        )
    if len(named := [each for each in variables if each.name == name]) == 1:
        return named[0]
    pairs = _pairs(variables) + (_iio_channels(variables) if is_capture else [])
    paired = {part.name for parts in pairs for part in parts}
    offered = [*map(_join, pairs), *(each for each in variables if each.name not in paired)]
    if name is not None:
        candidates = _named_parts(variables, pairs, name)
    else:
        candidates = _likeliest(variables)
        # A pair that is no larger than the one complex array is a copy of it, or its settings.
        if len(candidates) > 1 or any(_join(parts).size > candidates[0].size for parts in pairs):
            candidates = _likeliest(offered)
    if len(candidates) == 1:
        return candidates[0]
    listing = ", ".join(f"{quoted(each.name, 80)} {each.shape}" for each in offered[:20])
    problem = "holds several arrays" if name is None else f"has no numeric array {quoted(name)}, only"
    shapes = [each.shape for each in offered if not each.is_complex and each.size > 1]
    joining = " If two are the real and the imaginary part, name both, with a comma between them."
    raise InputError(
        f"{path} {problem}: {listing}. Choose one with {option}.{joining * (len(set(shapes)) < len(shapes))}"
    )


def _likeliest(variables: list[Variable]) -> list[Variable]:
    candidates = [each for each in variables if each.size > 1] or variables
    # Real vectors beside one complex array are its axes or its settings.
    rest = [each for each in candidates if each.is_complex or not each.is_vector]
    return rest if len(rest) == 1 and rest[0].is_complex else candidates


def _are_parts(parts: Sequence[Variable]) -> bool:
    return len(parts) % 2 == 0 and all(not each.is_complex and each.shape == parts[0].shape for each in parts)


def _pairs(variables: list[Variable]) -> list[Sequence[Variable]]:
    """Such as h_real and h_imag, or I and Q."""
    largest = sorted(variables, key=lambda each: -each.size)[:_MAX_SEARCHED_FOR_PAIRS]
    return [
        pair
        for pair in permutations(largest, 2)
        if _are_parts(pair) and shared_name(pair[0].name, pair[1].name) is not None
    ]


def _iio_channels(variables: list[Variable]) -> list[Sequence[Variable]]:
    """An AD9361's voltage0 and voltage1 are one antenna's I and Q, voltage2 and voltage3 the next's."""
    matches = [(re.fullmatch(r"(.*voltage)(\d{1,3})", each.name), each) for each in variables]
    numbered = {(match[1], int(match[2])): each for match, each in matches if match}
    keys = sorted(numbered)
    parts = [numbered[key] for key in keys]
    is_whole = len({stem for stem, _ in keys}) == 1 and all((stem, n ^ 1) in numbered for stem, n in keys)
    return [parts] if is_whole and _are_parts(parts) else []


def _named_parts(variables: list[Variable], pairs: list[Sequence[Variable]], name: str) -> list[Variable]:
    """`name` lists the parts, as in a,b, or is what a pair's names share."""
    by_name, names = {each.name: each for each in variables}, [each.strip() for each in name.split(",")]
    if set(names) <= set(by_name) and _are_parts(parts := [by_name[each] for each in names]):
        return [_join(parts)]
    return [_join(pair) for pair in pairs if shared_name(pair[0].name, pair[1].name) == name_key(name)]


def _join(parts: Sequence[Variable]) -> Variable:
    """`parts` alternate between real and imaginary. Several pairs lie along a new first axis."""
    name, first = ",".join(each.name for each in parts), parts[0]

    def load() -> np.ndarray:
        wholes = [joined(parts[at].load(), parts[at + 1].load()) for at in range(0, len(parts), 2)]
        return wholes[0] if len(wholes) == 1 else np.stack(wholes)

    if len(parts) == 2:
        return replace(first, name=name, is_complex=True, load=load)
    return Variable(name, (len(parts) // 2, *first.shape), True, load)
