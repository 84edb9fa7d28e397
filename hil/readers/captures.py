"""Reads a capture, or a pilot, from any of the formats that radios' tools save."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hil.errors import InputError
from hil.limits import MAX_ANTENNAS
from hil.readers import packed_iq
from hil.readers.arrays import StoredArray, check_finite, read_array
from hil.readers.axes import IQ, arrange, axes_of_dimensions, axis_words, naming_advice
from hil.readers.files import FilePath, quoted, reading, warn
from hil.readers.formats import declared_format, file_kind
from hil.readers.parts import joined
from hil.readers.raw_iq import Recording, decode, guess_format, known_format
from hil.readers.sigmf_files import read_sigmf, sigmf_path
from hil.readers.wav import read_wav
from hil.units import ComplexArray

_ORDER = ("antennas", "samples")
_PACKINGS = ("ci16", packed_iq.LOW_HALF_FIRST, packed_iq.HIGH_HALF_FIRST)


@dataclass(frozen=True)
class SavedCapture:
    samples: ComplexArray  # (antennas, n); it may be a read-only map of the file
    sample_rate_hz: float | None
    full_scale: float | None  # the I or Q value at which the file's integers clip
    format: str  # how the file was read


def read_capture(
    path: FilePath,
    *,
    variable: str | None = None,
    axes: str | None = None,
    raw_format: str | None = None,
    antennas: int | None = None,
) -> SavedCapture:
    """`antennas` is how many are interleaved, sample by sample, in a raw file."""
    if antennas is not None and not 1 <= antennas <= MAX_ANTENNAS:
        raise InputError(f"--antennas is {antennas}. Give 1 to {MAX_ANTENNAS}.")
    capture = _read(Path(path), variable, axes, raw_format, antennas, is_pilot=False)
    if antennas not in (None, len(capture.samples)):
        raise InputError(
            f"{path} is read as {len(capture.samples)} antennas, not {antennas}. Leave out --antennas, or "
            "name the file's axes with --axes."
        )
    return capture


def read_pilot(path: FilePath, *, variable: str | None = None, raw_format: str | None = None) -> SavedCapture:
    """Like a capture, but one waveform, which may be real."""
    pilot = _read(Path(path), variable, None, raw_format, None, is_pilot=True)
    if len(pilot.samples) > 1:
        raise InputError(f"{path} holds {len(pilot.samples)} waveforms. Save the one pilot by itself.")
    return pilot


def _read(
    path: Path,
    variable: str | None,
    axes: str | None,
    raw_format: str | None,
    antennas: int | None,
    is_pilot: bool,
) -> SavedCapture:
    prefix = "--pilot-" if is_pilot else "--"
    if stream := _read_stream(path, raw_format, antennas or 1, prefix + "format"):
        kind, (samples, rate_hz, full_scale) = stream
        check_finite(path, samples)
        if variable or (axes and np.iscomplexobj(samples)):
            several = " For several antennas, give --antennas." * (kind.startswith("raw") and not is_pilot)
            raise InputError(
                f"{path} is {kind}, which has one layout. Leave out {prefix}variable and --axes.{several}"
            )
        if axes:
            samples = arrange(path, samples.T, axes, _ORDER, "--axes")
    else:
        stored = read_array(path, variable, prefix + "variable", is_capture=True)
        kind, rate_hz, full_scale = stored.kind, stored.sample_rate_hz, None
        axes = axes or _named_axes(stored)
        if packing := _packing(path, stored.values, axes, raw_format, is_pilot):
            values = packed_iq.unpacked(stored.values, packing)
            kind, full_scale = f"{kind} of packed {packing}", packed_iq.FULL_SCALE
        elif IQ in axis_words(axes or ""):
            values = stored.values
        else:
            values = _joined(path, stored, antennas, is_pilot)
        samples = _oriented(path, values, axes, is_pilot)
    if len(samples) > MAX_ANTENNAS:
        raise InputError(
            f"{path} is read as {len(samples)} antennas, past the limit of {MAX_ANTENNAS}. Keep fewer, "
            "or give --axes antennas,samples or samples,antennas."
        )
    if not (is_pilot or axes or np.iscomplexobj(samples)):
        pairing = f"samples,{IQ}" if len(samples) <= 2 else f"samples,antennas,{IQ}"
        warn(
            f"{path}: the samples are all real, and a receiver's have I and Q. If those are interleaved, "
            f"give --axes {pairing}. If Q is an array of its own, give --variable I_NAME,Q_NAME."
        )
    return SavedCapture(np.asarray(samples, np.result_type(samples, np.complex64)), rate_hz, full_scale, kind)


def _read_stream(
    path: Path, raw_format: str | None, antennas: int, option: str
) -> tuple[str, Recording] | None:
    """The format's name and the samples of a SigMF, WAV or raw file; None for an array or a table."""
    if raw_format:
        datatype = known_format(raw_format)
        if found := declared_format(path):
            if datatype in _PACKINGS and found.kind not in ("wav", "touchstone"):
                return None
            raise _has_header(path, found.name, option)
        if not datatype:
            raise InputError(f"{option} is {quoted(raw_format)}. Give cf32, ci16, ci8, cu8 or cf64.")
    elif recording := sigmf_path(path):
        return "SigMF", read_sigmf(recording)
    else:
        kind, datatype = file_kind(path), known_format(path.suffix)
        if kind == "wav":
            return "WAV", read_wav(path)
        if kind is not None and not (kind == "text" and datatype):
            return None
    with reading(path, "raw samples"):
        datatype = datatype or guess_format(path, option)
        samples, full_scale = decode(path, np.memmap(path, mode="r"), datatype, antennas)
    return f"raw {datatype}", (samples, None, full_scale)


