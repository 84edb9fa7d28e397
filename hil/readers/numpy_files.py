"""Lists the arrays in .npy and .npz files from their headers. Nothing is unpickled."""

import zipfile
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from hil.errors import InputError
from hil.limits import MAX_HEADER_BYTES
from hil.readers.parts import from_records, part_fields
from hil.readers.variables import Variable


def npy_variables(path: Path) -> list[Variable]:
    with path.open("rb") as file:
        shape, dtype = _header(file)
    if dtype.hasobject:
        raise InputError(
            f"{path} holds pickled Python objects, which are never loaded. Save a numeric array instead."
        )

    def load() -> np.ndarray:
        return from_records(np.load(path, mmap_mode="r", allow_pickle=False))

    return [Variable(path.stem, shape, dtype.kind in "cV", load)] if _is_numeric(dtype) else []


def npz_variables(path: Path) -> list[Variable]:
    def load(member: str) -> np.ndarray:
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            return from_records(npy.read_array(file, allow_pickle=False))

    variables = []
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.namelist() if member.endswith(".npy")]
        if not members:
            raise InputError(f"{path} is a workbook or an archive without arrays. Save it as CSV or .npy.")
        for member in members:
            with archive.open(member) as file:
                shape, dtype = _header(file)
            if _is_numeric(dtype):
                variables.append(Variable(member[:-4], shape, dtype.kind in "cV", partial(load, member)))
    return variables


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    is_first_version = npy.read_magic(file) == (1, 0)
    # NumPy reads a header of any declared length before it refuses a long one.
    if not is_first_version:
        if int.from_bytes(file.read(4), "little") > MAX_HEADER_BYTES:
            raise ValueError("the header is too long")
        file.seek(npy.MAGIC_LEN)
    shape, _, dtype = (npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0)(file)
    if any(length < 0 for length in shape):
        raise ValueError("the shape is negative")
    return shape, dtype


def _is_numeric(dtype: np.dtype) -> bool:
    return dtype.kind in "biufc" or bool(part_fields(dtype))
