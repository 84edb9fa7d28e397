import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import hil
from hil.config import load_config
from hil.errors import InputError
from hil.records.mean_file import save_mean
from hil.records.replay import replay
from hil.records.settings import check_same_experiment
from sim_backend.channel import Channel
from sim_backend.settings import Settings
from tests.support.bench import is_near_optimal

SMALL = ("ideal", "--set", "frame.data_symbols=256")


def test_a_resumed_run_has_the_rounds_that_it_would_have_had(tmp_path, hil_here):
    fading = (*SMALL, "--set", "sim.fading=per-round")
    hil_here("run", *fading, "--rounds", 4, "--out", tmp_path / "whole")
    hil_here("run", *fading, "--rounds", 2, "--out", tmp_path / "parts", "--set", "record.iq_rounds=1")
    output = hil_here("run", *fading, "--rounds", 4, "--out", tmp_path / "parts", "--resume", "--json")
    whole, parts = (np.load(tmp_path / name / "designs.npy")["true_uplink"] for name in ("whole", "parts"))
    assert np.array_equal(whole, parts) and not np.array_equal(parts[2], parts[3])
    whole, parts = (np.load(tmp_path / name / "iq/000003-symbols.npz") for name in ("whole", "parts"))
    assert np.array_equal(whole["symbols"], parts["symbols"])

    summary, replayed = (
        json.loads(output.out),
        json.loads(hil_here("replay", tmp_path / "parts", "--json").out),
    )
    assert summary["rounds"] == 4
    assert summary["measured_mse"] == pytest.approx(
        pd.read_csv(tmp_path / "parts/rounds.csv").measured_mse.mean()
    )
    tolerance = 1e-6 * summary["measured_mse"]  # `unexplained` is a small difference of two such figures
    for key in ("measured_mse", "error_budget"):
        assert replayed[key] == pytest.approx(summary.pop(key), abs=tolerance)
    assert summary.items() <= replayed.items()


def test_a_clock_may_be_stated_after_a_run_began_but_not_changed(tmp_path):
    unstated, internal, external = (
        load_config("lab", {"access_point.clock": each}) for each in (None, "internal", "external")
    )
    check_same_experiment(tmp_path, unstated, internal)
    with pytest.raises(InputError, match=r"access_point\.clock is 'external'"):
        check_same_experiment(tmp_path, internal, external)


def test_a_run_with_another_pulse_shape_is_not_resumed(recorded, store, tmp_path, hil_here):
    np.save(store(tmp_path, recorded.results[:1]) / "matched_filter.npy", np.ones(5))
    with pytest.raises(InputError, match="another pulse shape"):
        hil_here("run", "--resume", tmp_path)


def test_complex_values_come_back_in_json_and_in_files(tmp_path, hil_here):
    generator = np.random.default_rng(0)
    values = 1000 + 50 * generator.standard_normal((4, 1400)).view(complex)
    np.savez(tmp_path / "values.npz", mine=values.T, other=np.ones((4, 2)))
    options = (
        "--values",
        tmp_path / "values.npz",
        "--values-variable",
        "mine",
        "--values-axes",
        "values,devices",
    )
    saving = ("--out", tmp_path / "run", "--save-mean", tmp_path / "mean.csv")
    document = json.loads(hil_here("run", *SMALL, *options, *saving, "--json").out)
    mean = np.array(document["mean"]) @ [1, 1j]
    assert document["rounds"] == replay(tmp_path / "run").recomputed_rounds == 3
    assert document["values_measured_mse"] == pytest.approx(np.mean(np.abs(mean - values.mean(axis=0)) ** 2))
    assert document["values_measured_mse"] == pytest.approx(document["values_predicted_mse"], rel=0.35)
    assert np.array_equal(np.load(tmp_path / "run/mean.npy"), mean)
    assert np.array_equal(np.loadtxt(tmp_path / "mean.csv", complex), mean)
    (tmp_path / "run/values.json").unlink()  # as in a folder of release 0.1.0
    with pytest.raises(InputError, match="cannot be resumed"):
        hil_here("run", "--resume", tmp_path / "run")