def _has_header(path: Path, name: str, option: str) -> InputError:
    return InputError(f"{path} is {name}, whose header is not samples. Leave out {option}.")


def _packing(
    path: Path, values: np.ndarray, axes: str | None, raw_format: str | None, is_pilot: bool
) -> str | None:
    """How an array's 32-bit words hold I and Q, if they do."""
    option = "--pilot-format" if is_pilot else "--format"
    if raw_format:
        if not packed_iq.fits_words(values):
            raise _has_header(path, "an array file without 32-bit integers", option)
        return known_format(raw_format)
    has_parts = IQ in axis_words(axes or "") or (is_pilot and 2 in values.shape)
    if has_parts or not packed_iq.looks_packed(values):
        return None
    warn(
        f"{path}: each integer is read as a 16-bit I in its low half and Q in its high half. Give {option} "
        f"{packed_iq.LOW_HALF_FIRST} to confirm that, or {option} {packed_iq.HIGH_HALF_FIRST} to swap them."
    )
    return packed_iq.LOW_HALF_FIRST


def _named_axes(stored: StoredArray) -> str | None:
    """NetCDF names its dimensions. For a real array they count only if one is the I/Q axis."""
    axes = axes_of_dimensions(stored.dimensions, _ORDER)
    return axes if axes and (IQ in axes or np.iscomplexobj(stored.values)) else None


def _joined(path: Path, stored: StoredArray, antennas: int | None, is_pilot: bool) -> np.ndarray:
    """Join the I and Q of an array that was saved as real numbers."""
    values = stored.values
    if np.iscomplexobj(values):
        return values
    values = values.squeeze()
    if antennas and values.ndim == 2 and values.shape[1] == 2 * antennas > 2:
        return joined(values[:, ::2], values[:, 1::2])
    if values.ndim <= 1 and (is_pilot or (values.dtype.kind == "f" and stored.kind != "text")):
        return values
    if values.ndim > 1 and values.shape[-1] == 2:
        return values[..., 0] + 1j * values[..., 1]
    if values.ndim == 2 and len(values) == 2:
        return values[0] + 1j * values[1]
    pairing = f"samples,{IQ}" if values.ndim < 2 else f"samples,antennas,{IQ}"
    option = "" if is_pilot else f"If they are interleaved I and Q, give --axes {pairing}. "
    if packed_iq.fits_words(values):
        option += f"If each integer packs both, give --{'pilot-' * is_pilot}format ci16. "
    raise InputError(
        f"{path} holds real numbers of shape {values.shape}, so which are I and which Q is unclear. {option}"
        "Complex numbers need no option, nor do two columns, or headings such as I1, Q1, I2, Q2."
    )


def _oriented(path: Path, values: np.ndarray, axes: str | None, is_pilot: bool) -> np.ndarray:
    if axes is None:
        shape, values = values.shape, values.squeeze()
        if values.ndim > 2:
            advice = "Save the pilot by itself." if is_pilot else naming_advice(shape, _ORDER, "--axes")
            raise InputError(f"{path} has shape {shape}, which is more than one capture. {advice}")
        if values.ndim == 2 and len(values) == values.shape[1]:
            raise InputError(f"{path} is square. Give --axes antennas,samples or samples,antennas.")
        has_row_each = values.ndim == 2 and len(values) < values.shape[1]
        axes = "antennas,samples" if has_row_each else "samples,antennas"
    return arrange(path, values, axes, _ORDER, "--axes")
