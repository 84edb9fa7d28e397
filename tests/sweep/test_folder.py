import csv
import json
from functools import partial

import numpy as np
import pandas as pd
import pytest

import hil
from hil.sweep.runner import run_sweep

pytestmark = pytest.mark.usefixtures("no_plot")

SWEEP = {"vary": {"link.power_dbm": [-10, 20]}, "schemes": ["joint"], "draws": 3, "workers": 1}


def backed_off(problem, share):
    return hil.solve(problem.uplink, share * problem.power_w, problem.noise_w)


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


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
        ({"draws": 4}, "draws"),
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

    assert sweep(2.0)[0].failed_draws == 3  # over the power limit, so it may still be mended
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


@pytest.mark.parametrize("name", ["results.csv", "plot.png", "sweep.json"])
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
