"""Real and imaginary parts that are stored apart are joined."""

import h5py
import numpy as np
import pytest
from scipy import io

from hil.errors import InputError
from hil.readers import read_capture, read_channels, read_pilot, read_values
from tests.support.saved_files import save_mat73, save_netcdf, save_netcdf4

GAINS = np.random.default_rng(0).integers(-99, 99, (4, 3, 2)) @ [1, 1j]
SAMPLES = np.random.default_rng(1).integers(-2048, 2048, (2, 50, 2)) @ [1, 1j]
PAIRS = np.stack([GAINS.real, GAINS.imag], axis=-1)
each_netcdf = pytest.mark.parametrize("save", [save_netcdf, save_netcdf4])


@pytest.mark.parametrize(
    "names",
    ["h_real h_imag", "re im", "I Q", "Hr Hi", "HReal HImag", "real_H imag_H", "hre him", "h_i_re h_i_im"],
)
def test_two_arrays_named_as_parts_are_one(tmp_path, names, caplog):
    real, imaginary = names.split()
    arrays = {imaginary: GAINS.imag, real: GAINS.real, "distances": np.ones(3)}
    np.savez(tmp_path / "a.npz", **arrays)
    io.savemat(tmp_path / "b.mat", {"run": arrays})
    save_mat73(tmp_path / "c.mat", **arrays)
    for name in ("a.npz", "b.mat", "c.mat"):
        np.testing.assert_array_equal(read_channels(tmp_path / name), [GAINS])
    np.testing.assert_array_equal(read_values(tmp_path / "a.npz", devices=4), GAINS)
    assert not caplog.text


def test_a_pair_is_offered_whole_and_any_two_arrays_can_be_named_as_one(tmp_path, caplog):
    path = tmp_path / "a.npz"
    np.savez(path, up_re=GAINS.real, up_im=GAINS.imag, down=2 * GAINS)
    with pytest.raises(InputError, match=r"arrays: 'up_re,up_im' \(4, 3\), 'down' \(4, 3\). Choose"):
        read_channels(path)
    for variable in ("up", "up_re,up_im"):
        np.testing.assert_array_equal(read_channels(path, variable=variable), [GAINS])
    np.testing.assert_array_equal(read_channels(path, variable="up_re"), [GAINS.real])
    assert "all real" in caplog.text
    np.savez(path, a=GAINS.real, b=GAINS.imag, c=GAINS.imag[:1])
    with pytest.raises(InputError, match="name both"):
        read_channels(path)
    np.testing.assert_array_equal(read_channels(path, variable="a, b"), [GAINS])
    with pytest.raises(InputError, match="no numeric array 'a,c'"):
        read_channels(path, variable="a,c")


def test_a_complex_array_wins_over_its_own_parts_but_not_over_a_longer_pair(tmp_path):
    path, parts = tmp_path / "a.npz", {"I": SAMPLES[0].real, "Q": SAMPLES[0].imag}
    np.savez(path, rx=SAMPLES[0], **parts)
    np.testing.assert_array_equal(read_capture(path).samples, SAMPLES[:1])
    np.savez(path, pilot=SAMPLES[1, :10], **parts)
    with pytest.raises(InputError, match=r"'I,Q'.*'pilot'"):
        read_capture(path)
    np.testing.assert_array_equal(read_pilot(path, variable="I,Q").samples, SAMPLES[:1])


@pytest.mark.parametrize("antennas", [1, 2])
def test_an_ad9361s_numbered_voltages_are_i_and_q_of_a_capture_only(tmp_path, antennas):
    parts = [part for each in SAMPLES[:antennas] for part in (each.real, each.imag)]
    io.savemat(tmp_path / "a.mat", {f"adc_voltage{n}": part[:, None] for n, part in enumerate(parts)})
    np.testing.assert_array_equal(read_capture(tmp_path / "a.mat").samples, SAMPLES[:antennas])
    with pytest.raises(InputError, match="several arrays"):
        read_values(tmp_path / "a.mat", devices=1)
    np.savez(tmp_path / "b.npz", voltage1=parts[0], voltage2=parts[1])
    with pytest.raises(InputError, match="several arrays"):
        read_capture(tmp_path / "b.npz")


@pytest.mark.parametrize("fields", [("re", "im"), ("I", "Q")])
def test_records_of_two_parts_are_complex(tmp_path, fields):
    records = PAIRS.astype("i2").view([(name, "i2") for name in fields])[..., 0]
    np.save(tmp_path / "a.npy", records)
    np.savez(tmp_path / "b.npz", h=records)
    with h5py.File(tmp_path / "c.h5", "w") as file:
        file["h"] = records
    for name in ("a.npy", "b.npz", "c.h5"):
        np.testing.assert_array_equal(read_channels(tmp_path / name), [GAINS])


