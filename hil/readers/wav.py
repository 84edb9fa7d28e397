"""Reads a WAV recording through SciPy. Its channels alternate between I and Q, as SDR programs write them."""

import io
import re
import struct
from pathlib import Path

import numpy as np

from hil.errors import InputError
from hil.readers.files import check_shape, checked_size, reading, warn
from hil.readers.raw_iq import Recording, decode


def read_wav(path: Path) -> Recording:
    from scipy.io import wavfile  # slow to import

    check_shape(path, (checked_size(path),), 1)
    with reading(path, "WAV"):
        rate_hz, values = wavfile.read(io.BytesIO(_with_true_sizes(path)))
    if not values.size:
        raise InputError(f"{path} declares no samples, and holds none. Record it again.")
    channels = values.size // len(values)
    pairs, is_real = divmod(channels, 2)
    order = "be" if values.dtype.str[0] == ">" else "le"
    datatype = f"{'r' if is_real else 'c'}{values.dtype.kind}{8 * values.itemsize}_{order}"
    data = values.reshape(-1).view(np.uint8)
    samples, full_scale = decode(path, data, datatype, channels if is_real else pairs, to_unit=True)
    return samples, float(rate_hz) or None, full_scale


def _with_true_sizes(path: Path) -> bytes:
    """The file's format and samples alone. Until a recorder closes it, its sizes are 0, huge or stale."""
    content = memoryview(np.memmap(path, mode="r"))  # type: ignore[arg-type]
    order = ">" if content[:4] == b"RIFX" else "<"
    header = struct.Struct(order + "4sI")
    chunks, start = {}, 12
    while b"data" not in chunks and start + header.size <= len(content):
        name, size = header.unpack_from(content, start)
        chunks[name] = content[start:][: header.size + size]
        start += header.size + (0 if name == b"data" else size + size % 2)
    if not {b"fmt ", b"data"} <= set(chunks):
        raise ValueError("its header ends before the samples begin")
    if b"ds64" in chunks:  # RF64 keeps the size here
        (size,) = struct.unpack_from("<Q", chunks[b"ds64"], 16)
    (frame_bytes,) = struct.unpack_from(order + "H", chunks[b"fmt "], 20)
    data = content[start:]
    if size > len(data) or _are_samples(data[size + size % 2 :], header):
        warn(f"{path} was never closed, or is cut short. Its samples are read to the end of the file.")
        size = len(data)
    size -= size % frame_bytes
    head = b"WAVE" + chunks[b"fmt "] + bytes(len(chunks[b"fmt "]) % 2) + header.pack(b"data", size)
    return b"".join((header.pack(b"RIFX" if order == ">" else b"RIFF", len(head) + size), head, data[:size]))


def _are_samples(rest: memoryview, header: struct.Struct) -> bool:
    """Whether what follows the declared samples is neither another chunk nor an ID3 tag."""
    if len(rest) < header.size or rest[:3] in (b"TAG", b"ID3"):
        return False
    name, size = header.unpack_from(rest)
    return not (re.fullmatch(rb"[\w ]{4}", name) and size <= len(rest))
