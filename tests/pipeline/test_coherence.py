"""Phases and channels that move, on links strong enough to show it."""

from dataclasses import replace

import numpy as np
import pytest

import hil
from hil.access.coherent import CoherentAccess
from hil.access_point.slots.payload import GivenSymbols
from hil.pipeline.round import Round
from hil.protocol.faults import Cause
from tests.support.bench import (
    access_point_of,
    causes,
    decibels,
    design_now,
    on_order,
    run_rounds,
    simulation_of,
    spying_on_detection,
    watch_orders,
)
from tests.support.small_lab import SMALL

REAL = {"frame.encoding": "real"}
SHORT = {"sim.antennas": 2, "frame.data_symbols": 1024}
# Drift within a frame, which no single combiner can undo.
SWEEPING = SHORT | {"sim.distances_m": [3.0, 3.0], "sim.phase_walk_deg": 0.0, "sim.frequency_wander_hz": 8.0}


def gaps_db(summary):
    """Over the optimal MSE, and over the predicted."""
    assert summary.valid_rounds == summary.rounds
    return decibels(summary.measured_mse / np.array([summary.optimal_mse, summary.predicted_mse]))


@pytest.mark.slow
def test_with_real_symbols_two_antennas_serve_four_stock_plutos():
    summary, results = run_rounds("stock", SHORT | REAL, rounds=30)
    over_optimal, over_predicted = gaps_db(summary)
    assert 0 < over_optimal < 1.5 and abs(over_predicted) < 0.5
    assert np.std([device.phase_error_rad for result in results for device in result.devices]) > 0.1
    signals = results[0].signals
    assert signals.symbols.dtype == np.float32 and not np.iscomplexobj(signals.estimate)
    assert summary.air_s < 1.3  # no peak has stopped the rounds for a new gain


@pytest.mark.slow
def test_the_combiner_follows_phases_that_sweep_through_the_frame(monkeypatch):
    overrides = SWEEPING | {"frame.data_symbols": 4096, "sim.latency_s": 0.02}
    along, results = run_rounds("free-running", overrides, rounds=12)
    assert {len(result.signals.pieces[0].combiners) for result in results} >= {3}
    assert abs(along.error_budget["unexplained"]) < 0.25 * along.measured_mse
    monkeypatch.setattr("hil.access.coherent.detection._MIN_GAIN_FROM_VARYING", 1.0)
    steady, _ = run_rounds("free-running", overrides, rounds=12)
    assert decibels(steady.measured_mse / along.measured_mse) > 3


def test_the_combiner_is_blind_to_the_data(open_bench, monkeypatch):
    def without_the_data(capture):
        reception, segment = capture.data.reception, capture.transmission.segment
        data = replace(capture.data, reception=replace(reception, samples=0 * reception.samples))
        segment = replace(segment, payload=GivenSymbols(0 * segment.payload.symbols))
        return replace(capture, data=data, transmission=replace(capture.transmission, segment=segment))

    def detect_twice(_, access_point, captures, devices):
        blind, real = (
            detect(access_point, each, devices) for each in ([*map(without_the_data, captures)], captures)
        )
        compared.append(np.array_equal(blind.segments[0].combiners, real.segments[0].combiners))
        return real

    detect, compared = CoherentAccess.detect, []
    monkeypatch.setattr(CoherentAccess, "detect", detect_twice)
    assert open_bench().run(3).valid_rounds == 3
    assert compared == [True] * 3


def test_a_users_scheme_keeps_its_combiner_unless_it_asks(open_bench):
    own = np.array([1, 2j])

    def scheme(problem):
        return np.eye(2) * problem.power_w / 2, 1e5 * own, np.full(1, 1e-3)

    bench = open_bench(scheme=scheme)
    kept = bench.run_round()
    scheme.combiner_refit = True
    refitted = bench.run_round()
    assert kept.signals.combiner / kept.signals.combiner[0] == pytest.approx(own)
    assert refitted.measured_mse < 0.2 * kept.measured_mse
    assert refitted.signals.coefficients == pytest.approx([1e-3], rel=0.05)


@pytest.mark.slow
def test_a_round_that_runs_alone_pays_for_pilots_after_its_data_where_they_help():
    overrides = SHORT | {"sim.distances_m": [1.0, 1.5], "sim.latency_s": 0.1, "run.in_flight": 1}
    summary, results = run_rounds("desk", overrides | {"sim.synthesiser_walk_deg": 6.0}, rounds=8)
    unseen = 2 * np.radians(6.0) ** 2 * 0.2 / 2  # two radios' walks over two latencies, among two devices
    assert summary.valid_rounds == 8 and summary.measured_mse < 0.1 * unseen
    assert all(device.spent_j < 1.005 * device.harvested_j for result in results for device in result.devices)


def test_a_still_link_spends_nothing_on_such_pilots(open_bench):
    bench, pilots = open_bench(), []
    bench.run_round()
    on_order(bench, "send_pilot", pilots.append, skip=1)
    assert bench.run_round().valid and not pilots


def test_a_charge_after_a_long_silence_opens_with_a_beacon(open_bench):
    bench, charges = open_bench(), []
    bench.run_round()
    for lead_samples in (0, 150_000):
        access_point_of(bench).transceiver.allow_for_lead(lead_samples)
        on_order(bench, "measure", charges.append)
        assert bench.run_round().valid
    assert [charge.opening_beacon_at is not None for charge in charges] == [False, True]


