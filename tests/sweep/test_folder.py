import csv
import json
from contextlib import contextmanager
from functools import partial, reduce
from importlib.metadata import version
from operator import getitem

import numpy as np
import pandas as pd
import pytest

import hil
from hil.config import load_config
from hil.sweep.runner import run_sweep

pytestmark = pytest.mark.usefixtures("no_plot")

SWEEP = {"vary": {"link.power_dbm": [-10, 20]}, "schemes": ["joint"], "draws": 3, "workers": 1}


def backed_off(problem, share):
    return hil.solve(problem.uplink, share * problem.power_w, problem.noise_w)


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


@contextmanager
def edited_manifest(folder):
    manifest = json.loads((folder / "sweep.json").read_text())
    yield manifest
    (folder / "sweep.json").write_text(json.dumps(manifest))


def drop_last_draw(folder):
    journal = folder / "journal.jsonl"
    journal.write_bytes(b"".join(journal.read_bytes().splitlines(keepends=True)[:-1]))


def test_the_tables_agree_with_each_other_and_keep_text_as_text(tmp_path):
    rows = run_sweep(**SWEEP | {"schemes": {"=1+1": "joint", '<b>,"x"': "isotropic"}}, out=tmp_path)
    results, draws = (pd.read_csv(tmp_path / name) for name in ("results.csv", "draws.csv"))
    assert list(results["scheme"][:2]) == ["'=1+1", '<b>,"x"']
    assert list(results["link.power_dbm"]) == [-10, -10, 20, 20]
    assert list(draws["seed"][:3]) == [0, 1, 2]
    means = draws.groupby(["link.power_dbm", "scheme"], sort=False)["mse"].mean()
    assert list(means) == pytest.approx([row.mse for row in rows])
    assert list(results["mse"]) == pytest.approx(list(means))
    assert json.loads((tmp_path / "sweep.json").read_text())["version"] == 1


def test_a_journal_cut_in_mid_line_loses_only_the_missing_draws(tmp_path):
    calls = []

    def counted(problem):
        calls.append(problem)
        return backed_off(problem, 1)

    again = partial(run_sweep, **SWEEP | {"schemes": counted}, out=tmp_path)
    whole, journal = again(), tmp_path / "journal.jsonl"
    lines = journal.read_bytes().splitlines(keepends=True)
    journal.write_bytes(b"".join(lines[:4]) + lines[4][:40])
    assert again() == again() == whole
    assert len(calls) == 6 + 2


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"vary": {"link.power_dbm": [-10, 30]}}, "vary"),
        ({"schemes": ["isotropic"]}, "schemes"),
        ({"draws": 4, "overrides": {"link.noise_dbm": -90}}, "link.noise_dbm"),
        ({"measured": True}, "measured"),
        ({"overrides": {"run.seed": 5}}, "run.seed is 0, not 5"),
        ({"schemes": {"joint": partial(backed_off, share=0.5)}}, "code of the scheme"),
    ],
)
def test_a_different_sweep_is_refused_and_nothing_is_touched(tmp_path, change, cause):
    run_sweep(**SWEEP, out=tmp_path)
    before = contents(tmp_path)
    with pytest.raises(hil.InputError, match=f"different sweep: .*{cause}"):
        run_sweep(**SWEEP | change, out=tmp_path)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    "scheme", [lambda share: partial(backed_off, share=share), lambda share: lambda p: backed_off(p, share)]
)
def test_a_callable_with_other_parameters_is_a_different_sweep(tmp_path, scheme):
    def sweep(share):
        return run_sweep(**SWEEP | {"schemes": scheme(share)}, out=tmp_path)

    assert sweep(2.0)[0].failed_draws == 3  # over the power limit, so it may still be edited
    assert sweep(0.5) == sweep(0.5)
    with pytest.raises(hil.InputError, match="code of the scheme"):
        sweep(0.25)


def test_an_edited_module_or_channel_file_is_a_different_sweep(own_schemes):
    np.save("h.npy", np.eye(2) * 1e-3)
    arguments = SWEEP | {"schemes": "own_schemes:isotropic", "overrides": {"sim.channels": "h.npy"}}
    run_sweep(**arguments, out="out")
    own_schemes.write_text(own_schemes.read_text().replace('"isotropic"', '"joint"'))
    with pytest.raises(hil.InputError, match="code of the scheme"):
        run_sweep(**arguments, out="out")
    np.save("h.npy", np.eye(2) * 2e-3)
    with pytest.raises(hil.InputError, match=r"h\.npy has changed"):
        run_sweep(**arguments, out="out")


def two_devices(overrides=None):
    return load_config("lab", {"devices": [{"name": "desk"}, {"name": "shelf"}]} | (overrides or {}))


