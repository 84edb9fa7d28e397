"""A waveform, a kind of access and a policy plug into the loop from outside it."""

from dataclasses import replace

import numpy as np
import pytest

import hil
from hil.access.coherent import CoherentAccess
from hil.access_point.design.channel_state import ChannelState, channel_state
from hil.access_point.design.designer import Designer
from hil.access_point.slots.data import Transmission
from hil.access_point.slots.payload import GivenSymbols, Segment
from hil.policy import Decision
from hil.policy.fixed import FixedPolicy
from hil.testbed.seams import Seams
from tests.support.bench import access_point_of, decibels, watch_orders
from tests.support.toys import PairsThenLongerCharge, SelectionAccess, SpreadWaveform

SHORT = {"frame.data_symbols": 2048, "sim.latency_s": 0.02}


def bench_with(overrides=(), preset="lab", **seams):
    return type("ToyBench", (hil.Testbed,), {"_seams": Seams(**seams)})(preset, SHORT | dict(overrides))


def run(rounds=8, **options):
    results = []
    with bench_with(**options) as bench:
        summary = bench.run(rounds, results.append)
    assert summary.valid_rounds == rounds
    assert abs(decibels(summary.measured_mse / summary.predicted_mse)) < 0.3
    return summary, results


@pytest.fixture(scope="module")
def built_in():
    return run()[0]


def test_a_waveform_of_half_the_bandwidth_halves_the_error_and_its_bound(built_in):
    spread, results = run(waveform=SpreadWaveform)
    assert decibels(spread.measured_mse / built_in.measured_mse) == pytest.approx(-3, abs=0.3)
    assert decibels(spread.optimal_mse / built_in.optimal_mse) == pytest.approx(-3, abs=0.15)
    assert results[0].signals.data.annotations[0].length == 8 * 2048


@pytest.mark.parametrize("broadcast", ["link", "air"])
def test_a_kind_of_access_meets_its_own_closed_form(built_in, broadcast):
    selected, results = run(overrides={"control.broadcast": broadcast}, access=SelectionAccess)
    signals = results[-1].signals
    strongest_w = np.max(np.abs(signals.uplink * signals.coefficients) ** 2, axis=0)
    assert results[-1].measured_mse == pytest.approx(
        np.sum(signals.noise_w.mean() / strongest_w) / 16, rel=0.15
    )
    assert len(signals.pieces) == 4 and selected.measured_mse > 2 * built_in.measured_mse


@pytest.mark.parametrize("broadcast", ["link", "air"])
def test_a_policy_sets_the_groups_and_the_charge_and_sees_results(broadcast):
    _, (first, *_, last) = run(30, overrides={"control.broadcast": broadcast}, policy=PairsThenLongerCharge)
    harvests_j = [sum(device.harvested_j for device in each.devices) for each in (first, last)]
    assert harvests_j[1] / harvests_j[0] == pytest.approx(3, rel=0.05)
    assert decibels(last.measured_mse / first.measured_mse) == pytest.approx(-4.8, abs=0.7)
    members = [np.abs(piece.gains) > 0.5 for piece in last.signals.pieces]
    assert np.sum(members, axis=1).tolist() == [2, 2] and np.any(members, axis=0).all()
    assert last.optimal_mse is None  # none is proven for such groups


def test_all_three_work_together_on_a_users_values():
    values = np.random.default_rng(0).normal(size=(4, 20_000))
    with bench_with(waveform=SpreadWaveform, access=SelectionAccess, policy=PairsThenLongerCharge) as bench:
        error = np.mean((bench.aggregate(values) - values.mean(axis=0)) ** 2)
    assert error == pytest.approx(bench.last_aggregation.predicted_mse, rel=0.15) and error < 0.01


def test_a_policy_never_sees_the_simulators_truth():
    class Watching(FixedPolicy):
        observe = (seen := []).append

    _, results = run(2, policy=Watching)
    assert [each.measured_mse for each in Watching.seen] == [each.measured_mse for each in results]
    assert results[0].optimal_mse
    for each in Watching.seen:
        assert each.optimal_mse is each.signals.true_uplink is each.devices[0].true_received_j is None


@pytest.mark.parametrize(
    ("decision", "cause"),
    [
        ((1.0, ((0, 1, 2, 3),)), "between 0 and 1"),
        ((0.5, ([0, 1, 2, 3],)), "tuple of tuples"),
        ((0.5, ((0, 1), (2,))), "exactly one"),
        ((0.5, ((0, 1, 2, 3), (3,))), "exactly one"),
        ((0.5, ((0, 1, 2, 3), ())), "no group empty"),
        ((0.999, ((0, 1, 2, 3),)), "past the limit"),
    ],
)
def test_a_bad_decision_is_refused_before_its_charge(decision, cause):
    class Bad(FixedPolicy):
        def decide(self, context):
            return Decision(*decision)

    with bench_with(preset="ideal", policy=Bad) as bench, pytest.raises(hil.InputError, match=cause):
        access_point_of(bench)
        watch_orders(bench, lambda batch: batch.orders[0].kind == "measure" and pytest.fail("it charged"))
        bench.run_round()


@pytest.mark.parametrize("groups", [((0, 1, 2, 3),), ((0, 3), (1, 2))])
def test_the_design_and_its_prediction_on_two_subcarriers_are_those_of_each_alone(groups):
    def predict(*uplinks):
        access_point.transceiver.waveform.subcarriers, uplink = len(uplinks), np.concatenate(uplinks)
        channels = ChannelState(uplink, uplink, heard.error_var, heard.error_var, heard.time_s)
        design = Designer("joint").solve(access_point, channels, np.full(4, 0.5), 1e-13)
        precoded = access.precode(access_point, design, segment, np.full(4, 1e-6), pilots_follow=True).design
        sent = Transmission(segment, precoded, 0, np.ones(4, bool), np.ones(4), np.full(4, 0.01), True)
        return precoded.combiner, access.predict(access_point, sent)

    access, segment = CoherentAccess(), Segment(groups[0], GivenSymbols(np.ones((4, 256))), slice(0, 256))
    with bench_with(preset="ideal") as bench, pytest.MonkeyPatch.context() as patch:
        bench.run_round()
        heard = channel_state(access_point := access_point_of(bench))
        access_point.take_decision(replace(access_point.decision, groups=groups))
        patch.setattr("hil.access.coherent.precoding.with_newest_pilots", lambda _, state, wanted: state)
        one, other = heard.uplink, 1j * heard.uplink[:, ::-1]
        (combiners, budget), *alone = predict(one, other), predict(one), predict(other)
    assert combiners == pytest.approx(np.concatenate([combiner for combiner, _ in alone]), rel=1e-6)
    for name in ("noise", "energy_shortfall", "channel_estimation", "phase"):
        assert budget[name] == pytest.approx(np.mean([each[name] for _, each in alone]), rel=1e-6)
