"""Lists the numeric arrays in an HDF5 file, which is what MATLAB's -v7.3 and NetCDF-4 are.

HDF5 is row-major, so a column-major program stores its arrays with the axes reversed. They are put back where
the file shows which program wrote it.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from hil.readers.cells import Cells, Member
from hil.readers.files import check_shape, first_bytes
from hil.readers.netcdf import unpacked
from hil.readers.parts import from_records, part_fields
from hil.readers.variables import Variable

_REFERENCE_LIST = "REFERENCE_LIST"  # of a dimension: each array that has it, and along which axis
_WRITERS_BY_HEADER = {rb"MATLAB": "MATLAB", rb"(HDF5-based )?Julia": "Julia"}
_WRITERS_BY_ATTRIBUTE = {"MATLAB_class": "MATLAB", "SCILAB_Class": "Scilab"}
_OCTAVE_MARK = "OCTAVE_NEW_FORMAT"  # on a group that holds one variable's type and value
_QUADRIGA = "quadriga-lib"
_NOT_NUMBERS = ("MATLAB_empty", "MATLAB_sparse", "MATLAB_object_decode", "OCTAVE_EMPTY_MATRIX")


@contextmanager
def hdf5_members(path: Path, wanted: str) -> Iterator[list[Member]]:
    """Arrays load only inside the `with`. `wanted` may name Octave's arrays by their paths, as H.value."""
    # Through a Python file, HDF5 takes no lock, and does not mind who else has the file open.
    with path.open("rb") as stream, h5py.File(stream, "r") as file:
        head = first_bytes(path)
        writer = next((name for mark, name in _WRITERS_BY_HEADER.items() if re.match(mark, head)), "")
        items = _children(file)
        if {"ChannelDims", "Order"} <= set(items):  # its index of channels
            writer, items = _QUADRIGA, {key: each for key, each in items.items() if key.startswith("channel")}
        seen = {file.id}
        members = [
            member
            for key, item in items.items()
            if not key.startswith("#")  # where MATLAB keeps what its cells refer to
            for member in _members(path, item, key, writer, seen)
        ]
        for name in re.findall(r"[\w.]+\.value\b", wanted):
            item = file
            for key in name.split("."):
                parent, item = item, _children(item).get(key)
            if isinstance(item, h5py.Dataset) and _OCTAVE_MARK in parent.attrs:
                members += _members(path, item, name, "Octave", set())
        yield members


def _children(group: object) -> dict[str, h5py.HLObject]:
    """Links are not followed, since they may lead to other files."""
    if not isinstance(group, h5py.Group):
        return {}
    return {key: group[key] for key in group if isinstance(group.get(key, getlink=True), h5py.HardLink)}


def _members(path: Path, item: h5py.HLObject, name: str, writer: str, seen: set[object]) -> Iterator[Member]:
    marks = set(item.attrs)
    if item.id in seen or marks.intersection(_NOT_NUMBERS):
        return
    seen.add(item.id)
    writer = next((each for mark, each in _WRITERS_BY_ATTRIBUTE.items() if mark in marks), writer)
    if _is_references(item, writer):
        yield _matlab_cells(path, item, name, "")
    elif isinstance(item, h5py.Dataset):
        if _is_numeric(item):
            check_shape(path, item.chunks or (), item.dtype.itemsize)
            yield _variable(path, item, name, writer)
    elif _OCTAVE_MARK in marks:
        yield from _octave_members(path, item, name, "", seen)
    else:
        children = _children(item)
        for key, child in children.items():
            if _is_references(child, writer) and "MATLAB_class" not in child.attrs:
                yield _matlab_cells(path, child, name, f".{key}")  # a field of an array of structures
            else:
                yield from _members(path, child, f"{name}.{key}", writer, seen)
        if writer == _QUADRIGA and "Snap_0" in children:
            snapshots = [children[f"Snap_{n}"] for n in range(len(children)) if f"Snap_{n}" in children]
            yield _cells(path, name, (len(snapshots),), snapshots, "", writer, "snapshot")


