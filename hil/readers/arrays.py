"""Reads one numeric array from a NumPy, MATLAB, HDF5, NetCDF or text file."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from hil.errors import InputError
from hil.readers.axes import axes_of_dimensions, names_axis
from hil.readers.files import check_shape, reading
from hil.readers.formats import file_kind, unknown_format
from hil.readers.mat5 import mat5_variables
from hil.readers.matrix import read_matrix
from hil.readers.netcdf import netcdf_variables
from hil.readers.numpy_files import npy_variables, npz_variables
from hil.readers.sheet import name_key
from hil.readers.sigmf_files import sigmf_path
from hil.readers.totals import check_unlabelled_totals
from hil.readers.variables import Variable, choose_variable

_RATE_NAMES = {"fs", "samprate", "samplerate", "sampleratehz", "samplingrate"}
_PERIOD_NAME = "xdelta"  # as Keysight's 89600 VSA saves it
_LABELS_CONSULTED = 8
_HOLDS_CAPTURES = "which holds captures, not channels or values. hil estimate finds the channels in one."
_NOT_ARRAYS = {
    "sigmf": f"is SigMF, {_HOLDS_CAPTURES}",
    "wav": f"is WAV, {_HOLDS_CAPTURES}",
    "touchstone": "is Touchstone, which holds channels, not samples or values. Give it to hil solve.",
}


@dataclass(frozen=True)
class StoredArray:
    values: np.ndarray  # finite and not empty
    kind: str  # as `file_kind` gives it
    sample_rate_hz: float | None = None  # from a scalar saved beside the array
    variable: str = ""  # its name in a file that may hold several
    dimensions: Sequence[str] = ()  # NetCDF's names for its axes
    # Of a text table, as `Matrix` has them.
    labels: tuple[list[str], list[str]] = field(default=([], []))
    label_heading: str = ""
    varying_notes: Sequence[str] = ()

    def named_axes(self, order: Sequence[str]) -> str | None:
        """The axes, if the file's names tell. A table's rows and columns are the last two of `order`."""
        if self.dimensions:
            return axes_of_dimensions(self.dimensions, order)

        def says(names: list[str], axis: str, by_first: bool = False) -> bool:
            keys = [key for key in map(name_key, names) if key and not key.isdigit()]
            votes = [names_axis(key, axis) for key in keys]
            return 2 * sum(votes) > len(votes) or (by_first and any(votes[:1]))

        rows, columns = [self.label_heading, *self.labels[0][:_LABELS_CONSULTED]], self.labels[1]
        first, second = order[-2:]
        pairs = ((first, second), (second, first))
        orders = [f"{a},{b}" for a, b in pairs if says(rows, a, by_first=True) or says(columns, b)]
        return orders[0] if len(orders) == 1 else None

    def check_totals(self, path: Path, option: str | None) -> None:
        """Only a text table is looked at: a spreadsheet is where a total gets added."""
        if self.kind == "text":
            check_unlabelled_totals(path, self.values, self.labels, option)


def read_array(
    path: Path, variable: str | None, variable_option: str, *, is_capture: bool = False
) -> StoredArray:
    kind = stored_kind(path)
    if kind is None:
        raise unknown_format(path)
    if kind in _NOT_ARRAYS:
        raise InputError(f"{path} {_NOT_ARRAYS[kind]}")
    if kind in ("text", "npy") and variable is not None:
        raise InputError(f"{path} holds one array without a name. Leave out {variable_option}.")
    if kind == "text":
        matrix = read_matrix(path)
        return StoredArray(
            matrix.values,
            kind,
            labels=(matrix.row_names, matrix.column_names),
            label_heading=matrix.label_heading,
            varying_notes=matrix.varying_notes,
        )
    with reading(path, f"a file of type {kind}"), warnings.catch_warnings(action="ignore"):
        variables = _variables(path, kind)
        chosen = choose_variable(path, variables, variable, variable_option, is_capture=is_capture)
        if not chosen.size:
            raise InputError(f"{path}: the array is empty, of shape {chosen.shape}. Save it with its data.")
        check_shape(path, chosen.shape)
        values, sample_rate_hz, dimensions = chosen.load(), _sample_rate(variables), chosen.dimensions()
        if values.dtype.char in "gG":
            values = values.astype(complex if values.dtype.kind == "c" else float)
    check_finite(path, values)
    return StoredArray(values, kind, sample_rate_hz, "" if kind == "npy" else chosen.name, dimensions)


def stored_kind(path: Path) -> str | None:
    """As `file_kind`, or sigmf, whose files are known by their names."""
    return "sigmf" if sigmf_path(path) else file_kind(path)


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


def _variables(path: Path, kind: str) -> list[Variable]:
    if kind in ("hdf5", "mat-7.3"):
        from hil.readers.hdf5 import hdf5_variables  # h5py is slow to import

        return hdf5_variables(path, is_matlab=kind == "mat-7.3")
    listers = {"npy": npy_variables, "npz": npz_variables, "mat": mat5_variables, "netcdf": netcdf_variables}
    return listers[kind](path)


def _sample_rate(variables: list[Variable]) -> float | None:
    def scalars(names: set[str]) -> set[float]:
        return {
            float(each.load().item())
            for each in variables
            if each.size == 1 and not each.is_complex and name_key(each.name.split(".")[-1]) in names
        }

    rates = scalars(_RATE_NAMES) or {1 / period_s for period_s in scalars({_PERIOD_NAME}) if period_s}
    return rates.pop() if len(rates) == 1 and 0 < min(rates) < np.inf else None
