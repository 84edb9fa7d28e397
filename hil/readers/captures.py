"""Reads a capture, or a pilot, from any of the formats that radios' tools save."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hil.errors import InputError
from hil.limits import MAX_ANTENNAS
from hil.readers.arrays import StoredArray, arrange, check_finite, file_kind, read_array
from hil.readers.files import FilePath, first_bytes, quoted, reading
from hil.readers.raw_iq import decode, guess_format, known_format
from hil.readers.sigmf_files import read_sigmf, sigmf_path
from hil.units import ComplexArray

_ORDER = ("antennas", "samples")


@dataclass(frozen=True)
class SavedCapture:
    samples: ComplexArray  # (antennas, n); it may be a read-only map of the file
    sample_rate_hz: float | None
    full_scale: float | None  # the I or Q value at which the file's integers clip
    format: str  # how the file was read


def read_capture(
    path: FilePath, *, variable: str | None = None, axes: str | None = None, raw_format: str | None = None
) -> SavedCapture:
    return _read(Path(path), variable, axes, raw_format, is_pilot=False)


def read_pilot(path: FilePath, *, variable: str | None = None, raw_format: str | None = None) -> SavedCapture:
    """Like a capture, but one waveform, which may be real."""
    pilot = _read(Path(path), variable, None, raw_format, is_pilot=True)
    if len(pilot.samples) > 1:
        raise InputError(f"{path} holds {len(pilot.samples)} waveforms. Save the one pilot by itself.")
    return pilot


def _read(
    path: Path, variable: str | None, axes: str | None, raw_format: str | None, is_pilot: bool
) -> SavedCapture:
    prefix = "--pilot-" if is_pilot else "--"
    recording = None if raw_format else sigmf_path(path)
    rate_hz = full_scale = None
    if recording:
        kind = "SigMF"
        samples, rate_hz, full_scale = read_sigmf(recording)
        check_finite(path, samples)
    elif datatype := _raw_datatype(path, raw_format, prefix + "format"):
        kind = f"raw {datatype}"
        with reading(path, kind):
            samples, full_scale = decode(path, np.memmap(path, mode="r"), datatype)
        check_finite(path, samples)
    else:
        stored = read_array(path, variable, prefix + "variable")
        kind, rate_hz = stored.kind, stored.sample_rate_hz
        samples = _oriented(path, _joined(path, stored, is_pilot), axes)
    if (variable or axes) and (recording or kind.startswith("raw")):
        raise InputError(f"{path} is {kind}, which has one layout. Leave out {prefix}variable and --axes.")
    if len(samples) > MAX_ANTENNAS:
        raise InputError(
            f"{path} is read as {len(samples)} antennas, past the limit of {MAX_ANTENNAS}. Keep fewer, "
            "or give --axes antennas,samples or samples,antennas."
        )
    return SavedCapture(np.asarray(samples, np.result_type(samples, np.complex64)), rate_hz, full_scale, kind)


def _raw_datatype(path: Path, raw_format: str | None, option: str) -> str | None:
    """The format of a headerless file, or None for a file of another kind."""
    if raw_format:
        first_bytes(path)
        datatype = known_format(raw_format)
        if not datatype:
            raise InputError(f"{option} is {quoted(raw_format)}. Give cf32, ci16, ci8, cu8 or cf64.")
        return datatype
    kind, by_suffix = file_kind(path), known_format(path.suffix)
    if kind is None or (kind == "text" and by_suffix):
        with reading(path, "raw samples"):
            return by_suffix or guess_format(path, option)
    return None


def _joined(path: Path, stored: StoredArray, is_pilot: bool) -> np.ndarray:
    """Join the I and Q of an array that was saved as real numbers."""
    values = stored.values
    if np.iscomplexobj(values):
        return values
    values = values.squeeze()
    if values.ndim <= 1 and (is_pilot or (values.dtype.kind == "f" and stored.kind != "text")):
        return values
    if values.ndim > 1 and values.shape[-1] == 2:
        return values[..., 0] + 1j * values[..., 1]
    if values.ndim == 2 and len(values) == 2:
        return values[0] + 1j * values[1]
    raise InputError(
        f"{path} holds real numbers of shape {values.shape}, so which are I and which Q is unclear. Save "
        "complex numbers, or two columns; in text, head the columns real and imag, or I1, Q1, I2, Q2."
    )


def _oriented(path: Path, values: np.ndarray, axes: str | None) -> np.ndarray:
    if axes is None:
        values = values.squeeze()
        if values.ndim > 2:
            raise InputError(f"{path} has shape {values.shape}. Save one capture, as (antennas, samples).")
        if values.ndim == 2 and len(values) == values.shape[1]:
            raise InputError(f"{path} is square. Give --axes antennas,samples or samples,antennas.")
        has_row_each = values.ndim == 2 and len(values) < values.shape[1]
        axes = "antennas,samples" if has_row_each else "samples,antennas"
    return arrange(path, values, axes, _ORDER, "--axes")
