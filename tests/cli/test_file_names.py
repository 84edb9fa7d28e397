"""Files and folders whose names are awkward for a shell, or are not UTF-8."""

import os
import shutil
import subprocess
import tomllib
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest

import hil
from hil.cli.main import app
from hil.config import load_config
from hil.host.terminal import command_line, spell_out_missing_characters
from hil.records.report.digest import digest
from hil.records.settings import save_config, stored_config

LATIN_1 = os.fsdecode("café %41".encode("latin-1"))
SMALL = ("ideal", "--set", "frame.data_symbols=256")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command in this process, in a folder with a Latin-1 name, and returns its output."""
    (tmp_path / LATIN_1).mkdir()
    monkeypatch.chdir(tmp_path / LATIN_1)
    np.save("h.npy", 1e-3 * np.exp(1j * np.arange(4).reshape(2, 2) ** 2))

    def run(*arguments):
        spell_out_missing_characters()
        assert not app(list(map(str, arguments)), standalone_mode=False)
        return capsys.readouterr().out

    return run


def as_the_shell_reads(command):
    words = subprocess.check_output(["bash", "-c", f"printf '%s\\0' {command}"])
    return os.fsdecode(words).split("\0")[:-1]


def test_a_run_on_such_files_is_stored_and_resumes(run):
    np.save(f"{LATIN_1}.npy", np.random.default_rng(0).normal(size=(2, 600)))
    Path("table.csv").write_text("level_dbm,efficiency_percent\n-60,30\n10,60\n")
    keys = ("sim.channels=h.npy", "harvester.model=table", "harvester.table=table.csv")
    run("run", *SMALL, *(f"--set={key}" for key in keys), "--values", f"{LATIN_1}.npy", "--out", LATIN_1)
    mean = np.load(path := Path(LATIN_1, "mean.npy"))
    path.unlink()
    run("run", "--resume", LATIN_1)
    assert np.array_equal(np.load(path), mean)
    assert digest(LATIN_1).name == r"caf\xe9 %41"  # the report's charts cannot draw an undecoded byte


@pytest.mark.parametrize(
    "key", ["sim.channels", "harvester.table", "calibration.file", "calibration.power_table", "control.keys"]
)
def test_each_stored_path_comes_back_and_only_an_undecodable_one_is_a_uri(tmp_path, key):
    section, name = key.split(".")
    for path, stored in ((f"/{LATIN_1}", "file:///caf%E9%20%2541"), ("/café %41", "/café %41")):
        save_config(tmp_path, config := load_config("lab", {key: path}))
        assert stored_config(tmp_path) == config
        assert tomllib.loads((tmp_path / "config.toml").read_text("utf-8"))[section][name] == stored


def test_a_sweep_on_such_files_resumes(run, monkeypatch):
    monkeypatch.setattr("hil.sweep.plot.sweep_plot", lambda *_: {})
    options = {"overrides": {"sim.channels": "h.npy"}, "draws": 1, "workers": 1, "out": LATIN_1}
    assert hil.run_sweep(**options) == hil.run_sweep(**options)
    assert len(Path(LATIN_1, "journal.jsonl").read_text().splitlines()) == 1


@pytest.mark.skipif(not shutil.which("bash"), reason="needs bash")
class TestPrintedCommands:
    def test_every_name_reaches_the_command_as_a_path(self):
        names = ["-x", "--json", "a  b", "it's", '"$HOME"', "~", "*", "a\n\\'\t1", "é", LATIN_1, "plain"]
        printed = command_line(*map(Path, names))
        words = as_the_shell_reads(printed)
        assert list(map(Path, words)) == list(map(Path, names)) and words[-1] == "plain"
        assert printed.isprintable() and not any(word.startswith("-") for word in words)

    @pytest.mark.slow
    def test_a_run_says_how_to_resume_and_report(self, run, monkeypatch):
        stored = run("run", *SMALL, "--rounds", 1, f"--out=-{LATIN_1}")
        with monkeypatch.context() as patch, pytest.raises(hil.BenchError) as stopped:
            patch.setattr(hil.Testbed, "run", Mock(side_effect=hil.BenchError))
            run("run", "--resume", f"--out=-{LATIN_1}", "--rounds", 2)
        resume = as_the_shell_reads(str(stopped.value).rpartition("Continue with: ")[2])
        assert "of 2 rounds" in run(*resume[1:])
        assert as_the_shell_reads(stored.rpartition("See it with: ")[2]) == ["hil", "report", resume[-1]]

    @pytest.mark.parametrize("name", ["-my bench.toml", "lab"])
    def test_init_names_the_file_that_it_wrote(self, run, name):
        *_, source = as_the_shell_reads(run("init", "--", name).rpartition("run: ")[2])
        assert not source.startswith("-") and not load_config(source).simulated
