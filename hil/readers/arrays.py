"""Reads one numeric array from a NumPy, MATLAB or text file, known by its content rather than its name."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from hil.errors import InputError
from hil.readers.files import check_shape, first_bytes, quoted, reading
from hil.readers.mat5 import mat5_variables
from hil.readers.matrix import read_matrix
from hil.readers.numpy_files import npy_variables, npz_variables
from hil.readers.sheet import name_key
from hil.readers.text import looks_like_text
from hil.readers.variables import Variable, choose_variable

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_RATE_NAMES = {"fs", "samprate", "samplerate", "sampleratehz", "samplingrate"}
_AXIS_WORDS = {
    "devices": "device|dev|user|ue|node|client|sensor|worker",
    "antennas": "antenna|ant|rx",
    "values": "value|val|sample|step|time|feature",
}


@dataclass(frozen=True)
class StoredArray:
    values: np.ndarray  # finite and not empty
    kind: str  # as `file_kind` gives it
    sample_rate_hz: float | None = None  # from a scalar saved beside the array
    names: tuple[list[str], list[str]] = field(default=([], []))  # of a text table's rows and columns

    def named_axes(self, first: str, second: str) -> tuple[str, str] | None:
        """Which of two axes the rows and the columns are, if their names tell."""

        def says(names: list[str], axis: str) -> bool:
            keys = [key for key in map(name_key, names) if key and not key.isdigit()]
            pattern = re.compile(rf"({_AXIS_WORDS[axis]})s?(\d+|[a-z]|id|index)?")
            return 2 * sum(bool(pattern.fullmatch(key)) for key in keys) > len(keys) or bool(
                names is self.names[0] and keys and pattern.fullmatch(keys[0])
            )

        rows, columns = self.names
        orders = [(a, b) for a, b in ((first, second), (second, first)) if says(rows, a) or says(columns, b)]
        return orders[0] if len(orders) == 1 else None


def file_kind(path: Path) -> str | None:
    """One of npy, npz, mat, mat-7.3, hdf5 and text, or None for other binary data."""
    head = first_bytes(path)
    if head.startswith(b"\x93NUMPY"):
        return "npy"
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return "npz"
    if head.startswith(_HDF5_SIGNATURE):
        return "hdf5"
    if head[512:].startswith(_HDF5_SIGNATURE):
        return "mat-7.3"
    if head[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return "mat"
    if head.startswith(b"version https://git-lfs"):
        raise InputError(f"{path} is a Git LFS pointer, not the data. Fetch it with `git lfs pull`.")
    if head.startswith(b"# Created by Octave"):
        raise InputError(f"{path} is in Octave's text format. Save it with `save -v7`.")
    if looks_like_text(head) or path.suffix.lower() in (".csv", ".tsv", ".txt"):
        return "text"
    if path.suffix.lower() in (".npy", ".npz", ".mat", ".pkl", ".pickle"):
        raise unknown_format(path)
    return None


def unknown_format(path: Path) -> InputError:
    return InputError(
        f"{path} is not a NumPy array, a MATLAB file of version 5 or later, or text; pickles are never "
        "loaded. Save it with numpy.save, with MATLAB's `save -v7`, or as CSV."
    )


def read_array(path: Path, variable: str | None, variable_option: str) -> StoredArray:
    kind = file_kind(path)
    if kind is None:
        raise unknown_format(path)
    if kind in ("text", "npy") and variable is not None:
        raise InputError(f"{path} holds one array without a name. Leave out {variable_option}.")
    if kind == "text":
        matrix = read_matrix(path)
        return StoredArray(matrix.values, kind, names=(matrix.row_names, matrix.column_names))
    with reading(path, f"a file of type {kind}"), warnings.catch_warnings(action="ignore"):
        variables = _variables(path, kind)
        chosen = choose_variable(path, variables, variable, variable_option)
        if not chosen.size:
            raise InputError(f"{path}: the array is empty, of shape {chosen.shape}. Save it with its data.")
        check_shape(path, chosen.shape)
        values, sample_rate_hz = chosen.load(), _sample_rate(variables)
        if values.dtype.char in "gG":
            values = values.astype(complex if values.dtype.kind == "c" else float)
    check_finite(path, values)
    return StoredArray(values, kind, sample_rate_hz)


@np.errstate(invalid="ignore")
def check_finite(path: Path, values: np.ndarray) -> None:
    finite = np.isfinite(values)
    if not finite.all():
        index = tuple(int(each) for each in np.unravel_index(finite.argmin(), values.shape))
        value = "NaN" if np.isnan(values[index]) else "infinite"
        raise InputError(
            f"{path} holds {finite.size - np.count_nonzero(finite)} values that are not finite; the first is "
            f"{value} at index {list(index)}, counted from 0. Replace or remove them."
        )


def arrange(path: Path, values: np.ndarray, axes: str, order: Sequence[str], option: str) -> np.ndarray:
    """Put the axes, which `axes` names as they are stored, into `order`. One left unnamed has length 1."""
    given = [word.removesuffix("s") + "s" for word in re.findall(r"\w+", axes.lower())]
    if not given or len(set(given)) != len(given) or not set(given) <= set(order):
        raise InputError(
            f"{option} is {quoted(axes)}. Name the file's axes in order, each once, from {','.join(order)}."
        )
    shape = values.shape
    if values.ndim > len(given):  # MATLAB and text have no vectors
        values = values.squeeze()
    if values.ndim > len(given):
        raise InputError(
            f"{path} has shape {shape}, but {option} names only {','.join(given)}. Name every axis."
        )
    given += [axis for axis in order if axis not in given]
    values = values.reshape(values.shape + (1,) * (len(given) - values.ndim))
    return values.transpose([given.index(axis) for axis in order])


def _variables(path: Path, kind: str) -> list[Variable]:
    if kind in ("hdf5", "mat-7.3"):
        from hil.readers.hdf5 import hdf5_variables  # h5py is slow to import

        return hdf5_variables(path, is_matlab=kind == "mat-7.3")
    return {"npy": npy_variables, "npz": npz_variables, "mat": mat5_variables}[kind](path)


def _sample_rate(variables: list[Variable]) -> float | None:
    rates = {
        float(each.load().item())
        for each in variables
        if each.size == 1 and not each.is_complex and name_key(each.name.split(".")[-1]) in _RATE_NAMES
    }
    return rates.pop() if len(rates) == 1 and 0 < min(rates) < np.inf else None
