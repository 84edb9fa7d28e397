"""Knows a file by its first bytes, whatever its name. A format that is not read is refused by name.

Each signature is long enough, or is backed by a checksum, so that raw samples do not match it by chance.
"""

import re
import struct
import zlib
from dataclasses import dataclass
from pathlib import Path

from hil.errors import InputError
from hil.readers.files import first_bytes
from hil.readers.text import looks_like_text, text_of

# An analyser's comments can run to many lines before the one that marks the format.
HEAD_BYTES = 1 << 16
_TEXT_PROBE_BYTES = 1024


@dataclass(frozen=True)
class Format:
    name: str  # completes "FILE is ..."
    kind: str | None = None  # which reader takes it
    remedy: str = ""  # where none does


_SIGNATURES = {
    rb"\x93NUMPY": Format("a NumPy file", "npy"),
    rb"PK\x03\x04.{4}[\0\x08\x09\x0c\x0e]\0|PK\x05\x06\0{4}": Format("a zip archive", "npz"),
    rb"\x89HDF\r\n\x1a\n": Format("an HDF5 file", "hdf5"),
    rb".{512}\x89HDF\r\n\x1a\n": Format("a MATLAB file", "mat-7.3"),
    rb"[ -~]{6}.{118}(\0\x01IM|\x01\0MI)": Format("a MATLAB file", "mat"),
    # After the count of records come the dimensions, or eight zeros and the attributes or variables.
    rb"CDF[\x01\x02].{4}(\0{8}){0,2}\0\0\0[\x0a-\x0c]\0\0": Format("a NetCDF file", "netcdf"),
    rb"(RIFF|RIFX|RF64).{4}WAVE": Format("a WAV recording", "wav"),
    rb"CDF\x05\0{4}.{4}\0\0\0\x0a": Format(
        "a NetCDF file of the CDF-5 kind", remedy="Convert it with `nccopy -k nc4`."
    ),
    rb"\x09\x07\x02\0(?=.{0,200}rx_rate)": Format(
        "from GNU Radio's File Meta Sink, with headers among its samples",
        remedy="Play it from a File Meta Source into a plain File Sink, and give that file.",
    ),
    rb"BLUE(EEEI|IEEE)": Format("a MIDAS BLUE recording", remedy="Convert it with `sigmf_convert`."),
    rb"TDSm.{4}[\x68\x69]\x12\0\0": Format(
        "an NI TDMS file", remedy="Read it with the npTDMS package, and save the samples with numpy.save."
    ),
    rb"\{TYPE: ?SM": Format(
        "a Rohde & Schwarz waveform",
        remedy="Read it with the RsWaveform package, and save the samples with numpy.save.",
    ),
    rb"fLaC[\0\x80]\0\0\x22|OggS\0\x02|FORM.{4}AIF[FC]|\.snd\0\0|caff\0\x01|riff\x2e\x91\xcf\x11": Format(
        "a sound file other than WAV", remedy="Convert it with `sox FILE out.wav`."
    ),
    rb"[\xd4\x4d][\xc3\x3c]\xb2\xa1\x02\0\x04\0|\n\r\r\n.{4}\x4d\x3c\x2b\x1a": Format(
        "a pcap file of network packets", remedy="Save the samples that they carry by themselves."
    ),
    rb"PAR1\x15[\0\x04\x06]\x15|ARROW1\0\0": Format(
        "a Parquet or Arrow table", remedy="Read it with pandas, and save it as CSV."
    ),
    rb"\x80[\x04\x05]\x95.{4}\0{4}[]}(\x8c]|\x80[\x02-\x05].{0,400}numpy\._?core": Format(
        "a pickle, which is never loaded", remedy="Save the array with numpy.save."
    ),
    rb"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1": Format("a workbook", remedy="Save the table as CSV."),
    rb"BZh[1-9]1AY&SY|\xfd7zXZ\0|7z\xbc\xaf\x27\x1c|Rar!\x1a\x07|.{257}ustar(\x0000|  \0)": Format(
        "an archive or a compressed file", remedy="Unpack it, and give the file inside."
    ),
    # Only four bytes mark it, but as floats or as a radio's counts they would be wild values.
    rb"\x28\xb5\x2f\xfd[\0\x04\x20\x24\x60\x64\x80\x84\xa0\xa4]": Format(
        "compressed with Zstandard", remedy="Unpack it with `unzstd`."
    ),
    rb"version https://git-lfs": Format(
        "a Git LFS pointer, not the data", remedy="Fetch it with `git lfs pull`."
    ),
}

