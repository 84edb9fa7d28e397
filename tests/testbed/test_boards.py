"""An access point of several boards, on the ZMQ simulator."""

import logging
import time

import numpy as np
import pandas as pd
import pytest

import hil
from hil.config import load_config
from hil.protocol.faults import Faults
from hil.records.replay import replay
from hil.testbed.simulator import Simulation
from hil.units import dbm_to_w
from tests.support.bench import (
    access_point_of,
    before_order,
    causes,
    decibels,
    is_near_optimal,
    pass_time,
    radio_of,
    run_rounds,
    simulation_of,
)

pytestmark = pytest.mark.slow

PAIR = {
    "sim.access_point_boards": 2,
    "sim.devices": 2,
    "sim.latency_s": 0.02,
    "frame.data_symbols": 1024,
    "frame.encoding": "real",
}
NEAR_DB = 3.0  # one short round on `stock`, on a single pilot


@pytest.fixture(scope="module")
def simulation():
    with Simulation(load_config("stock", PAIR)) as running:
        yield running


@pytest.fixture
def attach(simulation):
    yield lambda overrides=(): hil.Testbed(
        "stock", PAIR | {"sim.address": simulation.address} | dict(overrides)
    )
    for board in (0, 1):
        simulation.scene.plug(0, "in", board)


@pytest.fixture(scope="module")
def bench():
    """On a simulator of its own. Each test leaves it with a round that went well."""
    with hil.Testbed("stock", PAIR) as opened:
        yield opened


def test_desk_on_two_boards_is_as_good_as_on_one():
    one, two = (run_rounds("desk", {"sim.access_point_boards": count}, 12)[0] for count in (1, 2))
    assert two.valid_rounds == 12
    assert decibels(two.measured_mse / one.measured_mse) < 0.3


def test_stock_on_four_boards_aims_its_beam_and_follows_the_highest_carrier():
    world = {"sim.access_point_boards": 4, "frame.encoding": "real", "run.seed": 8}
    results = []
    with hil.Testbed("stock", world) as bench:
        summary = bench.run(10, results.append)
        boards = radio_of(bench).boards
    assert boards[0].name == "board-3" and min(board.leader.offset_hz for board in boards) > -1
    assert summary.valid_rounds == 10
    assert decibels(summary.measured_mse / summary.optimal_mse) < 2.5
    assert abs(decibels(summary.measured_mse / summary.predicted_mse)) < 0.6
    true_j, designed_w = np.sum(
        [[(d.true_received_j, d.designed_w) for d in r.devices] for r in results], axis=(0, 1)
    )
    assert abs(decibels(true_j / (designed_w * 4 * 4096e-6))) < 0.5
    # Whatever the boards' predictions missed is taken out of the downlinks that the beam is aimed by.
    shapes = np.array([result.signals.downlink[:, 0] / result.signals.downlink[0, 0] for result in results])
    assert np.degrees(np.abs(np.angle(shapes / shapes[0]))).max() < 3


def test_behind_an_amplifier_the_markers_stay_audible_and_clip_no_round():
    small = {
        "sim.access_point_boards": 2,
        "sim.devices": 1,
        "sim.latency_s": 0.01,
        "frame.data_symbols": 1024,
    }
    for world in ({}, {"sim.coupling": True}):
        summary, _ = run_rounds("lab", small | world, 5)
        assert summary.valid_rounds == 5 and decibels(summary.measured_mse / summary.optimal_mse) < 1


def test_the_power_limits_hold_over_all_boards_and_they_end_silent(attach, simulation):
    with attach({"link.antenna_power_dbm": -35.0, "link.power_dbm": -30.0, "sim.meter": True}) as bench:
        assert bench.run_round().valid
        transceiver = access_point_of(bench).transceiver
        for covariance, most_w in ((np.eye(4), dbm_to_w(-30)), (np.diag([0, 0, 0, 1.0]), dbm_to_w(-35))):
            at = transceiver.send_energy(1e-5 * covariance.astype(complex)[None], 20_000, Faults())
            assert simulation.truth.air_power_w(leakage=False)[0] == pytest.approx(most_w, rel=0.1)
            transceiver.wait_until(at + 21_000, Faults())
        transceiver.send([transceiver.beacon(transceiver.next_start())], Faults())
        assert 0 < simulation.truth.air_power_w(leakage=False)[0] < 2 * dbm_to_w(-35)
    assert not simulation.truth.air_power_w(leakage=False).any()


def test_a_board_that_slips_is_named_and_aligned_again(bench):
    access_point_of(bench)
    scene = simulation_of(bench).scene
    for board, kind in ((1, "overflow"), (0, "underflow")):
        before_order(bench, "send_data", lambda board=board, kind=kind: scene.slip(0, kind, board))
        assert (kind, f"board-{board + 1}") in causes(bench.run_round())
        assert is_near_optimal(bench.run_round(), NEAR_DB)


