"""Reads a file of channel gains."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hil.errors import InputError
from hil.limits import MAX_ANTENNAS, MAX_DEVICES
from hil.readers.arrays import StoredArray, check_finite, read_array, stored_kind
from hil.readers.axes import IQ, arrange, names_axis, naming_advice
from hil.readers.device_labels import device_order
from hil.readers.files import FilePath, warn
from hil.readers.gain_checks import check_gains
from hil.readers.touchstone import read_touchstone
from hil.units import ComplexArray

_ORDER = ("snapshots", "antennas", "devices")
_VARIABLE_OPTION = "--variable (the key sim.channels_variable)"
_AXES_OPTION = "--axes (the key sim.channels_axes)"


def read_channels(
    path: FilePath,
    *,
    variable: str | None = None,
    axes: str | None = None,
    mean_gain_db: float | None = None,
    carrier_hz: float | None = None,
    device_names: Sequence[str] = (),
    refuses_pairs: bool = True,
) -> ComplexArray:
    """Linear voltage gains, (snapshots, antennas, devices), scaled to a mean power gain if one is given.

    Only a Touchstone file needs `carrier_hz`. There, `variable` chooses the ports. A table's labels are
    matched to `device_names`. With `refuses_pairs` false, ambiguous axes or labels only get a warning.
    """
    path = Path(path)
    stored = _read_stored(path, variable, carrier_hz)
    shape, given_axes = stored.values.shape, axes
    if axes is None:
        axes = _find_axes(path, stored)
    arranged = arrange(path, stored.values, axes, _ORDER, _AXES_OPTION, is_strict=refuses_pairs)
    if given_axes or not refuses_pairs:
        stored.note_reversal(path, _AXES_OPTION)
    if labels := stored.device_labels(axes, arranged.shape[2]):
        try:
            arranged = arranged[..., device_order(path, labels, device_names, device_names)]
        except InputError as error:
            if refuses_pairs:
                raise
            warn(f"{error} For now the devices are taken in the file's order.")
    _, antennas, devices = arranged.shape
    if antennas > MAX_ANTENNAS or devices > MAX_DEVICES:
        raise InputError(
            f"{path} has shape {shape}, read as {antennas} antennas and {devices} devices; the limits are "
            f"{MAX_ANTENNAS} and {MAX_DEVICES}. If its axes are in another order, give it with "
            f"{_AXES_OPTION}, such as antennas,devices,snapshots."
        )
    gains = np.array(arranged, dtype=np.complex128, order="C")
    parts = gains.view(np.float64)
    peak = abs(parts).max()
    if not peak:
        raise InputError(f"{path} holds only zeros. Save linear gains with enough digits.")
    check_gains(path, stored, given_axes is not None or IQ in axes, _AXES_OPTION, refuses_pairs)
    stored.check_totals(path, None if given_axes else _AXES_OPTION)
    if mean_gain_db is not None:
        if not -1000 < mean_gain_db < 1000:
            raise InputError(f"A mean gain of {mean_gain_db} dB is out of range. Give one such as -60.")
        parts /= peak
        parts *= 10 ** (mean_gain_db / 20) / np.sqrt(2 * np.mean(parts**2))
    return gains


def _read_stored(path: Path, variable: str | None, carrier_hz: float | None) -> StoredArray:
    if stored_kind(path) != "touchstone":
        return read_array(path, variable, _VARIABLE_OPTION)
    if carrier_hz is None:
        raise InputError(f"{path} is Touchstone, with gains at many frequencies. Give carrier_hz.")
    gains = read_touchstone(path, variable, carrier_hz, _VARIABLE_OPTION)
    check_finite(path, gains)
    return StoredArray(gains, "touchstone")


def _find_axes(path: Path, stored: StoredArray) -> str:
    shape = stored.values.shape
    if named := stored.named_axes(_ORDER):
        return named
    axes = ",".join(_ORDER if len(shape) == 3 else _ORDER[1:])
    if len(shape) > 3 or (len(shape) == 1 and shape != (1,)) or not _cell_axes_are_clear(stored):
        first, order = "", _ORDER
        if stored.cell_names:  # most often there is a cell for each device
            first, order = ", where the cells come first", ("snapshots", "devices", "antennas")
        raise InputError(f"{path} has shape {shape}{first}. {naming_advice(shape, order, _AXES_OPTION)}")
    if stored.kind in ("hdf5", "mat-7.3", "netcdf") and not stored.writer and stored.values.size > 1:
        warn(
            f"{path} does not say which axis is which, and is read as {axes}. MATLAB's h5write, Julia, R and "
            f"Fortran store them reversed. Give {_AXES_OPTION} {','.join(axes.split(',')[::-1])} if it is "
            f"from one of those, and {axes} if not."
        )
    return axes


def _cell_axes_are_clear(stored: StoredArray) -> bool:
    """Whether its cells, if it has any, are a matrix of single gains, or a snapshot each."""
    names, count = stored.cell_names, stored.values.ndim
    if len(names) == 1 and count == 3:
        return not any(names_axis(names[0], axis) for axis in _ORDER[1:])
    return not names or len(names) == count
