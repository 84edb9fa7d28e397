"""A round's captures as one SigMF recording, with what it takes to combine them again."""

import hashlib
import json
from dataclasses import dataclass
from functools import cache
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np

from hil.config.schema import Link
from hil.phy.bursts import MARGIN_SAMPLES
from hil.phy.pulse import TAIL_SAMPLES, root_raised_cosine
from hil.readers.files import checked_size, reading
from hil.readers.sigmf_files import MAX_METADATA_BYTES, read_sigmf
from hil.records.layout import IQ, MATCHED_FILTER, damaged, inside
from hil.records.symbols_file import encode_symbols, read_symbols
from hil.results import Recording, Signals
from hil.units import SAMPLES_PER_SYMBOL, ComplexArray, RealArray
from hil.waveform.single_carrier.data import count_with_nulls

# docs/aircomp.sigmf-ext.md defines it.
_EXTENSION = {"name": "aircomp", "version": "1.0.0", "optional": True}
_SAMPLE_INDEX, _DIGITAL_IF = "aircomp:count", "aircomp:subcarrier"


@dataclass(frozen=True)
class StoredSegment:
    samples: ComplexArray  # (antennas, samples)
    start: int  # its first sample index
    symbols: int
    combiners: ComplexArray  # as `weighted_sum` takes them


@dataclass(frozen=True)
class DataCapture:
    """What it takes to combine a round again."""

    segments: list[StoredSegment]
    digital_if: float  # in cycles per sample
    symbols: np.ndarray


def iq_paths(folder: Path, index: int) -> tuple[Path, ...]:
    """In the order of writing: a recording's metadata never stands without its samples."""
    suffixes = ("-symbols.npz", ".sigmf-data", ".sigmf-meta")
    return tuple(inside(folder, f"{IQ}/{index:06d}{suffix}") for suffix in suffixes)


@cache
def matched_filter() -> RealArray:
    """The taps of `hil.phy.pulse.demodulate` at a whole sample, centred."""
    offsets = np.arange(-TAIL_SAMPLES, TAIL_SAMPLES + 1)
    return root_raised_cosine(offsets / SAMPLES_PER_SYMBOL) * (offsets > -TAIL_SAMPLES) / SAMPLES_PER_SYMBOL


def read_matched_filter(folder: Path) -> RealArray:
    checked_size(path := inside(folder, MATCHED_FILTER), 1 << 16)
    with reading(path, "a NumPy array"):
        taps = np.array(np.lib.format.open_memmap(path, mode="r"))
    if taps.dtype.kind != "f" or taps.ndim != 1 or taps.size % 2 == 0 or taps.size > 2 * MARGIN_SAMPLES:
        raise damaged(path, "it does not hold a centred filter")
    return taps


def least_bytes(signals: Signals) -> int:
    return 8 * sum(recording.samples.size for recording in _recordings(signals)) + 4 * signals.symbols.size


def encode(index: int, signals: Signals, link: Link, simulated: bool) -> tuple[bytes | memoryview, ...]:
    """The contents of the files at `iq_paths`."""
    from sigmf import SigMFFile  # slow to import, and only needed for writing

    recordings, antennas = _recordings(signals), len(signals.combiner)
    *firsts, total = accumulate((recording.samples.shape[1] for recording in recordings), initial=0)
    interleaved = np.empty((total, antennas), "<c8")
    np.concatenate([recording.samples.T for recording in recordings], out=interleaved)
    segments = list(zip(firsts, recordings, strict=True))
    annotations: list[dict[str, Any]] = [
        {
            "core:sample_start": first + int(annotation.offset),
            "core:sample_count": int(annotation.length),
            "core:label": annotation.label,
        }
        for first, recording in segments
        for annotation in recording.annotations
    ]
    metadata = {
        "global": {
            "core:datatype": "cf32_le",
            "core:num_channels": antennas,
            "core:sample_rate": link.sample_rate_hz,
            "core:sha512": hashlib.sha512(interleaved.data).hexdigest(),
            "core:recorder": "aircomp-hil",
            "core:hw": "simulated radios" if simulated else "the radios in config.toml",
            "core:description": f"Round {index} at the access point: the pilots, then the data frame.",
            "core:extensions": [_EXTENSION],
            _DIGITAL_IF: signals.subcarrier,
        },
        "captures": [_capture(first, int(recording.start), link) for first, recording in segments],
        "annotations": sorted(annotations, key=lambda annotation: annotation["core:sample_start"]),
    }
    return encode_symbols(signals), interleaved.data.cast("B"), (SigMFFile(metadata).dumps() + "\n").encode()


def read_data_capture(
    folder: Path, index: int, combiner: ComplexArray, shape: tuple[int, int]
) -> DataCapture | None:
    """None if all of the round's files have been deleted. `shape` is that of the symbols."""
    symbols_path, data_path, meta_path = paths = iq_paths(folder, index)
    if not any(path.exists() for path in paths):
        return None
    checked_size(meta_path, MAX_METADATA_BYTES)
    with reading(meta_path, "a round's SigMF metadata"):
        metadata = json.loads(meta_path.read_bytes())
        if "core:dataset" in metadata["global"]:
            raise damaged(meta_path, "it names another file for its samples")
        segments = [
            (int(each["core:sample_start"]), int(each[_SAMPLE_INDEX])) for each in metadata["captures"][1:]
        ]
        digital_if = float(metadata["global"][_DIGITAL_IF])
    if not segments or min(segments)[0] < 0 or not abs(digital_if) <= 0.5:
        raise damaged(meta_path, "its data segment or its aircomp:subcarrier is out of range")
    firsts, starts = zip(*segments, strict=True)
    captures = np.split(read_sigmf(meta_path)[0], firsts, axis=1)[1:]
    symbols, counts, combiners = read_symbols(symbols_path, shape, combiner)
    shapes = [
        (len(combiner), count_with_nulls(count) * SAMPLES_PER_SYMBOL + 2 * MARGIN_SAMPLES) for count in counts
    ]
    if [capture.shape for capture in captures] != shapes:
        raise damaged(
            data_path, f"it does not hold a frame of {shape[1]} symbols on {len(combiner)} antennas"
        )
    return DataCapture(list(map(StoredSegment, captures, starts, counts, combiners)), digital_if, symbols)


def _capture(first: int, sample_index: int, link: Link) -> dict[str, Any]:
    """Any SigMF tool sees the gaps between segments from the global index, which may not be negative."""
    index = {"core:global_index": sample_index} if sample_index >= 0 else {}
    return {
        "core:sample_start": first,
        "core:frequency": link.carrier_hz,
        _SAMPLE_INDEX: sample_index,
    } | index


def _recordings(signals: Signals) -> list[Recording]:
    return [signals.pilots, *([segment.data for segment in signals.pieces] or [signals.data])]
