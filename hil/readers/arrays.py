"""Reads one numeric array from a NumPy, MATLAB, HDF5, NetCDF or text file."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from hil.errors import InputError
from hil.readers.axes import IQ, axes_of_dimensions, axis_words, names_axis
from hil.readers.cells import Member, opened_cells
from hil.readers.files import check_shape, reading, warn
from hil.readers.formats import file_kind, unknown_format
from hil.readers.mat5 import mat5_members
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
    writer: str = ""  # see `Variable` for this and `cell_names`
    cell_names: Sequence[str] = ()
    # Of a text table, as `Matrix` has them.
    labels: tuple[list[str], list[str]] = field(default=([], []))
    row_ids: Sequence[str] = ()
    id_heading: str = ""
    varying_notes: Sequence[str] = ()

    def named_axes(self, order: Sequence[str]) -> str | None:
        """The axes, if the file's names tell. A table's rows and columns are the last two of `order`."""
        if self.dimensions:
            return axes_of_dimensions(self.dimensions, order)
        if self.cell_names:
            unnamed = [""] * (self.values.ndim - len(self.cell_names))
            return axes_of_dimensions([*self.cell_names, *unnamed], order)

        def says(names: list[str], axis: str, by_first: bool = False) -> bool:
            keys = [key for key in map(name_key, names) if key and not key.isdigit()]
            votes = [names_axis(key, axis) for key in keys]
            return 2 * sum(votes) > len(votes) or (by_first and any(votes[:1]))

        rows, columns = [self.id_heading, *self.row_ids[:_LABELS_CONSULTED]], self.labels[1]
        first, second = order[-2:]
        pairs = ((first, second), (second, first))
        orders = [f"{a},{b}" for a, b in pairs if says(rows, a, by_first=True) or says(columns, b)]
        return orders[0] if len(orders) == 1 else None

    def device_labels(self, axes: str, count: int) -> Sequence[str]:
        """A text table's labels along the axis that `axes` gives to its `count` devices, if it has any."""
        words = [word for word in axis_words(axes) if word != IQ]
        if self.kind != "text" or "devices" not in words:
            return []
        at = words.index("devices") if len(words) > 1 else self.values.shape[1] > 1
        labels = (self.row_ids, self.labels[1])[at] if at < 2 else []
        return labels if len(labels) == count else []

    def note_reversal(self, path: Path, option: str) -> None:
        """Warn that older releases read this writer's axes reversed, which options or runs may rely on."""
        if self.writer not in ("", "MATLAB", "Julia"):
            warn(
                f"{path} is read in {self.writer}'s own order, with shape {self.values.shape}. Up to release "
                f"0.2.0 its axes were reversed, so check {option}, and do not resume what was begun then."
            )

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
            row_ids=matrix.row_ids,
            id_heading=matrix.id_heading,
            varying_notes=matrix.varying_notes,
        )
    with (
        reading(path, f"a file of type {kind}"),
        warnings.catch_warnings(action="ignore"),
        _members(path, kind, variable or "") as members,
    ):
        variables = _offered(path, members, variable)
        chosen = choose_variable(path, variables, variable, variable_option, is_capture=is_capture)
        if not chosen.size:
            raise InputError(f"{path}: the array is empty, of shape {chosen.shape}. Save it with its data.")
        check_shape(path, chosen.shape)
        values, sample_rate_hz, dimensions = chosen.load(), _sample_rate(variables), chosen.dimensions()
        if values.dtype.char in "gG":
            values = values.astype(complex if values.dtype.kind == "c" else float)
    check_finite(path, values)
    name = "" if kind == "npy" else chosen.name
    return StoredArray(values, kind, sample_rate_hz, name, dimensions, chosen.writer, chosen.cell_names)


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


def _members(path: Path, kind: str, wanted: str) -> AbstractContextManager[Sequence[Member]]:
    if kind in ("hdf5", "mat-7.3"):
        from hil.readers.hdf5 import hdf5_members  # h5py is slow to import

        return hdf5_members(path, wanted)
    listers: dict[str, Callable[[Path], Sequence[Member]]] = {
        "npy": npy_variables,
        "npz": npz_variables,
        "mat": mat5_members,
        "netcdf": netcdf_variables,
    }
    return nullcontext(listers[kind](path))


def _offered(path: Path, members: Sequence[Member], name: str | None) -> list[Variable]:
    """Cells can be slow to open, and often hold settings, so a plain array that will do comes first."""
    plain = [each for each in members if isinstance(each, Variable)]
    if name is not None:
        is_plain = {part.strip() for part in name.split(",")} <= {each.name for each in plain}
        return plain if is_plain else plain + opened_cells(path, members, name)
    arrays = [each for each in plain if each.size > 1]
    if any(each.is_complex or not each.is_vector for each in arrays):
        return plain
    inside = opened_cells(path, members, "")
    return (
        plain + inside if not arrays or any(each.is_complex and each.size > 1 for each in inside) else plain
    )


def _sample_rate(variables: list[Variable]) -> float | None:
    def scalars(names: set[str]) -> set[float]:
        return {
            float(each.load().item())
            for each in variables
            if each.size == 1 and not each.is_complex and name_key(each.name.split(".")[-1]) in names
        }

    rates = scalars(_RATE_NAMES) or {1 / period_s for period_s in scalars({_PERIOD_NAME}) if period_s}
    return rates.pop() if len(rates) == 1 and 0 < min(rates) < np.inf else None
