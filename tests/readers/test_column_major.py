"""Arrays and cells from column-major programs are read as those programs show them."""

import h5py
import numpy as np
import pytest
from scipy import io

from hil.errors import InputError
from hil.readers import read_capture, read_channels, read_values
from tests.support.saved_files import cells, column_major, save_mat73, save_octave, structures

SNAPSHOTS = np.random.default_rng(0).normal(size=(12, 4, 3, 2)) @ [1, 1j]
GAINS = SNAPSHOTS[0]
SAVERS = {
    "v7": lambda path, **arrays: io.savemat(path, arrays, do_compression=True),
    "v7.3": save_mat73,
    "octave": save_octave,
}


@pytest.fixture(params=SAVERS)
def saved(request, tmp_path):
    def save(**arrays):
        SAVERS[request.param](tmp_path / "a.mat", **arrays)
        return tmp_path / "a.mat"

    return save


def test_octaves_hdf5_reads_as_its_mat_file_does(tmp_path, caplog):
    save_octave(path := tmp_path / "a.h5", run={"H": GAINS.real, "note": "north room"}, fs=2e6)
    assert read_values(path, devices=4).tolist() == GAINS.real.tolist()
    save_octave(path, run={"H": GAINS}, fs=2e6)
    for variable in (None, "run.H", "run.value.H.value"):
        np.testing.assert_array_equal(read_channels(path, variable=variable), [GAINS])
    assert read_capture(path).sample_rate_hz == 2e6
    assert not caplog.text


@pytest.mark.parametrize("options", [{"axes": "antennas,devices"}, {"refuses_pairs": False}])
def test_axes_and_runs_that_may_rest_on_the_stored_order_are_warned(tmp_path, options, caplog):
    save_octave(tmp_path / "a.h5", H=GAINS)
    np.testing.assert_array_equal(read_channels(tmp_path / "a.h5", **options), [GAINS])
    assert "Octave's own order, with shape (4, 3)" in caplog.text


@pytest.mark.parametrize(
    ("header", "attribute"),
    [(b"HDF5-based Julia Data Format", "x"), (b"Julia data file (HDF5)", "x"), (b"", "SCILAB_Class")],
)
def test_julia_and_scilab_are_known_by_their_marks(tmp_path, header, attribute, caplog):
    with h5py.File(path := tmp_path / "a.h5", "w", userblock_size=512 * bool(header)) as file:
        file.create_dataset("H", data=column_major(GAINS)).attrs[attribute] = "double"
    with path.open("r+b") as file:
        file.write(header)
    np.testing.assert_array_equal(read_channels(path), [GAINS])
    assert not caplog.text


@pytest.mark.parametrize("user_block", [0, 512])
def test_a_file_without_a_mark_is_read_as_stored_with_advice(tmp_path, user_block, caplog):
    with h5py.File(path := tmp_path / "a.h5", "w", userblock_size=user_block) as file:
        file["H"] = column_major(GAINS)
    np.testing.assert_array_equal(read_channels(path, axes="devices,antennas"), [GAINS])
    assert not caplog.text
    np.testing.assert_array_equal(read_channels(path), [GAINS.T])
    assert "devices,antennas if it is from one of those" in caplog.text


@pytest.mark.parametrize("groups", [["channel_1"], [f"channel_1/Snap_{n}" for n in range(12)]])
def test_quadrigas_paths_are_summed_and_its_snapshots_stacked(tmp_path, groups):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["ChannelDims"], file["Order"] = [1, 1, 1, 1], [1]
        for group, gains in zip(groups, SNAPSHOTS, strict=False):
            paths = np.stack([gains - 1j, np.full_like(gains, 1j)], axis=-1)
            file[f"{group}/coeff_re"], file[f"{group}/coeff_im"] = paths.real.T, paths.imag.T
    read = read_channels(path, variable="channel_1.coeff_re,channel_1.coeff_im")
    np.testing.assert_allclose(read, SNAPSHOTS[: len(groups)])


def test_cells_of_matrices_are_snapshots(saved):
    path = saved(H=cells(*SNAPSHOTS), distances=np.ones(3))
    np.testing.assert_array_equal(read_channels(path), SNAPSHOTS)
    np.testing.assert_array_equal(read_channels(path, variable="H{11}"), SNAPSHOTS[10:11])
    with pytest.raises(InputError, match=r"no numeric array 'H\{13\}'.*'H' \(12, 4, 3\)"):
        read_channels(path, variable="H{13}")


def test_cells_and_structures_that_are_named_as_users_are_devices(saved):
    in_cells = cells(*({"channel": gains, "loc": np.ones(3)} for gains in GAINS.T))
    for users in (in_cells, structures(channel=GAINS.T[..., None], loc=np.eye(3))):
        np.testing.assert_array_equal(read_channels(saved(site=cells({"user": users}))), [GAINS])
    path = saved(site=cells({"user": cells(*GAINS.T)}, {"user": cells(*SNAPSHOTS[1].T)}))
    np.testing.assert_array_equal(read_channels(path, variable="site{2}.user"), SNAPSHOTS[1:2])
    np.testing.assert_array_equal(
        read_values(saved(clients=cells(*GAINS[:3].real)), devices=3), GAINS[:3].real
    )


def test_a_table_of_cells_keeps_its_rows_and_columns(saved):
    np.testing.assert_array_equal(read_channels(saved(H=GAINS.astype(object))), [GAINS])


def test_cells_that_may_be_devices_need_the_axes_that_the_refusal_names(saved):
    for arrays, axes in (
        ({"h": cells(*GAINS.T)}, "devices,antennas"),
        ({"ue": cells(*SNAPSHOTS.T)}, "devices,antennas,0"),
    ):
        path = saved(**arrays)
        with pytest.raises(InputError, match=f"cells come first.* {axes} takes 3 × 4"):
            read_channels(path)
        np.testing.assert_array_equal(read_channels(path, axes=axes), [GAINS])


def test_unlike_cells_are_offered_one_by_one(saved):
    path = saved(H=cells(GAINS[:2], GAINS))
    with pytest.raises(InputError, match=r"several arrays: 'H\{1\}' \(2, 3\), 'H\{2\}' \(4, 3\)"):
        read_channels(path)
    np.testing.assert_array_equal(read_channels(path, variable="H{2}"), [GAINS])


def test_a_plain_array_comes_before_cells_however_many(saved, monkeypatch):
    vector = GAINS[:, 0].real
    assert read_values(saved(v=vector, settings=cells(1.0, 2.0)), devices=4)[:, 0].tolist() == vector.tolist()
    monkeypatch.setattr("hil.readers.cells.MAX_CELL_ENTRIES", 11)
    path = saved(H=GAINS, log=cells(*SNAPSHOTS))
    for variable in (None, "H", "log{1}"):
        np.testing.assert_array_equal(read_channels(path, variable=variable), [GAINS])
    with pytest.raises(InputError, match="past the limit of 11 entries"):
        read_channels(path, variable="log")


def test_links_in_a_circle_or_to_another_file_are_not_followed(tmp_path):
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["H"] = 2 * GAINS
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["run/H"] = GAINS
        file["run/again"] = file["run"]
        file["other"] = h5py.ExternalLink(str(tmp_path / "other.h5"), "H")
    np.testing.assert_array_equal(read_channels(tmp_path / "a.h5"), [GAINS])
