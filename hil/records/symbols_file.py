"""`iq/NNNNNN-symbols.npz`: the symbols that the devices sent, and the combiners if there were several."""

import io
import zipfile
from pathlib import Path

import numpy as np

from hil.encoding.symbols import COMPLEX, encoding_of
from hil.readers.files import check_shape, checked_size, reading
from hil.records.layout import damaged
from hil.results import Signals
from hil.units import ComplexArray

_MAX_COMBINERS = 64  # of a segment. A run writes three, and each takes memory for a combined stream


def encode_symbols(signals: Signals) -> memoryview:
    stored_type = "<c8" if encoding_of(signals.symbols) is COMPLEX else "<f4"
    arrays = {"symbols": signals.symbols.astype(stored_type, copy=False)}
    if not has_one_combiner(signals):
        arrays["combiners"] = np.array(
            np.broadcast_arrays(*(segment.combiners for segment in signals.pieces))
        )
        arrays["piece_symbols"] = np.array([segment.symbols for segment in signals.pieces])
    content = io.BytesIO()
    np.savez(content, **arrays)  # type: ignore[arg-type]  # the archive brings a checksum
    return content.getbuffer()


def read_symbols(
    path: Path, shape: tuple[int, int], combiner: ComplexArray
) -> tuple[np.ndarray, list[int], ComplexArray]:
    """The symbols, how many each segment carried, and (segments, times, antennas) combiners.

    `combiner` is the one in `designs.npy`, which serves where the file has none.
    """
    checked_size(path)
    with reading(path, "a round's symbols"), zipfile.ZipFile(path) as archive:
        symbols, counts, combiners = (
            read_member(path, archive, "symbols"),
            np.array(shape[1:]),
            combiner[None, None],
        )
        if "combiners.npy" in archive.namelist():
            counts, combiners = (
                read_member(path, archive, "piece_symbols"),
                read_member(path, archive, "combiners"),
            )
    if symbols.shape != shape or symbols.dtype.kind not in "cf":
        raise damaged(path, f"it does not hold {shape[0]} by {shape[1]} symbols")
    if counts.dtype.kind != "i" or counts.ndim != 1 or (counts < 1).any() or sum(counts.tolist()) % shape[1]:
        raise damaged(path, f"its segments do not add up to {shape[1]} symbols in each data slot")
    fits = combiners.ndim == 3 and combiners.shape[::2] == (len(counts), len(combiner))
    if not fits or combiners.dtype.kind != "c" or not 0 < combiners.shape[1] <= _MAX_COMBINERS:
        raise damaged(path, "its combiners do not fit its segments and antennas")
    return symbols, counts.tolist(), combiners


def has_one_combiner(signals: Signals) -> bool:
    return sum(len(segment.combiners) for segment in signals.pieces) <= 1


def read_member(path: Path, archive: zipfile.ZipFile, name: str) -> np.ndarray:
    check_shape(path, (archive.getinfo(f"{name}.npy").file_size,), 1)
    return np.lib.format.read_array(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False)
