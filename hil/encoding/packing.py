"""Dicts and lists of arrays as bytes for the control link. Nothing is pickled, so they can carry no code.

The bytes are a line of JSON that outlines the containers and each array's type and shape, then the arrays.
"""

import json
import math
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from hil.encoding.arrays import as_numbers
from hil.encoding.layers import Path, place_text
from hil.errors import InputError
from hil.limits import MAX_ARRAY_BYTES

_PLAIN = str | int | float | None
_NUMBER_TYPE = re.compile(r"[<>|][biufc]\d{1,2}")
_DAMAGE = (ValueError, TypeError, KeyError, RecursionError, OverflowError)


def pack(structure: Any, name: str) -> bytes:
    arrays: list[np.ndarray] = []
    outlined = outline(structure, name, arrays)
    try:
        line = json.dumps(outlined).encode()
    except ValueError:
        raise InputError(f"{name} has a number of thousands of digits. Send it as text.") from None
    return b"".join([line, b"\n", *(array.tobytes() for array in arrays)])


def unpack(content: bytes) -> Any:
    """Raises ValueError if the bytes are not from `pack`."""
    position = content.find(b"\n") + 1

    def take(dtype: np.dtype, shape: tuple[int, ...]) -> np.ndarray:
        nonlocal position
        array = np.frombuffer(content, dtype, math.prod(shape), position)
        position += array.nbytes
        return array.reshape(shape).copy()

    try:
        return _rebuilt(json.loads(content[:position]), take)
    except _DAMAGE as error:
        raise ValueError(f"the packed values are damaged: {error}") from None


def outline(structure: Any, name: str, arrays: list[np.ndarray] | None = None) -> Any:
    """What JSON can hold of it. The arrays themselves are added to `arrays`."""

    def walk(item: Any, path: Path) -> Any:
        if isinstance(item, Mapping):
            if not all(isinstance(key, str | int) for key in item):
                raise InputError(
                    f"{place_text(name, path)} has a key that cannot be sent. Use text or whole numbers."
                )
            return {"dict": [[key, walk(value, (*path, key))] for key, value in item.items()]}
        if isinstance(item, list | tuple):
            kind = "list" if isinstance(item, list) else "tuple"
            return {kind: [walk(value, (*path, n)) for n, value in enumerate(item)]}
        if isinstance(item, _PLAIN):
            return item
        try:
            array = as_numbers(item, place_text(name, path))
        except InputError as error:
            raise InputError(
                f"{error} Besides those, only text, None, dicts and lists can be sent."
            ) from None
        if arrays is not None:
            arrays.append(array)
        return {"array": [array.dtype.str, array.shape]}

    try:
        return walk(structure, ())
    except RecursionError:
        raise InputError(f"{name} is nested too deeply. Does a list or a dict hold itself?") from None


def of_zeros(outlined: Any) -> Any:
    """The structure of an outline, with arrays that take no memory. Raises ValueError if it is damaged."""
    room = MAX_ARRAY_BYTES // np.dtype(complex).itemsize

    def zeros(dtype: np.dtype, shape: tuple[int, ...]) -> np.ndarray:
        nonlocal room
        if (room := room - math.prod(shape)) < 0:
            raise ValueError("it holds too many values")
        return np.broadcast_to(np.zeros((), dtype), shape)[()]  # with no axes, that gives a number

    try:
        return _rebuilt(outlined, zeros)
    except _DAMAGE as error:
        raise ValueError(f"the outline is damaged: {error}") from None


def _rebuilt(node: Any, array_of: Callable[[np.dtype, tuple[int, ...]], np.ndarray]) -> Any:
    match node:
        case {"dict": items}:
            return {key: _rebuilt(value, array_of) for key, value in items}
        case {"list": items}:
            return [_rebuilt(item, array_of) for item in items]
        case {"tuple": items}:
            return tuple(_rebuilt(item, array_of) for item in items)
        case {"array": [dtype, shape]} if _NUMBER_TYPE.fullmatch(dtype) and min(shape, default=0) >= 0:
            return array_of(np.dtype(dtype), tuple(shape))
    if not isinstance(node, _PLAIN):
        raise ValueError("it has a part of no known kind")
    return node
