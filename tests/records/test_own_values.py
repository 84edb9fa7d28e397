"""`hil run --values` with its options, stopped and resumed."""

import json
import shutil
import threading

import numpy as np
import pytest
import typer

from hil.errors import BenchError, InputError
from hil.host.files import draft_beside
from hil.records.own_values import StoredAnswers
from hil.records.recorder import Recorder
from hil.records.replay import replay
from tests.records.conftest import FIXTURES

SMALL = ("ideal", "--set", "frame.data_symbols=256")
VALUES = np.random.default_rng(0).uniform(0, 1, (2, 2500))


def test_a_stopped_run_sends_only_the_blocks_that_it_lacks(tmp_path, hil_here, monkeypatch, capsys):
    np.save(tmp_path / "values.npy", VALUES)
    options = (
        "--devices",
        "device-4,device-2",
        "--weights",
        "3,1",
        "--function",
        "sum",
        "--set",
        "frame.access=orthogonal",
    )
    store, run = StoredAnswers.__setitem__, tmp_path / "run"

    def store_two(answers, number, found):
        if number == 2:
            raise KeyboardInterrupt
        store(answers, number, found)

    with monkeypatch.context() as patch, pytest.raises((typer.Exit, AssertionError)):
        patch.setattr(StoredAnswers, "__setitem__", store_two)
        hil_here("run", *SMALL, "--values", tmp_path / "values.npy", *options, "--out", run)
    assert "Continue with: hil run --resume" in capsys.readouterr().err
    stored, kept = replay(run).summary.rounds, np.load(run / "answers/000001.npz")["values"]

    np.save(tmp_path / "values.npy", VALUES[::-1])
    np.save(tmp_path / "moved.npy", VALUES)
    with pytest.raises(InputError, match="does not hold the values"):
        hil_here("run", "--resume", run)
    with pytest.raises(InputError, match="--weights is not what"):
        hil_here("run", "--resume", run, "--weights", "1,1")
    shown = json.loads(hil_here("run", "--resume", run, "--values", tmp_path / "moved.npy", "--json").out)
    assert shown["rounds"] == stored + 3 == replay(run).recomputed_rounds
    assert (replay(run).differing_rounds, json.loads((run / "run.json").read_text())["version"]) == (0, 3)
    assert np.array_equal(np.load(run / "mean.npy")[500:1000], kept)
    assert shown["values_measured_mse"] == pytest.approx(np.mean((shown["mean"] - [3, 1] @ VALUES) ** 2))
    assert shown["values_measured_mse"] == pytest.approx(shown["values_predicted_mse"], rel=0.15)
    assert json.loads(hil_here("run", "--resume", run, "--json").out) == shown

    np.savez(run / "answers/000001.npz", values=kept[1:], figures=np.zeros(3))
    with pytest.raises(InputError, match="not this block's answer"):
        hil_here("run", "--resume", run)


def test_no_answer_is_stored_before_its_round(tmp_path, hil_here, monkeypatch):
    np.save(tmp_path / "values.npy", VALUES)
    store, keep, is_answered = Recorder._store, StoredAnswers.__setitem__, threading.Event()

    def answer(answers, number, found):
        keep(answers, number, found)
        if number == 2:
            is_answered.set()

    def store_one_late(record, event):
        assert is_answered.wait(120)
        if record.rounds:
            raise BenchError("The disk is full.")
        store(record, event)

    monkeypatch.setattr(StoredAnswers, "__setitem__", answer)
    monkeypatch.setattr(Recorder, "_store", store_one_late)
    options = ("--values", tmp_path / "values.npy", "--devices", "device-1,device-2")
    with pytest.raises(BenchError, match=r"(?s)disk is full.*--resume"):
        hil_here("run", *SMALL, *options, "--out", run := tmp_path / "run")
    assert replay(run).summary.rounds == 1
    assert [path.name for path in run.glob("answers/*")] == ["000000.npz"]


def test_the_stored_run_of_version_3_resumes(tmp_path, hil_here):
    run = shutil.copytree(FIXTURES / "run-v3", tmp_path / "run")
    np.save(tmp_path / "values.npy", np.arange(100.0).reshape(2, 50))
    shown = json.loads(hil_here("run", "--resume", run, "--values", tmp_path / "values.npy", "--json").out)
    assert (shown["rounds"], shown["mean"]) == (1, np.load(run / "mean.npy").tolist())
    assert "scaled symbols" in hil_here("replay", run).out
    (tmp_path / "values.npy").unlink()
    with pytest.raises(InputError, match="no longer at"):
        hil_here("run", "--resume", run)
    (run / "values.json").write_text('{"version": 2}')
    with pytest.raises(InputError, match=r"values\.json is damaged"):
        hil_here("run", "--resume", run)


@pytest.mark.parametrize("kept_bytes", [0, 50, 200])
def test_a_resume_mends_a_mean_that_was_cut_short(tmp_path, hil_here, kept_bytes):
    run = shutil.copytree(FIXTURES / "run-v3", tmp_path / "run")
    np.save(tmp_path / "values.npy", np.arange(100.0).reshape(2, 50))
    whole = (run / "mean.npy").read_bytes()
    (run / "mean.npy").write_bytes(whole[:kept_bytes])
    for draft in (draft_beside(run / "mean.npy"), draft_beside(run / "answers/0"), run / ".hil-mine.partial"):
        draft.write_bytes(whole[:kept_bytes])
    hil_here("run", "--resume", run, "--values", tmp_path / "values.npy")
    assert (run / "mean.npy").read_bytes() == whole
    assert list(run.rglob("*.partial")) == [run / ".hil-mine.partial"]


def test_no_mse_is_shown_but_the_answers(tmp_path, hil_here):
    (path := tmp_path / "readings.csv").write_text("20.5\n21\n19\n23.5\n")
    exact = hil_here("run", *SMALL, "--values", path)
    assert "Nothing crossed the air" in exact.out
    assert "MSE" not in exact.out + exact.err
    options = (
        "--value-range",
        "-10,30",
        "--function",
        "histogram",
        "--bins",
        4,
        "--save-mean",
        tmp_path / "counts.csv",
    )
    counted = hil_here("run", *SMALL, "--values", path, *options)
    assert "Histogram: 0  0  1  3" in counted.out
    assert (counted.out + counted.err).count("MSE") == 1
    assert (tmp_path / "counts.csv").read_text() == "0,0,1,3\n"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("run --weights 1,2", "need --values FILE: --weights"),
        ("run --held --weights 1,x", "numbers with commas"),
        ("run --held --values a.npy", "Drop --values"),
        ("run --resume run-v2 --unbiased", "not of your own values"),
        ("solve a.npy --set frame.access=orthogonal", "use hil sweep"),
    ],
)
def test_flags_that_do_not_fit_are_refused(hil_here, monkeypatch, arguments, cause):
    monkeypatch.chdir(FIXTURES)
    with pytest.raises(InputError, match=cause):
        hil_here(*arguments.split())
