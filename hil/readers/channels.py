"""Reads a file of channel gains."""

from pathlib import Path

import numpy as np

from hil.errors import InputError
from hil.limits import MAX_ANTENNAS, MAX_DEVICES
from hil.readers.arrays import StoredArray, check_finite, read_array, stored_kind
from hil.readers.axes import IQ, arrange
from hil.readers.files import FilePath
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
    refuses_pairs: bool = True,
) -> ComplexArray:
    """Linear voltage gains, (snapshots, antennas, devices), scaled to a mean power gain if one is given.

    Only a Touchstone file needs `carrier_hz`. There, `variable` chooses the ports. Unless it `refuses_pairs`,
    real numbers whose last axis may be I and Q are taken as two devices, with a warning.
    """
    path = Path(path)
    stored = _read_stored(path, variable, carrier_hz)
    shape, given_axes = stored.values.shape, axes
    if axes is None:
        axes = _find_axes(path, stored)
    arranged = arrange(path, stored.values, axes, _ORDER, _AXES_OPTION)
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
    if len(shape) > 3 or (len(shape) == 1 and shape != (1,)):
        raise InputError(
            f"{path} has shape {shape}. Save (antennas, devices) or (snapshots, antennas, devices), or name "
            f"its axes with {_AXES_OPTION}, where {IQ} is one that holds real and imaginary parts."
        )
    return ",".join(_ORDER if len(shape) == 3 else _ORDER[1:])
