"""Totals are not data, and data is not taken for a total."""

import numpy as np
import pandas as pd
import pytest

from hil.errors import InputError
from hil.readers import read_channels, read_values
from hil.readers.matrix import read_matrix
from hil.readers.values import read_own_values

SITES = "site,a,b,c\nnorth,1,2,3\nsouth,3,2,1\neast,0,4,8\nwest,4,0,5\n"
VALUES = [[1, 2, 3], [3, 2, 1], [0, 4, 8], [4, 0, 5]]
BARE = "1.25,2.5,3.75\n3.5,2.25,1\n0.5,4.25,8\n"
BARE_SUMS = "5.25,9,12.75\n"


@pytest.fixture
def written(tmp_path):
    def write(text):
        (tmp_path / "a.csv").write_text(text, "utf-8")
        return tmp_path / "a.csv"

    return write


@pytest.mark.parametrize(
    "text",
    [
        SITES + "Total,8,8,17\n",
        SITES + "\nGRAND TOTAL:,8,8,17\nAverage,2,2,4.3\nmin,0,0,1\nMax,4,4,8\nStd dev,1.83,1.63,2.99\n",
        SITES + "Summe,8,8,17\n",
        SITES + ",8,8,17\n",
        SITES.replace("north", "合计,8,8,17\nnorth"),
        SITES.replace("east", "Subtotal,4,4,4\neast") + "Subtotal,4,4,13\nTotal,8,8,17\n",
        "site,a,b,c,All\nn,1,2,3,6\ns,3,2,1,6\ne,0,4,8,12\nw,4,0,5,9\nAll,8,8,17,33\n",
        "a,b,c,site\n1,2,3,north\n3,2,1,south\n0,4,8,east\n4,0,5,west\n8,8,17,Total\n",
        SITES + "Sum,8,8,17\nTotal,16,16,34\n",
        "a,b,c,row_sum\n1,2,3,6\n3,2,1,6\n0,4,8,12\n4,0,5,9\n",
    ],
)
def test_a_labelled_total_is_left_out_and_the_user_is_told(written, text, caplog):
    assert read_values(written(text), devices=4).tolist() == VALUES
    assert "left out" in caplog.text


@pytest.mark.parametrize("digits", [None, "%.2f", "%.3g", "%.0f"])
def test_a_total_is_known_though_every_number_was_rounded(written, digits):
    table = pd.DataFrame(np.random.default_rng(0).lognormal(2, 2, (30, 3)), columns=list("abc"))
    table["Mean"] = table.mean(axis=1)
    table.loc["Total"] = table.sum()
    assert read_matrix(written(table.to_csv(float_format=digits))).values.shape == (30, 3)


def test_a_long_report_loses_every_subtotal(written):
    text = "".join(f"x,{n},1\ny,2,{n}\nSubtotal,{n + 2},{n + 1}\n" for n in range(30)) + "Total,495,465\n"
    assert read_matrix(written(text)).row_names == ["x", "y"] * 30


def test_complex_gains_lose_their_totals_too(written):
    for text in (
        "antenna,user_a,user_b\nant 1,1+2j,4j\nant 2,-5,1+3j\nTotal,-4+2j,1+7j\n",
        "a_re,a_im,b_re,b_im,sum_re,sum_im\n1,2,0,4,1,6\n-5,0,1,3,-4,3\n",
    ):
        assert read_channels(written(text)).tolist() == [[[1 + 2j, 4j], [-5, 1 + 3j]]]


@pytest.mark.parametrize(
    ("text", "shape"),
    [
        ("device 1,1.25,2.5\ndevice 2,3.125,4.75\ndevice 3,2.5,1.5\ndevice 4,6.875,8.75\n", (4, 2)),
        ("Ann,1,2\nBob,5,7\nMax,5,6.9\n", (3, 2)),
        ("min,max,mean\n1,3,2\n2,6,4\n", (2, 3)),
        ("summer,totally,mean age\n1,2,3\n4,5,9\n", (2, 3)),
        ("low,mean\n1,1\n2,2\n5,5\n", (3, 2)),
        ("1,2\n3,4\n4,6\n", (3, 2)),
        ("1.25,2.5\n" * 4, (4, 2)),
        ("1.2345,2.3456\n0,0\n0,0\n1.2345,2.3456\n", (4, 2)),
    ],
)
def test_data_that_resembles_a_total_is_kept_in_silence(written, text, shape, caplog):
    assert read_values(written(text), devices=shape[0]).shape == shape
    assert not caplog.text


@pytest.mark.parametrize(
    ("text", "rows", "warning"),
    [
        (SITES + "Total,8,8,27\n", 5, "'Total' is not the sum"),
        (SITES + "centre,8,8,17\n", 5, "last row is the sum"),
        ("1,2,4,7\n4,5,6,1\n5,7,10,8\n", 3, "last row is the sum"),
    ],
)
def test_a_doubtful_row_is_kept_with_a_warning(written, text, rows, warning, caplog):
    assert len(read_values(written(text), devices=rows)) == rows
    assert warning in caplog.text


@pytest.mark.parametrize(
    ("text", "finding"),
    [
        (BARE + BARE_SUMS, "last row is the sum"),
        (BARE + "1.75,3,4.25\n", "last row is the mean"),
        ("1.25,3.5,0.5,5.25\n2.5,2.25,4.25,9\n3.75,1,8,12.75\n", "last column is the sum"),
    ],
)
def test_an_unlabelled_total_is_refused_unless_the_axes_are_named(written, text, finding, caplog):
    path = written(text)
    with pytest.raises(InputError, match=f"{finding}.*--values-axes"):
        read_values(path, devices=4)
    with pytest.raises(InputError, match=f"{finding}.*--axes"):
        read_channels(path)
    assert read_own_values(path).size == 12
    assert f"{finding} of the others, and counts as data" in caplog.text
    assert read_channels(path, axes="antennas,devices").size == 12
    assert read_values(path, devices=text.count("\n"), axes="devices,values").size == 12


def test_a_numpy_file_holds_no_totals(tmp_path, caplog):
    np.save(tmp_path / "a.npy", np.loadtxt((BARE + BARE_SUMS).split(), delimiter=","))
    assert read_values(tmp_path / "a.npy", devices=4).shape == (4, 3)
    assert not caplog.text
