"""A device's values as layers: each array among its dicts and lists is one. And the way back."""

import copy
import math
from collections.abc import Callable, Mapping, MutableMapping, Sequence
from dataclasses import dataclass
from numbers import Number
from typing import Any, Literal

import numpy as np

from hil.errors import InputError

Path = tuple[Any, ...]  # the keys and positions that lead to a layer
_DEEPEST = 32  # more than any model nests, and it ends a list that holds itself


@dataclass(frozen=True)
class Layer:
    path: Path
    shape: tuple[int, ...]
    kind: Literal["bool", "real", "complex"]

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Entry:
    """One device's values. `place` words where a path and an index lie in them, for errors."""

    def __init__(self, structure: Any, place: Callable[[Path, Sequence[int]], str]) -> None:
        self.structure, self.place = structure, place
        found: dict[Path, np.ndarray] = {}
        map_layers(structure, lambda path, leaf: found.setdefault(path, as_numbers(leaf, place(path, ()))))
        # In one order on all devices, however their dicts were filled.
        self.arrays = {path: found[path] for path in sorted(found, key=_order)}
        self.layers = tuple(Layer(path, each.shape, _kind(each)) for path, each in self.arrays.items())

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

    def filled_with(self, answers: Sequence[np.ndarray]) -> Any:
        """Its structure and types, around one array for each of its layers."""
        by_path = dict(zip(self.arrays, answers, strict=True))
        return map_layers(self.structure, lambda path, leaf: _like(leaf, self.arrays[path], by_path[path]))


def place_text(name: str, path: Path, index: Sequence[int] = ()) -> str:
    return name + "".join(f"[{key!r:.80}]" for key in path) + (str(list(index)) if index else "")


def difference(layers: Sequence[Layer], usual: Sequence[Layer], usual_name: str) -> str | None:
    """The first way in which two devices' layers differ, but for their kinds."""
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


def map_layers(structure: Any, change: Callable[[Path, Any], Any], path: Path = ()) -> Any:
    """The same containers, with each layer changed. A list of plain numbers is one layer."""
    if len(path) > _DEEPEST:
        raise InputError(f"values are nested over {_DEEPEST} deep. Does a list or a dict hold itself?")
    if isinstance(structure, Mapping):
        items = {key: map_layers(item, change, (*path, key)) for key, item in structure.items()}
        if not isinstance(structure, dict):
            return items
        same: MutableMapping = copy.copy(structure)  # so an OrderedDict stays one
        same.update(items)
        return same
    if isinstance(structure, list | tuple) and not _holds_plain_numbers(structure):
        return _sequence(
            structure, [map_layers(item, change, (*path, n)) for n, item in enumerate(structure)]
        )
    return change(path, structure)


def as_numbers(leaf: Any, place: str) -> np.ndarray:
    if np.ma.is_masked(leaf):
        raise InputError(f"{place} has masked entries, which the air cannot leave out. Fill them in first.")
    try:
        array = np.asarray(leaf.detach().cpu() if hasattr(leaf, "detach") else leaf)  # as PyTorch asks
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{place} cannot be made a NumPy array: {error}. Convert it first.") from None
    if array.dtype.kind not in "biufc":
        found = type(leaf).__name__ if array.dtype.hasobject else array.dtype
        raise InputError(f"{place} must be real or complex numbers, not {found}.")
    return array


def _holds_plain_numbers(sequence: Sequence) -> bool:
    first: Any = sequence
    for _ in range(_DEEPEST):
        first = first[0] if isinstance(first, list | tuple) and first else first
    if isinstance(first, list | tuple):
        return not first
    try:
        is_number = isinstance(first, Number) or getattr(first, "ndim", None) == 0
        return is_number and np.asarray(sequence).dtype.kind in "biufc"
    except (TypeError, ValueError, RuntimeError):
        return False


def _order(path: Path) -> list[tuple[int, str]]:
    """Shorter keys first, so that positions keep their order."""
    return [(len(text), text) for text in map(repr, path)]


def _kind(array: np.ndarray) -> Literal["bool", "real", "complex"]:
    return "bool" if array.dtype.kind == "b" else "complex" if array.dtype.kind == "c" else "real"


def _sequence(original: Sequence, items: list) -> Any:
    if hasattr(original, "_make"):  # a named tuple
        return original._make(items)
    return tuple(items) if isinstance(original, tuple) else items


def _like(original: Any, as_array: np.ndarray, answer: np.ndarray) -> Any:
    """The mean of whole numbers is not whole, so only floats keep their precision, and only if it fits."""
    if answer.dtype.kind == as_array.dtype.kind and answer.dtype.kind in "fc":
        with np.errstate(over="ignore"):
            narrow = answer.astype(as_array.dtype, copy=False)
        answer = narrow if np.isfinite(narrow).all() else answer
    if answer.shape != as_array.shape or isinstance(original, np.ndarray):
        return answer
    if isinstance(original, np.generic):
        return answer[()]
    if isinstance(original, Number):
        return answer.item()
    if isinstance(original, list | tuple):
        return _sequence(original, answer.tolist())
    if hasattr(original, "axes"):  # pandas
        return type(original)(answer, *original.axes)
    if hasattr(original, "detach"):  # PyTorch
        return original.__array_wrap__(answer).to(original.device)
    return (
        original.__array_namespace__().asarray(answer) if hasattr(original, "__array_namespace__") else answer
    )