def test_a_short_mean_is_shown_and_a_long_one_is_offered(tmp_path, hil_here):
    (tmp_path / "short.csv").write_text("1,2,3\n3,2,1\n0,4,8\n4,0,4\n")
    shown = hil_here("run", *SMALL, "--values", tmp_path / "short.csv").out.partition("Mean:")[2]
    assert list(map(float, shown.split())) == pytest.approx([2, 2, 4], abs=0.5)
    np.save(tmp_path / "long.npy", np.arange(400).reshape(4, 100))
    assert "--save-mean" in hil_here("run", *SMALL, "--values", tmp_path / "long.npy").out


@pytest.mark.parametrize("name", ["mean.npy", "MEAN.NPY", "mean.csv"])
def test_a_real_mean_is_saved_exactly(tmp_path, name):
    save_mean(tmp_path / name, mean := np.array([0.1, -1 / 3, 1e-300]))
    assert np.array_equal((np.loadtxt if name.endswith("csv") else np.load)(tmp_path / name), mean)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--out run-v1", "already holds a run"),
        ("--out new/a --set link.power=3", "unknown key"),
        ("--out new/a --scheme nothing", "nothing"),
        ("ideal --out new/a --set link.charge_fraction=0.01 --set frame.data_symbols=256", "charge_fraction"),
        ("--out new/a --values absent.npy", "does not exist"),
        ("--resume", "needs the run's folder"),
        ("--resume new", "does not exist"),
        ("--resume run-v1 --seed 8", "run.seed is 8"),
        ("lab --out run-v1 --resume", "its own settings"),
        ("--save-mean mean.npy", "need --values"),
        ("--values run-v1/rounds.csv --rounds 3", "Drop --rounds"),
        ("--values run-v1/rounds.csv --save-mean run-v1/devices.csv", "never overwritten"),
        ("--values run-v1/rounds.csv --save-mean mean.txt", ".npy or .csv"),
        ("--values run-v1/rounds.csv --save-mean new/mean.csv", "not a folder"),
    ],
)
def test_bad_input_changes_nothing(version_1, tmp_path, monkeypatch, hil_here, contents, arguments, cause):
    monkeypatch.chdir(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(InputError, match=cause):
        hil_here("run", *arguments.split())
    assert contents(tmp_path) == before and not (tmp_path / "new").exists()


@pytest.mark.slow
def test_a_run_resumes_after_a_million_rounds(tmp_path):
    fading = {"sim.fading": "per-round", "frame.data_symbols": 256}
    with hil.Testbed("lab", fading) as bench, hil.Recorder(bench, tmp_path) as record:
        record(replace(bench.run_round(), index=999_999))
    with hil.Testbed("lab", fading) as bench, hil.Recorder(bench, tmp_path, resume=True):
        result = bench.run_round()
    assert (result.index, is_near_optimal(result, 2)) == (1_000_000, True)
    drawn = Channel(Settings(), 1_000_000, 0.0, np.zeros(4)).response(0.0)
    np.testing.assert_allclose(result.signals.true_uplink, drawn)


@pytest.mark.slow
def test_the_air_time_is_printed_stored_replayed_and_reported(tmp_path, hil_here):
    printed = hil_here("run", *SMALL, "--rounds", 6, "--out", tmp_path).out
    summary, rows = (
        json.loads(hil_here("replay", tmp_path, "--json").out),
        pd.read_csv(tmp_path / "rounds.csv"),
    )
    assert summary["air_s"] == pytest.approx(rows.air_s.sum())
    assert summary["air_use"] == pytest.approx(np.average(rows.air_use, weights=rows.air_s))
    assert summary["air_s"] * summary["air_use"] == pytest.approx(6 * 2 * 256 * 4e-6)
    assert f"{summary['air_s']:.2f} s on the air" in printed
    hil_here("report", tmp_path)
    assert f"{summary['air_s']:.2f} s" in (tmp_path / "report.html").read_text()


def test_a_run_with_rounds_of_unknown_air_time_states_none(recorded, store, tmp_path, hil_here):
    store(tmp_path, [replace(recorded.results[0], air_s=None, air_use=None), recorded.results[1]])
    summary = json.loads(hil_here("replay", tmp_path, "--json").out)
    assert (summary["air_s"], summary["air_use"]) == (None, None)
