"""Runs each script in examples/, and checks what it found. test_plugin.py runs the example tests."""

import ast
import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

import hil
from tests.released.support.processes import hil_json

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def run_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda name: runpy.run_path(str(EXAMPLES / name), run_name="__main__")


@pytest.mark.slow
def test_the_saved_calibration_is_reused(run_example, capsys):
    found = run_example("calibration.py")
    assert found["reused"]
    assert hil.Calibration.load("calibration.json") == found["stored"]
    assert found["summary"].valid_rounds == 10
    assert 10 * np.log10(found["summary"].measured_mse / found["summary"].optimal_mse) < 1
    assert "antenna 3:" in capsys.readouterr().out


@pytest.mark.slow
def test_the_custom_scheme_trails_joint_a_little_and_does_as_predicted(run_example):
    found = run_example("custom_scheme.py")
    by_formula, in_loop = found["by_formula"], found["in_loop"]
    assert 1.05 < by_formula["matched_beams"] / by_formula["joint"] < 1.5
    assert 1.02 < in_loop["matched_beams"].measured_mse / in_loop["joint"].measured_mse < 1.5
    for run in in_loop.values():
        assert run.valid_rounds == 10
        assert run.measured_mse == pytest.approx(run.predicted_mse, rel=0.1)


def test_the_custom_scheme_runs_from_the_command_line_within_power_limits(monkeypatch):
    limits = "--set", "link.antenna_power_dbm=20", "--set", "link.device_power_dbm=-35"
    scheme = "--scheme", "custom_scheme:matched_beams"
    monkeypatch.chdir(EXAMPLES)
    monkeypatch.setattr(sys, "path", [each for each in sys.path if each != str(EXAMPLES)])
    summary = hil_json("run", "ideal", *scheme, *limits, "--rounds", 3)
    assert summary["valid_rounds"] == 3
    assert 1.02 < summary["measured_mse"] / summary["optimal_mse"] < 2


@pytest.mark.slow
def test_training_over_the_air_matches_exact_averaging(run_example):
    found = run_example("federated_training.py")
    accuracy, models = found["accuracy"], found["models"]
    assert accuracy["over the air"] == pytest.approx(accuracy["exact average"], abs=0.01)
    assert accuracy["over the air"] > max(0.9, accuracy["one device alone"] + 0.02)
    exact = models["exact average"]
    assert 1e-3 < np.linalg.norm(models["over the air"] - exact) / np.linalg.norm(exact) < 0.1


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.py")), ids=lambda path: path.name)
def test_examples_use_public_names_only(path):
    allowed = {
        "hil",
        "numpy",
        "pytest",
        "adi",
        "zmq",
        "sklearn",
        "torch",
        "matplotlib",
        "digits_device",
        *sys.stdlib_module_names,
    }
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        match node:
            case ast.Import(names=names):
                assert {alias.name for alias in names} <= allowed
            case ast.ImportFrom(module=module):
                assert module.partition(".")[0] in allowed - {"hil"}
            case ast.Attribute(value=ast.Name(id="hil"), attr=name):
                assert name in hil.__all__
            case ast.Attribute(value=ast.Name(id="self")):
                pass
            case ast.Attribute(attr=name):
                assert not name.startswith("_") or name == "__file__"


def test_the_policy_in_the_page_on_extending_runs_as_printed():
    [code] = re.findall(
        r"```python\n(.*?)```", (EXAMPLES.parent / "docs/extending.md").read_text("utf-8"), re.S
    )
    exec(code, found := {})
    assert found["summary"].valid_rounds == 10
    assert found["summary"].measured_mse == pytest.approx(found["summary"].predicted_mse, rel=0.05)
