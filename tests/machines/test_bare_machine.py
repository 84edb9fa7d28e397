"""The commands on a machine with an ASCII terminal, no home, and none of the calls that Windows lacks."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import hil
from hil.cli.main import COMMANDS

pytestmark = pytest.mark.slow

# Every process that the script starts loads this too.
SITE = """
import os, signal, sys, warnings
sys.modules["fcntl"] = None
for name in "fork register_at_fork lockf killpg sched_getaffinity O_NOFOLLOW".split():
    delattr(os, name)
del signal.pthread_sigmask
warnings.filterwarnings("error", category=EncodingWarning, module="hil|sim_backend|firmware_cfg")
"""

# It has no `__main__` guard, which a worker must not need.
SCRIPT = """
import os, sys
import hil
from hil.__main__ import main
from hil.cli.main import COMMANDS

print("the script runs")
sys.stderr = sys.stdout
for line in [
    "--help",
    *(f"{name} --help" for name in COMMANDS),
    "init bench.toml",
    "firmware bench.toml",
    "keys keys",
    "solve h.npy",
    "calibrate ideal --set sim.antennas=2 --set sim.devices=1",
    "run ideal --set sim.antennas=2 --set sim.devices=1 --set frame.data_symbols=256 --rounds 1 --out run",
    "run --resume run --rounds 2",
    "replay run",
    "run ideal --set sim.channels=caf\\udce9.npy --set frame.data_symbols=256 --rounds 1 --out latin",
    "run ideal --set sim.channels_variable=caf\\udce9 --out refused",
]:
    sys.argv[1:] = line.split()
    try:
        main()
    except SystemExit as ending:
        assert ending.code == (2 if "refused" in line else 0), line

sys.stderr = sys.__stderr__
sys.modules["hil.sweep.plot"] = type(sys)("plot")  # drawing takes longer than all the rest
sys.modules["hil.sweep.plot"].sweep_plot = lambda *_: {}
script_pid = os.getpid()
scheme = lambda problem: hil.solve(problem.uplink) if os.getpid() != script_pid else None
print("draws:", hil.run_sweep(schemes=scheme, draws=1, workers=2, out="sweep")[0].draws)
print("\\u2264 5 \\u00b5s, \\u03bb, \\u4e2d, caf\\udce9")
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("bare")


@pytest.fixture(scope="module")
def printed(folder):
    (folder / "sitecustomize.py").write_text(SITE)
    (folder / "script.py").write_text(SCRIPT)
    np.save(folder / "h.npy", np.array([[1, 1j], [0.5, 1]]) * 1e-3)
    shutil.copy(folder / "h.npy", folder / os.fsdecode(b"caf\xe9.npy"))
    environment = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    environment |= {"PYTHONWARNDEFAULTENCODING": "1", "HOME": os.devnull, "TMPDIR": str(folder)}
    environment["PYTHONPATH"] = os.pathsep.join([str(folder), str(Path(hil.__file__).parents[1])])
    result = subprocess.run(
        [sys.executable, "script.py"], cwd=folder, env=environment, capture_output=True, timeout=300
    )
    assert result.returncode == 0 and b"Traceback" not in result.stderr, result.stderr.decode()
    return result.stdout.decode("ascii")


def test_the_output_is_readable_in_ascii(printed):
    assert all(f"hil {name} " in printed for name in COMMANDS)
    for text in ("2 x 2 (antennas x devices)", "(deg)", " +/- ", r"<= 5 us, lambda, \u4e2d, caf\xe9"):
        assert text in printed
    assert printed.count("\\u") == 1


def test_a_value_that_the_terminal_cannot_decode_is_explained(printed):
    assert "it is not ascii text" in printed


def test_a_lambda_runs_in_a_worker_that_does_not_run_the_script(printed):
    assert printed.count("the script runs") == 1
    assert "draws: 1" in printed


def test_the_folders_are_whole_and_keep_no_lock_file(printed, folder):
    assert len((folder / "run/rounds.csv").read_text().splitlines()) == 1 + 2
    assert (folder / "sweep/results.csv").exists()
    assert not list(folder.rglob("*.lock"))
