"""Lists the numeric arrays in a MATLAB file of version 5 to 7, those in structures included.

SciPy's reader is not used: it trusts each element's type and size, so one damaged byte can crash the process.
"""

import math
import struct
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

from hil.errors import InputError
from hil.readers.variables import Variable

MAX_STRUCTURE_BYTES = 1 << 28

_MATRIX, _COMPRESSED = 14, 15
_NUMBER_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_STRUCTURE_CLASS = 2
_NUMBER_CLASSES = dict(enumerate(["f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"], 6))
_COMPLEX_FLAG = 0x800
_HEADER_BYTES = 4096
_DEEPEST = 8

# Gives up to so many bytes of an array's element, inflating no more than that.
Content = Callable[[int], memoryview]


def mat5_variables(path: Path) -> list[Variable]:
    data = memoryview(np.memmap(path, mode="r"))  # type: ignore[arg-type]
    order = {b"IM": "<", b"MI": ">"}[bytes(data[126:128])]
    variables: list[Variable] = []
    for kind, body in _elements(data[128:], order):
        if kind in (_MATRIX, _COMPRESSED):
            content = partial(_inflate if kind == _COMPRESSED else _cut, body)
            variables += _variables(path, content, order, None)
    return variables


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    position = 0
    while position < len(data):
        kind, size = struct.unpack_from(order + "II", data, position)
        if kind >> 16:  # up to four bytes are packed into the tag itself
            yield kind & 0xFFFF, data[position + 4 : position + 4 + min(kind >> 16, 4)]
            position += 8
            continue
        if position + 8 + size > len(data):
            raise ValueError("an element runs past its end")
        yield kind, data[position + 8 : position + 8 + size]
        position += 8 + size + (0 if kind == _COMPRESSED else -size % 8)


def _cut(body: memoryview, limit: int) -> memoryview:
    return body[:limit]


def _inflate(body: memoryview, limit: int) -> memoryview:
    inflater = zlib.decompressobj()
    data = inflater.decompress(body, 8 + limit)
    if len(data) < 8 + limit and not inflater.eof:
        raise ValueError("compressed data ends early")
    return memoryview(data)[8:]


def _variables(path: Path, content: Content, order: str, field: str | None) -> Iterator[Variable]:
    head = content(_HEADER_BYTES)
    if not head:
        return
    parts = _elements(head, order)
    (flags,) = struct.unpack_from(order + "I", next(parts)[1])
    if flags & 0xFF != _STRUCTURE_CLASS and flags & 0xFF not in _NUMBER_CLASSES:
        return
    shape = tuple(int(length) for length in np.frombuffer(next(parts)[1], order + "u4"))
    name = field or bytes(next(parts)[1]).decode("latin-1")
    if flags & 0xFF != _STRUCTURE_CLASS:
        if name:  # MATLAB keeps its own records in an array without a name
            yield Variable(
                name, shape, bool(flags & _COMPLEX_FLAG), partial(_load, content, order, flags, shape)
            )
    elif math.prod(shape) == 1 and name.count(".") < _DEEPEST:
        whole = content(MAX_STRUCTURE_BYTES + 1)
        if len(whole) > MAX_STRUCTURE_BYTES:
            raise InputError(
                f"{path} holds a structure past the limit of {MAX_STRUCTURE_BYTES:,} bytes. "
                "Save the array by itself, or save with -v7.3."
            )
        _, _, _, (_, width), (_, names), *fields = _elements(whole, order)
        (step,) = struct.unpack(order + "i", width)
        for index, (_, body) in enumerate(fields):
            key = bytes(names[index * step : (index + 1) * step]).split(b"\0")[0].decode("latin-1")
            yield from _variables(path, partial(_cut, body), order, f"{name}.{key}")


def _load(content: Content, order: str, flags: int, shape: tuple[int, ...]) -> np.ndarray:
    elements = _elements(content(_HEADER_BYTES + 16 * math.prod(shape)), order)
    # MATLAB stores whole numbers in the smallest type that holds them.
    real, *imaginary = (
        np.frombuffer(body, order + _NUMBER_TYPES[kind]).reshape(shape, order="F")
        for kind, body in islice(elements, 3, 5)
    )
    dtype = np.dtype(_NUMBER_CLASSES[flags & 0xFF])
    if not flags & _COMPLEX_FLAG:
        return real.astype(dtype)
    values = real.astype(np.result_type(dtype, np.complex64))
    values.imag = imaginary[0]
    return values
