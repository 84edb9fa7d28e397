import numpy as np
import pandas as pd
import pytest

from hil.errors import InputError
from hil.readers.matrix import read_matrix

COMPLEX = [[1.5 + 2j, -0.25j, 3], [0.004 - 1j, 5 + 0.5j, -6 - 7j]]
REAL = [[1.5, -2.125, 1234.5], [0.004, 1000, 6]]


@pytest.fixture
def read(tmp_path):
    def read_written(text, encoding="utf-8"):
        (tmp_path / "table.csv").write_bytes(text.encode(encoding))
        return read_matrix(tmp_path / "table.csv").values.tolist()

    return read_written


@pytest.mark.parametrize(
    "text",
    [
        "1.5+2i,0-0.25i,3\n4e-3-1i,5+0.5i,-6-7i\n",
        " (1.5+2j)  (0-0.25j)  (3+0j)\n (4e-03+-1j)  (5+0.5j)  (-6-7j)",
        "   1.50 + 2.00i   0.00 - 0.25i   3.00 + 0.00i\n   0.0040 - 1.0000i   5 + 0.5i  -6 - 7i\n",
        "1,5+2i;-0,25i;3\n0,004-1i;5+0,5i;−6−7I\n",
        '"1,5+2i","-0,25i",3\n"0,004-1i","5+0,5i",-6-7*i\n',
        "Re 1,Im 1,Re 2,Im 2,Re 3,Im 3\n1.5,2,0,-0.25,3,0\n0.004,-1,5,0.5,-6,-7\n",
        "a_imag,a_real,b_real,c_real,c_imag,b_imag\n2,1.5,0,3,0,-0.25\n-1,0.004,5,-6,-7,0.5\n",
    ],
)
def test_complex_numbers_in_every_notation(read, text):
    assert read(text) == COMPLEX


@pytest.mark.parametrize(
    "text",
    [
        "Bench A, 12 March 2024\nRate,1000\n\nA,B,C\n1.5,-2.125,1234.5\n\n,,\n0.004,1000,6\nEnd of data\n",
        "sep=;\r\n1,5;-2,125;1.234,5\r\n0,004;1.000;6\r\n",
        "1,5\t-2,125\t1 234,5\n0,004\t1\xa0000\t6\n",
        "1,5 -2,125 1234,5\n0,004 1000 6\n",
        '1.5,-2.125,"1,234.5"\n0.004,"1,000",6\n',
        "% by MATLAB\n# a b c\n1.5 -2.125 1.2345D+03\n4e-3 1e3 6\n",
        "device 1\tdevice 2\tdevice 3\n1.5\t-2.125\t1234.5\n0.004\t1000\t6\n",
        "first 1, 1.5, -2.125, 1234.5,\nsecond 2, 0.004, 1000, 6,\n",
        'time,a,b,c,remark\n0.1,1.5,-2.125,1234.5,"two\nlines"\n0.2,0.004,1000,6,\n',
        ",a,b,c\n,-,-,-\n,1.5,-2.125,1234.5\n,0.004,1000,6\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_tables_as_people_save_them(read, text, encoding):
    assert read(text, encoding) == REAL


@pytest.mark.parametrize("values", [REAL, COMPLEX])
@pytest.mark.parametrize("options", [{}, {"index": False}, {"sep": ";", "decimal": ","}])
def test_pandas_own_row_and_column_numbers_are_not_data(read, values, options):
    assert read(pd.DataFrame(values).to_csv(**options)) == values


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("0,7\n-0,7\n1\n", [[0.7], [-0.7], [1]]),
        ("12,5\n-3,40\n", [[12, 5], [-3, 40]]),
        ("0,1,2\n3,4,5\n", [[0, 1, 2], [3, 4, 5]]),
        ("1;2,125\n3;4\n", [[1, 2.125], [3, 4]]),
        ("real,imag\n-,-\n1,2\n", [[1 + 2j]]),
        ("device 1,5\ndevice 2,7\n", [[5], [7]]),
        ("north 1,5\nsouth 2,7\n", [[1.5], [2.7]]),
        ("# I Q\n1 2\n", [[1 + 2j]]),
        ("Rate,1000\nreal,imag\n1,2\n", [[1 + 2j]]),
    ],
)
def test_small_tables_that_could_be_misread(read, text, values):
    assert read(text) == values


