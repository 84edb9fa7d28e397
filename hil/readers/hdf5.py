"""Lists the numeric arrays in an HDF5 file, which is what MATLAB's -v7.3 and NetCDF-4 are."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from hil.readers.files import check_shape
from hil.readers.netcdf import unpacked
from hil.readers.parts import from_records, part_fields
from hil.readers.variables import Variable

_USERS = "REFERENCE_LIST"  # of a dimension: each array that has it, and along which axis


def hdf5_variables(path: Path, *, is_matlab: bool) -> list[Variable]:
    variables = []

    def visit(name: str, item: object) -> None:
        if isinstance(item, h5py.Dataset) and not name.startswith("#") and _is_numeric(item):
            check_shape(path, item.chunks or (), item.dtype.itemsize)
            # MATLAB stores its column-major arrays with the axes reversed.
            reverse = is_matlab or "MATLAB_class" in item.attrs
            shape = item.shape[::-1] if reverse else item.shape
            is_complex = item.dtype.kind in "cV"
            load, dimensions = partial(_load, path, name, reverse), partial(_dimensions, path, name)
            variables.append(Variable(name.replace("/", "."), shape, is_complex, load, dimensions))

    with _opened(path) as file:
        file.visititems(visit)
    return variables


@contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    """Through a Python file, HDF5 takes no lock, and does not mind who else has the file open."""
    with path.open("rb") as stream, h5py.File(stream, "r") as file:
        yield file


def _is_numeric(dataset: h5py.Dataset) -> bool:
    # External and virtual datasets would read other files.
    if dataset.shape is None or dataset.external or dataset.is_virtual:
        return False
    if "MATLAB_empty" in dataset.attrs or "MATLAB_sparse" in dataset.parent.attrs:
        return False
    if "MATLAB_object_decode" in dataset.attrs or _is_matlab_text(dataset):
        return False
    if _is_bare_dimension(dataset):
        return False
    return dataset.dtype.kind in "biufc" or bool(part_fields(dataset.dtype))


def _is_bare_dimension(dataset: h5py.Dataset) -> bool:
    """NetCDF-4 keeps an empty dataset for each dimension that has no coordinates."""
    return _USERS in dataset.attrs and not dataset.id.get_storage_size()


def _is_matlab_text(dataset: h5py.Dataset) -> bool:
    return dataset.dtype == np.uint16 and dataset.attrs.get("MATLAB_class") in (b"char", "char")


def _load(path: Path, name: str, reverse: bool) -> np.ndarray:
    with _opened(path) as file:
        dataset = file[name]
        values = from_records(np.asarray(dataset[()]))
        if "DIMENSION_LIST" in dataset.attrs:  # as every array of NetCDF-4 has
            values = unpacked(values, dataset.attrs.get)
    return values.T if reverse else values


def _dimensions(path: Path, name: str) -> list[str]:
    """Their names, from each dimension's list of users. HDF5 hangs on an array's own, if damaged."""
    with _opened(path) as file:
        dataset = file[name]
        if "DIMENSION_LIST" not in dataset.attrs:
            return []
        names = [""] * dataset.ndim

        def visit(item_name: str, item: h5py.HLObject) -> None:
            for user, axis in item.attrs.get(_USERS, ()):
                if file[user] == dataset:
                    names[axis] = item_name.split("/")[-1]

        file.visititems(visit)
    return names
