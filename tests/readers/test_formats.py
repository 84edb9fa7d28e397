"""A known header is never read as samples."""

import bz2
import gzip
import io
import lzma
import pickle
import struct
import tarfile
import wave
import zlib

import numpy as np
import pytest
from scipy.io import savemat, wavfile

from hil.errors import InputError
from hil.readers import read_capture, read_channels, read_pilot, read_values

COUNTS = np.random.default_rng(0).integers(-128, 128, (400, 4))
SAMPLES = (COUNTS[:, ::2] + 1j * COUNTS[:, 1::2]).T
RAW = COUNTS.astype("<i2").tobytes()


def written(write):
    write(stream := io.BytesIO())
    return stream.getvalue()


def wav(values, rate_hz=2_000_000):
    return written(lambda stream: wavfile.write(stream, rate_hz, values))


def sdrangel(bits):
    header = struct.pack("<IQQII", 48_000, 915_000_000, 1_700_000_000_000, bits, 0)
    return header + struct.pack("<I", zlib.crc32(header)) + RAW


def tarred(stream):
    with tarfile.open(fileobj=stream, mode="w") as archive:
        archive.addfile(tarfile.TarInfo("samples.complex.float32"))


@pytest.mark.parametrize("name", ["a.wav", "a.bin", "a.cs16", "a.csv"])
@pytest.mark.parametrize(
    ("values", "full_scale"),
    [
        ((COUNTS + 128).astype("u1"), 127 / 128),
        ((COUNTS << 8).astype("i2"), 32767 / 32768),
        ((COUNTS << 24).astype("i4"), pytest.approx(1)),
        ((COUNTS / 128).astype("f4"), None),
    ],
)
def test_wav_channels_alternate_between_i_and_q(tmp_path, name, values, full_scale):
    (tmp_path / name).write_bytes(wav(values))
    capture = read_capture(tmp_path / name)
    np.testing.assert_array_equal(capture.samples, SAMPLES / 128)
    assert (capture.sample_rate_hz, capture.full_scale) == (2e6, full_scale)


def test_a_wav_of_24_bits_with_a_receivers_notes_and_cut_short(tmp_path):
    def write(stream):
        with wave.open(stream, "wb") as file:
            file.setparams((2, 3, 96_000, 0, "NONE", ""))
            file.writeframes((COUNTS[:, :2] << 24).astype("<i4").view("u1").reshape(-1, 4)[:, 1:].tobytes())

    content = written(write)
    (tmp_path / "a.wav").write_bytes(content[:36] + b"auxi\x04\0\0\0note" + content[36:-60])
    np.testing.assert_array_equal(read_capture(tmp_path / "a.wav").samples, SAMPLES[:1, :-10] / 128)


def test_a_wav_of_one_channel_is_real_and_an_empty_one_is_refused(tmp_path, caplog):
    (tmp_path / "a.wav").write_bytes(wav(COUNTS[:, 0].astype("f4")))
    assert read_pilot(tmp_path / "a.wav").samples.tolist() == [COUNTS[:, 0].tolist()]
    assert not caplog.text
    read_capture(tmp_path / "a.wav")
    assert "all real" in caplog.text
    (tmp_path / "a.wav").write_bytes(wav(np.zeros((0, 2), "i2")))
    with pytest.raises(InputError, match="declares no samples"):
        read_capture(tmp_path / "a.wav")


def wav_declaring(size, kind=b"RIFF", riff_size=0):
    """With the sizes that a recorder leaves until it closes the file."""
    closed = wav((COUNTS << 8).astype("i2"))
    ds64, size = (
        (struct.pack("<4sI3QI", b"ds64", 28, 0, size, 0, 0), 2**32 - 1) if kind == b"RF64" else (b"", size)
    )
    return (
        kind
        + struct.pack("<I", riff_size)
        + b"WAVE"
        + ds64
        + closed[12:40]
        + struct.pack("<I", size)
        + closed[44:]
    )


@pytest.mark.parametrize("kind", [b"RIFF", b"RF64"])
@pytest.mark.parametrize(("size", "riff_size"), [(0, 0), (0, 36), (2**32 - 1, 2**32 - 1), (800, 836)])
def test_a_wav_that_was_never_closed_is_read_to_its_last_whole_sample(
    tmp_path, kind, size, riff_size, caplog
):
    (tmp_path / "a.wav").write_bytes(wav_declaring(size, kind, riff_size) + b"odd")
    capture = read_capture(tmp_path / "a.wav")
    np.testing.assert_array_equal(capture.samples, SAMPLES / 128)
    assert capture.sample_rate_hz == 2e6
    assert "never closed" in caplog.text


@pytest.mark.parametrize("kind", [b"RIFF", b"RF64"])
@pytest.mark.parametrize("after", [b"", b"LIST\x08\0\0\0INFOnote", b"TAG" + bytes(125)])
def test_what_follows_the_samples_of_a_closed_wav_is_not_samples(tmp_path, kind, after, caplog):
    (tmp_path / "a.wav").write_bytes(wav_declaring(len(RAW), kind) + after)
    np.testing.assert_array_equal(read_capture(tmp_path / "a.wav").samples, SAMPLES / 128)
    assert not caplog.text


