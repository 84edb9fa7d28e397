"""Lists the numeric arrays in an HDF5 file, which is what MATLAB's -v7.3 writes."""

from functools import partial
from pathlib import Path

import h5py
import numpy as np

from hil.readers.files import check_shape
from hil.readers.variables import Variable


def hdf5_variables(path: Path, *, is_matlab: bool) -> list[Variable]:
    variables = []

    def visit(name: str, item: object) -> None:
        if isinstance(item, h5py.Dataset) and not name.startswith("#") and _is_numeric(item):
            check_shape(path, item.chunks or (), item.dtype.itemsize)
            # MATLAB stores its column-major arrays with the axes reversed.
            reverse = is_matlab or "MATLAB_class" in item.attrs
            shape = item.shape[::-1] if reverse else item.shape
            is_complex = item.dtype.kind in "cV"
            variables.append(
                Variable(name.replace("/", "."), shape, is_complex, partial(_load, path, name, reverse))
            )

    with h5py.File(path, "r", locking=False) as file:
        file.visititems(visit)
    return variables


def _is_numeric(dataset: h5py.Dataset) -> bool:
    # External and virtual datasets would read other files.
    if dataset.shape is None or dataset.external or dataset.is_virtual:
        return False
    if "MATLAB_empty" in dataset.attrs or "MATLAB_sparse" in dataset.parent.attrs:
        return False
    if "MATLAB_object_decode" in dataset.attrs or _is_matlab_text(dataset):
        return False
    dtype = dataset.dtype
    if dtype.names:
        return set(dtype.names) == {"real", "imag"} and all(dtype[part].kind in "iuf" for part in dtype.names)
    return dtype.kind in "biufc"


def _is_matlab_text(dataset: h5py.Dataset) -> bool:
    return dataset.dtype == np.uint16 and dataset.attrs.get("MATLAB_class") in (b"char", "char")


def _load(path: Path, name: str, reverse: bool) -> np.ndarray:
    with h5py.File(path, "r", locking=False) as file:
        values = np.asarray(file[name][()])
    if values.dtype.names:
        values = values["real"] + 1j * values["imag"]
    return values.T if reverse else values
