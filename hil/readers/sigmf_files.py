"""Reads a SigMF recording: a pair of files, an archive or a collection.

The sigmf library inflates an archive of any size and follows any dataset path, so the files are opened here.
"""

import hashlib
import json
import os
import tarfile
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from hil.errors import InputError
from hil.limits import MAX_ANTENNAS
from hil.readers.files import check_shape, first_bytes, quoted, reading
from hil.readers.formats import HEAD_BYTES, known_header
from hil.readers.raw_iq import Recording, decode, sample_bytes
from hil.readers.text import decode_file

MAX_METADATA_BYTES = 1 << 26

_META, _DATA, _COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
_ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")


def sigmf_path(path: Path) -> Path | None:
    """The file to open, if `path` names a recording, with or without its suffix."""
    name = path.name.lower()
    if name.endswith((_META, _COLLECTION, *_ARCHIVES)):
        return path
    if name.endswith(_DATA):
        return path.with_suffix(_META)
    beside = (Path(f"{path}{suffix}") for suffix in (_META, _COLLECTION, *_ARCHIVES))
    return None if os.path.isfile(path) else next(filter(os.path.isfile, beside), None)  # noqa: PTH113


def read_sigmf(path: Path) -> Recording:
    with reading(path, "SigMF"):
        if path.name.lower().endswith(_COLLECTION):
            return _read_collection(path)
        return _read_pair(path) if path.name.lower().endswith(_META) else _read_archive(path)


def _read_json(path: Path) -> Any:
    return json.loads(decode_file(path, MAX_METADATA_BYTES)[0])


def _read_pair(path: Path) -> Recording:
    metadata = _read_json(path)
    dataset = _field(path, metadata, "global").get("core:dataset")
    if dataset and not str(dataset).isprintable():
        raise InputError(f"{path}: core:dataset is {quoted(dataset)}. Remove the control characters.")
    data_path = path.with_name(dataset) if dataset else path.with_suffix(_DATA)
    first_bytes(data_path)
    return _decode(path, metadata, np.memmap(data_path, mode="r"))


def _read_archive(path: Path) -> Recording:
    if first_bytes(path).startswith(b"PK"):
        with zipfile.ZipFile(path) as zipped:
            names = _choose_members(path, {each.filename: each.file_size for each in zipped.infolist()})
            metadata, data = (zipped.open(name).read(zipped.getinfo(name).file_size) for name in names)
    else:
        with tarfile.open(path) as tar:
            sizes = {}
            for member in tar:
                check_shape(path, (member.offset_data + member.size,), 1)  # before inflating past it
                if member.isfile():
                    sizes[member.name] = member.size
            metadata, data = (tar.extractfile(name).read() for name in _choose_members(path, sizes))  # type: ignore[union-attr]
    return _decode(path, json.loads(metadata), np.frombuffer(data, np.uint8))


def _choose_members(path: Path, sizes: dict[str, int]) -> tuple[str, str]:
    metas = [name for name in sizes if name.endswith(_META) and not Path(name).name.startswith("._")]
    data = metas[0].removesuffix(_META) + _DATA if len(metas) == 1 else ""
    if data not in sizes:
        raise InputError(
            f"{path} does not hold exactly one {_META} file with its {_DATA}. Unpack it, and name one."
        )
    if sizes[metas[0]] > MAX_METADATA_BYTES:
        raise InputError(f"{path} has metadata past the limit of {MAX_METADATA_BYTES:,} bytes. Shorten it.")
    check_shape(path, (sizes[data],), 1)
    return metas[0], data


def _read_collection(path: Path) -> Recording:
    """Each stream gives one or more antennas."""
    streams = _field(path, _field(path, _read_json(path), "collection"), "core:streams")
    if not 0 < len(streams) <= MAX_ANTENNAS:
        raise InputError(f"{path} lists {len(streams)} streams. List from 1 to {MAX_ANTENNAS}.")
    recordings: list[Recording] = []
    for stream in streams:
        name = stream["name"] if isinstance(stream, dict) else stream[0]
        recordings.append(_read_pair(path.with_name(Path(name).name.removesuffix(_META) + _META)))
        check_shape(path, (sum(samples.size for samples, _, _ in recordings),), 8)
    if len({(samples.shape[1], *rest) for samples, *rest in recordings}) > 1:
        raise InputError(f"The streams of {path} differ in length, rate or format. Name one {_META} file.")
    return np.concatenate([samples for samples, _, _ in recordings]), recordings[0][1], recordings[0][2]