def test_a_wav_that_ends_within_its_header_says_so(tmp_path):
    (tmp_path / "a.wav").write_bytes(wav_declaring(0)[:38])
    with pytest.raises(InputError, match="ends before the samples"):
        read_capture(tmp_path / "a.wav")


def test_a_huge_wav_is_refused_before_it_is_read(tmp_path):
    with (tmp_path / "a.wav").open("wb") as file:
        file.write(wav(COUNTS.astype("i2")))
        file.truncate((1 << 32) + 1)
    with pytest.raises(InputError, match="past the limit"):
        read_capture(tmp_path / "a.wav")


FOREIGN = {
    r"SDRangel.*\.ci16.*48000": sdrangel(16),
    r"SDRangel.*\.ci32": sdrangel(24),
    "GNU Radio": b"\x09\x07\x02\0\x04strt\x0b" + bytes(8) + b"\x09\x07\x02\0\x07rx_rate" + RAW,
    "BLUE": b"BLUEEEEIEEEI" + RAW,
    "TDMS": b"TDSm" + struct.pack("<II", 14, 4713) + RAW,
    "Rohde": b"{TYPE: SMU-WV,0}" + RAW,
    "sox": b"fLaC\0\0\0\x22" + RAW,
    "pcap": struct.pack("<IHH", 0xA1B2C3D4, 2, 4) + RAW,
    "Parquet": b"PAR1\x15\x04\x15" + RAW,
    "CDF-5": b"CDF\x05" + struct.pack(">QI", 0, 10) + RAW,
    "gzip": gzip.compress(RAW, mtime=0),
    "Zstandard": b"\x28\xb5\x2f\xfd\x64" + RAW,
    "archive": written(tarred),
    "compressed file": bz2.compress(RAW),
    "Unpack": lzma.compress(RAW),
    "pickle": pickle.dumps(SAMPLES, 2),
    "never loaded": pickle.dumps(SAMPLES.tolist(), 4),
    "version 4": written(lambda stream: savemat(stream, {"rx": SAMPLES}, format="4")),
    "89600": b"InputZoom\tTRUE\r\nXDelta\t1e-6\r\nYUnit\tV\r\nY\t\r\n1\t2\r\n3\t4\r\n",
    "CITIfile": b"CITIFILE A.01.00\nBEGIN\n1,2\n3,4\nEND\n",
    "SigMF": b'{"global": {"core:datatype": "cf32_le"}}',
}


@pytest.mark.parametrize("message", FOREIGN)
def test_a_format_that_is_not_read_is_named_whatever_the_suffix(tmp_path, message):
    for name in ("a.dat", "a.cs16", "a.txt"):
        (tmp_path / name).write_bytes(FOREIGN[message])
        for read in (read_capture, read_channels, lambda path: read_capture(path, raw_format="ci16")):
            with pytest.raises(InputError, match=f"{name} is .*{message}"):
                read(tmp_path / name)


def test_a_format_option_does_not_turn_a_header_into_samples(tmp_path):
    for content in (wav(COUNTS.astype("i2")), written(lambda stream: np.save(stream, SAMPLES))):
        (tmp_path / "a.bin").write_bytes(content)
        with pytest.raises(InputError, match="Leave out --format"):
            read_capture(tmp_path / "a.bin", raw_format="ci16")
    (tmp_path / "old.sdriq").write_bytes(sdrangel(16)[:24] + RAW)
    with pytest.raises(InputError, match="old or damaged"):
        read_capture(tmp_path / "old.sdriq")


@pytest.mark.parametrize(
    "start",
    [
        *(
            b"RIFF",
            b"CDF\x01",
            b"\x1f\x8b\x08\0",
            b"PK\x03\x04",
            b"BLUE",
            b"\x09\x07\x02\0",
            b"\x80\x04\x95\0",
        ),
        sdrangel(16)[:28],
        np.array([0, 0, 0, 0, 0, 0, 0, 0, 2, 0, 80, 0], "<i2").tobytes(),
        RAW[:124] + b"\0\x01IM",
    ],
    ids=lambda start: start[:4].hex(),
)
def test_samples_that_begin_like_a_header_stay_samples(tmp_path, start):
    for name in ("a.cs16", "a.wav"):
        (tmp_path / name).write_bytes(start + RAW.replace(b"\xff", b"\x01"))
        samples = read_capture(tmp_path / name).samples
        assert samples.view("f4").astype("<i2").tobytes() == (tmp_path / name).read_bytes()


def test_a_capture_is_not_channels_or_values(tmp_path):
    (tmp_path / "a.csv").write_bytes(wav(COUNTS.astype("i2")))
    (tmp_path / "b.sigmf-data").write_bytes(RAW)
    for name, kind in (("a.csv", "WAV"), ("b.sigmf-data", "SigMF"), ("b.sigmf-meta", "SigMF")):
        for read in (read_channels, lambda path: read_values(path, devices=4)):
            with pytest.raises(InputError, match=f"is {kind}, which holds captures, not channels"):
                read(tmp_path / name)
