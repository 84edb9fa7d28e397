"""`iq/NNNNNN-symbols.npz`: the symbols that the devices sent, and the combiners if one did not serve."""

import io
import zipfile
from pathlib import Path

import numpy as np

from hil.encoding.symbols import COMPLEX, encoding_of
from hil.readers.files import check_shape, checked_size, reading
from hil.records.layout import FIRST_VERSION, PIECES_VERSION, TURNS_VERSION, damaged
from hil.results import Signals
from hil.units import ComplexArray

_MOST_MOMENTS = 64  # combining takes memory for a stream at each, and a run writes three


def least_version(signals: Signals) -> int:
    """Of the folder. The first has only complex symbols and one combiner a round; the second, no turns."""
    if sum(piece.symbols for piece in signals.pieces) > signals.estimate.size:
        return TURNS_VERSION
    is_plain = encoding_of(signals.symbols) is COMPLEX and _has_one_combiner(signals)
    return FIRST_VERSION if is_plain else PIECES_VERSION


def encode_symbols(signals: Signals) -> memoryview:
    stored_type = "<c8" if encoding_of(signals.symbols) is COMPLEX else "<f4"
    arrays = {"symbols": signals.symbols.astype(stored_type, copy=False)}
    if not _has_one_combiner(signals):
        arrays["combiners"] = np.array(np.broadcast_arrays(*(piece.combiners for piece in signals.pieces)))
        arrays["piece_symbols"] = np.array([piece.symbols for piece in signals.pieces])
    content = io.BytesIO()
    np.savez(content, **arrays)  # type: ignore[arg-type]  # the archive brings a checksum
    return content.getbuffer()


def read_symbols(
    path: Path, shape: tuple[int, int], combiner: ComplexArray
) -> tuple[np.ndarray, list[int], ComplexArray]:
    """The symbols, how many each piece carried, and (pieces, moments, antennas) combiners.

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
        raise damaged(path, f"its pieces do not add up to {shape[1]} symbols in each turn")
    fits = combiners.ndim == 3 and combiners.shape[::2] == (len(counts), len(combiner))
    if not fits or combiners.dtype.kind != "c" or not 0 < combiners.shape[1] <= _MOST_MOMENTS:
        raise damaged(path, "its combiners do not fit its pieces and antennas")
    return symbols, counts.tolist(), combiners


def _has_one_combiner(signals: Signals) -> bool:
    return sum(len(piece.combiners) for piece in signals.pieces) <= 1


def read_member(path: Path, archive: zipfile.ZipFile, name: str) -> np.ndarray:
    check_shape(path, (archive.getinfo(f"{name}.npy").file_size,), 1)
    return np.lib.format.read_array(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False)
