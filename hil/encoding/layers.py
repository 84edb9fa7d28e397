"""Flattens a device's nested dicts and lists into layers, one for each array, and rebuilds them."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Number
from typing import Any, Literal

import numpy as np

from hil.encoding.arrays import as_array, as_numbers, cast_like, in_form_of, sequence_like
from hil.encoding.labels import Axis, axes_of, fields_of
from hil.errors import InputError

Path = tuple[Any, ...]  # the keys and positions that lead to a layer
_MAX_DEPTH = 32  # more than any model nests, and it ends a list that holds itself


@dataclass(frozen=True)
class Layer:
    path: Path
    shape: tuple[int, ...]
    kind: Literal["bool", "real", "complex"]

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Entry:
    """One device's values. `place` formats a path and an index for error messages."""

    def __init__(self, structure: Any, place: Callable[[Path, Sequence[int]], str]) -> None:
        self.structure, self.place = structure, place
        self._leaves: dict[Path, Any] = {}
        self.axes: dict[tuple[Path, int], Axis] = {}  # those that have labels, of layers and named tuples

        def note_axes(path: Path, axes: dict[int, Axis]) -> None:
            self.axes |= {(path, number): axis for number, axis in axes.items()}

        map_layers(structure, self._leaves.setdefault, lambda path, each: note_axes(path, fields_of(each)))
        # In one order on all devices, however their dicts were filled.
        paths = sorted(self._leaves, key=_order)
        self.arrays = {path: as_numbers(self._leaves[path], place(path, ())) for path in paths}
        self.layers = tuple(Layer(path, each.shape, _kind(each)) for path, each in self.arrays.items())
        for path in paths:
            note_axes(path, axes_of(self._leaves[path]))

    def refuse_where(self, is_bad: Callable[[np.ndarray], np.ndarray], why: Callable[[Any], str]) -> None:
        for path, array in self.arrays.items():
            if (bad := np.asarray(is_bad(array))).any():
                index = np.unravel_index(np.argmax(bad), bad.shape)
                raise InputError(f"{self.place(path, [int(each) for each in index])} {why(array[index])}")

    def refuse_infinite(self) -> None:
        def is_bad(array: np.ndarray) -> np.ndarray:
            with np.errstate(over="ignore"):  # a long double may be finite, and yet too large
                return ~np.isfinite(array.astype(complex) if array.dtype.char in "gG" else array)

        self.refuse_where(
            is_bad, lambda value: f"is {value!s}. Every value must be finite in double precision."
        )

    def as_arrays(self) -> Any:
        """The same containers, with each layer as a NumPy array."""
        return map_layers(self.structure, lambda path, _: self.arrays[path])

    def type_name(self, path: Path) -> str:
        return str(getattr(self._leaves[path], "dtype", self.arrays[path].dtype))

    def rounded(self, path: Path, answer: np.ndarray) -> np.ndarray:
        """Any part of a layer's answer, as `filled_with` will return it."""
        cast = cast_like(self._leaves[path], self.arrays[path].dtype, answer)
        return as_array(cast).astype(answer.dtype, copy=False)

    def filled_with(self, answers: Sequence[np.ndarray]) -> Any:
        """The same containers and array types, with each layer replaced by its answer."""
        by_path = dict(zip(self.arrays, answers, strict=True))

        def filled(path: Path, leaf: Any) -> Any:
            own, answer = self.arrays[path], by_path[path]
            cast = cast_like(leaf, own.dtype, answer)
            return in_form_of(leaf, cast) if answer.shape == own.shape else as_array(cast)

        return map_layers(self.structure, filled)


def place_text(name: str, path: Path, index: Sequence[int] = ()) -> str:
    return name + "".join(f"[{_key_text(key):.80}]" for key in path) + (str(list(index)) if index else "")


def axis_text(path: Path, number: int) -> str:
    return f"axis {number} of {place_text('values', path)}"


def difference(layers: Sequence[Layer], usual: Sequence[Layer], usual_name: str) -> str | None:
    """The first way in which two devices' layers differ in paths or shapes."""
    shapes, usual_shapes = ({layer.path: layer.shape for layer in each} for each in (layers, usual))
    for path in usual_shapes | shapes:
        if (shape := shapes.get(path)) != (wanted := usual_shapes.get(path)):
            name = place_text("layer ", path) if path else "array"
            if shape is None:
                return f"has no {name}, unlike {usual_name}"
            if wanted is None:
                return f"has the {name}, unlike {usual_name}"
            return f"has the shape {shape} in its {name}, where {usual_name} has {wanted}"
    return None


def map_layers(
    structure: Any,
    change: Callable[[Path, Any], Any],
    on_sequence: Callable[[Path, Sequence], None] | None = None,
) -> Any:
    """The same containers, with each layer changed. A list of plain numbers is one layer."""

    def walk(item: Any, path: Path) -> Any:
        if len(path) > _MAX_DEPTH:
            raise InputError(f"values are nested over {_MAX_DEPTH} deep. Does a list or a dict hold itself?")
        if isinstance(item, Mapping):
            return _mapping_like(item, {key: walk(each, (*path, key)) for key, each in item.items()})
        if isinstance(item, list | tuple) and not _holds_plain_numbers(item):
            if on_sequence:
                on_sequence(path, item)
            return sequence_like(item, [walk(each, (*path, n)) for n, each in enumerate(item)])
        return change(path, item)

    return walk(structure, ())


def _mapping_like(original: Mapping, items: dict) -> Mapping:
    """A copy keeps a dict's class and attributes. Another mapping's copy might write to the user's data."""
    if not isinstance(original, dict) or (same := copy.copy(original)) is original:
        return items
    if getattr(original, "__dict__", None) is original:  # its keys are its attributes
        same.__dict__ = same
    for key, item in items.items():  # a Counter's `update` would add them
        same[key] = item
    return same


def _holds_plain_numbers(sequence: Sequence) -> bool:
    first: Any = sequence
    for _ in range(_MAX_DEPTH):
        first = first[0] if isinstance(first, list | tuple) and first else first
    if isinstance(first, list | tuple):
        return not first
    try:
        is_number = isinstance(first, Number) or getattr(first, "ndim", None) == 0
        return is_number and as_array(sequence).dtype.kind in "biufc"
    except (TypeError, ValueError, RuntimeError, OverflowError):
        return False


def _order(path: Path) -> list[tuple[int, str]]:
    """Shorter keys first, so that positions keep their order."""
    return [(len(text), text) for text in map(_key_text, path)]


def _key_text(key: Any) -> str:
    return repr(key.item() if isinstance(key, np.generic) else key)


def _kind(array: np.ndarray) -> Literal["bool", "real", "complex"]:
    return "bool" if array.dtype.kind == "b" else "complex" if array.dtype.kind == "c" else "real"
