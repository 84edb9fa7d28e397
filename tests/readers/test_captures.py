import json
import tarfile

import numpy as np
import pytest
import sigmf
from scipy import io
from scipy.io import wavfile

from hil.errors import InputError
from hil.readers import read_capture, read_pilot
from tests.support.saved_files import save_mat73

COUNTS = np.random.default_rng(0).integers(-2048, 2048, (3, 400, 2))
SAMPLES = COUNTS[..., 0] + 1j * COUNTS[..., 1]


def record(folder, name="rec", datatype="cf32_le", samples=SAMPLES):
    """A recording written by the sigmf library."""
    part = {"cf32_le": "<f4", "cf64_le": "<f8", "ci16_le": "<i2", "ci16_be": ">i2"}[datatype]
    np.ascontiguousarray(samples.T).view(float).astype(part).tofile(folder / f"{name}.sigmf-data")
    info = {"core:datatype": datatype, "core:sample_rate": 2e6, "core:num_channels": len(samples)}
    recording = sigmf.SigMFFile(data_file=folder / f"{name}.sigmf-data", global_info=info)
    recording.add_capture(0)
    recording.tofile(folder / name)
    return recording


@pytest.mark.parametrize("datatype", ["cf32_le", "cf64_le", "ci16_le", "ci16_be"])
@pytest.mark.parametrize("suffix", ["", ".sigmf-meta", ".sigmf-data"])
def test_a_multi_channel_recording(tmp_path, datatype, suffix):
    record(tmp_path, "run.1", datatype)
    capture, is_integer = read_capture(tmp_path / f"run.1{suffix}"), "i" in datatype
    np.testing.assert_array_equal(capture.samples, SAMPLES / (32768 if is_integer else 1))
    assert (capture.sample_rate_hz, capture.full_scale) == (2e6, 32767 / 32768 if is_integer else None)


@pytest.mark.parametrize("suffix", [".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip"])
def test_an_archive(tmp_path, suffix):
    record(tmp_path).tofile(tmp_path / f"packed{suffix}")
    np.testing.assert_array_equal(read_capture(tmp_path / f"packed{suffix}").samples, SAMPLES)


def test_a_collection_gives_an_antenna_a_stream(tmp_path):
    for index in range(3):
        record(tmp_path, f"rx{index}", samples=SAMPLES[index : index + 1])
    names = [f"rx{index}.sigmf-meta" for index in range(3)]
    sigmf.SigMFCollection(names, base_path=tmp_path).tofile(tmp_path / "array")
    np.testing.assert_array_equal(read_capture(tmp_path / "array.sigmf-collection").samples, SAMPLES)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"core:sha512": "00"}, "sha512"),
        ({"core:num_channels": 10**9}, "num_channels"),
        ({"core:datatype": "cf16_le"}, "not a sample format"),
        ({"core:sample_rate": "fast"}, "sample_rate"),
        ({"core:trailing_bytes": 1.5}, "whole number"),
        ({"core:dataset": "\x1b[2J"}, "control characters"),
        ({"core:dataset": "absent.bin"}, "absent.bin does not exist"),
        ({"core:dataset": "../rec.sigmf-data"}, "cannot be read as SigMF"),
    ],
)
def test_faulty_metadata_is_named(tmp_path, change, message):
    record(tmp_path)
    path = tmp_path / "rec.sigmf-meta"
    path.write_text(json.dumps({"global": json.loads(path.read_text())["global"] | change}), "utf-8-sig")
    with pytest.raises(InputError, match=message):
        read_capture(path)


def described(folder, data, captures, **fields):
    """A recording of two antennas of ci16, with `fields` among its global core keys."""
    (folder / "a.sigmf-data").write_bytes(data)
    info = {
        f"core:{key}": value for key, value in ({"datatype": "ci16_le", "num_channels": 2} | fields).items()
    }
    segments = [{"core:sample_start": start, "core:header_bytes": size} for start, size in captures]
    (folder / "a.sigmf-meta").write_text(json.dumps({"global": info, "captures": segments}))
    return folder / "a.sigmf-meta"


