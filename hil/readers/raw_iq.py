"""Reads headerless IQ samples. Formats have their SigMF names, such as cf32_le."""

import re
from pathlib import Path

import numpy as np

from hil.errors import InputError
from hil.readers.files import check_shape, quoted

_ALIASES = {
    "cf32_le": "complex64 complex c64 fc32 32fc cfile gr_complex",
    "cf64_le": "complex128 c128 fc64",
    "ci16_le": "int16 cs16 sc16 s16 i16 16sc",
    "ci8": "int8 cs8 sc8",
    "cu8": "uint8",
}
_FORMATS = {alias: name for name, aliases in _ALIASES.items() for alias in aliases.split()}
_DATATYPE = re.compile(r"([cr])(f32|f64|[iu](?:8|16|32))(?:_([lb])e)?")

# Samples (antennas, n), the sample rate and the full scale.
Recording = tuple[np.ndarray, float | None, float | None]


def known_format(name: str) -> str | None:
    """The SigMF datatype that a format's name or a file's suffix stands for."""
    name = name.lower().removeprefix(".")
    return name if _DATATYPE.fullmatch(name) else _FORMATS.get(name)


def guess_format(path: Path, option: str) -> str:
    """Tell floats from 16-bit integers: read as the other, each spans absurd magnitudes."""
    data = np.memmap(path, mode="r")
    words = data[: len(data) // 8 * 8].view("<u8")
    words = words[:: max(1, len(words) // 65536) | 1]
    probe = words[words != 0].copy()
    if not len(probe):
        return "cf32_le" if len(data) % 8 == 0 else "ci16_le"
    singles = probe.view("<f4")
    if probe.view("<u4")[::2].any() and _is_plausible(singles):
        return "cf32_le"
    if _is_plausible(probe.view("<f8")):
        return "cf64_le"
    low, high = probe.view("i1").reshape(-1, 2).T
    if low.std() > 1.2 * high.std():  # in 8-bit samples the two bytes are alike
        return "ci16_le"
    raise InputError(
        f"{path} has no header, and its content does not show its format. Give {option} cf32 (GNU Radio's "
        "complex64), ci16, ci8, cu8 or cf64."
    )


def decode(
    path: Path, data: np.ndarray, datatype: str, channels: int = 1, *, to_unit: bool = False
) -> tuple[np.ndarray, float | None]:
    """Turn bytes into (channels, n) samples, and the level at which integers clip.

    With `to_unit`, integers are scaled so that their range is ±1.
    """
    is_complex, part = _parse(path, datatype)
    bits, frame_bytes = 8 * part.itemsize, sample_bytes(path, datatype) * channels
    count, spare = divmod(len(data), frame_bytes)
    # A recorder that is stopped may leave half a sample, but never half a number.
    if not count or spare % part.itemsize:
        raise InputError(
            f"{path} has {len(data)} bytes of samples, which does not suit {datatype} at {frame_bytes} bytes "
            "a sample. Check the format, or copy the file again."
        )
    check_shape(path, (channels, count), 16 if bits == 64 else 8)
    values, full_scale = data[: count * frame_bytes].view(part), None
    if part.kind != "f":
        half = 2 ** (bits - 1)
        unit = 1 / half if to_unit else 1
        values = values.astype(np.float32)
        values -= half if part.kind == "u" else 0
        values *= unit
        full_scale = (half - 1) * unit
    if is_complex:
        values = values.view(f"{values.dtype.str[0]}c{2 * values.itemsize}")
    return values.reshape(count, channels).T, full_scale


def sample_bytes(path: Path, datatype: str) -> int:
    is_complex, part = _parse(path, datatype)
    return part.itemsize * (1 + is_complex)


def _parse(path: Path, datatype: str) -> tuple[bool, np.dtype]:
    """Whether a sample is complex, and the type of each of its parts."""
    match = _DATATYPE.fullmatch(datatype)
    if not match:
        raise InputError(
            f"{path}: {quoted(datatype)} is not a sample format. Use one such as cf32_le or ci16_le."
        )
    return match[1] == "c", np.dtype(
        f"{'>' if match[3] == 'b' else '<'}{match[2][0]}{int(match[2][1:]) // 8}"
    )


def _is_plausible(values: np.ndarray) -> bool:
    with np.errstate(invalid="ignore"):
        sizes = abs(values[values != 0])
        # Zeros that were computed, such as sin(π), are tiny but not absurdly so.
        return bool(np.mean((sizes > 1e-24) & (sizes < 1e10)) > 0.97)
