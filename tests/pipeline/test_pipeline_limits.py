"""What stops a pipeline, and what bounds it."""

import ctypes
import signal

import numba
import numpy as np
import pytest

import hil
from hil.limits import MAX_IN_FLIGHT
from hil.pipeline.depth import depth_to_fill
from hil.pipeline.pipeline import Attention
from hil.pipeline.round import Round
from tests.support.bench import (
    access_point_of,
    before_order,
    causes,
    on_order,
    pass_time,
    radio_of,
    simulation_of,
    views_of,
    watch_orders,
)


def joint(problem):
    link = problem.power_w, problem.noise_w, problem.efficiency, problem.charge_fraction
    return hil.solve(problem.uplink, *link, problem.downlink)


def test_a_frame_that_the_access_point_sends_late_ends_its_rounds_and_widens_the_margin(open_bench):
    bench, results = open_bench(), []
    transceiver = access_point_of(bench).transceiver
    lead_samples, transceiver.lead_samples = transceiver.lead_samples, 0
    bench.run(2, results.append)
    assert causes(results[0]) == {("late", "access-point"), ("late", "device-1")}
    assert (results[0].measured_mse, results[0].devices[0].harvested_j) == (None, 0)
    assert transceiver.margin_samples > lead_samples
    assert results[1].valid


def test_no_round_is_taken_on_once_a_device_has_failed_to_take_its_orders(open_bench):
    bench, results = open_bench(), []
    before_order(bench, "send_pilot", lambda: views_of(bench)[0].link._device.close())
    bench.run(8, results.append)
    assert [result.valid for result in results] == [False] + 7 * [True]


def test_the_queue_is_silent_before_an_interrupted_pipeline_hands_over_its_last_rounds(open_bench):
    queued_after = []

    def scheme(problem):
        if bench._controller._under_way[0]._being_scored:  # a round has ended, and is yet to be handed over
            queued_after.append(None)
            raise KeyboardInterrupt
        return joint(problem)

    def on_round(_):
        if queued_after:
            queued_after.append(simulation_of(bench).truth.air_power_w().sum())

    bench = open_bench(scheme=scheme)
    with pytest.raises(KeyboardInterrupt):
        bench.run(30, on_round)
    assert queued_after == [None, 0]


def test_closing_from_on_round_flags_no_round(open_bench):
    bench, results = open_bench(), []
    with pytest.raises(hil.BenchError, match="closed"):
        bench.run(20, lambda result: (results.append(result), bench.close()))
    assert all(result.valid for result in results)


@pytest.mark.slow
def test_each_long_pause_doubles_the_rounds_that_go_singly(open_bench):
    bench, results = open_bench(), []
    bench.run(80, lambda result: (results.append(result), result.index in (0, 20) and pass_time(bench, 2.5)))
    assert all(result.valid for result in results)
    assert results[50].air_s > 0.03 > results[70].air_s


@pytest.mark.slow
def test_a_pause_after_many_rounds_does_not_have_the_next_go_singly(open_bench, caplog):
    bench = open_bench()
    summary = bench.run(30, lambda result: result.index == 10 and pass_time(bench, 1.0))
    assert (summary.valid_rounds, caplog.text) == (30, "")


@pytest.mark.slow
@pytest.mark.parametrize("where", ["on_round", "scheme"])
def test_no_data_goes_out_on_a_beacon_from_before_a_pause(open_bench, where):
    ages, heard_at, calls = [], [0], []

    def pause_once(place):
        calls.append(place)
        if place == where and calls.count(where) == 10:
            pass_time(bench, 0.6)

    def note(batch):
        heard_at.extend(order.beacons_at[-1] for order in batch.orders if order.kind == "listen")
        ages.extend(order.at - heard_at[-1] for order in batch.orders if order.kind == "send_data")

    bench = open_bench(scheme=lambda problem: pause_once("scheme") or joint(problem))
    watch_orders(bench, note)
    assert bench.run(30, lambda _: pause_once("on_round")).valid_rounds == 30
    assert max(ages) < 30_000


@pytest.mark.slow
def test_a_steadily_slow_caller_is_not_taken_for_a_long_pause(open_bench):
    bench, orders = open_bench(), []
    access_point_of(bench).transceiver.allow_for_lead(30_000)
    watch_orders(bench, lambda batch: orders.extend(batch.orders))
    assert bench.run(40, lambda result: result.index < 15 and pass_time(bench, 0.15)).valid_rounds == 40
    assert "silence" not in {order.kind for order in orders}


@pytest.mark.slow
def test_a_pause_that_a_long_frame_covers_still_loses_its_first_slot(open_bench):
    bench = open_bench({"frame.data_symbols": 250_000})  # a frame takes two seconds
    assert bench.run(4, lambda result: result.index or pass_time(bench, 2.2)).valid_rounds == 4


