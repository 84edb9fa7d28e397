import json
import math
import os
import signal
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import psutil
import pytest
from matplotlib.image import imread
from typer.testing import CliRunner

from hil.cli.main import app
from hil.errors import BenchError, InputError
from hil.kernels import load_kernels
from hil.sweep import paper, plot
from hil.sweep.runner import run_sweep

RESOURCE_TRACKERS = 2  # processes of loky and of multiprocessing


def invoke(line):
    return CliRunner().invoke(app, line.split())


def wait_until(condition, timeout_s=120):
    deadline_s = time.monotonic() + timeout_s
    while not condition():
        assert time.monotonic() < deadline_s
        time.sleep(0.02)


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stop", "exit_code", "mode", "descendants"),
    [
        (lambda pid: os.killpg(pid, signal.SIGINT), 130, "", 2),
        (
            lambda pid: os.kill(pid, signal.SIGKILL),
            -9,
            "--measured --set run.rounds=1 --set sim.devices=1",
            4,
        ),
    ],
    ids=["ctrl-c", "kill"],
)
def test_a_stopped_sweep_leaves_no_process_and_resumes(
    own_schemes, no_plot, stop, exit_code, mode, descendants
):
    line = f"sweep ideal --vary link.power_dbm=20,30 --scheme own_schemes:stalling --draws 2 --json {mode}"
    load_kernels()  # so that on a cold cache the wait below need not outlast their compiling
    Path("hold").touch()
    command = [sys.executable, "-m", "hil", *line.split(), "--workers", "2", "--out", "out"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    # A test runner that was started in the background hands down an ignored SIGINT.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen(command, **pipes, start_new_session=True) as parent:
        signal.signal(signal.SIGINT, handler)
        try:
            wait_until(lambda: len(list(Path().glob("stalled-*"))) == 2 or parent.poll() is not None)
            children = psutil.Process(parent.pid).children(recursive=True)
            assert "Another sweep is running" in str(invoke(f"{line} --out out").exception)
            stop(parent.pid)
            printed, complaints = parent.communicate(timeout=60)
        finally:
            parent.kill()
    assert (parent.returncode, printed, len(children)) == (exit_code, "", descendants + RESOURCE_TRACKERS)
    assert ("hil: interrupted" in complaints) == (exit_code == 130)
    assert "Traceback" not in complaints
    wait_until(lambda: all(map(has_ended, children)), 20)

    kept = len(Path("out/journal.jsonl").read_text().splitlines())
    for name in ("hold", "calls"):
        Path(name).unlink()
    resumed = invoke(f"{line} --workers 1 --out out")
    assert 0 < kept == 4 - len(Path("calls").read_text().splitlines())
    assert f"resuming after {kept}" in resumed.stderr
    assert json.loads(resumed.stdout) == json.loads(invoke(f"{line} --workers 1 --out whole").stdout)
    assert Path("out/draws.csv").read_bytes() == Path("whole/draws.csv").read_bytes()


@pytest.mark.slow
def test_failed_draws_are_shown_everywhere_and_fail_the_command(own_schemes, monkeypatch):
    drawn, finish = [], plot.finish
    monkeypatch.setattr(plot, "finish", lambda *arguments: drawn.append(arguments) or finish(*arguments))
    result = invoke(
        "sweep --vary sim.distances_m=[5,10],[10,20] --scheme joint --scheme own_schemes:broken "
        "--draws 2 --workers 1 --out out"
    )
    assert isinstance(result.exception, BenchError)
    assert "4 of 8 draws failed" in str(result.exception)
    assert result.stdout.count("0 of 2") == 2
    assert r"RuntimeError: =1+1 \x1b[2J" in result.stderr
    ((_, _, curves, note),) = drawn
    assert list(curves) == ["joint", "own_schemes:broken (no result)", "lower bound"]
    assert "Failed draws: 4 of 8" in note
    assert imread("out/plot.png").std() > 0


@pytest.mark.slow
def test_a_users_text_is_not_typeset(tmp_path):
    name = r"$\nonsense{$ <b>& 中"
    run_sweep(schemes={name: "joint", "\x1b": "joint"}, draws=1, workers=1, out=tmp_path)
    assert imread(tmp_path / "plot.png").std() > 0
    assert (tmp_path / "plot.pdf").read_bytes().startswith(b"%PDF")
    assert {name, r"\x1b"} <= set(ElementTree.parse(tmp_path / "plot.svg").getroot().itertext())


def test_schemes_are_compared_without_a_varied_key(own_schemes, no_plot):
    result = invoke("sweep --scheme joint,isotropic,own_schemes:broken --draws 2 --workers 1 --out out")
    assert "own_schemes:broken: failed draws: 2" in result.stderr
    assert Path("out/results.csv").read_text().startswith("scheme,draws,")
    (at_30_dbm,) = run_sweep({"link.power_dbm": [30]}, "isotropic", draws=2, workers=1)
    assert f"{10 * math.log10(at_30_dbm.mse):.2f}" in result.stdout
    for nothing in (None, {}, []):
        assert run_sweep(nothing, "isotropic", draws=2, workers=1) == [replace(at_30_dbm, values={})]


def test_a_key_that_the_formula_ignores_points_to_the_loop(tmp_path):
    error = invoke(f"sweep --vary corrections.phase_tracking=true,false --out {tmp_path}").exception
    assert isinstance(error, InputError)
    assert "--measured" in str(error)


@pytest.mark.slow
def test_the_figures_show_every_scheme_and_say_where_draws_are_fewer(tmp_path, monkeypatch, no_plot):
    assert all(experiment.plans() for experiment in paper.EXPERIMENTS)
    small = replace(paper.EXPERIMENTS[1], values=(1, 2), draws=2, fast_draws=3)
    drawn = []
    monkeypatch.setattr(paper, "EXPERIMENTS", [small])
    monkeypatch.setattr(
        paper, "finish", lambda *arguments: drawn.append(arguments) or plot.finish(*arguments)
    )
    (path,) = json.loads(invoke(f"figures --out {tmp_path} --workers 1 --json").stdout)["figures"]
    ((figure, _, curves, _),) = drawn
    assert imread(path).std() > 0
    assert {file.suffix for file in tmp_path.glob("paper-devices.*")} == {".png", ".pdf", ".svg"}
    paper.check_folder(tmp_path)  # its own files may be replaced
    assert [name.split()[0] for name in curves] == [*paper.SCHEMES, "lower"]
    assert [axes.get_title() for axes in figure.axes] == [
        "3 draws, without alternating",
        "the first 2 of those draws, every scheme",
    ]


@pytest.mark.parametrize("name", ["paper-power.pdf", "paper-near-far.svg"])
def test_the_figures_never_overwrite_a_users_own_file(tmp_path, monkeypatch, name):
    monkeypatch.setattr("hil.cli.figures.run_shown", lambda *_: pytest.fail("a sweep began"))
    (tmp_path / name).write_text("mine")
    error = invoke(f"figures --out {tmp_path}").exception
    assert isinstance(error, InputError)
    assert f"{name} exists" in str(error)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]