def test_a_long_table_is_read_to_its_end(read):
    values = np.arange(70_000.0).reshape(-1, 7) + 0.5
    assert read("\n".join(",".join(map(str, row)) for row in values.tolist())) == values.tolist()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2,3\n4,5\n6,7,8\n", "line 2: this row has 2 values"),
        ("1,2\n4,5,6\n7,8,9\n", "line 1"),
        ("1,2x,3\n4,5,6\n7,8,9\n", "line 1: '2x' is not a number"),
        ("a,site,b\n1,north,3\n4,south,6\n", "line 2: 'north' is not a number.*put it first"),
        ("1.5x\n2\n3\n", "line 1: '1.5x'"),
        ("1,2\n#N/A,4\n5,6\n", "line 2: '#N/A'"),
        ("1,2,3\n4,,6\n7,8,9\n", "line 2: a value is missing"),
        ("1,2\n3,NaN\n", "line 2: 'NaN' is not a finite"),
        ("1,2\n3,1e999\n", "not a finite"),
        ("1,2\n1_0,4\n5,6\n", "'1_0' is not a number"),
        ('"1,234",5\n6,7\n', "thousands separator"),
        ("1.234;5\n6;7\n", "thousands separator"),
        ('1,2\n3,"4\n5,6\n', "never closed"),
        ("1,2\nSecond run\n3,4\n", "one table a file"),
        ("antenna,device,re,im\n0,0,1,2\n0,1,3,4\n", "pairs of real and imaginary"),
        ("magnitude,phase\n1,2\n", "phases"),
        ("only,words\n", "no row of numbers"),
        ("", "empty"),
    ],
)
def test_faults_are_named_with_their_line(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    "text",
    [
        "time,I,Q\n0.0,0.5,\n0.1,0.7,\n",
        "time,I,Q\n0.0,0.5\n0.1,0.7\n",
        "time;I;Q\ns;V;V\n0,0;0,5;\n0,1;0,7;\n",
        "# time I Q\n0.0 0.5\n0.1 0.7\n",
        "a,b,Q\n0.0,0.5,\n0.1,0.7,\n",
        "client,a,Q\n1,0.5\n2,0.7\n",
        "time,I,Q,note\n0.0,0.5,,fine\n0.1,0.7,,good\n",
        "time,I,Q\n0.0,0.5,null\n0.1,0.7,-\n",
    ],
)
def test_an_empty_column_is_refused(read, text):
    with pytest.raises(InputError, match="line 1: the column 'Q' is empty"):
        read(text)


@pytest.mark.parametrize(
    "text",
    [
        "time,I\n0.0,0.5,\n0.1,0.7,\n",
        "time,I,remarks\n0.0,0.5,\n0.1,0.7,\n",
        "time,I,site,shelf\n0.0,0.5,north,\n0.1,0.7,south,\n",
        "Bench A, north room, by Ann\n0.5\n0.7\n",
        "# time of day unknown\n0.5 \n0.7 \n",
    ],
)
def test_titles_and_empty_notes_are_no_empty_columns(read, text):
    assert read(text) == [[0.5], [0.7]]


@pytest.mark.parametrize(
    ("notes", "is_warned"),
    [(("21.5 °C", "-3 °C"), True), (("42-", "7.5-"), True), (("2020-01-02", "ok"), False)],
)
def test_numbers_that_are_left_out_as_notes_get_a_warning(read, caplog, notes, is_warned):
    assert read(f"a,b,c\n1,2,{notes[0]}\n3,4,{notes[1]}\n") == [[1, 2], [3, 4]]
    assert (f"{notes[0]!r} is left out as notes" in caplog.text) == is_warned


def test_an_empty_last_row_is_not_a_closing_remark(read):
    with pytest.raises(InputError, match="line 3: this row has 0 values"):
        read("ant 1,1,2\nant 2,3,4\nant 3,,\n")


@pytest.mark.parametrize(
    "text",
    [
        *(f"{ids},a,b\n3,1,2\n12,5,6\n" for ids in ("client_id", "Node", "workerNo", "patientID", "cid")),
        "a,b,antenna\n1,2,0\n5,6,1\n",
        "client_id,a,b\n-,V,V\n3,1,2\n12,5,6\n",
        "a,b,client_id\n1,2,3\n5,6,12\n",
        ",client_id,a,round_id,b\n0,3,1,7,2\n1,12,5,7,6\n",
        "client_id,a,b\n3,1,2\n12,5,6\nTotal,6,8\n",
        "client_id,3,12\na,1,2\nb,5,6\n",
    ],
)
def test_ids_are_not_values(read, text):
    assert read(text) == [[1, 2], [5, 6]]


@pytest.mark.parametrize(
    "text", ["humid,grid\n1,2\n3,4\n", "client 1,client 2\n1,2\n3,4\n", "sensor,sensor\n1,2\n3,4\n"]
)
def test_values_are_not_ids(read, text):
    assert read(text) == [[1, 2], [3, 4]]


def test_fractions_are_not_ids_and_a_title_is_no_row_of_them(read):
    assert read("Vg,Id\n1,0.5\n2,4\n") == [[1, 0.5], [2, 4]]
    with pytest.raises(InputError, match="line 1"):
        read("Device,3\n1,2\n3,4\n")


@pytest.mark.parametrize("missing", ["n/a", "#N/A", "#DIV/0!", "#NAME?"])
def test_a_missing_first_value_does_not_pass_for_a_heading(read, missing):
    with pytest.raises(InputError, match=r"line 1.*not a number"):
        read(f"{missing}\n2.5\n4\n")
