import json
import shutil
from functools import partial

import numpy as np
import pytest

import hil
from hil.sweep.plan import make_plan
from hil.sweep.runner import execute, run_sweep
from tests.released.support.frozen import RELEASED, departures, frozen
from tests.released.support.processes import hil_json

pytestmark = pytest.mark.usefixtures("no_plot")

POWER = {"link.power_dbm": [10, 20]}
sweep = partial(run_sweep, POWER, ["joint", "isotropic"], workers=1)


def stored(folder, names=("results.csv", "draws.csv", "sweep.json")):
    return {name: (folder / name).read_bytes() for name in names}


def journal(folder):
    return (folder / "journal.jsonl").read_text().splitlines()


def test_more_draws_run_only_the_missing_ones_and_give_a_fresh_sweeps_files(tmp_path):
    grown, fresh = tmp_path / "grown", tmp_path / "fresh"
    sweep(draws=2, out=grown)
    before = journal(grown)
    assert sweep(draws=5, out=grown) == sweep(draws=5, out=fresh)
    assert stored(grown) == stored(fresh)
    assert (journal(grown)[:8], len(journal(grown))) == (before, 20)


@pytest.mark.slow
@pytest.mark.parametrize("name", frozen("sweeps.json"))
def test_a_released_sweep_takes_more_draws(tmp_path, name):
    folder = shutil.copytree(RELEASED / name, tmp_path / name)
    manifest, before = frozen(f"{name}/sweep.json"), journal(folder)
    draws = manifest["draws"][0] + 1
    command = [*frozen("sweeps.json")[name]["command"], "--draws", draws]
    rows = hil_json(*command, "--out", folder)["rows"]
    assert {row["draws"] for row in rows} == {draws}
    assert (journal(folder)[: len(before)], len(journal(folder))) == (before, len(before) + len(rows))
    if not manifest["measured"]:  # the stored draws may differ from today's in their last digits
        fresh = hil_json(*command, "--out", tmp_path / "fresh")["rows"]
        assert departures(fresh, rows, rel=1e-3, floor=1e-4) == []
    now = json.loads((folder / "sweep.json").read_text())
    assert {key: now[key] for key in manifest} == manifest | {"draws": [draws, draws]}


@pytest.mark.parametrize("scheme", ["joint", lambda problem: 1 / 0], ids=["finished", "failed"])
def test_fewer_draws_are_refused_and_nothing_is_touched(tmp_path, scheme):
    run_sweep(POWER, scheme, draws=3, workers=1, out=tmp_path)
    names = [file.name for file in tmp_path.iterdir()]
    before = stored(tmp_path, names)
    with pytest.raises(hil.InputError, match=r"up to 3 draws a point, and 2 would .* --draws 3 or more"):
        run_sweep(POWER, scheme, draws=2, workers=1, out=tmp_path)
    assert stored(tmp_path, names) == before


def test_a_number_given_in_error_can_be_taken_back(tmp_path):
    def interrupt(_, finished):
        if finished:
            raise KeyboardInterrupt

    grown, fresh = tmp_path / "grown", tmp_path / "fresh"
    sweep(draws=2, out=grown)
    with pytest.raises(KeyboardInterrupt):
        execute(make_plan(POWER, ["joint", "isotropic"], "lab", None, 5000, False), grown, 1, None, interrupt)
    assert sweep(draws=3, out=grown) == sweep(draws=3, out=fresh)
    assert stored(grown) == stored(fresh)


def test_each_channel_file_grows_to_its_own_length(tmp_path, caplog):
    files = [tmp_path / "short.npy", tmp_path / "long.npy"]
    for file, snapshots in zip(files, (2, 4), strict=True):
        np.save(file, 1e-3 * np.random.default_rng(0).normal(size=(snapshots, 2, 2)))
    over_files = partial(run_sweep, {"sim.channels": files}, workers=1, out=tmp_path / "out")
    over_files(draws=1)
    assert [row.draws for row in over_files()] == [row.draws for row in over_files(draws=9)] == [2, 4]
    assert "If the last axis holds real and imaginary parts" in caplog.text
    with pytest.raises(hil.InputError, match="up to 4 draws a point, and 3 would"):
        over_files(draws=3)


def test_a_journal_line_of_no_point_is_ignored(tmp_path):
    rows = sweep(draws=1, out=tmp_path)
    with (tmp_path / "journal.jsonl").open("a") as file:
        file.write('{"point": 7, "scheme": "joint", "draw": 9, "mse": 1.0}\n')
    assert sweep(draws=1, out=tmp_path) == rows
