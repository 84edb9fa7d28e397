import re
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest

from hil.cli.main import app
from hil.config import with_overrides
from hil.config.schema import ACCESS_POINT
from hil.protocol.faults import Cause, Fault
from hil.records.recorder import Recorder
from hil.results import RoundResult
from hil.testbed.testbed import Testbed

FIXTURES = Path(__file__).parents[1] / "fixtures"
NAMES = ["<b>=1+1", "=1+1", '\'$\\frac$, "設"', "NA"]


@pytest.fixture(scope="session")
def recorded(tmp_path_factory):
    """Six real rounds of `lab`, with a new calibration before the last two. Tests must not change it."""
    folder, results = tmp_path_factory.mktemp("records") / "run", []
    overrides = {"frame.data_symbols": 256, "run.seed": 3, "devices": [{"name": name} for name in NAMES]}
    with Testbed("lab", overrides) as bench, Recorder(bench, folder) as record:
        calibrations = []
        for index in range(6):
            if index == 4:
                bench.calibrate()
            results.append(bench.run_round())
            record(results[-1])
            calibrations.append(bench.calibration)
    return SimpleNamespace(
        folder=folder, results=results, config=bench.config, names=NAMES, calibrations=calibrations
    )


@pytest.fixture(scope="session")
def idle_bench(recorded):
    """What a Recorder asks of a bench, for storing the recorded rounds again without starting one."""

    def make(overrides=None, **changes):
        bench = SimpleNamespace(
            config=with_overrides(recorded.config, overrides or {}),
            devices=NAMES,
            calibration=None,
            power_calibrated=True,
            _scheme="joint",
            _downlink="reciprocal",
        )
        bench._skip_to_round = lambda index: setattr(bench, "next_round", index)
        bench._event = lambda result: Testbed._event(bench, result)
        vars(bench).update(changes)
        return bench

    return make


@pytest.fixture(scope="session")
def store(idle_bench):
    def run(folder, results, overrides=None, **changes):
        with Recorder(idle_bench(overrides, **changes), folder) as record:
            for result in results:
                record(result)
        return folder

    return run


@pytest.fixture(scope="session")
def cut_short(recorded):
    def make(index):
        devices = tuple(replace(device, averaged=False) for device in recorded.results[0].devices)
        faults = (Fault(Cause.LATE, ACCESS_POINT), Fault(Cause.MISSING_DEVICE, "=1+1"))
        return RoundResult(index, faults, devices)

    return make


@pytest.fixture
def version_1(tmp_path):
    """A copy of the stored run of version 1."""
    return shutil.copytree(FIXTURES / "run-v1", tmp_path / "run-v1")


@pytest.fixture
def hil_here(capsys):
    """Run a command in this process, which is quicker. Returns its output, and lets its errors through."""

    def run(*arguments):
        assert not app(list(map(str, arguments)), standalone_mode=False)
        return capsys.readouterr()

    return run


@pytest.fixture
def numpy_recipe():
    """Run the manual's example on `runs/a` within a folder, and return the MSE that it prints."""
    page = (Path(__file__).parents[2] / "docs/records.md").read_text("utf-8")
    example = re.search(r"```python\n(.*?)```", page.partition("with NumPy alone")[2], re.S)[1]
    command = [sys.executable, "-c", f"import sys; sys.modules['hil'] = None\n{example}"]
    return lambda folder: float(subprocess.check_output(command, cwd=folder, timeout=120))


@pytest.fixture
def contents():
    return lambda folder: {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