@pytest.mark.parametrize(("offset", "first"), [(0, 0), (5000, 5000), (5000, 0)])
def test_each_segment_may_have_a_header(tmp_path, offset, first):
    frames = COUNTS[:2].transpose(1, 0, 2).astype("<i2")
    data = b"head" + frames[:250].tobytes() + b"odd" + frames[250:].tobytes() + b"the end"
    captures = [(first, 4), (first + 100, 0), (first + 250.0, 3.0)]
    path = described(tmp_path, data, captures, offset=offset, trailing_bytes=7)
    np.testing.assert_array_equal(read_capture(path).samples, SAMPLES[:2] / 32768)


@pytest.mark.parametrize("captures", [[(0, 4), (90, 4), (50, 4)], [(0, 4), (200, 4)], [(0, -8)]])
def test_segments_that_do_not_fit_are_refused(tmp_path, captures):
    with pytest.raises(InputError, match="do not fit the 800 bytes"):
        read_capture(described(tmp_path, bytes(800), captures))


def test_real_channels_are_i_and_q_if_they_come_from_wav_or_the_user_says_so(tmp_path, caplog):
    counts = COUNTS[0].astype("<i2")
    wavfile.write(tmp_path / "a.wav", 8000, counts)
    wav, expected = (tmp_path / "a.wav").read_bytes(), SAMPLES[:1] / 32768
    for data, header, recorder in ((wav, 44, ""), (counts.tobytes(), 0, "Official SigMF WAV converter")):
        path = described(tmp_path, data, [(0, header)], datatype="ri16_le", recorder=recorder)
        np.testing.assert_array_equal(read_capture(path).samples, expected)
    with pytest.raises(InputError, match=r"WAV recording, but core:header_bytes"):
        read_capture(described(tmp_path, wav, [(0, 0)]))
    path = described(tmp_path, counts.tobytes(), [(0, 0)], datatype="ri16_le")
    np.testing.assert_array_equal(read_capture(path, axes="samples,iq").samples, expected)
    assert not caplog.text
    np.testing.assert_array_equal(read_capture(path).samples, counts.T / 32768)
    assert "--axes samples,iq" in caplog.text


def test_a_huge_member_is_refused_before_it_is_inflated(tmp_path):
    member = tarfile.TarInfo("a/a.sigmf-data")
    member.size = 1 << 40
    (tmp_path / "a.sigmf").write_bytes(member.tobuf() + bytes(1024))
    with pytest.raises(InputError, match="past the limit"):
        read_capture(tmp_path / "a.sigmf")


@pytest.mark.parametrize(
    ("part", "scale", "names"),
    [
        ("<f4", 1, "a.cfile a.bin a"),
        ("<f4", 2**-30, "a.dat"),
        ("<f8", 1, "a.cf64 a.bin"),
        ("<f8", 0.001, "a.bin"),
        ("<i2", 1, "a.cs16 a.sc16 a.iq"),
        ("<i2", 8, "a.bin"),
    ],
)
def test_raw_samples_are_known_by_suffix_or_content(tmp_path, part, scale, names):
    for name in names.split():
        (COUNTS[0] * scale).astype(part).tofile(tmp_path / name)
        np.testing.assert_array_equal(read_capture(tmp_path / name).samples, SAMPLES[:1] * scale)