def _cells(
    path: Path,
    name: str,
    shape: tuple[int, ...],
    items: list[h5py.HLObject],
    field: str,
    writer: str,
    dimension: str = "",
) -> Cells:
    return Cells(name, shape, lambda index: _members(path, items[index], field, writer, set()), dimension)


def _is_references(item: h5py.HLObject, writer: str) -> bool:
    is_dataset = writer == "MATLAB" and isinstance(item, h5py.Dataset)
    return is_dataset and h5py.check_ref_dtype(item.dtype) is h5py.Reference and _is_in_file(item)


def _matlab_cells(path: Path, references: h5py.Dataset, name: str, field: str) -> Cells:
    def entry(index: int) -> Iterator[Member]:
        item = references.file[references[np.unravel_index(index, references.shape)]]
        return _members(path, item, field, "MATLAB", set())

    return Cells(name, references.shape[::-1], entry)


def _octave_members(
    path: Path, group: h5py.Group, name: str, field: str, seen: set[object]
) -> Iterator[Member]:
    children = _children(group)
    kind, value = children["type"][()].decode(), children["value"]
    if kind == "cell":
        entries = _children(value)  # _0, _1, ... with leading zeros, in column-major order
        if items := [entries[key] for key in sorted(entries) if key.startswith("_")]:
            yield _cells(path, name, tuple(map(int, entries["dims"][:32][::-1])), items, field, "Octave")
    elif kind == "struct":  # an array of structures has a cell array for each field
        for key, child in _children(value).items():
            yield from _octave_members(path, child, name, f".{key}", seen)
    elif not re.search("string|sparse|diagonal|permutation", kind):
        yield from _members(path, value, name, "Octave", seen)


def _is_in_file(dataset: h5py.Dataset) -> bool:
    """External and virtual datasets would read other files."""
    return dataset.shape is not None and not dataset.external and not dataset.is_virtual


def _is_numeric(dataset: h5py.Dataset) -> bool:
    if not _is_in_file(dataset) or _is_matlab_text(dataset) or _is_bare_dimension(dataset):
        return False
    return dataset.dtype.kind in "biufc" or bool(part_fields(dataset.dtype))


def _is_bare_dimension(dataset: h5py.Dataset) -> bool:
    """NetCDF-4 keeps an empty dataset for each dimension that has no coordinates."""
    return _REFERENCE_LIST in dataset.attrs and not dataset.id.get_storage_size()


def _is_matlab_text(dataset: h5py.Dataset) -> bool:
    return dataset.dtype == np.uint16 and dataset.attrs.get("MATLAB_class") in (b"char", "char")


def _variable(path: Path, dataset: h5py.Dataset, name: str, writer: str) -> Variable:
    # quadriga-lib's coefficients are (rx, tx, paths). The gain at the carrier is their sum over the paths.
    has_paths = writer == _QUADRIGA and dataset.ndim == 3 and name.endswith((".coeff_re", ".coeff_im"))

    def load() -> np.ndarray:
        check_shape(path, dataset.shape)
        values = from_records(np.asarray(dataset[()]))
        if "DIMENSION_LIST" in dataset.attrs:  # as every array of NetCDF-4 has
            values = unpacked(values, dataset.attrs.get)
        values = values.sum(axis=0) if has_paths else values
        return values.T if writer else values

    shape = dataset.shape[has_paths:][:: -1 if writer else 1]
    return Variable(name, shape, dataset.dtype.kind in "cV", load, partial(_dimensions, dataset), writer)


def _dimensions(dataset: h5py.Dataset) -> list[str]:
    """The axes' names, from each dimension's REFERENCE_LIST. A damaged DIMENSION_LIST makes HDF5 hang."""
    if "DIMENSION_LIST" not in dataset.attrs:
        return []
    file, names = dataset.file, [""] * dataset.ndim

    def visit(item_name: str, item: h5py.HLObject) -> None:
        for user, axis in item.attrs.get(_REFERENCE_LIST, ()):
            if file[user] == dataset:
                names[axis] = item_name.split("/")[-1]

    file.visititems(visit)
    return names
