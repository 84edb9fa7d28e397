import json

import numpy as np
import pytest
from typer.testing import CliRunner

import hil
from hil.cli.main import app

QUICK = ("--set", "frame.data_symbols=256", "--rounds", 2)


def test_run_shows_rounds_then_the_errors_and_each_devices_energy(hil_command):
    done = hil_command("run", *QUICK, "--set", 'devices=[{name="[bold]<b>=1+1"}, {name="b"}]')
    assert done.returncode == 0
    assert "Round 1: MSE" in done.stderr and "(2 of 2 done)" in done.stderr
    for expected in (
        "measured",
        "predicted",
        "optimal",
        "harvested (nJ)",
        "[bold]<b>=1+1",
        "Fix first: The devices' energy",
    ):
        assert expected in done.stdout


@pytest.mark.slow
def test_json_is_one_object_with_the_seeded_result(hil_command):
    document = json.loads(hil_command("run", "ideal", *QUICK, "--seed", 5, "--json").stdout)
    with hil.Testbed("ideal", {"frame.data_symbols": 256, "run.seed": 5}) as bench:
        summary = bench.run(2)
    assert (document["rounds"], document["valid_rounds"]) == (2, 2)
    for key in ("measured_mse", "predicted_mse", "optimal_mse"):
        assert document[key] == pytest.approx(getattr(summary, key), rel=1e-6)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("run", "--set", "link.power_dbm=inf"), "link.power_dbm"),
        (("run", "--rounds", "0"), "run.rounds"),
        (("run", "--set", "sim.channels=absent.npy", "--json"), "absent.npy"),
        (("device", "--name", "a"), "remote = true"),
    ],
)
def test_bad_input_exits_2_with_its_cause_and_no_traceback(hil_command, arguments, cause):
    done = hil_command(*arguments)
    assert (done.returncode, done.stdout) == (2, "")
    assert cause in done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.slow
def test_calibrate_saves_a_file_and_replaces_no_other(hil_command, tmp_path):
    done = hil_command("calibrate", "--set", "sim.devices=1", "--json", cwd=tmp_path)
    assert hil.Calibration.load(tmp_path / "calibration.json").model_dump(mode="json") == json.loads(
        done.stdout
    )
    (tmp_path / "notes.json").write_text("{}")
    assert hil_command("calibrate", "--out", tmp_path / "notes.json").returncode == 2
    assert (tmp_path / "notes.json").read_text() == "{}"


def test_solve_and_compare_say_when_a_result_is_no_better_than_nothing(tmp_path):
    np.save(tmp_path / "h.npy", 1e-3 * np.exp(1j * np.arange(4).reshape(2, 2) ** 2))
    solve = ["solve", str(tmp_path / "h.npy")]
    assert "nothing" not in CliRunner().invoke(app, solve).output
    assert "sending nothing" in CliRunner().invoke(app, [*solve, "--set", "link.power_dbm=-10"]).output
    unpowered = ["--set", "harvester.threshold_dbm=0", "--set", "sim.devices=1", "--rounds", "1"]
    assert CliRunner().invoke(app, ["compare", "ideal", *unpowered]).output.count("sending nothing") == 3
