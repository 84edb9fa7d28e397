import pickle
import subprocess
import sys
import zipfile

import h5py
import numpy as np
import pytest
from scipy import io

from hil.errors import InputError
from hil.readers import read_channels, read_values
from tests.support.saved_files import save_mat73

GAINS = (np.arange(24) - 5.5).reshape(2, 4, 3) * (1 + 0.25j)
SAVERS = {
    "a.npz": np.savez,
    "b.npz": np.savez_compressed,
    "c.mat": lambda path, **arrays: io.savemat(path, arrays),
    "d.mat": lambda path, **arrays: io.savemat(path, arrays, do_compression=True),
    "e.mat": save_mat73,
}
each_container = pytest.mark.parametrize("name", SAVERS)


def saved(folder, name, **arrays):
    SAVERS[name](folder / name, **arrays)
    return folder / name


def npy(folder, array):
    np.save(folder / "x.npy", array)
    return folder / "x.npy"


@each_container
@pytest.mark.parametrize(
    "gains", [GAINS, GAINS[0], GAINS.astype(np.complex64), GAINS.real, np.int16(GAINS.real)]
)
def test_the_one_array_is_read_whatever_its_name(tmp_path, name, gains):
    channels = read_channels(saved(tmp_path, name, H_meas_3=gains, carrier=915e6))
    assert channels.dtype == np.complex128
    np.testing.assert_array_equal(channels, gains.reshape(-1, 4, 3))


@each_container
def test_several_arrays_need_the_option(tmp_path, name):
    path = saved(tmp_path, name, up=GAINS, down=2 * GAINS)
    with pytest.raises(InputError, match=r"several.*'up' \(2, 4, 3\).*--variable.*sim.channels_variable"):
        read_channels(path)
    with pytest.raises(InputError, match=r"no numeric array 'Up'.*'up'"):
        read_channels(path, variable="Up")
    np.testing.assert_array_equal(read_channels(path, variable="down"), 2 * GAINS)


def test_a_field_of_a_structure_is_found_among_text_cells_and_vectors(tmp_path):
    run = {"note": "text", "cells": np.array([1, "a"], object), "empty": [], "uplink": {"H": GAINS}}
    path = saved(tmp_path, "d.mat", run=run, distances=[1.0, 2, 3])
    np.testing.assert_array_equal(read_channels(path), GAINS)
    np.testing.assert_array_equal(read_channels(path, variable="run.uplink.H"), GAINS)


def test_axes_reorder_the_file(tmp_path):
    path = npy(tmp_path, GAINS.transpose(1, 2, 0))
    np.testing.assert_array_equal(read_channels(path, axes="Antennas, device, snapshots"), GAINS)
    np.testing.assert_array_equal(
        read_channels(npy(tmp_path, GAINS[0].T), axes="devices,antennas"), GAINS[:1]
    )
    assert read_channels(npy(tmp_path, GAINS[0]), axes="antennas,devices,snapshots").shape == (1, 4, 3)
    assert read_channels(npy(tmp_path, GAINS[0, 0]), axes="devices").shape == (1, 1, 3)


def test_a_header_tells_which_axis_holds_the_devices(tmp_path):
    (tmp_path / "h.csv").write_text("Device,Antenna 1,Antenna 2\n1,1+2i,3\n2,4,5i\n3,6,7\n")
    assert read_channels(tmp_path / "h.csv").tolist() == [[[1 + 2j, 4, 6], [3, 5j, 7]]]


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_the_mean_gain_is_rescaled(tmp_path, scale):
    channels = read_channels(npy(tmp_path, GAINS * scale), mean_gain_db=-60)
    np.testing.assert_allclose(channels, GAINS * 1e-3 / np.sqrt(np.mean(abs(GAINS) ** 2)))


@pytest.mark.parametrize(
    ("array", "axes", "message"),
    [
        (np.ones(4), None, "sim.channels_axes"),
        (np.ones((2, 2, 2, 2)), None, "shape"),
        (np.ones((4, 300, 2)), None, "300 antennas.*--axes"),
        (GAINS, "antennas,devices", "Name every axis"),
        (GAINS, "antennas,antennas,time", "each once"),
        (np.zeros((2, 2)), None, "only zeros"),
        (np.ones((0, 2)), None, "empty"),
        (np.array([[1, 2], [np.nan, np.inf]]), None, r"2 values.*NaN at index \[1, 0\]"),
        (np.array(["a", "b"]), None, "no numeric array"),
    ],
)
def test_unusable_channels_are_explained(tmp_path, array, axes, message):
    with pytest.raises(InputError, match=message):
        read_channels(npy(tmp_path, array), axes=axes)