@pytest.mark.parametrize(
    ("lacking", "key", "value"),
    [
        (["run", "rounds"], "run.rounds", 5),
        (["link", "device_power_dbm"], "link.device_power_dbm", 0.0),
        (["driver"], "driver.kernel_buffers", 12),
        (["access_point", "board"], "access_point.board", "pluto"),
        (["devices", 1, "board"], "devices.1.board", "ad9361"),
    ],
)
def test_a_key_that_the_stored_sweep_lacks_counts_as_its_default(tmp_path, lacking, key, value):
    rows = run_sweep(**SWEEP, config=two_devices(), out=tmp_path)
    with edited_manifest(tmp_path) as manifest:
        del reduce(getitem, lacking[:-1], manifest["config"])[lacking[-1]]
    before = contents(tmp_path)
    assert run_sweep(**SWEEP, config=two_devices(), out=tmp_path) == rows
    with pytest.raises(hil.InputError, match=f"different sweep: its {key} is .*, not {value!r}"):
        run_sweep(**SWEEP, config=two_devices({key: value}), out=tmp_path)
    assert contents(tmp_path) == before


def test_a_clock_may_be_stated_after_a_sweep_began(tmp_path):
    rows = run_sweep(**SWEEP, config=two_devices(), out=tmp_path)
    assert run_sweep(**SWEEP, config=two_devices({"devices.1.clock": "internal"}), out=tmp_path) == rows


def test_a_key_of_a_later_release_is_refused_unless_it_is_unset(tmp_path):
    rows = run_sweep(**SWEEP, out=tmp_path)
    with edited_manifest(tmp_path) as manifest:
        manifest["config"]["sim"]["rain_db"] = None
    assert run_sweep(**SWEEP, out=tmp_path) == rows
    with edited_manifest(tmp_path) as manifest:
        manifest["config"]["sim"]["rain_db"] = 3.0
    with pytest.raises(hil.InputError, match=r"sim\.rain_db.*later release"):
        run_sweep(**SWEEP, out=tmp_path)


@pytest.mark.parametrize("config", [None, {"run": 5}, {"devices": [{}]}])
def test_a_damaged_configuration_is_not_taken_for_the_defaults(tmp_path, config):
    run_sweep(**SWEEP, config="ideal", out=tmp_path)
    with edited_manifest(tmp_path) as manifest:
        manifest["config"] = config
    with pytest.raises(hil.InputError, match="different sweep"):
        run_sweep(**SWEEP, config="ideal", out=tmp_path)


@pytest.mark.parametrize("others", [{}, {"later_releases": ["0.0.2"]}])
def test_another_release_opens_a_sweep_and_is_named_once_it_adds_draws(tmp_path, others):
    rows = run_sweep(**SWEEP, out=tmp_path)
    with edited_manifest(tmp_path) as manifest:
        assert "later_releases" not in manifest
        manifest |= {"release": "0.0.1"} | others
    before = contents(tmp_path)
    assert run_sweep(**SWEEP, out=tmp_path) == rows
    assert contents(tmp_path) == before

    later = [*others.get("later_releases", []), version("aircomp-hil")]
    for _ in range(2):
        drop_last_draw(tmp_path)
        assert run_sweep(**SWEEP, out=tmp_path) == rows
        assert json.loads((tmp_path / "sweep.json").read_text()) == manifest | {"later_releases": later}


def holding(solve, share):
    return lambda problem: solve(problem.uplink, share * problem.power_w, problem.noise_w)


def solve_of_a_later_release():
    def solve(*arguments):
        return hil.solve(*arguments)

    solve.__module__ = "hil.elsewhere"
    return solve


def test_a_change_in_hil_is_no_edit_of_a_scheme_that_holds_its_function(tmp_path, caplog):
    def sweep(solve, share):
        return run_sweep(**SWEEP | {"schemes": holding(solve, share)}, out=tmp_path)

    rows = sweep(hil.solve, 0.5)
    assert sweep(solve_of_a_later_release(), 0.5) == rows
    with pytest.raises(hil.InputError, match="code of the scheme"):
        sweep(hil.solve, 0.25)

    with edited_manifest(tmp_path) as manifest:
        del manifest["own_code"]  # as release 0.1.0 wrote it
    before = contents(tmp_path)
    assert sweep(hil.solve, 0.5) == rows
    assert "has changed" not in caplog.text
    assert sweep(solve_of_a_later_release(), 0.5) == rows
    assert "has changed" in caplog.text
    with pytest.raises(hil.InputError, match="code of the scheme"):
        sweep(lambda *arguments: hil.solve(*arguments), 0.5)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("name", ["results.csv", "plot.png", "plot.pdf", "plot.svg", "sweep.json"])
def test_a_users_own_file_is_never_overwritten(tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(hil.InputError, match="Choose another --out"):
        run_sweep(**SWEEP, out=tmp_path)
    with pytest.raises(hil.InputError, match="Cannot write"):
        run_sweep(**SWEEP, out=tmp_path / name)
    assert contents(tmp_path) == {name: b"mine"}


def test_a_list_is_stored_as_it_would_be_typed(tmp_path):
    run_sweep(**SWEEP | {"vary": {"sim.distances_m": [[5, 10]]}}, out=tmp_path)
    with (tmp_path / "results.csv").open() as file:
        assert next(csv.DictReader(file))["sim.distances_m"] == "[5, 10]"