def test_raw_bytes_need_their_format(tmp_path):
    (COUNTS[0] // 16).astype("i1").tofile(tmp_path / "a.bin")
    with pytest.raises(InputError, match="--format"):
        read_capture(tmp_path / "a.bin")
    with pytest.raises(InputError, match="--pilot-format"):
        read_pilot(tmp_path / "a.bin")
    capture = read_capture(tmp_path / "a.bin", raw_format="int8")
    np.testing.assert_array_equal(capture.samples.real[0], COUNTS[0, :, 0] // 16)
    assert capture.full_scale == 127


@pytest.mark.parametrize("stored", [SAMPLES, SAMPLES.T, SAMPLES[None], COUNTS.astype(np.int16)])
def test_the_longer_axis_is_time(tmp_path, stored):
    np.save(tmp_path / "a.npy", stored)
    io.savemat(tmp_path / "b.mat", {"rx": stored, "Fs": 5e6})
    save_mat73(tmp_path / "c.mat", rx=stored, sample_rate=5e6)
    for name, rate_hz in (("a.npy", None), ("b.mat", 5e6), ("c.mat", 5e6)):
        capture = read_capture(tmp_path / name)
        np.testing.assert_array_equal(capture.samples, SAMPLES)
        assert capture.sample_rate_hz == rate_hz


def test_a_signal_analysers_time_step_gives_the_rate(tmp_path):
    io.savemat(tmp_path / "a.mat", {"Y": SAMPLES[0], "XDelta": 2.5e-7, "InputCenter": 915e6})
    assert read_capture(tmp_path / "a.mat").sample_rate_hz == pytest.approx(4e6)


@pytest.mark.parametrize("options", [{}, {"header": "real,imag"}, {"header": "I,Q", "comments": ""}])
def test_two_columns_are_real_and_imaginary(tmp_path, options):
    np.savetxt(tmp_path / "a.csv", COUNTS[0], "%d", ",", **options)
    np.testing.assert_array_equal(read_capture(tmp_path / "a.csv").samples, SAMPLES[:1])


def test_unclear_layouts_are_refused(tmp_path):
    for array, message in [
        (SAMPLES[:, :3], "--axes"),
        (COUNTS[0].ravel(), "which are I"),
        (SAMPLES.real, "which are I"),
        (SAMPLES.reshape(3, 20, 20), "one capture"),
    ]:
        np.save(tmp_path / "a.npy", array)
        with pytest.raises(InputError, match=message):
            read_capture(tmp_path / "a.npy")


def words(counts, dtype):
    return ((counts[..., 1] << 16) | (counts[..., 0] & 0xFFFF)).astype(dtype)


@pytest.mark.parametrize("dtype", ["<i4", ">i4", "u4", "i8"])
@pytest.mark.parametrize("antennas", [1, 2])
def test_i_and_q_in_one_integer_are_unpacked_either_way_round(tmp_path, dtype, antennas, caplog):
    np.save(path := tmp_path / "a.npy", words(COUNTS[:antennas], dtype))
    np.testing.assert_array_equal(read_capture(path, raw_format="ci16").samples, SAMPLES[:antennas])
    assert not caplog.text
    np.testing.assert_array_equal(read_capture(path).samples, SAMPLES[:antennas])
    assert "--format ci16_be to swap" in caplog.text
    io.savemat(path := tmp_path / "b.mat", {"rx": words(COUNTS[:antennas, :, ::-1], dtype).T, "fs": 1e6})
    capture = read_capture(path, raw_format="ci16_be")
    np.testing.assert_array_equal(capture.samples, SAMPLES[:antennas])
    assert (capture.sample_rate_hz, capture.full_scale) == (1e6, 32767)


@pytest.mark.parametrize(
    "counts", [np.sign(COUNTS[0]), *(COUNTS[0] * scale for scale in (1, 999, 65536, 999_999))]
)
def test_wide_integers_are_not_taken_for_packed_ones(tmp_path, counts):
    np.save(tmp_path / "a.npy", counts.astype("i4"))
    np.testing.assert_allclose(read_capture(tmp_path / "a.npy").samples, [counts @ [1, 1j]])


def test_two_columns_of_a_pilot_or_named_as_parts_are_never_packed(tmp_path):
    counts = np.sign(COUNTS[0]) * 10**9  # whose halves happen to be alike
    np.save(path := tmp_path / "a.npy", counts.astype("i4"))
    for read in (read_pilot(path), read_capture(path, axes="samples,iq")):
        np.testing.assert_allclose(read.samples, [counts @ [1, 1j]])


def test_packed_samples_near_full_scale_need_the_format_that_the_refusal_names(tmp_path):
    np.save(path := tmp_path / "a.npy", words(16 * COUNTS[0], "i4"))
    with pytest.raises(InputError, match="packs both, give --format ci16"):
        read_capture(path)
    np.testing.assert_array_equal(read_capture(path, raw_format="ci16").samples, 16 * SAMPLES[:1])
    for stored in (COUNTS[0].astype("i2"), COUNTS[0] << 32):
        np.save(path, stored)
        with pytest.raises(InputError, match=r"without 32-bit integers.*Leave out --format"):
            read_capture(path, raw_format="ci16")


def test_a_pilot_is_one_waveform_and_may_be_real(tmp_path):
    (tmp_path / "p.txt").write_text("1\n-1\n1\n")
    assert read_pilot(tmp_path / "p.txt").samples.tolist() == [[1, -1, 1]]
    np.save(tmp_path / "p.npy", SAMPLES)
    with pytest.raises(InputError, match="3 waveforms"):
        read_pilot(tmp_path / "p.npy")
