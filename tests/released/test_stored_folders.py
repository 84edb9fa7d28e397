"""The release's sweep and run folders open whole, and can be continued."""

import csv
import json
import shutil

import pytest

from tests.released.support.frozen import RELEASED, departures, frozen
from tests.released.support.processes import hil_json

SWEEPS = frozen("sweeps.json")


def table(path):
    def parsed(cell):
        try:
            return float(cell)
        except ValueError:
            return cell

    with path.open(encoding="utf-8") as file:
        return [{column: parsed(cell) for column, cell in row.items()} for row in csv.DictReader(file)]


@pytest.mark.parametrize("name", SWEEPS)
def test_a_finished_sweep_gives_its_results_and_runs_no_draw(name, tmp_path):
    folder = shutil.copytree(RELEASED / name, tmp_path / name)
    printed = hil_json(*SWEEPS[name]["command"], "--out", folder)
    assert departures(SWEEPS[name]["printed"], printed, rel=1e-9, floor=1e-12) == []
    for file in ("results.csv", "draws.csv"):
        assert departures(table(RELEASED / name / file), table(folder / file), rel=1e-9, floor=1e-12) == []
    # A draw would have added to the journal. The release resumes from these two files alone.
    for file in ("journal.jsonl", "sweep.json"):
        assert (folder / file).read_bytes() == (RELEASED / name / file).read_bytes()
    assert (folder / "plot.png").read_bytes().startswith(b"\x89PNG")


# A measured draw keeps its channel, but may meet other noise: some 3 % of scatter over its 1536 symbols.
@pytest.mark.parametrize(("name", "tolerance"), [("sweep-formula", 1e-3), ("sweep-measured", 0.2)])
def test_a_partly_finished_sweep_runs_only_its_missing_draws(name, tolerance, tmp_path, monkeypatch):
    monkeypatch.setattr("hil.sweep.plot.sweep_plot", lambda *_: {})  # slow, and tested above
    lines = (RELEASED / name / "journal.jsonl").read_bytes().splitlines(keepends=True)
    (tmp_path / "journal.jsonl").write_bytes(b"".join(lines[:-2]))
    shutil.copy(RELEASED / name / "sweep.json", tmp_path)
    hil_json(*SWEEPS[name]["command"], "--out", tmp_path)
    journal = (tmp_path / "journal.jsonl").read_bytes().splitlines(keepends=True)
    assert (len(journal), journal[:-2]) == (len(lines), lines[:-2])
    assert departures(table(RELEASED / name / "draws.csv"), table(tmp_path / "draws.csv"), tolerance) == []
    assert departures(frozen(f"{name}/sweep.json"), json.loads((tmp_path / "sweep.json").read_text())) == []


def test_a_stored_run_resumes_and_then_replays_whole(tmp_path):
    folder = shutil.copytree(RELEASED / "run", tmp_path / "run")
    resumed, replayed = hil_json("run", "--resume", folder, "--rounds", 3), hil_json("replay", folder)
    assert (resumed["rounds"], resumed["valid_rounds"]) == (3, 3)
    assert departures(resumed, replayed, rel=1e-6, floor=1e-15) == []
    for file in ("rounds.csv", "devices.csv"):
        stored = table(RELEASED / "run" / file)
        assert departures(stored, table(folder / file)[: len(stored)]) == []