def test_a_slip_that_no_radio_reports_is_found_by_the_markers(bench):
    assert bench.run_round().valid
    follower = radio_of(bench).boards[1]
    before_order(
        bench,
        "listen",
        lambda: setattr(follower.leader, "_heard_at", follower.leader._heard_at + 40),
        "sounding",
    )
    results = [bench.run_round() for _ in range(3)]
    assert ("lock_lost", follower.name) in causes(results[0])
    assert is_near_optimal(results[-1], NEAR_DB)


def test_the_boards_find_each_other_after_a_long_pause(bench):
    assert bench.run_round().valid
    for seconds in (20, 900):
        pass_time(bench, seconds)
        assert is_near_optimal(bench.run_round(), NEAR_DB)


@pytest.mark.parametrize("board", [0, 1])
def test_a_board_that_dies_flags_its_rounds_and_the_run_goes_on_until_it_is_back(
    attach, simulation, board, tmp_path, caplog
):
    name, results, deadline_s = f"board-{board + 1}", [], time.monotonic() + 30
    with attach() as bench, caplog.at_level(logging.WARNING), hil.Recorder(bench, tmp_path / "run") as record:

        def keep(result):
            record(result)
            results.append(result)
            if result.index == 3:
                simulation.scene.plug(0, "out", board)

        bench.run(14, keep)
        simulation.scene.plug(0, "in", board)
        while results[-1].absent_boards:
            assert time.monotonic() < deadline_s
            time.sleep(0.3)
            bench.run(1, keep)
    flagged = [result for result in results if not result.valid]
    assert flagged and all(causes(result) == {("radio_lost", name)} for result in flagged)
    without = [result for result in results if result.absent_boards]
    assert {result.absent_boards for result in without} == {(name,)}
    assert all(is_near_optimal(result, 10) for result in without)
    assert all(0.9 < each.true_radiated_j / each.spent_j < 1.3 for each in without[0].devices)
    mse, predicted = np.mean([(result.measured_mse, result.predicted_mse) for result in without], axis=0)
    assert abs(decibels(mse / predicted)) < 0.7
    assert is_near_optimal(results[-1], NEAR_DB)
    assert f"Going on without {name}" in caplog.text and f"{name} is back" in caplog.text

    assert replay(tmp_path / "run").summary.absent_boards == {name: len(without)}
    table = pd.read_csv(tmp_path / "run" / "rounds.csv")
    assert set(table.board_faults.dropna()) == {f"{name}:radio_lost"}
    assert list(table.absent_boards.dropna()) == [name] * len(without)


def test_every_board_must_be_there_at_the_start(attach, simulation):
    simulation.scene.plug(0, "out", 1)
    with attach() as bench, pytest.raises(hil.BenchError, match=r"^board-2: .*unplugged"):
        bench.run_round()


def test_boards_that_cannot_hear_are_named_with_a_remedy():
    world = PAIR | {"sim.antennas": 2, "sim.isolation_db": 150.0}
    with (
        hil.Testbed("desk", world) as bench,
        pytest.raises(hil.BenchError, match=r"board-1: .*its own last TX port. Check"),
    ):
        bench.run_round()


def test_a_calibration_holds_for_the_same_boards_only(attach, tmp_path):
    path = tmp_path / "calibration.json"
    with attach() as bench:
        (calibration := bench.calibrate()).save(path)
    stored = {"calibration.file": path, "calibration.on_stale": "refuse"}
    with attach(stored) as bench:
        assert is_near_optimal(bench.run_round(), NEAR_DB) and bench.calibration == calibration
    serial = calibration.settings.radios["board-2"]
    path.write_text(path.read_text().replace(f'"{serial}"', '"another"'))
    with attach(stored) as bench, pytest.raises(hil.BenchError, match=f"radio {serial} as board-2"):
        bench.run_round()


def test_radio_0_still_means_the_whole_access_point_to_the_meter_and_the_truth(bench):
    assert bench.run_round().valid
    simulation = simulation_of(bench)
    assert [len(each.tx) for each in simulation.truth.chains()] == [4, 1, 1]
    assert [len(each) for each in (*simulation.truth.energy(), simulation.truth.air_power_w())] == [3, 3, 3]
    true_db = 20 * np.log10(np.abs(simulation.truth.chains()[0].tx))
    metered_db = [each.value for each in bench.calibration.levels["access-point"].tx_offset_db]
    assert metered_db == pytest.approx(true_db, abs=0.3)
    with pytest.raises(hil.InputError, match="has 2 boards; name one"):
        simulation.open_radio(0)
