"""Several rounds under way at once, when nothing goes wrong with the radios."""

import gc
import weakref

import numpy as np
import pytest

import hil
from hil.radio.simulator_link import SimulatorLink
from tests.support.bench import (
    access_point_of,
    decibels,
    is_near_optimal,
    pass_time,
    radio_of,
    run_rounds,
    simulation_of,
    watch_orders,
)

PLUTO = {"sim.latency_s": 0.26}
SMALL = {"sim.antennas": 2, "sim.devices": 2}
CHARGE_S = 0.016384


def over_optimal_db(summary):
    return decibels(summary.measured_mse / summary.optimal_mse)


def joint(problem):
    link = problem.power_w, problem.noise_w, problem.efficiency, problem.charge_fraction
    return hil.solve(problem.uplink, *link, problem.downlink)


@pytest.fixture(scope="module")
def at_plutos_latency():
    results = []
    with hil.Testbed("lab", PLUTO) as bench:
        access_point_of(bench)
        summary = bench.run(200, lambda result: results.append((result, radio_of(bench).now())))
    return summary, *zip(*results, strict=True)


@pytest.mark.slow
def test_the_air_is_kept_busy_at_no_cost_in_error(at_plutos_latency):
    summary, results, _ = at_plutos_latency
    singly, _ = run_rounds("lab", PLUTO | {"run.in_flight": 1}, rounds=30)
    assert [result.index for result in results] == list(range(200))
    assert (summary.valid_rounds, singly.valid_rounds) == (200, 30)
    assert summary.air_use > 0.75
    assert singly.air_use == pytest.approx(2 * CHARGE_S / (3 * 0.26 + 0.038), rel=0.01)
    assert abs(decibels(summary.measured_mse / singly.measured_mse)) < 0.1
    assert abs(decibels(summary.measured_mse / summary.predicted_mse)) < 0.05


def test_the_air_time_is_what_the_counter_shows(at_plutos_latency):
    summary, results, counts = at_plutos_latency
    first_ordered_at = results[0].signals.pilots.start - 260_000
    assert summary.air_s == pytest.approx((counts[-1] - first_ordered_at) / 1e6, abs=0.001)
    assert summary.air_s == pytest.approx(sum(result.air_s for result in results))
    assert summary.air_use == pytest.approx(200 * 2 * CHARGE_S / summary.air_s)


def test_each_round_pays_for_its_pilot_and_its_data_from_its_own_harvest(at_plutos_latency):
    _, results, _ = at_plutos_latency
    for result in results:
        for device, coefficient in zip(result.devices, result.signals.coefficients, strict=True):
            pilot_j = device.spent_j - abs(coefficient) ** 2 * CHARGE_S
            assert 0.015 * device.harvested_j < pilot_j < 0.03 * device.harvested_j
            assert device.spent_j <= device.harvested_j * (1 + 1e-9)
            assert abs(decibels(device.true_radiated_j / device.spent_j)) < 0.3
            assert abs(decibels(0.7 * device.true_received_j / device.harvested_j)) < 0.3


def test_a_round_has_the_same_symbols_however_many_are_in_flight(at_plutos_latency):
    _, singly = run_rounds("lab", {"run.in_flight": 1}, rounds=3)
    np.testing.assert_array_equal(at_plutos_latency[1][2].signals.symbols, singly[2].signals.symbols)


@pytest.mark.slow
@pytest.mark.parametrize("in_flight", [1, 2, 5])
def test_no_more_rounds_are_under_way_than_asked_for(in_flight):
    tickets, under_way = set(), []
    with hil.Testbed("lab", SMALL | PLUTO | {"run.in_flight": in_flight}) as bench:
        watch_orders(
            bench, lambda batch: tickets.update(getattr(order, "ticket", 0) for order in batch.orders)
        )
        summary = bench.run(12, lambda result: under_way.append(len(tickets - {0}) - result.index))
    assert summary.valid_rounds == 12
    assert in_flight <= max(under_way) <= in_flight + 1  # the next may start before a result is handed over
    assert summary.air_use == pytest.approx(0.04 * in_flight, rel=0.3)


