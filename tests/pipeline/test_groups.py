"""Orthogonal access, and the target gains that a refit must keep."""

import json

import numpy as np
import pytest

import hil
from hil.access_point.design.channel_state import ChannelState
from hil.access_point.design.levels import near_far_limits_w
from hil.access_point.design.round_design import RoundDesign
from hil.cli.main import app
from hil.config import load_config
from hil.pipeline.depth import depth_to_fill
from hil.testbed.comparison import _with_longer_charge, compare_access
from tests.support.bench import (
    access_point_of,
    causes,
    decibels,
    radio_of,
    run_rounds,
    simulation_of,
    watch_orders,
)

TURNS = {"frame.access": "orthogonal"}


@pytest.mark.slow
def test_the_comparison_has_one_harvest_and_then_one_air_time(capsys):
    small = "--set", "frame.data_symbols=2048", "--set", "sim.latency_s=0.02", "--set", "sim.devices=3"
    app(["compare", "lab", *small, "--rounds", "10", "--json"], standalone_mode=False)
    together, in_turns, as_long = rows = json.loads(capsys.readouterr().out)["rows"]
    for row in rows:
        assert row["valid_rounds"] == 10
        assert abs(decibels(row["measured_mse"] / row["predicted_mse"])) < 0.2
        assert 0 < decibels(row["measured_mse"] / row["optimal_mse"]) < 0.8
    assert in_turns["harvested_j"] == pytest.approx(together["harvested_j"], rel=0.02)
    assert in_turns["spent_j"] == pytest.approx(in_turns["harvested_j"], rel=0.02)
    turn_s = 2048 * 4e-6 * 16 / 15
    assert in_turns["round_s"] - together["round_s"] == pytest.approx(
        2 * turn_s, rel=0.25
    )  # and their beacons
    assert 1.2 * together["round_s"] < as_long["round_s"] < 1.05 * in_turns["round_s"]
    assert as_long["measured_mse"] < 0.7 * together["measured_mse"] < 0.7 * in_turns["measured_mse"]


@pytest.mark.parametrize("broadcast", ["link", "air"])
def test_turns_need_no_common_phase(broadcast):
    world = TURNS | {
        "sim.antennas": 1,
        "sim.devices": 3,
        "frame.data_symbols": 1024,
        "control.broadcast": broadcast,
    }
    summary, results = run_rounds("stock", world, rounds=4)
    assert summary.valid_rounds == 4
    assert decibels(summary.measured_mse / summary.optimal_mse) < 1.5
    assert abs(decibels(summary.measured_mse / summary.predicted_mse)) < 0.5
    assert all(device.phase_error_rad for device in results[-1].devices)
    assert results[-1].signals.coefficients.all()


@pytest.mark.slow
def test_a_near_device_holds_back_and_one_out_of_reach_counts_as_error():
    world = TURNS | {"sim.distances_m": [2, 10, 3000], "frame.data_symbols": 1024}
    with hil.Testbed("lab", world) as bench:
        results, values = [], np.random.default_rng(0).standard_normal((2, 4000))
        assert depth_to_fill(access_point_of(bench)) == 3 * (5 + 1)  # 100 ms hold five rounds of three turns
        assert bench.run(2).measured_mse == pytest.approx(1 / 9, rel=0.05)
        bench.aggregate(values, results.append, devices=bench.devices[:2], weights=[1, 2], unbiased=True)
    found, signals = bench.last_aggregation, results[-1].signals
    assert abs(decibels(found.measured_mse / found.predicted_mse)) < 0.5
    assert decibels(results[-1].measured_mse / results[-1].optimal_mse) < 1.5  # the pilots take 0.8 dB
    assert len(signals.pieces) == 2
    near_w, far_w, _ = np.sum(np.abs(signals.uplink * signals.coefficients) ** 2, axis=0)
    assert near_w / far_w == pytest.approx(100 / 4, rel=0.2)


def test_a_comparison_keeps_to_the_longest_charge_and_needs_a_valid_round():
    config = load_config("ideal", {"frame.data_symbols": 256, "run.rounds": 1})
    assert _with_longer_charge(config, extra_s=1.0).link.charge_fraction == 0.99
    with pytest.MonkeyPatch.context() as patch, pytest.raises(hil.BenchError, match="flagged: interference"):
        patch.setattr("hil.waveform.single_carrier.data.is_interfered", lambda *_: True)
        compare_access(config, lambda _: None)


def test_a_device_that_is_lost_in_the_noise_holds_no_other_back():
    channels = ChannelState(np.array([[[1, 1e-6]]]), None, None, None)
    design = RoundDesign(channels, None, None, None, None, targets=np.ones(2))
    assert near_far_limits_w(design, np.ones(2), noise_w=1e-3)[0] == pytest.approx(0.1)


@pytest.mark.slow
def test_an_unbiased_refit_undoes_the_phases_of_free_oscillators():
    values = np.random.default_rng(0).standard_normal((4, 30_000))
    with hil.Testbed("stock", {"frame.encoding": "real"}) as bench:
        results = []
        found = bench.aggregate(values, results.append, weights=[4, 3, 2, 1], unbiased=True)
    true = np.average(values, 0, [4, 3, 2, 1])
    assert found @ true / (true @ true) == pytest.approx(1, abs=0.002)
    assert decibels(np.mean([each.measured_mse for each in results]) / results[0].optimal_mse) < 2.2


def test_a_lone_device_in_orthogonal_access_sends_at_full_power_whatever_the_scheme(open_bench):
    def timid(problem):
        return np.eye(2) * problem.power_w / 2, np.ones(2), np.full(1, 1e-6)

    result = open_bench(TURNS, scheme=timid).run_round()
    assert result.devices[0].spent_j == pytest.approx(result.devices[0].harvested_j, rel=0.05)
    assert result.measured_mse < 0.1


def test_interference_in_a_later_groups_slot_keeps_the_earlier_ones_from_the_bias_correction():
    with hil.Testbed("free-running", TURNS | {"sim.devices": 2, "frame.data_symbols": 1024}) as bench:
        bias, scene = access_point_of(bench).prediction_bias, simulation_of(bench).scene

        def jam(batch):
            if is_data := (command := batch.orders[0]).kind == "send_data":
                scene.interfere(0, -80, (command.at + 1000 - radio_of(bench).now()) / 1e6, 0.001)
            return is_data

        assert bench.run_round().valid and any((before := dict(vars(bias))).values())
        watch_orders(bench, jam, device=1)
        assert causes(bench.run_round()) == {("interference", "access-point")}
        assert vars(bias) == before
