"""Each release's sweep and run folders open whole, and can be continued."""

import csv
import json
import shutil

import numpy as np
import pytest

from tests.released.support.frozen import NEWEST, departures, each_key, each_release, frozen
from tests.released.support.processes import hil_json


def table(path):
    def parsed(cell):
        try:
            return float(cell)
        except ValueError:
            return cell

    with path.open(encoding="utf-8") as file:
        return [{column: parsed(cell) for column, cell in row.items()} for row in csv.DictReader(file)]


@each_key("sweeps.json")
def test_a_finished_sweep_gives_its_results_and_runs_no_draw(release, key, tmp_path):
    folder, sweep = shutil.copytree(release / key, tmp_path / key), frozen("sweeps.json", release)[key]
    printed = hil_json(*sweep["command"], "--out", folder)
    assert departures(sweep["printed"], printed, rel=1e-9, floor=1e-12) == []
    for file in ("results.csv", "draws.csv"):
        assert departures(table(release / key / file), table(folder / file), rel=1e-9, floor=1e-12) == []
    # A draw would have added to the journal. The release resumes from these two files alone.
    for file in ("journal.jsonl", "sweep.json"):
        assert (folder / file).read_bytes() == (release / key / file).read_bytes()
    assert (folder / "plot.png").read_bytes().startswith(b"\x89PNG")


# A measured draw keeps its channel, but may meet other noise: some 3 % of scatter over its 1536 symbols.
@each_release
@pytest.mark.parametrize(("name", "tolerance"), [("sweep-formula", 1e-3), ("sweep-measured", 0.2)])
def test_a_partly_finished_sweep_runs_only_its_missing_draws(release, name, tolerance, tmp_path, monkeypatch):
    monkeypatch.setattr("hil.sweep.plot.sweep_plot", lambda *_: {})  # slow, and tested above
    lines = (release / name / "journal.jsonl").read_bytes().splitlines(keepends=True)
    (tmp_path / "journal.jsonl").write_bytes(b"".join(lines[:-2]))
    shutil.copy(release / name / "sweep.json", tmp_path)
    hil_json(*frozen("sweeps.json", release)[name]["command"], "--out", tmp_path)
    journal = (tmp_path / "journal.jsonl").read_bytes().splitlines(keepends=True)
    assert (len(journal), journal[:-2]) == (len(lines), lines[:-2])
    assert departures(table(release / name / "draws.csv"), table(tmp_path / "draws.csv"), tolerance) == []
    released = frozen(f"{name}/sweep.json", release)
    assert departures(released, json.loads((tmp_path / "sweep.json").read_text())) == []


@each_release
def test_a_stored_run_resumes_and_then_replays_whole(release, tmp_path):
    folder = shutil.copytree(release / "run", tmp_path / "run")
    resumed, replayed = hil_json("run", "--resume", folder, "--rounds", 3), hil_json("replay", folder)
    assert (resumed["rounds"], resumed["valid_rounds"]) == (3, 3)
    assert departures(resumed, replayed, rel=1e-6, floor=1e-15) == []
    for file in ("rounds.csv", "devices.csv"):
        stored = table(release / "run" / file)
        assert departures(stored, table(folder / file)[: len(stored)]) == []


@pytest.mark.parametrize(("name", "version"), [("run-v2", 2), ("run-v3", 3), ("run-values", 1)])
def test_stored_iq_replays_to_the_released_figures(name, version):
    assert frozen(f"{name}/run.json", NEWEST)["version"] == version
    replayed = hil_json("replay", NEWEST / name)
    assert (replayed["recomputed_rounds"], replayed["differing_rounds"]) == (1, 0)
    # Processors round single-precision sums differently.
    assert departures(frozen("replays.json", NEWEST)[name], replayed, rel=1e-5, floor=1e-8) == []


@pytest.mark.parametrize("name", ["run-v2", "run-v3"])
def test_a_run_of_a_later_version_resumes_at_its_error(name, tmp_path):
    folder = shutil.copytree(NEWEST / name, tmp_path / name)
    resumed = hil_json("run", "--resume", folder, "--rounds", 3)
    assert (resumed["rounds"], resumed["valid_rounds"]) == (3, 3)
    assert departures(resumed, hil_json("replay", folder), rel=1e-5, floor=1e-8) == []
    *stored, added = table(folder / "rounds.csv")
    assert departures(table(NEWEST / name / "rounds.csv"), stored) == []
    assert added["measured_mse"] < 2 * max(row["measured_mse"] for row in stored)


def test_a_run_on_values_keeps_its_answers_and_sends_only_the_missing_one(tmp_path):
    folder = shutil.copytree(NEWEST / "run-values", tmp_path / "run")
    released, rounds = np.load(folder / "mean.npy"), len(table(folder / "rounds.csv"))
    (folder / "mean.npy").unlink()
    (folder / "answers/000001.npz").unlink()
    resumed = hil_json("run", "--resume", folder, "--values", NEWEST / "values.npy")
    mean, kept = np.load(folder / "mean.npy"), len(np.load(folder / "answers/000000.npz")["values"])
    assert resumed["rounds"] == rounds + 1
    assert np.array_equal(mean[:kept], released[:kept])
    exact = np.average(np.load(NEWEST / "values.npy"), axis=0, weights=[2, 1])
    assert np.mean((mean - exact) ** 2) < 1.5 * np.mean((released - exact) ** 2)
