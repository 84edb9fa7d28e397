import csv
import io
from contextlib import closing

import numpy as np
import pytest
from typer.testing import CliRunner

import hil
from hil.cli.main import app
from hil.cli.meter.ports import MeteredRadio
from hil.config import load_config
from hil.readers import read_power_table
from hil.testbed.radios import Radios
from tests.support.bench import decibels
from tests.support.small_lab import SMALL, small_simulator

ONE_ROW = ("--radio", "device-1", "--direction")


@pytest.fixture(scope="module")
def bench_keys():
    with small_simulator() as simulation:
        yield simulation, SMALL | {"sim.address": simulation.address}


@pytest.fixture
def meter(bench_keys):
    def run(*arguments, typed=""):
        settings = ("--set", f"sim.address={bench_keys[0].address}", "--seconds", 0.1)
        return CliRunner().invoke(app, ["meter", "lab", *map(str, settings + arguments)], input=typed)

    return run


def chains(path):
    return [(row.radio, row.direction, row.port) for row in read_power_table(path)]


def test_a_walk_that_stops_goes_on_and_its_table_gives_true_joules(meter, bench_keys, tmp_path):
    table = tmp_path / "power.csv"
    stopped = meter("--out", table, typed="\n" * 5)
    assert "rows so far are kept" in str(stopped.exception)
    assert chains(table) == [("access-point", "tx", 0), ("access-point", "tx", 1), ("access-point", "rx", 0)]

    assert meter("--out", table, typed="-41,5 dBm\n" + "\n" * 3).exit_code == 0
    assert chains(table)[3:] == [("access-point", "rx", 1), ("device-1", "tx", 0), ("device-1", "rx", 0)]
    assert read_power_table(table)[3].power_dbm == -41.5

    with hil.Testbed("lab", bench_keys[1] | {"sim.meter": False, "calibration.power_table": table}) as bench:
        levels, [device] = bench.calibrate().levels, bench.run_round().devices
        assert bench.power_calibrated
    assert decibels(device.true_radiated_j / device.spent_j) == pytest.approx(0, abs=0.4)
    for name, true in zip(levels, bench_keys[0].truth.chains(), strict=True):
        found_db = [each.value for each in levels[name].rx_offset_db]
        assert found_db == pytest.approx(-decibels(np.abs(true.rx) ** 2), abs=0.2)


def test_a_reading_that_a_run_would_refuse_is_asked_for_again(meter, tmp_path):
    done = meter("--out", tmp_path / "t.csv", *ONE_ROW, "tx", typed="\nhigh\nnan\n-50\n\n−30.5\n")
    assert done.output.count("Type a level") == 2 and "forgotten pad" in done.output
    assert [row.power_dbm for row in read_power_table(tmp_path / "t.csv")] == [-30.5]


def test_a_chosen_gain_keeps_the_tone_under_the_limit(meter, tmp_path):
    limit = ("--set", "link.device_power_dbm=-40")
    assert meter("--out", tmp_path / "t.csv", *limit, *ONE_ROW, "tx", typed="\n\n").exit_code == 0
    assert -45 < read_power_table(tmp_path / "t.csv")[0].power_dbm < -40


def test_a_row_needs_a_tone(meter, bench_keys):
    silent = meter(*ONE_ROW, "rx", "--gain-db", 60)
    assert isinstance(silent.exception, hil.BenchError) and "No tone" in str(silent.exception)
    assert silent.stdout == ""

    bench_keys[0].scene.interfere(1, -70, 0, 0.2, tone_hz=0)  # as the radio's own carrier
    bench_keys[0].scene.interfere(1, -90, 0, 0.2, tone_hz=-1e5)  # 4 dB over the noise in the whole band
    [row] = csv.reader(io.StringIO(meter(*ONE_ROW, "rx", "--gain-db", 60).stdout))
    assert row[:4] + row[5:] == ["device-1", "0", "rx", "60.0", ""]
    chain_db = decibels(abs(bench_keys[0].truth.chains()[1].rx[0]) ** 2)
    assert float(row[4]) == pytest.approx(-90 + 60 + chain_db, abs=0.15)


@pytest.mark.parametrize("name", ["=1+1", "#1"])
def test_a_name_stays_text_and_reads_back(meter, tmp_path, name):
    named = ("--set", f'devices=[{{name="{name}"}}]', "--radio", name, "--direction", "rx")
    assert meter("--out", tmp_path / "t.csv", *named, typed="\n").exit_code == 0
    assert '"=' not in (tmp_path / "t.csv").read_text()
    assert chains(tmp_path / "t.csv") == [(name, "rx", 0)]


def test_a_remote_device_is_left_to_its_own_computer(meter, tmp_path):
    remote = ("--set", 'devices=[{name="far", remote=true}]', "--direction", "rx", "--port", 0)
    assert "far is remote" in meter("--out", tmp_path / "t.csv", *remote, typed="\n").output
    assert chains(tmp_path / "t.csv") == [("access-point", "rx", 0)]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((), "Give --out FILE"),
        (("--out", "notes.csv"), "not a table from hil meter"),
        (("--out", "absent/t.csv"), "does not exist"),
        (("--out", "t.csv", "--gain-db", 3), "needs --direction"),
        (("--out", "t.csv", "--radio", "device-1", "--port", 1), "has ports 0 to 0"),
    ],
)
def test_bad_input_is_refused_and_no_file_is_touched(meter, tmp_path, monkeypatch, arguments, cause):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "notes.csv").write_text("mine\n")
    refused = meter(*arguments).exception
    assert isinstance(refused, hil.InputError) and cause in str(refused)
    assert [(each.name, each.read_text()) for each in tmp_path.iterdir()] == [("notes.csv", "mine\n")]


def test_a_radio_is_muted_once_its_tone_has_ended():
    config = load_config("lab", SMALL | {"sim.steady_leakage_db": -50})
    with closing(Radios(config)) as radios, closing(MeteredRadio(radios, config, "access-point")) as radio:
        radio.set_tx_gain(-20)
        leaked_w = radios.simulation.truth.air_power_w()[0]
        radio.send_tone(0, 0.1)
        assert radios.simulation.truth.air_power_w()[0] < 1e-3 * leaked_w
