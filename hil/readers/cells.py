"""Stacks the entries of a cell array, or of an array of structures, into plain arrays."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path

import numpy as np

from hil.errors import InputError
from hil.readers.variables import Variable

MAX_CELL_ENTRIES = 1 << 16  # each takes up to a millisecond to look at


@dataclass(frozen=True)
class Cells:
    name: str
    shape: tuple[int, ...]
    # What an entry holds, by its column-major index. The names go on from the entry: "", or ".field".
    entry: Callable[[int], Iterable["Variable | Cells"]]
    dimension: str = ""  # what the entries are of, where `name` does not tell


Member = Variable | Cells


def opened_cells(path: Path, members: Sequence[Member], wanted: str) -> list[Variable]:
    """The arrays inside the cells among `members`. Where `wanted` has an index, as H{2}, only that entry."""
    visited = count(1)

    def arrays(member: Member, above: str) -> Iterator[Variable]:
        name = above + member.name
        if isinstance(member, Variable):
            yield replace(member, name=name)
            return
        total = math.prod(member.shape)
        chosen = re.findall(rf"(?:^|,)\s*{re.escape(name)}\{{(\d{{1,9}})\}}", wanted)
        if numbers := [number for number in sorted(set(map(int, chosen))) if 1 <= number <= total]:
            for number in numbers:
                for each in member.entry(number - 1):
                    yield from arrays(each, f"{name}{{{number}}}")
            return
        entries: dict[str, dict[int, Variable]] = defaultdict(dict)
        for index in range(total):
            if next(visited) > MAX_CELL_ENTRIES:
                raise InputError(
                    f"{path} has cells past the limit of {MAX_CELL_ENTRIES:,} entries. Save fewer, or save "
                    "the array by itself."
                )
            for each in member.entry(index):
                for array in arrays(each, name):
                    entries[array.name][index] = array
        for stack_name, found in entries.items():
            if len(found) == total and len({each.shape for each in found.values()}) == 1:
                yield _stacked(member, list(found.values()))
            else:
                for index, array in found.items():
                    yield replace(array, name=f"{name}{{{index + 1}}}{stack_name.removeprefix(name)}")

    return [array for member in members if isinstance(member, Cells) for array in arrays(member, "")]


def _stacked(cells: Cells, entries: list[Variable]) -> Variable:
    """The cells' axes come first. An entry that is a row or a column has one axis, and a scalar none."""
    first = entries[0]
    if len(entries) == 1:
        return first
    outer = tuple(length for length in cells.shape if length > 1)
    inner = first.shape
    if not first.cell_names and len(inner) <= 2:
        inner = tuple(length for length in inner if length != 1)
    name = cells.dimension or cells.name.split(".")[-1]
    cell_names = (name,) if len(outer) == 1 else ("",) * len(outer)

    def load() -> np.ndarray:
        return np.stack([each.load().reshape(inner) for each in entries]).reshape(outer + inner, order="F")

    return replace(
        first,
        shape=outer + inner,
        is_complex=any(each.is_complex for each in entries),
        load=load,
        dimensions=tuple,
        cell_names=cell_names + first.cell_names,
    )