@pytest.mark.slow
def test_data_keeps_the_pilots_after_it_when_their_round_starts_anew(open_bench):
    bench = open_bench()
    gain = bench.run_round() and bench._controller._recovery._receive_gain
    on_order(bench, "send_data", lambda _: setattr(gain, "_must_move", True), skip=4)
    with spying_on_detection() as seen:
        assert bench.run(30).valid_rounds == 30
    followed = [capture for [capture] in seen if capture.transmission.pilots_follow]
    assert len(followed) >= 5 and all(capture.pilots_after.estimates for capture in followed)


def test_a_jump_that_only_the_pilots_after_the_data_show_flags_that_data_too(open_bench, monkeypatch):
    bench, take_result, results, suspects = open_bench(), Round.take_result, [], []

    def jump_once(owner, result, next_result):
        if result.slot.awaits_pilots and not suspects:
            next_result.slot.faults.flag("device-1", Cause.PHASE_JUMP)
            suspects.append(owner.index)
        take_result(owner, result, next_result)

    monkeypatch.setattr(Round, "take_result", jump_once)
    bench.run(20, results.append)
    assert causes(results[suspects[0]]) == {("phase_jump", "device-1")}


@pytest.mark.slow
@pytest.mark.parametrize(("encoding", "most_db"), [({}, 8.0), (REAL, 6.0)])
def test_a_moving_channel_is_no_fault_and_its_error_is_predicted(encoding, most_db):
    overrides = {"sim.doppler_hz": 2.0, "frame.data_symbols": 2048, "sim.devices": 3}
    over_optimal, over_predicted = gaps_db(run_rounds("lab", overrides | encoding, rounds=30)[0])
    assert 1 < over_optimal < most_db and abs(over_predicted) < 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "motion", "spread_share"),
    [("joint", 0.2, 0.2), ("joint", 0.9, 0.5), ("time-division", 0.2, 0)],
)
def test_on_a_moving_channel_part_of_the_beam_is_spread_evenly(open_bench, scheme, motion, spread_share):
    access_point = access_point_of(bench := open_bench())
    bench.run_round()
    still = np.linalg.eigvalsh(design_now(access_point, scheme).covariance[0])
    wait_s = access_point.transceiver.notice_samples / 1e6
    access_point.devices[0].motion.take_change(motion, wait_s)
    moving = np.linalg.eigvalsh(design_now(access_point, scheme).covariance[0])
    assert moving.sum() == pytest.approx(still.sum())
    assert (still[0], moving[0]) == pytest.approx((0, spread_share * still.sum() / 2), abs=1e-6)


def test_a_long_frame_goes_in_pieces_and_keeps_its_phase():
    """In one piece, this frame's error is 10 dB higher."""
    overrides = {"sim.antennas": 2, "sim.devices": 2, "frame.data_symbols": 100_000}
    summary, [result] = run_rounds("free-running", overrides, rounds=1)
    over_optimal, over_predicted = gaps_db(summary)
    assert len(result.signals.pieces) > 10 and over_optimal < 1.5 and abs(over_predicted) < 0.7
    assert all(device.spent_j < 1.005 * device.harvested_j for device in result.devices)


def test_a_device_of_the_first_release_gets_neither_pieces_nor_pilots_after_its_data(open_bench):
    bench, kinds = open_bench({"frame.data_symbols": 12_000}), []
    device = access_point_of(bench).devices[0]
    device.motion.ageing_nmse = lambda _: 0.05
    watch_orders(bench, lambda batch: kinds.extend(order.kind for order in batch.orders))
    for takes_batches, counts in ((True, [3, 4]), (False, [1, 1])):
        device.link.takes_batches = takes_batches
        kinds.clear()
        assert bench.run_round().valid
        assert [kinds.count("send_data"), kinds.count("send_pilot")] == counts


def test_no_other_round_comes_between_the_pieces(open_bench):
    bench, kinds = open_bench({"frame.data_symbols": 12_000}), []
    access_point = access_point_of(bench)
    access_point.devices[0].motion.ageing_nmse = lambda _: 0.05
    access_point.transceiver.allow_for_lead(150_000)
    watch_orders(bench, lambda batch: kinds.append({getattr(o, "piece", o.kind) for o in batch.orders}))
    bursts, post = [], access_point.transceiver.tx.post
    access_point.transceiver.tx.post = lambda each: bursts.append((len(kinds), each)) or post(each)
    assert bench.run(5).valid_rounds == 5
    early_pieces = [each for at, each in bursts if kinds[at] & {0, 1}]
    assert len(early_pieces) == 10
    assert max(burst.samples.shape[1] for each in early_pieces for burst in each) < 1000  # beacons alone


def test_a_long_frame_on_steady_radios_stays_whole():
    [result] = run_rounds("ideal", SMALL | {"frame.data_symbols": 12_000}, rounds=1)[1]
    assert len(result.signals.pieces) == 1


def test_real_symbols_do_not_clip_a_device_at_its_power_limit(open_bench):
    summary = open_bench(REAL | {"link.device_power_dbm": -45, "frame.data_symbols": 4096}).run(12)
    assert summary.faults == {}


def test_real_symbols_carry_real_and_complex_values_at_half_the_noise(open_bench):
    bench, generator = open_bench(REAL), np.random.default_rng(0)
    for values, rounds in ((generator.normal(size=(1, 1001)), 4), (1j * generator.normal(size=(1, 1000)), 8)):
        error = np.mean(np.abs(bench.aggregate(values) - values[0]) ** 2)
        assert bench.last_aggregation.rounds == rounds
        assert error == pytest.approx(bench.last_aggregation.predicted_mse, rel=0.2)
    bound = hil.lower_bound(simulation_of(bench).truth.channels(), noise_w=0.5e-13)
    assert bench.run_round().optimal_mse == pytest.approx(bound)
