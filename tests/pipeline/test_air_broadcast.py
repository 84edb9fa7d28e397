"""control.broadcast = "air": the coefficients and the data's time ride in the downlink."""

import json
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

import hil
from hil.config import load_config
from hil.protocol.messages import SendAsBroadcast
from hil.testbed.simulator import Simulation
from tests.support.bench import (
    access_point_of,
    before_order,
    causes,
    decibels,
    is_near_optimal,
    pass_time,
    run_rounds,
    simulation_of,
    views_of,
    watch_orders,
)
from tests.support.remote import DeviceProcesses, Relay, write_bench_file
from tests.support.small_lab import SMALL

AIR = {"control.broadcast": "air"}


@pytest.mark.slow
def test_the_error_is_the_links_and_the_air_stays_full():
    world = {"sim.devices": 2, "sim.antennas": 2, "frame.encoding": "real", "sim.latency_s": 0.1}
    (link, _), (air, results) = (run_rounds("stock", world | mode, 45) for mode in ({}, AIR))
    assert air.valid_rounds == 45
    assert abs(decibels(air.measured_mse / link.measured_mse)) < 0.1
    assert np.mean([result.air_use for result in results[20:30]]) > 0.8


@pytest.mark.slow
def test_short_frames_fill_a_short_latency_too(open_bench):
    results = []
    assert open_bench(AIR).run(50, results.append).valid_rounds == 50
    assert np.mean([result.air_s for result in results[20:36]]) < 0.008  # a frame takes 5.8 ms


@pytest.mark.slow
def test_a_tap_on_the_control_link_sees_no_coefficient_round_or_time(tmp_path):
    with Simulation(load_config("lab", SMALL)) as simulation:
        path = write_bench_file(
            tmp_path / "bench.toml", "lab", simulation.address, ["far"], control={"broadcast": "air"}
        )
        with closing(Relay(load_config(path).control.address)) as relay, DeviceProcesses(path) as devices:
            devices.start("far", f"control.address={relay.address}")
            with hil.Testbed(path) as bench:
                summary = bench.run(6)
    assert summary.valid_rounds == 6 and decibels(summary.measured_mse / summary.optimal_mse) < 0.5
    orders = [json.loads(frames[0])["batch"]["orders"][0] for frames in relay.data_orders]
    assert [order.keys() for order in orders] == 6 * [
        {"kind", "ticket", "advance_samples", "piece", "is_last", "held"}
    ]


def test_a_jammed_broadcast_leaves_the_device_silent_and_the_round_says_so(open_bench):
    bench, results = open_bench(AIR), []
    scene, transceiver = simulation_of(bench).scene, access_point_of(bench).transceiver
    reserve, packets = transceiver.burst, []

    def jam_every_third_packet(symbols, at):
        if symbols.shape[1] != transceiver.sync.beacon.length:
            packets.append(at)
            if len(packets) % 3 == 0:
                scene.interfere(1, -20, (at + 100 - transceiver.now()) / transceiver.rate_hz, 200e-6)
        return reserve(symbols, at)

    transceiver.burst = jam_every_third_packet
    bench.run(24, results.append)
    assert [result.index for result in results if not result.valid] == list(range(2, 24, 3))
    for result in results[2::3]:
        assert ("missed_broadcast", "device-1") in causes(result)
        assert not result.devices[0].averaged and result.measured_mse is None
    pilot_j = max(result.devices[0].spent_j for result in results[2::3])
    assert pilot_j < 0.1 * min(result.devices[0].spent_j for result in results if result.valid)
    assert all(is_near_optimal(result, 2) for result in results if result.valid)


@pytest.mark.parametrize("spoil", ["another round's", "charged again"])
def test_an_old_coefficient_is_never_sent(open_bench, spoil):
    bench = open_bench(AIR)
    assert bench.run_round().valid
    device = views_of(bench)[0].link._device

    def watcher(batch):
        if is_data := isinstance(order := batch.orders[0], SendAsBroadcast):
            state = device._session._rounds[order.ticket]
            if spoil == "another round's":
                state.assignment = replace(state.assignment, round=0)
            else:
                state.charged_round += 1
        return is_data

    watch_orders(bench, watcher)
    assert causes(bench.run_round()) == {("missed_broadcast", "device-1")}
    assert bench.run_round().valid


@pytest.mark.slow
def test_a_pause_past_a_booked_time_costs_no_round_in_flight_and_is_flagged_alone(open_bench):
    bench = open_bench(AIR)
    transceiver, margins = access_point_of(bench).transceiver, []

    def pause_once(result):
        margins.append(transceiver.margin_samples)
        if result.index == 10:
            pass_time(bench, 0.06)

    assert bench.run(30, pause_once).valid_rounds == 30
    assert max(margins) > 0
    before_order(bench, "listen", lambda: pass_time(bench, 0.1), stage="broadcast")
    late = bench.run_round()
    assert ("late", "access-point") in causes(late) and not late.devices[0].averaged
    assert bench.run_round().valid


def test_one_broadcast_times_all_the_pieces_of_a_long_frame():
    world = {"sim.antennas": 2, "sim.devices": 2, "frame.data_symbols": 12_000, "frame.encoding": "real"}
    summary, results = run_rounds("free-running", world | AIR, 4)
    assert summary.valid_rounds == 4 and {len(result.signals.pieces) for result in results} == {3}
    assert decibels(summary.measured_mse / summary.optimal_mse) < 0.6


def test_a_device_of_an_older_release_is_refused_by_name(open_bench):
    bench = open_bench(AIR)
    views_of(bench)[0].link.takes_batches = False
    with pytest.raises(hil.BenchError, match=r"device-1 runs an older release.*Upgrade"):
        bench.run_round()
