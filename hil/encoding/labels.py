"""The labels along an array's axes: a pandas index, xarray's coordinates, a named tuple's fields."""

import hashlib
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Axis:
    labels: Sequence[Any]
    names: tuple[Hashable, ...] = ()  # of all the array's axes and their levels, with None for no name
    is_named: bool = False

    @property
    def row_span(self) -> tuple[int, int] | None:
        """The least and the greatest label, if they may be mere row numbers of a longer table."""
        if self.is_named or not self.labels or not all(type(label) is int for label in self.labels):
            return None
        return min(self.labels), max(self.labels)

    @property
    def digest(self) -> str:
        """The same for the same labels in the same order."""
        names = [str(name) for name in self.names if name is not None]
        text = repr((list(self.labels), names if len(names) > 1 else None))
        return hashlib.sha256(text.encode()).hexdigest()

    def is_transposed(self, other: "Axis") -> bool:
        return any(
            name is not None and name != facing and name in other.names
            for name, facing in zip(self.names, other.names, strict=False)
        )

    def has_labels_of(self, other: "Axis") -> bool:
        """The same labels, in the same order."""
        return self.labels == other.labels or list(self.labels) == list(other.labels)

    def positions_of(self, labels: Sequence[Hashable]) -> list[int] | None:
        """Where each of `labels` is on this axis. None unless they match one to one."""
        positions = {label: n for n, label in enumerate(self.labels)}
        if not len(positions) == len(self.labels) == len(labels) or positions.keys() != set(labels):
            return None
        return [positions[label] for label in labels]


def axes_of(item: Any) -> dict[int, Axis]:
    """The axes that have labels, by axis number."""
    if isinstance(item, list | tuple):
        inner = axes_of(item[0]) if item and isinstance(item[0], list | tuple) else {}
        return fields_of(item) | {number + 1: axis for number, axis in inner.items()}
    if hasattr(item, "iloc"):  # pandas
        names = tuple(name for index in item.axes for name in index.names)
        return {
            number: Axis(_labels(index), names, any(name is not None for name in index.names))
            for number, index in enumerate(item.axes)
        }
    if hasattr(item, "dims") and hasattr(item, "coords"):  # xarray
        return {
            number: Axis(_labels(item.coords[dim]) if dim in item.coords else range(size), item.dims, True)
            for number, (dim, size) in enumerate(zip(item.dims, item.shape, strict=True))
        }
    columns = getattr(item, "column_names", getattr(item, "columns", None))  # Arrow, Polars
    return {} if columns is None else {1: Axis(list(columns))}


def fields_of(sequence: Sequence) -> dict[int, Axis]:
    return {0: Axis(sequence._fields)} if hasattr(sequence, "_fields") else {}


def are_apart(spans: Sequence[tuple[int, int] | None]) -> bool:
    """Whether all are spans of row numbers, of which no two overlap."""
    rising = sorted(filter(None, spans))
    return len(rising) == len(spans) and all(one[1] < other[0] for one, other in pairwise(rising))


def _labels(index: Any) -> Sequence[Hashable]:
    index = index.to_index() if hasattr(index, "to_index") else index
    if isinstance(getattr(index, "step", None), int):  # a default index, which may be long
        return range(index.start, index.stop, index.step)
    return [_plain(label) for label in (index.tolist() if hasattr(index, "tolist") else index)]


def _plain(label: Any) -> Hashable:
    """Equal labels get the same text, and a missing one equals itself."""
    if isinstance(label, tuple):
        return tuple(map(_plain, label))
    label = label.item() if isinstance(label, np.generic) else label
    if isinstance(label, float) and label.is_integer():
        return int(label)
    return label if (label == label) is True else None