@pytest.mark.slow
def test_a_frame_takes_two_messages_to_each_device_and_two_requests_to_each_radio(monkeypatch):
    requests, batches, post = [], [], SimulatorLink.post

    def counted(link, op, *arguments, **fields):
        requests.append(op)
        return post(link, op, *arguments, **fields)

    with hil.Testbed("lab") as bench:
        bench.run(20)
        monkeypatch.setattr(SimulatorLink, "post", counted)
        watch_orders(bench, batches.append)
        bench.run(100)
    assert len(batches) < 2.2 * 100
    assert len([op for op in requests if op != "now"]) < 12.5 * 100  # five radios, and the truth


@pytest.mark.slow
def test_a_rounds_captures_are_freed_without_the_garbage_collector():
    captures = []
    with hil.Testbed("lab", SMALL) as bench:
        gc.disable()
        try:
            bench.run(20, lambda result: captures.append(weakref.ref(result.signals.data.samples)))
            assert not any(capture() is not None for capture in captures)
        finally:
            gc.enable()


@pytest.mark.slow
def test_a_million_values_take_a_few_seconds_of_air():
    values, air_s = np.random.default_rng(0).normal(size=(4, 1_000_000)), []
    with hil.Testbed("lab", PLUTO) as bench:
        mean = bench.aggregate(values, lambda result: air_s.append(result.air_s))
    assert sum(air_s) < 6.5
    error = np.mean((mean - values.mean(axis=0)) ** 2)
    assert error == pytest.approx(bench.last_aggregation.predicted_mse, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("overrides", "rounds", "most_db"),
    [
        ({"frame.data_symbols": 256}, 70, 0.7),  # sixty pilots go out before the first is heard
        ({"sim.antennas": 16, "sim.devices": 2, "frame.data_symbols": 512}, 50, 0.5),  # on meagre savings
        ({"frame.data_symbols": 262_144} | SMALL, 3, 0.6),  # a frame is longer than a radio's memory
        ({"sim.doppler_hz": 0.2}, 40, 1.8),
    ],
)
def test_other_frames_and_channels_stay_near_their_optimum(overrides, rounds, most_db):
    summary, _ = run_rounds("lab", overrides, rounds)
    assert summary.valid_rounds == rounds
    assert over_optimal_db(summary) < most_db
    assert abs(decibels(summary.measured_mse / summary.predicted_mse)) < 0.5


@pytest.mark.slow
def test_long_frames_do_not_wait_a_whole_frame_to_fill_the_schedule():
    summary, _ = run_rounds("lab", SMALL | {"frame.data_symbols": 100_000}, rounds=4)
    assert summary.air_use > 0.8


@pytest.mark.slow
def test_data_waits_for_the_beacon_after_a_long_charge():
    overrides = {"link.charge_fraction": 0.9, "sim.antennas": 2}
    summary, _ = run_rounds("free-running", overrides, rounds=10)
    singly, _ = run_rounds("free-running", overrides | {"run.in_flight": 1}, rounds=10)
    assert decibels(summary.predicted_mse / singly.predicted_mse) < 1
    assert summary.air_use > 1.3 * singly.air_use


@pytest.mark.slow
def test_a_channel_that_changes_each_round_has_them_go_one_at_a_time(caplog):
    summary, results = run_rounds("lab", {"sim.fading": "per-round", "run.in_flight": 8})
    assert all(map(is_near_optimal, results))
    assert len({result.optimal_mse for result in results}) == 6
    assert summary.air_use < 0.1
    assert "one round at a time" in caplog.text


@pytest.mark.slow
def test_a_slow_host_spaces_the_frames_out_and_sends_nothing_late():
    def slow(problem):
        pass_time(bench, 0.12)
        return joint(problem)

    with hil.Testbed("lab", SMALL, scheme=slow) as bench:
        summary = bench.run(25)
    assert summary.valid_rounds == 25
    assert over_optimal_db(summary) < 0.5
    assert 0.2 < summary.air_use < 2 * CHARGE_S / 0.12


@pytest.mark.slow
def test_a_caller_that_outlasts_the_radios_memory_loses_no_round(caplog):
    indices = []
    with hil.Testbed("lab", SMALL) as bench:
        summary = bench.run(24, lambda result: (indices.append(result.index), pass_time(bench, 2.5)))
    assert (indices, summary.valid_rounds) == (list(range(24)), 24)
    assert "run.in_flight = 1" in caplog.text


