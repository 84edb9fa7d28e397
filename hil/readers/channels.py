"""Reads a file of channel gains."""

from pathlib import Path

import numpy as np

from hil.errors import InputError
from hil.limits import MAX_ANTENNAS, MAX_DEVICES
from hil.readers.arrays import arrange, read_array
from hil.readers.files import FilePath
from hil.units import ComplexArray

_ORDER = ("snapshots", "antennas", "devices")
_VARIABLE_OPTION = "--variable (the key sim.channels_variable)"
_AXES_OPTION = "--axes (the key sim.channels_axes)"


def read_channels(
    path: FilePath, *, variable: str | None = None, axes: str | None = None, mean_gain_db: float | None = None
) -> ComplexArray:
    """Linear voltage gains, (snapshots, antennas, devices), scaled to a mean power gain if one is given."""
    path = Path(path)
    stored = read_array(path, variable, _VARIABLE_OPTION)
    shape = stored.values.shape
    if axes is None:
        if len(shape) > 3 or (len(shape) == 1 and shape != (1,)):
            raise InputError(
                f"{path} has shape {shape}. Save (antennas, devices) or (snapshots, antennas, devices), "
                f"or say what a vector runs along with {_AXES_OPTION}."
            )
        axes = ",".join(_ORDER if len(shape) == 3 else stored.named_axes(*_ORDER[1:]) or _ORDER[1:])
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
    if mean_gain_db is not None:
        if not -1000 < mean_gain_db < 1000:
            raise InputError(f"A mean gain of {mean_gain_db} dB is out of range. Give one such as -60.")
        parts /= peak
        parts *= 10 ** (mean_gain_db / 20) / np.sqrt(2 * np.mean(parts**2))
    return gains
