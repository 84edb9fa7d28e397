"""Any axis can be named or indexed, and names that fit in two ways are not guessed at."""

import re

import numpy as np
import pytest

from hil.errors import InputError
from hil.readers import read_capture, read_channels, read_pilot, read_values

WIDEBAND = np.random.default_rng(0).normal(size=(5, 1, 4, 3, 1, 2, 8, 2)) @ [1, 1j]
GAINS = WIDEBAND[0, 0, :, :, 0, 0, 0]
PAIRS = np.stack([GAINS.real, GAINS.imag], axis=-1)


@pytest.fixture
def saved(tmp_path):
    def save(array):
        np.save(tmp_path / "a.npy", array)
        return tmp_path / "a.npy"

    return save


def advised_axes(read, path, **options):
    with pytest.raises(InputError, match="Name every axis") as refusal:
        read(path, **options)
    return re.search(r"(\S+) takes \d", str(refusal.value))[1]


def test_a_number_takes_that_index_in_channels_values_and_captures(saved):
    path, taken = saved(WIDEBAND), WIDEBAND[4, 0, :, :, 0, :, 7]
    channels = read_channels(path, axes="4,0,antennas,devices,0,snapshots,7")
    np.testing.assert_array_equal(channels, taken.transpose(2, 0, 1))
    np.testing.assert_array_equal(
        read_values(path, devices=3, axes="4,0,values,devices,0,1,7"), taken[..., 1].T
    )
    np.testing.assert_array_equal(
        read_capture(path, axes="4,0,antennas,samples,0,1,7").samples, taken[..., 1]
    )


def test_an_index_goes_with_parts(saved):
    for stored in (np.stack([0 * PAIRS, PAIRS]), np.stack([0 * PAIRS, PAIRS]).reshape(2, 4, 6)):
        np.testing.assert_array_equal(read_channels(saved(stored), axes="1,antennas,devices,iq"), [GAINS])


def test_the_advised_axes_can_be_followed(saved):
    path = saved(WIDEBAND)
    channels = read_channels(path, axes=advised_axes(read_channels, path))
    np.testing.assert_array_equal(channels, WIDEBAND[:, 0, :, :, 0, 0, 0])
    path = saved(stored := WIDEBAND[0, 0, :, :, 0, 0])
    values = read_values(path, devices=4, axes=advised_axes(read_values, path, devices=4))
    np.testing.assert_array_equal(values, GAINS)
    np.testing.assert_array_equal(
        read_capture(path, axes=advised_axes(read_capture, path)).samples, stored[0]
    )
    with pytest.raises(InputError, match="Save the pilot by itself"):
        read_pilot(path)


@pytest.mark.parametrize(("stored", "parts"), [(GAINS, ""), (PAIRS, ",iq")])
def test_names_that_fit_in_two_ways_are_refused(saved, stored, parts):
    path = saved(stored.reshape(1, 1, 4, 3, 1, 1, -1))
    with pytest.raises(InputError, match=r"may be \(4, 3, 1.*or \(1, 4, 3"):
        read_channels(path, axes="snapshots,antennas,devices" + parts)
    np.testing.assert_array_equal(read_channels(path, axes="antennas,devices" + parts), [GAINS])


@pytest.mark.parametrize(("shape", "read"), [((1, 1, 4, 3), (1, 4, 3)), ((4, 3, 1, 1), (4, 3, 1))])
def test_names_that_fit_in_one_way_are_taken_so(saved, shape, read):
    assert read_channels(saved(GAINS.reshape(shape)), axes="snapshots,antennas,devices").shape == read


def test_a_stored_run_keeps_its_reading_with_a_warning(saved, caplog):
    path = saved(GAINS.reshape(4, 1, 3, 1, 1))
    assert read_channels(path, axes="snapshots,antennas,devices", refuses_pairs=False).shape == (4, 3, 1)
    assert "The first is taken" in caplog.text


@pytest.mark.parametrize(
    ("axes", "message"),
    [
        ("5,0,antennas,devices,0,0,0", "index 5 for an axis of length 5.*0 to 4"),
        ("-1,0,antennas,devices,0,0,0", "index -1"),
        ("0,antennas,devices,0,0", "Name every axis"),
        ("0,0,0,0,0,0,0", "each once"),
    ],
)
def test_indices_that_do_not_fit_are_refused(saved, axes, message):
    with pytest.raises(InputError, match=message):
        read_channels(saved(WIDEBAND), axes=axes)
