import json
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import sigmf

from hil.calibration.result import Calibration
from hil.config import PRESETS, load_config
from hil.errors import BenchError, InputError
from hil.records import journal
from hil.records.recorder import Recorder
from hil.records.replay import replay
from hil.records.settings import save_config, stored_config
from hil.records.stored import StoredRun
from hil.records.tables import as_text


@pytest.mark.slow
def test_pandas_opens_a_row_for_each_round_and_device(recorded):
    rounds = pd.read_csv(recorded.folder / "rounds.csv")
    assert list(rounds["round"]) == list(range(6))
    assert list(rounds.measured_mse) == pytest.approx(
        [result.measured_mse for result in recorded.results], rel=1e-9
    )
    assert rounds.valid.dtype == bool
    assert np.allclose(rounds.filter(like="budget_").sum(axis=1), rounds.measured_mse, rtol=1e-9, atol=0)
    devices = pd.read_csv(recorded.folder / "devices.csv")
    assert list(devices.spent_j) == pytest.approx(
        [d.spent_j for result in recorded.results for d in result.devices], rel=1e-9, abs=0
    )


def test_a_folder_with_no_column_for_echoes_counts_them_as_unexplained(recorded, idle_bench, store, tmp_path):
    budget = dict.fromkeys(recorded.results[0].error_budget, 0.0) | {"echoes": 0.25, "unexplained": 0.5}
    first, second = (replace(result, error_budget=budget) for result in recorded.results[:2])
    folder = store(tmp_path / "run", [first], {"record.iq_rounds": 0})
    assert replay(folder).summary.error_budget == budget
    lines = (folder / "rounds.csv").read_text().splitlines()
    (folder / "rounds.csv").write_text("".join(line.rsplit(",", 3)[0] + "\n" for line in lines))
    with Recorder(idle_bench({"record.iq_rounds": 0}), folder, resume=True) as record:
        record(second)
    assert list(pd.read_csv(folder / "rounds.csv").budget_unexplained) == [0.5, 0.75]
    assert record.summary() == replay(folder).summary


def test_rounds_come_back_as_they_went_in(recorded, cut_short, store, tmp_path):
    results = [cut_short(0), recorded.results[1], cut_short(2), recorded.results[5]]
    stored = list(StoredRun(store(tmp_path / "run", results)).rounds())
    assert [entry.result for entry, _ in stored] == [replace(result, signals=None) for result in results]
    assert [design is None for _, design in stored] == [True, False, True, False]
    designs = np.load(tmp_path / "run/designs.npy")
    assert list(designs["round"]) == [1, 5]
    for name in set(designs.dtype.names) - {"round", "averaged"}:
        np.testing.assert_allclose(designs[1][name], getattr(results[3].signals, name), rtol=1e-6)


def test_names_stay_text_in_a_spreadsheet(recorded):
    devices = pd.read_csv(recorded.folder / "devices.csv", keep_default_na=False)
    assert list(devices.name[:4]) == ["<b>=1+1", "'=1+1", "'" + recorded.names[2], "NA"]
    assert [as_text(name) for name in ("+1", "-1", "@A1", " =1")] == ["'+1", "'-1", "'@A1", "' =1"]
    assert [device.name for device in replay(recorded.folder).summary.devices] == recorded.names


def test_every_recording_is_valid_sigmf_with_its_pilots_and_data_marked(recorded):
    assert len(list(recorded.folder.glob("iq/*.sigmf-meta"))) == 6
    for result in recorded.results:
        with warnings.catch_warnings():
            warnings.simplefilter("error")  # an undeclared extension only warns
            recording = sigmf.fromfile(str(recorded.folder / f"iq/{result.index:06d}.sigmf-meta"))
            recording.validate()
        pilots, data = result.signals.pilots, result.signals.data
        sent = np.hstack([pilots.samples, data.samples]).astype(np.complex64)
        np.testing.assert_array_equal(recording.read_samples(), sent.T)
        marks = {mark["core:label"]: mark["core:sample_start"] for mark in recording.get_annotations()}
        assert list(marks) == [*(f"pilot {name}" for name in recorded.names), "data"]
        assert marks["data"] == pilots.samples.shape[1] + data.annotations[0].offset


def test_the_documented_example_recomputes_a_round_without_hil(recorded, store, tmp_path, numpy_recipe):
    store(tmp_path / "runs/a", recorded.results[:1])
    assert numpy_recipe(tmp_path) == pytest.approx(recorded.results[0].measured_mse, rel=1e-5)


def test_each_calibration_is_kept_and_named_by_its_rounds(recorded):
    numbers = list(pd.read_csv(recorded.folder / "rounds.csv").calibration)
    assert numbers == [1, 1, 1, 1, 2, 2]
    for number, used in zip(numbers, recorded.calibrations, strict=True):
        assert Calibration.load(recorded.folder / f"calibrations/{number:03d}.json") == used


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("overrides", [{}, {"sim.converter_bits": "none", "link.device_power_dbm": 3.0}])
def test_the_stored_configuration_loads_as_itself(preset, overrides, tmp_path):
    save_config(tmp_path, config := load_config(preset, overrides))
    assert load_config(tmp_path / "config.toml") == config