def test_nothing_is_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "sprung").touch, ()

    objects = np.array([Trap()], object)
    (tmp_path / "plain.npy").write_bytes(pickle.dumps(Trap()))
    for path in (npy(tmp_path, objects), saved(tmp_path, "a.npz", h=objects), tmp_path / "plain.npy"):
        with pytest.raises(InputError, match=r"pickle|Python objects"):
            read_channels(path)
    assert not (tmp_path / "sprung").exists()


def test_a_huge_declared_shape_is_refused_from_its_header(tmp_path):
    shape = (1 << 20, 1 << 20)
    with (tmp_path / "a.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<c16", "fortran_order": False, "shape": shape})
    with zipfile.ZipFile(tmp_path / "b.npz", "w") as archive:
        archive.write(tmp_path / "a.npy", "h.npy")
    with h5py.File(tmp_path / "d.h5", "w") as file:
        file.create_dataset("h", shape, complex, chunks=(8, 8))
    matlab = saved(tmp_path, "c.mat", h=GAINS[0])
    matlab.write_bytes(matlab.read_bytes().replace(np.int32([4, 3]).tobytes(), np.int32(shape).tobytes()))
    for name in ("a.npy", "b.npz", "c.mat", "d.h5"):
        with pytest.raises(InputError, match="past the limit"):
            read_channels(tmp_path / name)


def test_hdf5_data_kept_in_another_file_is_not_followed(tmp_path):
    np.ones(4).tofile(tmp_path / "other")
    with h5py.File(tmp_path / "h.h5", "w") as file:
        file.create_dataset("h", (2, 2), float, external=[(tmp_path / "other", 0, 32)])
    with pytest.raises(InputError, match="no numeric array"):
        read_channels(tmp_path / "h.h5")


def test_an_hdf5_file_that_is_still_open_elsewhere_is_read(tmp_path):
    with h5py.File(tmp_path / "h.h5", "w") as file:
        file["H"] = GAINS
    with h5py.File(tmp_path / "h.h5", "r"):
        np.testing.assert_array_equal(read_channels(tmp_path / "h.h5"), GAINS)


def test_the_measured_channels_are_read(shared_data):
    assert read_channels(shared_data / "atheros/channels.npz").shape == (401, 3, 2)


@pytest.mark.parametrize("values", [GAINS[0], GAINS[0].real])
def test_the_devices_axis_is_known_by_its_length(tmp_path, values):
    for stored in (values, values.T):
        read = read_values(npy(tmp_path, stored), devices=4)
        assert read.dtype == values.dtype
        np.testing.assert_array_equal(read, values)
    assert read_values(npy(tmp_path, values[:, 0]), devices=4).shape == (4, 1)
    assert read_values(npy(tmp_path, values[:, 0]), devices=1).shape == (1, 4)
    with pytest.raises(InputError, match="5 devices"):
        read_values(npy(tmp_path, values), devices=5)


def test_a_square_table_needs_a_header_a_convention_or_the_option(tmp_path):
    path, rows, columns = tmp_path / "v.csv", [[1, 2], [3, 4]], [[1, 3], [2, 4]]
    for text in ("1,2\n3,4\n", "a,b\n1,2\n3,4\n"):
        path.write_text(text)
        with pytest.raises(InputError, match="--values-axes"):
            read_values(path, devices=2)
    assert read_values(path, devices=2, axes="values,devices").tolist() == columns
    for text, expected in [
        ("Device A,DEVICE B\n1,2\n3,4\n", columns),
        ("dev0,1,2\ndev1,3,4\n", rows),
        ("device,a,b\nleft,1,2\nright,3,4\n", rows),
    ]:
        path.write_text(text)
        assert read_values(path, devices=2).tolist() == expected
    assert read_values(npy(tmp_path, rows), devices=2).tolist() == rows
    with pytest.raises(InputError, match="--values-variable"):
        read_values(saved(tmp_path, "a.npz", a=rows, b=rows), devices=2)


def test_importing_the_readers_loads_no_slow_library():
    code = "import sys, hil.readers; print({'h5py', 'scipy', 'sigmf', 'skrf'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