_TOUCHSTONE = Format("a Touchstone file of S-parameters", "touchstone")
_TEXT_SIGNATURES = {
    r"(?im)^[ \t]*#[ \t]*[kmg]?hz[ \t]+[syzgh][ \t]+(ri|ma|db)\b": _TOUCHSTONE,
    r"(?im)^\[number of ports\]": _TOUCHSTONE,
    r"\A# Created by Octave": Format("in Octave's text format", remedy="Save it with `save -v7`."),
    r"\ACITIFILE ": Format("a network analyser's CITIfile", remedy="Export the measurement as Touchstone."),
    r"(?m)^XDelta[\t,; ].*\n(.*\n){0,100}?Y[\t,; ]*$": Format(
        "a Keysight 89600 VSA recording in text",
        remedy="Save it as .mat. Or delete the lines down to the one that says Y, and give 1 / XDelta as "
        "--sample-rate.",
    ),
    r'(?s)\A\s*\{.*"core:(datatype|sample_start)"': Format(
        "the metadata of a SigMF capture",
        remedy="Name it NAME.sigmf-meta, beside NAME.sigmf-data, and give it to hil estimate by itself.",
    ),
}


def known_header(head: bytes) -> Format | None:
    """The format that the start of a file declares."""
    for signature, found in _SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            return found
    if looks_like_text(head[:_TEXT_PROBE_BYTES]):
        text = text_of(head)
        for pattern, found in _TEXT_SIGNATURES.items():
            if re.search(pattern, text):
                return found
    return _gzip(head) or _sdrangel(head) or _matlab_4(head)


def declared_format(path: Path) -> Format | None:
    """As `known_header`, but a format that is not read is refused."""
    found = known_header(first_bytes(path, HEAD_BYTES))
    if found and not found.kind:
        raise InputError(f"{path} is {found.name}. {found.remedy}")
    return found


def file_kind(path: Path) -> str | None:
    """One of npy, npz, mat, mat-7.3, hdf5, netcdf, wav, touchstone and text; None for other binary data."""
    found, suffix = declared_format(path), path.suffix.lower()
    if found:
        return found.kind
    head = first_bytes(path, _TEXT_PROBE_BYTES)
    if re.fullmatch(r"\.s\d+p", suffix):
        return "touchstone"
    if suffix == ".mat" and head[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return "mat"
    if looks_like_text(head) or suffix in (".csv", ".tsv", ".txt"):
        return "text"
    if suffix in (".npy", ".npz", ".mat", ".pkl", ".pickle"):
        raise unknown_format(path)
    if suffix == ".sdriq":
        raise InputError(
            f"{path} is named as an SDRangel recording, but its header is old or damaged. Cut the header off "
            "with `tail -c`, and give the rest another suffix."
        )
    return None


def unknown_format(path: Path) -> InputError:
    return InputError(
        f"{path} is not a NumPy array, a MATLAB file of version 5 or later, HDF5, NetCDF or text; pickles "
        "are never loaded. Save it with numpy.save, with MATLAB's `save -v7`, or as CSV."
    )


def _gzip(head: bytes) -> Format | None:
    if not head.startswith(b"\x1f\x8b\x08"):
        return None
    try:
        inflated = zlib.decompressobj(wbits=31).decompress(head, HEAD_BYTES)
    except zlib.error:
        return None
    return Format("compressed with gzip", remedy="Unpack it with `gunzip`.") if inflated else None


def _sdrangel(head: bytes) -> Format | None:
    """Its 32 bytes have no signature, but end in a checksum."""
    rate_hz, bits, checksum = struct.unpack_from("<I16xI4xI", head.ljust(32))
    if bits not in (16, 24) or checksum != zlib.crc32(head[:28]):
        return None
    return Format(
        "an SDRangel recording (.sdriq)",
        remedy=f"Cut off its header with `tail -c +33 FILE > samples.ci{16 if bits == 16 else 32}`, and give "
        f"that file with --sample-rate {rate_hz}.",
    )


def _matlab_4(head: bytes) -> Format | None:
    """It has no signature either, but begins with a matrix of floats: its type, its shape and its name."""
    kind, rows, columns, is_complex, length = struct.unpack_from("<5I", head.ljust(20))
    is_named = re.fullmatch(rb"[A-Za-z]\w*\0", head[20 : 20 + length])
    if kind in (0, 10) and rows and columns and is_complex in (0, 1) and is_named:
        return Format("a MATLAB file of version 4", remedy="Save it with `save -v7`.")
    return None