def _decode(path: Path, metadata: Any, data: np.ndarray) -> Recording:
    info = _field(path, metadata, "global")
    datatype = str(_field(path, info, "core:datatype"))
    channels, rate_hz = info.get("core:num_channels", 1), info.get("core:sample_rate")
    if channels not in range(1, MAX_ANTENNAS + 1):
        raise InputError(f"{path}: core:num_channels is {quoted(channels)}. Give 1 to {MAX_ANTENNAS}.")
    if rate_hz is not None and not (isinstance(rate_hz, int | float) and 0 < rate_hz < np.inf):
        raise InputError(f"{path}: core:sample_rate is {quoted(rate_hz)}. Give a positive number, unquoted.")
    check_shape(path, data.shape, 1)
    checksum = info.get("core:sha512")
    if checksum and hashlib.sha512(data.data).hexdigest() != checksum.lower():
        raise InputError(
            f"{path}: the samples do not match core:sha512. Copy them again or, if they were changed on "
            "purpose, delete that key."
        )
    # SigMF's own converter describes a WAV file's I and Q as two real channels.
    is_wav = bytes(data[8:12]) == b"WAVE" or "WAV converter" in str(info.get("core:recorder"))
    if is_wav and datatype.startswith("r") and channels % 2 == 0:
        datatype, channels = "c" + datatype[1:], channels // 2
    data = _without_headers(path, metadata, data, sample_bytes(path, datatype) * int(channels))
    samples, full_scale = decode(path, data, datatype, int(channels), to_unit=True)
    return samples, None if rate_hz is None else float(rate_hz), full_scale


def _without_headers(path: Path, metadata: Any, data: np.ndarray, frame_bytes: int) -> np.ndarray:
    """Each segment may begin with a header, and the dataset may end in a trailer."""
    info, (first, *later) = metadata["global"], metadata.get("captures") or [{}]
    position, trailer = _count(path, first, "header_bytes"), _count(path, info, "trailing_bytes")
    if not position and (found := known_header(bytes(data[:HEAD_BYTES]))):
        raise InputError(
            f"The dataset of {path} is {found.name}, but core:header_bytes does not pass over its header. "
            "Add that key, or give the dataset by itself, under another suffix."
        )
    # Some writers count a segment's start from core:offset, and others from the dataset's own start.
    offset = _count(path, info, "offset") if later else 0
    sample = offset if offset <= first.get("core:sample_start", 0) else 0
    spans, lengths = [], [position, trailer]
    for segment in later:
        if header := _count(path, segment, "header_bytes"):
            start = _count(path, segment, "sample_start")
            length = (start - sample) * frame_bytes
            spans.append(slice(position, position + length))
            lengths += [length, header]
            sample, position = start, position + length + header
    if min(lengths) < 0 or sum(lengths) > len(data):
        raise InputError(
            f"{path}: its segments and their core:header_bytes do not fit the {len(data)} bytes of its "
            "dataset. Put them in order of core:sample_start, or copy the dataset again."
        )
    last = data[position : len(data) - trailer]
    return np.concatenate([*(data[each] for each in spans), last]) if spans else last


def _count(path: Path, table: Any, key: str) -> int:
    """A core key's whole number, which some writers give as 4.0. It is 0 if left out."""
    value = table.get(f"core:{key}") or 0
    if not isinstance(value, int | float) or value % 1:
        raise InputError(f"{path}: core:{key} is {quoted(value)}. Give a whole number, unquoted.")
    return int(value)


def _field(path: Path, table: Any, key: str) -> Any:
    if not isinstance(table, dict) or key not in table:
        raise InputError(f"{path} lacks {key!r}, which SigMF requires. Add it to the metadata.")
    return table[key]
