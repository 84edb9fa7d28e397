"""A table's labels are matched to the devices, or refused."""

import json
import re

import numpy as np
import pytest
from typer.testing import CliRunner

from hil.cli.main import app
from hil.errors import InputError
from hil.readers import read_channels, read_values
from hil.records.own_values import ValuesJob

BENCH = ("device-1", "device-2", "device-3")
SITES = ("north", "south", "east")
VALUES = [[10, 11], [20, 21], [30, 31]]


def rows(*labels, heading="device"):
    """The third device's row, then the first's and the second's."""
    return f"{heading},a,b\n" + "".join(
        f"{label},{n}0,{n}1\n" for label, n in zip(labels, (3, 1, 2), strict=False)
    )


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.csv"


@pytest.fixture
def read(path):
    def read_written(text, bench=BENCH, asked=None, axes=None):
        path.write_text(text)
        asked = asked or bench
        return read_values(path, devices=len(asked), bench=bench, asked=asked, axes=axes).tolist()

    return read_written


@pytest.mark.parametrize(
    "text",
    [
        rows("device-3", "device-1", "device-2"),
        rows("Device 3", "DEVICE_1", "device2", heading=""),
        rows(3, 1, 2, heading="device_id"),
        "step,device-3,device-1,device-2\nx,30,10,20\ny,31,11,21\n",
        "a,b,site\n30,31,device-3\n10,11,device-1\n20,21,device-2\n",
        ",device,a,b\n0,device-3,30,31\n1,device-1,10,11\n2,device-2,20,21\n",
        ",a,b,device\n0,30,31,device-3\n1,10,11,device-1\n2,20,21,device-2\n",
    ],
)
def test_names_are_matched_and_choose_among_the_rows(read, text, caplog):
    assert read(text) == VALUES
    assert read(text, asked=("device-2", "device-3")) == VALUES[1:]
    assert "order" not in caplog.text


def test_names_orient_a_square_table_and_contradict_wrong_axes(read):
    text = "east,north,south\n3,1,2\n6,4,5\n9,7,8\n"
    assert read(text, SITES) == [[1, 4, 7], [2, 5, 8], [3, 6, 9]]
    with pytest.raises(InputError, match="Leave out --values-axes"):
        read(text, SITES, axes="devices,values")


def test_names_that_differ_only_in_case_must_be_exact(read):
    assert read(rows("c", "a", "A"), ("a", "A", "c")) == VALUES
    with pytest.raises(InputError, match="'a_' is no device"):
        read(rows("c", "a", "a_"), ("a", "A", "c"))


@pytest.mark.parametrize(
    "text",
    [
        rows("user_3", "user_1", "user_2"),
        rows("device 2", "device 0", "device 1"),
        rows(3, 1, 2, heading="client_id"),
        rows(3.0, 1.0, 2.0),
        "client_id,3,1,2\na,30,10,20\nb,31,11,21\n",
    ],
)
def test_labels_that_count_the_devices_are_put_in_order(read, text, caplog):
    assert read(text) == VALUES
    assert "in the order of their numbers" in caplog.text


@pytest.mark.parametrize("text", [rows(*SITES), rows(12, 3, 7), rows("device 0", "device 1", "device 2")])
def test_other_labels_keep_the_files_order_with_a_warning(read, text, caplog):
    assert read(text) == [VALUES[2], *VALUES[:2]]
    assert "are taken as 'device-1', 'device-2', 'device-3'" in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (rows("device-3", "device-1", "device-5"), "'device-5' is no device.*such as device-2"),
        (rows(*BENCH) + "roof,7,3\n", "'roof' is no device.*Delete its row"),
        ("step,device-3,device-1,device-2\n0,30,10,20\n1,31,11,21\n", "'step' is no device.*Delete"),
        (rows("device-3", "device-1", "device-1"), "device-1 twice"),
    ],
)
def test_labels_that_match_only_in_part_are_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_a_file_for_some_of_the_devices_names_the_option_that_takes_it(read):
    with pytest.raises(InputError, match="nothing for device-2") as refusal:
        read(text := rows("device-3", "device-1"))
    assert read(text, asked=re.search(r"--devices (\S+)\.", str(refusal.value))[1].split(",")) == [
        VALUES[2],
        VALUES[0],
    ]


def test_the_devices_of_a_channel_file_are_matched_too(path, caplog):
    for text, names in (
        ("antenna,device-3,device-1,device-2\n0,3j,1j,2j\n", ()),
        ("device,ant 0\nuser 2,3j\nuser 0,1j\nuser 1,2j\n", ()),
        ("east_re,east_im,north_re,north_im,south_re,south_im\n0,3,0,1,0,2\n", SITES),
    ):
        path.write_text(text)
        assert read_channels(path, device_names=names).tolist() == [[[1j, 2j, 3j]]]
    names = ("north", "south", "west")
    with pytest.raises(InputError, match="such as west"):
        read_channels(path, device_names=names)
    assert read_channels(path, device_names=names, refuses_pairs=False).tolist() == [[[3j, 1j, 2j]]]
    assert "file's order" in caplog.text


def test_a_run_matches_labels_and_one_that_began_in_the_files_order_resumes_so(path, tmp_path, caplog):
    def mean(arguments):
        result = CliRunner().invoke(app, ["run", *arguments.split(), "--json"], catch_exceptions=False)
        return json.loads(result.stdout)["mean"]

    start = f"ideal --set sim.devices=3 --values {path} --weights 1,0,0 --out {tmp_path}"
    path.write_text(text := rows("device-3", "device-1", "device-2"))
    np.testing.assert_allclose(mean(f"{start}/a"), VALUES[0], atol=1)
    np.testing.assert_allclose(mean(f"--resume {tmp_path}/a"), VALUES[0], atol=1)
    assert "file's order" not in caplog.text
    stored = ValuesJob.load(tmp_path / "a").model_copy(update={"sha256": None})
    stored.of_values(read_values(path, devices=3)).save(tmp_path / "a")
    for answer in (tmp_path / "a").glob("*/000000.npz"):
        answer.unlink()
    np.testing.assert_allclose(mean(f"--resume {tmp_path}/a"), VALUES[2], atol=1)
    assert "file's order" in caplog.text
    path.write_text(text.replace("30", "33"))
    with pytest.raises(InputError, match="does not hold the values"):
        mean(f"--resume {tmp_path}/a")
