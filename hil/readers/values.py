"""Reads the vectors that the devices average."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from hil.errors import InputError
from hil.readers.arrays import StoredArray, read_array
from hil.readers.axes import arrange, naming_advice
from hil.readers.device_labels import device_order, named_devices
from hil.readers.files import FilePath
from hil.readers.sheet import name_key

_ORDER = ("devices", "values")
_AXES_OPTION = "--values-axes"


def read_values(
    path: FilePath,
    *,
    devices: int,
    variable: str | None = None,
    axes: str | None = None,
    bench: Sequence[str] = (),
    asked: Sequence[str] = (),
) -> np.ndarray:
    """One vector a device: (devices, n), float64 or complex128.

    Given the names of the `bench`'s devices and of those `asked`, a table's labels are matched to them.
    """
    path = Path(path)
    stored = read_array(path, variable, "--values-variable")
    shape = stored.values.shape
    stored.check_totals(path, None if axes else _AXES_OPTION)
    if axes:
        stored.note_reversal(path, _AXES_OPTION)
    # Under the heading "device", 3 is device-3.
    numbered = [f"device-{number}" for number in stored.row_ids]
    if name_key(stored.id_heading).startswith("dev") and set(numbered) <= set(bench):
        stored = replace(stored, row_ids=numbered)
    labelled_axes = _labelled_axes(stored, bench)
    found_axes = axes or labelled_axes or _find_axes(path, stored, devices)
    values = arrange(path, stored.values, found_axes, _ORDER, _AXES_OPTION)
    labels = stored.device_labels(found_axes, len(values))
    if labelled_axes and not any(named_devices(labels, bench)):
        raise InputError(f"{path} has the devices' names along another axis. Leave out {_AXES_OPTION}.")
    if labels and bench:
        values = values[device_order(path, labels, bench, asked, "--devices")]
    if len(values) != devices:
        raise InputError(
            f"{path} has shape {shape}, but there are {devices} devices. Give each device one row or one "
            f"column{f', or correct {_AXES_OPTION}' if axes else ''}."
        )
    return np.array(values, dtype=complex if np.iscomplexobj(values) else float, order="C")


def read_own_values(path: Path, variable: str | None = None) -> np.ndarray:
    """One device's, in any shape. Formats that know only tables give a row or a column as a vector."""
    stored = read_array(path, variable, "--values-variable")
    stored.check_totals(path, None)
    values = np.array(stored.values)
    is_line = values.ndim == 2 and 1 in values.shape and stored.kind not in ("npy", "npz")
    return values.reshape(-1) if is_line else values


def _labelled_axes(stored: StoredArray, bench: Sequence[str]) -> str | None:
    """The axes, if the devices' names are on the rows alone, or on the columns alone."""
    in_rows, in_columns = (any(named_devices(each, bench)) for each in (stored.row_ids, stored.labels[1]))
    return None if in_rows == in_columns else "devices,values" if in_rows else "values,devices"


def _find_axes(path: Path, stored: StoredArray, devices: int) -> str:
    if named := stored.named_axes(_ORDER):
        return named
    shape = stored.values.shape
    if len(shape) > 2:
        raise InputError(
            f"{path} has shape {shape}. Flatten each device's values into one row, or take a part of the "
            f"array. {naming_advice(shape, _ORDER, _AXES_OPTION)}"
        )
    # A NumPy file holds what `Testbed.aggregate` takes.
    if shape == (devices, devices) and devices > 1 and stored.kind not in ("npy", "npz"):
        raise InputError(
            f"{path} is {devices} by {devices}, so its rows or its columns may be the devices. Give "
            f"{_AXES_OPTION} devices,values for a row each, or values,devices for a column each."
        )
    return "devices,values" if shape[:1] == (devices,) else "values,devices"