@pytest.mark.slow
@pytest.mark.parametrize("where", ["on_round", "scheme"])
def test_ctrl_c_inside_compiled_code_is_an_interruption_like_any_other(open_bench, where):
    @numba.njit
    def interrupted(send_signal, number):
        send_signal(number)
        return np.zeros(1), np.zeros(1)

    send_signal = ctypes.CDLL(None)["raise"]
    send_signal.argtypes = [ctypes.c_int]

    def interrupt(_):
        interrupted(send_signal, int(signal.SIGUSR1))

    previous = signal.signal(signal.SIGUSR1, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            open_bench(scheme=interrupt if where == "scheme" else "joint").run(1, interrupt)
    finally:
        signal.signal(signal.SIGUSR1, previous)


def test_a_round_that_is_flagged_teaches_the_phase_forecast_nothing(open_bench):
    bench = open_bench()
    forecaster = access_point_of(bench).prediction_bias
    before = dict(vars(forecaster))
    on_order(bench, "send_data", lambda _: simulation_of(bench).scene.interfere(0, -80, 0, 0.02))
    assert not bench.run_round().valid
    assert vars(forecaster) == before


def test_a_round_that_starts_without_a_device_is_flagged_from_the_start(open_bench):
    access_point = access_point_of(bench := open_bench())
    access_point.devices[0].lock.reset()
    begun = Round(access_point, bench._controller._strategy, 0, bench._seeded_symbols(0))
    assert causes(begun.result()) == {("lock_lost", "device-1")}


def test_no_latency_puts_more_rounds_in_flight_than_a_device_remembers(open_bench):
    access_point = access_point_of(open_bench())
    access_point.transceiver.allow_for_lead(2_000_000)
    assert depth_to_fill(access_point) == MAX_IN_FLIGHT


@pytest.mark.slow
def test_a_backlog_of_slots_is_collected_in_batches_that_one_message_can_hold(open_bench):
    bench, sizes = open_bench(), []
    access_point_of(bench).transceiver.allow_for_lead(80_000)
    watch_orders(bench, lambda batch: sizes.append(len(batch.orders)))
    assert bench.run(60, lambda result: result.index or pass_time(bench, 0.1)).valid_rounds == 60
    assert max(sizes) in (31, 32)  # data is left for the next batch if its pilots do not fit


def test_a_lost_radio_shows_in_a_round_that_had_sent_no_data_and_all_is_set_up_anew(open_bench):
    bench, kinds = open_bench(), []
    before = bench.calibrate()
    on_order(bench, "listen", lambda _: radio_of(bench).close(), stage="sounding")
    assert ("radio_lost", "access-point") in causes(bench.run_round())
    assert radio_of(bench) is None
    watch_orders(bench, lambda batch: kinds.append(batch.orders[0].kind))
    assert bench.run_round().valid
    assert kinds[0] == "setup"
    assert bench.calibration.levels["access-point"] != before.levels["access-point"]


def test_a_design_that_outlasts_a_devices_patience_costs_no_round(open_bench):
    designs = []

    def scheme(problem):
        designs.append(problem)
        if len(designs) == 8:  # as a device on another host does, until its next order
            link._device.mute()
            link.may_have_muted = True
            watch_orders(bench, lambda _: setattr(link, "may_have_muted", False) or True)
        return joint(problem)

    bench = open_bench(scheme=scheme)
    link = views_of(bench)[0].link
    assert bench.run(14).valid_rounds == 14


def test_a_wait_for_a_device_that_is_gone_is_not_blamed_on_the_caller(open_bench, caplog):
    def lose_it(result):
        if result.index == 0:
            views_of(bench)[0].presence.lose("it did not answer in time")
            pass_time(bench, 2.5)

    bench = open_bench()
    assert "missing_device" in bench.run(12, lose_it).faults
    assert "one round at a time" not in caplog.text


def test_rounds_that_go_singly_have_the_radios_checked_between_them(open_bench):
    bench = open_bench({"run.in_flight": 1})
    assert bench.run(3, lambda _: views_of(bench)[0].lock.reset()).valid_rounds == 3


def test_rounds_go_singly_while_recovery_cannot_mend_what_needs_attention(open_bench, monkeypatch):
    bench, in_flight = open_bench(), []
    monkeypatch.setattr(bench._controller._recovery, "attention", lambda now: Attention.SOON)
    watch_orders(bench, lambda batch: in_flight.append(batch.in_flight))
    assert bench.run(3).valid_rounds == 3
    assert not any(in_flight)


def test_rounds_whose_data_is_queued_finish_when_the_radios_need_attention_at_once(open_bench):
    bench, sent = open_bench(), []
    watch_orders(bench, lambda batch: sent.extend(o.round for o in batch.orders if o.kind == "send_data"))
    summary = bench.run(12, lambda result: result.index or bench._keeper.note_gain_change())
    assert (summary.valid_rounds, sent) == (12, list(range(12)))
