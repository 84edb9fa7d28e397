"""Later versions of the run folder: real symbols, a combiner that changes along a frame, and TDMA slots."""

import json
import shutil

import numpy as np
import pytest
import sigmf

import hil
from hil.errors import InputError
from hil.records.replay import replay
from hil.records.report.digest import digest
from hil.records.report.page import render
from tests.records.conftest import FIXTURES


@pytest.fixture
def version_2(tmp_path):
    return shutil.copytree(FIXTURES / "run-v2", tmp_path / "runs/a")


def version_of(folder):
    return json.loads((folder / "run.json").read_text())["version"]


def test_the_run_of_version_2_opens_whole(version_2, numpy_recipe, tmp_path):
    outcome = replay(version_2)
    assert (outcome.recomputed_rounds, outcome.rounds_without_iq, outcome.differing_rounds) == (1, 1, 0)
    assert outcome.summary.measured_mse == pytest.approx(0.013784047, rel=1e-6)
    assert numpy_recipe(tmp_path) == pytest.approx(0.014866906, rel=1e-5)
    sigmf.fromfile(str(version_2 / "iq/000000.sigmf-meta")).validate()
    run = digest(version_2)
    assert list(run.symbols) == [2500, 2500]  # which set the width of its intervals
    assert "<html" in render([run])


@pytest.mark.parametrize(
    "overrides", [{"frame.encoding": "complex"}, {"frame.data_symbols": 256, "sim.phase_walk_deg": 0}]
)
def test_a_new_run_replays_from_its_iq(overrides, numpy_recipe, tmp_path):
    with (
        hil.Testbed(FIXTURES / "run-v2/config.toml", overrides) as bench,
        hil.Recorder(bench, folder := tmp_path / "runs/a") as record,
    ):
        assert version_of(folder) == 1
        record(result := bench.run_round())
        assert version_of(folder) == 2
    assert (replay(folder).recomputed_rounds, replay(folder).differing_rounds) == (1, 0)
    assert numpy_recipe(tmp_path) == pytest.approx(result.measured_mse, rel=1e-5)


def test_the_run_of_version_3_opens_whole(numpy_recipe, tmp_path):
    outcome = replay(folder := shutil.copytree(FIXTURES / "run-v3", tmp_path / "runs/a"))
    assert (version_of(folder), outcome.recomputed_rounds, outcome.differing_rounds) == (3, 1, 0)
    assert numpy_recipe(tmp_path) == pytest.approx(outcome.summary.measured_mse, rel=1e-5)
    assert "<html" in render([digest(folder)])


@pytest.mark.slow
def test_a_run_that_needs_no_more_stays_at_version_1(recorded):
    assert version_of(recorded.folder) == 1


@pytest.mark.parametrize(
    ("name", "array", "cause"),
    [
        ("piece_symbols", [1667, 1667, 1665], "do not add up"),
        ("piece_symbols", [5001, 0, -1], "do not add up"),
        ("piece_symbols", [[1667, 1667, 1666]], "do not add up"),
        ("piece_symbols", [1667.0, 1667.0, 1666.0], "do not add up"),
        ("piece_symbols", [1666, 1667, 1667], "does not hold a frame"),
        ("combiners", np.ones((2, 3, 1), complex), "do not fit"),
        ("combiners", np.ones((3, 3, 2), complex), "do not fit"),
        ("combiners", np.ones((3, 0, 1), complex), "do not fit"),
        ("combiners", np.ones((3, 65, 1), complex), "do not fit"),
        ("combiners", np.full((3, 3, 1), "a"), "do not fit"),
        ("symbols", np.ones((2, 5000), int), "does not hold 2 by 5000"),
    ],
)
def test_damage_to_the_segments_is_named(version_2, name, array, cause):
    path = version_2 / "iq/000000-symbols.npz"
    with np.load(path) as stored:
        arrays = dict(stored)
    np.savez(path, **arrays | {name: array})
    with pytest.raises(InputError, match=cause):
        replay(version_2)


def test_a_recording_with_no_data_segment_is_named(version_2):
    path = version_2 / "iq/000000.sigmf-meta"
    metadata = json.loads(path.read_text())
    path.write_text(json.dumps(metadata | {"captures": metadata["captures"][:1]}))
    with pytest.raises(InputError, match="data segment"):
        replay(version_2)