@pytest.mark.slow
def test_one_long_pause_slows_only_the_rounds_that_follow_it_closely():
    results = []
    with hil.Testbed("lab", SMALL) as bench:
        bench.run(45, lambda result: (results.append(result), result.index or pass_time(bench, 2.5)))
    assert all(result.valid for result in results)
    assert results[10].air_s > 0.3
    assert results[35].air_s < 0.04


@pytest.mark.parametrize("where", ["on_round", "scheme"])
def test_an_interruption_silences_the_queue_and_keeps_the_finished_rounds(where):
    results, armed = [], [True]

    def interrupt_once(place):
        if armed and place == where and len(results) >= 4:
            assert simulation_of(bench).truth.air_power_w().all()
            armed.clear()
            raise KeyboardInterrupt

    def scheme(problem):
        interrupt_once("scheme")
        return joint(problem)

    with hil.Testbed("lab", SMALL, scheme=scheme) as bench:
        with pytest.raises(KeyboardInterrupt):
            bench.run(40, lambda result: (results.append(result), interrupt_once("on_round")))
        assert not simulation_of(bench).truth.air_power_w().any()
        # The fifth round had been collected by the time that the next design was interrupted.
        assert len(results) == (4 if where == "on_round" else 5)
        bench.run(15, results.append)
    assert [result.index for result in results] == list(range(len(results)))
    assert all(map(is_near_optimal, results))


def test_an_interruption_during_start_up_silences_the_queue_too():
    def interrupt_the_first_charge(batch):
        if not getattr(batch.orders[0], "beacon_at", None):
            return
        radio_of(bench).now()
        assert simulation_of(bench).truth.air_power_w()[0]
        raise KeyboardInterrupt

    with hil.Testbed("lab", SMALL) as bench:
        watch_orders(bench, interrupt_the_first_charge)
        with pytest.raises(KeyboardInterrupt):
            bench.run(5)
        assert not simulation_of(bench).truth.air_power_w().any()
        assert bench.run(5).valid_rounds == 5


@pytest.mark.slow
def test_on_round_may_use_the_bench():
    results, calibrations = [], []

    def on_round(result):
        results.append(result)
        calibrations.append(bench.calibration)
        if result.index == 2:
            bench.calibrate()
            results.append(bench.run_round())

    with hil.Testbed("lab", SMALL) as bench:
        summary = bench.run(20, on_round)
    assert (summary.valid_rounds, [result.index for result in results]) == (20, list(range(21)))
    assert all(map(is_near_optimal, results))
    assert calibrations[2] is calibrations[0] is not calibrations[3]


def test_on_round_may_close_the_bench():
    with hil.Testbed("lab", SMALL) as bench, pytest.raises(hil.BenchError, match="closed"):
        bench.run(20, lambda _: bench.close())


@pytest.mark.slow
def test_a_device_changes_its_gains_only_between_flights():
    results, fades_db = [], iter(np.arange(0.25, 24.1, 0.25))

    def fade(result):
        results.append(result)
        simulation_of(bench).scene.block(2, next(fades_db, 24.0))

    with hil.Testbed("lab", SMALL | {"link.power_dbm": 45, "sim.latency_s": 0.03}) as bench:
        device = access_point_of(bench).devices[1].link._device
        before_db = device._session._rx.gain_db
        bench.run(120, fade)
        assert device._session._rx.gain_db > before_db + 12
    assert all(result.valid for result in results)
    assert all(is_near_optimal(result) for result in results[-10:])


@pytest.mark.slow
def test_a_device_out_of_reach_is_tried_again_without_slowing_the_others_much():
    results = []
    with hil.Testbed("lab", SMALL | {"sim.latency_s": 0.0}) as bench:
        scene = simulation_of(bench).scene
        scene.block(2, 150)
        summary = bench.run(
            130, lambda result: (results.append(result), result.index == 20 and scene.block(2, 0))
        )
    assert results[40].devices[1].unpowered
    assert is_near_optimal(results[-1])
    assert summary.air_use > 0.6
