import pytest

from hil.errors import InputError
from hil.readers import PowerReading, read_harvester_table, read_power_table

POWER_HEADER = "radio,port,direction,gain_db,level_dbfs,power_dbm\n"


@pytest.fixture
def written(tmp_path):
    def write(text, encoding="utf-8"):
        (tmp_path / "table.csv").write_bytes(text.encode(encoding))
        return tmp_path / "table.csv"

    return write


@pytest.mark.parametrize(
    "text",
    [
        POWER_HEADER + "access-point,1,tx,-10,-12.5,3.125\n<b>=1+1 2,0,rx,40,-20,-45\n",
        "Meter run, 3 May\r\n\r\nRadio;Port;Direction;Gain (dB);LEVEL dBFS;Power [dBm];Note\r\n"
        ";;;dB;dBFS;dBm\r\n"
        'Access Point;1;TX;−10;-12,5;3,125 dBm;"a;b"\r\n;;;;;\r\n'
        "<b>=1+1 2;0,0;Rx ;40;-20;-45\r\nChecked by me\r\n",
        "# power_dbm\tradio\tport\tdirection\tgain_db\tlevel_dbfs\n"
        "3.125\taccess-point\t1\ttx\t-10\t-12.5\n# 1\told\t0\ttx\t0\t0\n-45\t<b>=1+1 2\t0\trx\t40\t-20\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_power_table_as_people_save_it(written, text, encoding):
    assert read_power_table(written(text, encoding)) == [
        PowerReading("access-point", 1, "tx", -10, -12.5, 3.125),
        PowerReading("<b>=1+1 2", 0, "rx", 40, -20, -45),
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (POWER_HEADER + "a,0.5,tx,0,0,0", "line 2: port"),
        (POWER_HEADER + "a,0,up,0,0,0", "tx or rx"),
        (POWER_HEADER + "a,0,tx,0,0", "power_dbm is missing"),
        (POWER_HEADER + "a,0,tx,0,0,nan", "finite"),
        (POWER_HEADER + "a,0,tx,0,0,3 mW", "'3 mW' is not a number"),
        (POWER_HEADER + "a,0,tx,0,0,3125", "decimal mark"),
        (POWER_HEADER + "a,0,tx,0,-12,5,3", "semicolons"),
        (POWER_HEADER + "a,0,tx,0,0,0\na,0,tx,0,0,0\nb;0;tx;0;0;0", "line 4"),
        (POWER_HEADER + "Gerät,0,tx,0,0,0", "UTF-8"),
        (POWER_HEADER, "no rows"),
        (POWER_HEADER.replace("power_dbm", "power_mw") + "a,0,tx,0,0,0", "no column power_dbm"),
        ("Port," + POWER_HEADER + "1,a,0,tx,0,0,0", "two columns"),
    ],
)
def test_a_faulty_power_table_is_explained(written, text, message):
    with pytest.raises(InputError, match=message):
        read_power_table(written(text, "cp1252"))


@pytest.mark.parametrize(
    "text",
    [
        "frequency_mhz,level_dbm,efficiency,pwr_pw\n900,0,9,1\n912.5,0,31,2\n912.5,-10,0.3,3\n2450,0,4,4\n",
        "Level (dBm);Efficiency (%)\n-10;0,3\n0;30\n0;32\n",
        "level_dbm,efficiency\n-10,0.3%\n0,31 %\n",
        "level_dbm efficiency_fraction\n-10 0.003\n0 0.31\n",
    ],
)
def test_a_harvester_table_gives_sorted_fractions(written, text):
    level_dbm, efficiency = read_harvester_table(written(text), carrier_hz=915e6)
    assert level_dbm.tolist() == [-10, 0]
    assert efficiency == pytest.approx([0.003, 0.31])


def test_a_traced_curve_that_dips_just_below_zero_is_zero_there(written):
    path = written("level_dbm,efficiency\n-14,-0.04\n0,48\n")
    assert read_harvester_table(path, carrier_hz=915e6)[1].tolist() == [0, 0.48]


def test_small_percentages_are_known_from_the_heading_or_another_frequency(written):
    for text in (
        "level_dbm,efficiency_percent\n-10,0.3\n-5,0.5\n",
        "frequency_mhz,level_dbm,efficiency\n915,-10,0.3\n915,-5,0.5\n2450,0,40\n",
    ):
        assert read_harvester_table(written(text), carrier_hz=915e6)[1] == pytest.approx([0.003, 0.005])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("level_dbm,efficiency\n-10,0.1\n0,0.5\n", "efficiency_fraction or efficiency_percent"),
        ("level_dbm,efficiency\n-10,5\n0,104\n", "line 3.*104 %"),
        ("level_dbm,efficiency\n-10,-5\n0,50\n", "not physical"),
        ("level_dbm,efficiency_fraction\n-10,0.1\n0,31\n", "not physical"),
        ("level_dbm,efficiency\n0,10\n0,50\n", "one curve"),
        ("level_dbm,efficiency\n0,10\n", "two or more"),
        ("frequency_mhz,level_dbm,efficiency\n2450,0,10\n2450,5,20\n", "915 MHz, is 2450"),
    ],
)
def test_a_faulty_harvester_table_is_explained(written, text, message):
    with pytest.raises(InputError, match=message):
        read_harvester_table(written(text), carrier_hz=915e6)
