"""Lists the numeric arrays in a MATLAB file of version 5 to 7, those in structures and cells included.

SciPy's reader is not used: it trusts each element's type and size, so one damaged byte can crash the process.
"""

import math
import struct
import zlib
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import islice
from pathlib import Path

import numpy as np

from hil.errors import InputError
from hil.readers.cells import Cells, Member
from hil.readers.variables import Variable

MAX_STRUCTURE_BYTES = 1 << 28

_MATRIX, _COMPRESSED = 14, 15
_NUMBER_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_CELL_CLASS, _STRUCTURE_CLASS = 1, 2
_NUMBER_CLASSES = dict(enumerate(["f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"], 6))
_COMPLEX_FLAG = 0x800
_HEADER_BYTES = 4096
_MAX_DEPTH = 8

# Gives up to so many bytes of an array's element, inflating no more than that.
Content = Callable[[int], memoryview]


def mat5_members(path: Path) -> list[Member]:
    data = memoryview(np.memmap(path, mode="r"))  # type: ignore[arg-type]
    order = {b"IM": "<", b"MI": ">"}[bytes(data[126:128])]
    members: list[Member] = []
    for kind, body in _elements(data[128:], order):
        if kind in (_MATRIX, _COMPRESSED):
            content = partial(_inflate if kind == _COMPRESSED else _cut, body)
            members += _members(path, content, order, None)
    return members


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


def _members(path: Path, content: Content, order: str, given_name: str | None) -> Iterator[Member]:
    head = content(_HEADER_BYTES)
    if not head:
        return
    parts = _elements(head, order)
    (flags,) = struct.unpack_from(order + "I", next(parts)[1])
    array_class = flags & 0xFF
    if array_class not in (_CELL_CLASS, _STRUCTURE_CLASS, *_NUMBER_CLASSES):
        return
    shape = tuple(int(length) for length in np.frombuffer(next(parts)[1], order + "u4"))
    name = bytes(next(parts)[1]).decode("latin-1") if given_name is None else given_name
    if not name and given_name is None:  # MATLAB keeps its own records in an array without a name
        return
    if array_class in _NUMBER_CLASSES:
        yield Variable(name, shape, bool(flags & _COMPLEX_FLAG), partial(_load, content, order, flags, shape))
        return
    contents = cache(partial(_contents, path, content, order, array_class))

    def entry(index: int, prefix: str = "") -> Iterator[Member]:
        fields, bodies = contents()
        for at, field in enumerate(fields, index * len(fields)):
            yield from _members(path, partial(_cut, bodies[at]), order, prefix + field)

    if array_class == _CELL_CLASS or math.prod(shape) != 1:
        yield Cells(name, shape, entry)
    elif name.count(".") < _MAX_DEPTH:
        yield from entry(0, name)


def _contents(
    path: Path, content: Content, order: str, array_class: int
) -> tuple[list[str], list[memoryview]]:
    """The fields of a structure, as ".name", and each entry's arrays in turn. A cell has the one field ""."""
    whole = content(MAX_STRUCTURE_BYTES + 1)
    if len(whole) > MAX_STRUCTURE_BYTES:
        raise InputError(
            f"{path} holds a structure or cells past the limit of {MAX_STRUCTURE_BYTES:,} bytes. "
            "Save the array by itself, or save with -v7.3."
        )
    bodies = [body for _, body in islice(_elements(whole, order), 3, None)]
    if array_class == _CELL_CLASS:
        return [""], bodies
    width, names, *bodies = bodies
    (step,) = struct.unpack(order + "i", width)
    keys = (bytes(names[at : at + step]).split(b"\0")[0] for at in range(0, len(names), step or 1))
    return ["." + key.decode("latin-1") for key in keys], bodies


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
