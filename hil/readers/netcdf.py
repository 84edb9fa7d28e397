"""Lists the numeric arrays in a classic NetCDF file, through SciPy. NetCDF-4 is HDF5."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hil.readers.variables import Variable

_NEVER_WRITTEN = 9.969209968386869e36  # NetCDF's own filler for floats


def netcdf_variables(path: Path) -> list[Variable]:
    from scipy.io import netcdf_file  # slow to import

    # The data is mapped, not read, so a size can be checked first. The map outlives the open file.
    with path.open("rb") as file:
        stored = netcdf_file(file, mmap=True).variables
    return [
        Variable(name, each.data.shape, False, partial(_load, each), partial(tuple, each.dimensions))
        for name, each in stored.items()
        if each.data.dtype.kind in "iuf"
    ]


def unpacked(values: np.ndarray, attribute: Callable[[str], Any]) -> np.ndarray:
    """Apply NetCDF's conventions: a filler is a missing value, and the rest may be scaled and offset."""
    if values.dtype.kind not in "iuf":
        return values
    fillers = [attribute("_FillValue"), attribute("missing_value"), _NEVER_WRITTEN]
    is_missing = np.isin(values, np.hstack([each for each in fillers if each is not None]))
    scale, offset = attribute("scale_factor"), attribute("add_offset")
    if scale is not None:
        values = values * np.asarray(scale, float).reshape(1)[0]
    if offset is not None:
        values = values + np.asarray(offset, float).reshape(1)[0]
    return np.where(is_missing, np.nan, values) if is_missing.any() else values


def _load(variable: Any) -> np.ndarray:
    values = variable.data.astype(variable.data.dtype.newbyteorder("="))
    return unpacked(values, lambda name: getattr(variable, name, None))
