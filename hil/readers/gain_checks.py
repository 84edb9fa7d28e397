"""Tells a table of linear gains from one of decibels, phases, frequencies or totals."""

import re
from pathlib import Path

import numpy as np

from hil.errors import InputError
from hil.readers.arrays import StoredArray
from hil.readers.files import quoted, warn
from hil.readers.parts import spaced

_TO_COMPLEX = "Save complex voltage gains: magnitude × exp(j × phase), with a magnitude of 10^(dB / 20)."
_OTHER_QUANTITIES = {
    r"\b(phases?|angles?|ang|arg|phi|deg|degrees?|rad|radians?)\b|°|∠": ("a phase", _TO_COMPLEX),
    r"\b(d ?b[mi]?|decibels?|(path)?loss|rssi|snr|power)\b": ("a power or a level in dB", _TO_COMPLEX),
    r"^(freq|frequency|distance|dist)\b|^(f )?[kmg]? ?hz$": (
        "a frequency or a distance",
        "Keep only the gains at the carrier, or give a network analyser's sweep as Touchstone.",
    ),
}
_SUMMARY = re.compile(r"(grand )?((sub)?total|sum|mean|average|avg|median|std)\b")
_WEAKEST_LEVEL_DB = -3  # linear gains are never all below it, and a radio link's levels always are
_MIN_PHASE_SPAN_DEG = 20


def check_gains(
    path: Path, stored: StoredArray, has_axes: bool, axes_option: str, refuses_pairs: bool
) -> None:
    """Refuse what is known not to be gains, and warn of what may be only a part of them."""
    values, (rows, columns) = stored.values, stored.labels
    is_real = not np.iscomplexobj(values)
    for line, table, names in (("row", values, rows), ("column", values.T, columns)):
        for numbers, name in zip(table, names, strict=False) if names else ():
            if _SUMMARY.match(_words(name)):
                raise InputError(f"{path}: the {line} {quoted(name)} is no antenna or device. Delete it.")
            if not numbers.imag.any():
                _check_name(path, f"the {line}", name)
    if is_real:
        _check_name(path, "the array", stored.variable)
        _check_numbers(path, stored)
    if has_axes:
        return
    for name in stored.varying_notes:
        if re.match(r"freq|(f )?[kmg]? ?hz$", _words(name)):
            raise InputError(
                f"{path} has a row for each {quoted(name)}, not for each antenna. Keep the row at the "
                f"carrier or, to take each row as a snapshot, give {axes_option} snapshots,antennas "
                "or snapshots,devices."
            )
    if is_real:
        _check_for_parts(path, values, axes_option, refuses_pairs)


def _words(name: str) -> str:
    return re.sub(r"[^a-z°∠]+", " ", spaced(name)).strip()


def _check_name(path: Path, what: str, name: str) -> None:
    for pattern, (quantity, remedy) in _OTHER_QUANTITIES.items():
        if re.search(pattern, _words(name)):
            raise InputError(f"{path}: {what} {quoted(name)} is named as {quantity}, not a gain. {remedy}")


def _check_numbers(path: Path, stored: StoredArray) -> None:
    """Refuse real numbers whose range looks like decibels, or like magnitudes and degrees."""
    values = stored.values
    if values.max() < _WEAKEST_LEVEL_DB:
        raise InputError(f"{path} holds only numbers below {_WEAKEST_LEVEL_DB}, like dB. {_TO_COMPLEX}")
    if values.ndim == 2 and len(values) > 2 and values.shape[1] % 2 == 0:
        sizes, phases = values[:, ::2].astype(float), values[:, 1::2].astype(float)
        are_sizes = sizes.max() < -_MIN_PHASE_SPAN_DEG or (sizes.min() > 0 and sizes.max() < 1)
        if are_sizes and abs(phases).max() <= 360 and np.ptp(phases, axis=0).min() > _MIN_PHASE_SPAN_DEG:
            raise InputError(f"{path}: its columns look like magnitudes and degrees in pairs. {_TO_COMPLEX}")


def _check_for_parts(path: Path, values: np.ndarray, axes_option: str, refuses_pairs: bool) -> None:
    shape = values.shape
    ends_in_pairs = len(shape) == 3 and shape[2] == 2
    # Without a sign they are more likely magnitudes.
    if refuses_pairs and ends_in_pairs and values.min() < 0:
        raise InputError(
            f"{path} holds real numbers of shape {shape}, so its last axis may be real and imaginary parts, "
            f"or two devices. Give {axes_option} antennas,devices,iq or snapshots,antennas,devices."
        )
    advice = "If they are meant to be, name the file's axes with {}."
    if len(shape) == 2 and shape[1] % 2 == 0:
        advice = "If the columns alternate between real and imaginary parts, give {} antennas,devices,iq."
    elif ends_in_pairs:
        advice = "If the last axis holds real and imaginary parts, give {} antennas,devices,iq."
    elif len(shape) == 3 and shape[0] == 2:
        advice = "If the first axis holds real and imaginary parts, give {} iq,antennas,devices."
    warn(f"{path}: the gains are all real, which a radio channel's are not. {advice.format(axes_option)}")