@pytest.mark.parametrize(
    ("stored", "axes"),
    [
        (PAIRS, "antennas,devices,iq"),
        (PAIRS.transpose(2, 1, 0), "IQ,devices,antennas"),
        (PAIRS[None], "snapshots,antennas,devices,iq"),
        (PAIRS.reshape(4, 6), "antennas,devices,iq"),
        (np.hstack([GAINS.real, GAINS.imag]), "antennas,iq,devices"),
        (np.vstack([GAINS.real, GAINS.imag]), "iq,antennas,devices"),
    ],
)
def test_an_axis_of_parts_is_joined_where_it_is_named(tmp_path, stored, axes, caplog):
    np.save(tmp_path / "a.npy", stored)
    np.testing.assert_array_equal(read_channels(tmp_path / "a.npy", axes=axes), [GAINS])
    assert not caplog.text


def test_what_may_be_parts_is_never_taken_for_real_gains_in_silence(tmp_path, caplog):
    path = tmp_path / "a.npy"
    np.save(path, PAIRS)
    with pytest.raises(InputError, match="antennas,devices,iq or snapshots,antennas,devices"):
        read_channels(path)
    np.testing.assert_array_equal(read_channels(path, axes="snapshots,antennas,devices"), PAIRS)
    np.testing.assert_array_equal(read_values(path, devices=4, axes="devices,values,iq"), GAINS)
    assert not caplog.text
    for stored, advice in ((PAIRS.reshape(4, 6), "antennas,devices,iq"), (PAIRS.T, "iq,antennas,devices")):
        np.save(path, stored)
        for _ in range(2):
            read_channels(path)
        assert caplog.text.count(advice) == 1
    np.save(path, abs(PAIRS))
    np.testing.assert_array_equal(read_channels(path), abs(PAIRS))
    assert "If the last axis" in caplog.text
    for stored, message in ((GAINS, "complex numbers already"), (GAINS.real, "does not split")):
        np.save(path, stored)
        with pytest.raises(InputError, match=message):
            read_channels(path, axes="antennas,devices,iq")


def test_interleaved_antennas_need_an_option(tmp_path):
    columns = np.ascontiguousarray(SAMPLES.T).view(float)
    np.savetxt(table := tmp_path / "a.csv", columns, "%d", ",")
    np.savetxt(tmp_path / "one.txt", columns[:, :2].ravel(), "%d")
    columns.astype("<i2").tofile(raw := tmp_path / "a.dat")
    for path, options in (
        (table, {"axes": "samples,antennas,iq"}),
        (table, {"antennas": 2}),
        (raw, {"antennas": 2}),
    ):
        np.testing.assert_array_equal(read_capture(path, **options).samples, SAMPLES)
    np.testing.assert_array_equal(read_capture(tmp_path / "one.txt", axes="samples,iq").samples, SAMPLES[:1])
    for path, options, message in (
        (table, {}, "--axes samples,antennas,iq"),
        (table, {"axes": "samples,antennas,iq", "antennas": 3}, "2 antennas, not 3"),
        (raw, {"axes": "samples,antennas,iq"}, "give --antennas"),
        (raw, {"antennas": 0}, "1 to 256"),
    ):
        with pytest.raises(InputError, match=message):
            read_capture(path, **options)


@each_netcdf
def test_netcdf_names_its_axes(tmp_path, save):
    path = tmp_path / "a.nc"
    for dimensions, stored in ((("x", "y"), GAINS), (("user", "antenna"), GAINS.T), (("tx", "rx"), GAINS.T)):
        save(path, dimensions, h_real=stored.real, h_imag=stored.imag)
        np.testing.assert_array_equal(read_channels(path), [GAINS])
    save(path, ("complex", "device", "antenna"), h=PAIRS.T)
    np.testing.assert_array_equal(read_channels(path), [GAINS])
    save(path, ("ReIm", "channel", "time"), rx=np.stack([SAMPLES.real, SAMPLES.imag]))
    np.testing.assert_array_equal(read_capture(path).samples, SAMPLES)


@each_netcdf
def test_netcdf_values_are_unpacked_and_a_filler_is_missing(tmp_path, save):
    path, packed = tmp_path / "a.nc", np.int16([[2, 4, 6], [8, 10, -99]])
    save(path, ("device", "value"), {"scale_factor": 0.5, "add_offset": 1.0}, v=packed)
    assert read_values(path, devices=2).tolist() == [[2, 3, 4], [5, 6, -48.5]]
    unwritten = np.where(packed < 0, 9.969209968386869e36, packed).astype("f4")
    for attributes, stored in (({"_FillValue": np.int16(-99)}, packed), ({}, unwritten)):
        save(path, ("device", "value"), attributes, v=stored)
        with pytest.raises(InputError, match=r"NaN at index \[1, 2\]"):
            read_values(path, devices=2)