def test_a_callable_scheme_is_stored_under_its_own_name(recorded, store, tmp_path):
    folder = store(tmp_path / "run", recorded.results[:1], _scheme=json.dumps)
    assert StoredRun(folder).manifest.scheme == stored_config(folder).run.scheme == "json:dumps"


def test_one_uncalibrated_round_makes_the_run_uncalibrated(recorded, idle_bench, tmp_path):
    with Recorder(bench := idle_bench(), tmp_path) as record:
        for result, bench.power_calibrated in zip(recorded.results, (True, False, True), strict=False):
            record(result)
    assert not replay(tmp_path).summary.power_calibrated
    assert not StoredRun(tmp_path).manifest.power_calibrated


@pytest.mark.parametrize(("limit", "kept"), [({"record.iq_rounds": 0}, 0), ({"record.iq_rounds": 4}, 4)])
def test_iq_rounds_holds_across_a_resume(recorded, idle_bench, store, tmp_path, limit, kept):
    store(tmp_path, recorded.results[:3], limit)
    with Recorder(bench := idle_bench(limit), tmp_path, resume=True) as record:
        assert bench.next_round == record.rounds == 3
        for result in recorded.results[3:]:
            record(result)
    assert len(list(tmp_path.glob("iq/*"))) == 3 * kept
    assert len(np.load(tmp_path / "designs.npy")) == record.summary().rounds == 6
    assert (replay(tmp_path).recomputed_rounds, replay(tmp_path).rounds_without_iq) == (kept, 6 - kept)


def test_iq_max_mb_counts_every_byte(recorded, store, tmp_path):
    three = sum(path.stat().st_size for path in recorded.folder.glob("iq/00000[012]*"))
    for name, room, kept in (("enough", three + 0.5, 3), ("short", three - 0.5, 2)):
        folder = store(tmp_path / name, recorded.results, {"record.iq_max_mb": room / 1e6})
        assert len(list(folder.glob("iq/*.sigmf-data"))) == kept


def test_nothing_is_overwritten(recorded, idle_bench, contents, version_1, tmp_path):
    before = contents(tmp_path)
    refusals = {
        version_1: "already holds a run",
        tmp_path: "not empty",
        version_1 / "run.json/a": "not a folder",
    }
    for folder, cause in refusals.items():
        with pytest.raises(InputError, match=cause):
            Recorder(idle_bench(), folder)
    with pytest.raises(InputError, match=r"run\.seed is 3, but .* 7"):
        Recorder(idle_bench(), version_1, resume=True)
    assert contents(tmp_path) == before


def test_a_run_that_gets_no_round_leaves_nothing_behind(idle_bench, tmp_path):
    with pytest.raises(KeyError), Recorder(idle_bench(), tmp_path / "runs/a"):
        raise KeyError
    assert not list(tmp_path.iterdir())


def test_a_round_is_refused_twice_or_after_closing(recorded, idle_bench, tmp_path):
    with Recorder(idle_bench(), tmp_path) as record:
        record(recorded.results[1])
        with pytest.raises(InputError, match="once, in order"):
            record(recorded.results[1])
    with pytest.raises(BenchError, match="closed"):
        record(recorded.results[2])


def test_an_interrupt_in_mid_write_leaves_only_whole_rounds(
    recorded, idle_bench, contents, tmp_path, monkeypatch
):
    append = journal.Journal.append

    def interrupted(self, content):
        is_last = self.file.name.name == "rounds.csv"
        append(self, content[:20] if is_last else content)
        if is_last:
            raise KeyboardInterrupt

    with Recorder(idle_bench(), tmp_path) as record:
        record(recorded.results[0])
        before = contents(tmp_path)
        monkeypatch.setattr(journal.Journal, "append", interrupted)
        with pytest.raises(KeyboardInterrupt):
            record(recorded.results[1])
        assert contents(tmp_path) == before


@pytest.mark.parametrize("finished", [0, 2])
def test_what_a_kill_leaves_of_a_round_is_ignored_then_removed(recorded, idle_bench, tmp_path, finished):
    with Recorder(idle_bench(), tmp_path) as record:
        for result in recorded.results[: finished + 1]:
            manifest = (tmp_path / "run.json").read_bytes()
            record(result)
    (tmp_path / "run.json").write_bytes(manifest)
    (tmp_path / "rounds.csv").write_bytes((tmp_path / "rounds.csv").read_bytes()[:-5])
    (tmp_path / f"iq/{finished:06d}.sigmf-meta.partial").touch()  # an older release's draft
    assert replay(tmp_path).recomputed_rounds == finished
    with Recorder(idle_bench(), tmp_path, resume=True) as record:
        assert len(list(tmp_path.glob("iq/*"))) == 3 * finished
        record(recorded.results[5])
    assert replay(tmp_path).summary.measured_mse == pytest.approx(record.summary().measured_mse, rel=1e-6)
    assert list(np.load(tmp_path / "designs.npy")["round"]) == [*range(finished), 5]
    assert len(pd.read_csv(tmp_path / "devices.csv")) == 4 * (finished + 1)
