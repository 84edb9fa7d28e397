"""A real bench and a real run folder, joined as `hil run` joins them."""

import threading
from contextlib import nullcontext

import pandas as pd
import pytest

import hil
from hil.cli.progress import observing
from hil.records.replay import replay
from hil.records.writer import FolderWriter
from tests.support.bench import simulation_of

PATIENCE_S = 30
NO_PROGRESS = nullcontext(lambda _: None)


def test_rounds_go_on_past_a_blocked_disk_and_are_stored_with_the_state_of_their_time(open_bench, tmp_path):
    bench, released, results = open_bench(), threading.Event(), []

    def store(event):
        assert released.wait(PATIENCE_S)
        record._store(event)

    with hil.Recorder(bench, tmp_path) as record, observing(bench, store, NO_PROGRESS):
        bench.run(3, lambda result: results.append((result.index, threading.current_thread())))
        first, second = bench.calibration, bench.calibrate()
        bench.aggregate([[1.0, 2.0, 4.0]])
        assert record.rounds == 0
        released.set()
    assert results == [(index, threading.current_thread()) for index in range(3)]
    assert list(pd.read_csv(tmp_path / "rounds.csv").calibration) == [1, 1, 1, 2]
    assert [hil.Calibration.load(tmp_path / f"calibrations/00{n}.json") for n in (1, 2)] == [first, second]
    assert (replay(tmp_path).recomputed_rounds, replay(tmp_path).differing_rounds) == (4, 0)


def test_a_blocked_terminal_holds_up_neither_the_rounds_nor_the_muting_of_the_radios(open_bench):
    bench, is_closed, shown = open_bench(), threading.Event(), []
    bench._cleanup.callback(is_closed.set)
    with observing(bench, None, nullcontext(lambda _: shown.append(is_closed.wait(PATIENCE_S)))):
        assert bench.run(3).rounds == 3
        assert not shown
    assert shown == [True] * 3


def test_a_full_disk_ends_the_run_with_silent_transmitters(open_bench, tmp_path, monkeypatch):
    bench, add, results = open_bench(), FolderWriter.add, []

    def add_two(writer, entry, contents):
        if entry.result.index == 2:
            raise OSError(28, "No space left on device")
        add(writer, entry, contents)

    def wait_for_the_recorder(result):
        results.append(result)
        if result.index == 2:
            for _ in results:
                dispatcher._written_bytes.get(timeout=PATIENCE_S)

    monkeypatch.setattr(FolderWriter, "add", add_two)
    with (
        pytest.raises(hil.BenchError, match=r"Cannot write to .*No space left"),
        hil.Recorder(bench, tmp_path) as record,
        observing(bench, record._store, NO_PROGRESS) as dispatcher,
    ):
        try:
            bench.run(40, wait_for_the_recorder)
        finally:
            queued_w = simulation_of(bench).truth.air_power_w(leakage=False)
    assert not queued_w.any()
    assert len(results) <= 3 and replay(tmp_path).summary.rounds == 2


def test_a_recorder_given_as_on_round_stores_each_round_before_it_returns(open_bench, tmp_path):
    bench, stored = open_bench(), []

    def on_round(result):
        record(result)
        stored.append(len(pd.read_csv(tmp_path / "rounds.csv")))

    with hil.Recorder(bench, tmp_path) as record:
        bench.run(3, on_round)
    assert stored == [1, 2, 3]
