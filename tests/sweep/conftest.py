import sys

import pytest

SCHEMES = """
import os, pathlib, time
import hil

print("loading")


def isotropic(problem):
    print("designing")
    link = problem.power_w, problem.noise_w, problem.efficiency, problem.charge_fraction
    return hil.solve(problem.uplink, *link, problem.downlink, scheme="isotropic")


def stalling(problem):
    # At 1 W it waits for as long as the file "hold" exists.
    with open("calls", "a") as calls:
        calls.write(f"{problem.power_w}\\n")
    while problem.power_w == 1 and pathlib.Path("hold").exists():
        pathlib.Path(f"stalled-{os.getpid()}").touch()
        time.sleep(0.05)
    return isotropic(problem)


def broken(problem):
    raise RuntimeError("=1+1 \\x1b[2J $x^$")
"""


@pytest.fixture
def own_schemes(tmp_path, monkeypatch):
    """A working directory that holds the module `own_schemes`."""
    file = tmp_path / "own_schemes.py"
    file.write_text(SCHEMES)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    yield file
    sys.modules.pop("own_schemes", None)


@pytest.fixture
def no_plot(monkeypatch):
    """Drawing takes longer than a small sweep does."""
    monkeypatch.setattr("hil.sweep.plot.sweep_plot", lambda *_: {})
