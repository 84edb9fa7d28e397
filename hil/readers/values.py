"""Reads the vectors that the devices average."""

from pathlib import Path

import numpy as np

from hil.errors import InputError
from hil.readers.arrays import StoredArray, read_array
from hil.readers.axes import IQ, arrange
from hil.readers.files import FilePath

_ORDER = ("devices", "values")
_AXES_OPTION = "--values-axes"


def read_values(
    path: FilePath, *, devices: int, variable: str | None = None, axes: str | None = None
) -> np.ndarray:
    """One vector a device: (devices, n), float64 or complex128."""
    path = Path(path)
    stored = read_array(path, variable, "--values-variable")
    shape = stored.values.shape
    if len(shape) > 2 and IQ not in (axes or stored.named_axes(_ORDER) or "").lower():
        raise InputError(f"{path} has shape {shape}. Flatten each device's values into one row.")
    stored.check_totals(path, None if axes else _AXES_OPTION)
    values = arrange(path, stored.values, axes or _find_axes(path, stored, devices), _ORDER, _AXES_OPTION)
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


def _find_axes(path: Path, stored: StoredArray, devices: int) -> str:
    if named := stored.named_axes(_ORDER):
        return named
    shape = stored.values.shape
    # A NumPy file holds what `Testbed.aggregate` takes.
    if shape == (devices, devices) and devices > 1 and stored.kind not in ("npy", "npz"):
        raise InputError(
            f"{path} is {devices} by {devices}, so its rows or its columns may be the devices. Give "
            f"{_AXES_OPTION} devices,values for a row each, or values,devices for a column each."
        )
    return "devices,values" if shape[:1] == (devices,) else "values,devices"
