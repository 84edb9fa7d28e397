"""Each kind of fault at each stage of a round, while the schedule fills, is full, and drains."""

import os
import signal

import numpy as np
import pytest

import hil
from tests.support.bench import (
    access_point_of,
    causes,
    decibels,
    on_order,
    pass_time,
    radio_of,
    simulation_of,
    views_of,
    watch_orders,
)

# A frame takes 11 ms, so a wait holds four of them, and fifteen rounds are in flight at most.
BENCH = {"sim.antennas": 2, "sim.devices": 2, "sim.latency_s": 0.04, "frame.data_symbols": 1024}
BENCH |= {"driver.timeout_s": 2.0}
ROUNDS, WAIT_FRAMES = 24, 4
SLIPS = 4  # the first of FAULTS. They share the places, so that each radio and each kind meets them all
STAGES = {
    "ordering the pilots": ("send_pilot", None),
    "hearing the pilots": ("listen", "sounding"),
    "hearing the charge": ("measure", None),
    "ordering the data": ("send_data", None),
    "hearing the data": ("listen", "closing"),
}


def places_for(turn):
    """The first round meets each stage while the schedule fills, the tenth while it is full or draining."""
    places = [(stage, 10 * ((turn + step) % 2)) for step, stage in enumerate(STAGES)]
    places.append(("ordering the data", ROUNDS - 1))
    return places[turn in (1, 2) :: 2] if turn < SLIPS else places


def scene(bench):
    return simulation_of(bench).scene


def block_briefly(bench):
    scene(bench).block(2, 150)

    def unblock_for_the_search(batch):
        if is_search := batch.orders[0].kind == "mark":
            scene(bench).block(2, 0)
        return is_search

    watch_orders(bench, unblock_for_the_search, device=1)


FAULTS = {
    "overflow at access-point": lambda bench: scene(bench).slip(0, "overflow"),
    "underflow at access-point": lambda bench: scene(bench).slip(0, "underflow"),
    "overflow at device-2": lambda bench: scene(bench).slip(2, "overflow"),
    "underflow at device-2": lambda bench: scene(bench).slip(2, "underflow"),
    "interference at access-point": lambda bench: scene(bench).interfere(0, -75, 0, 0.06),
    "clipped at access-point": lambda bench: scene(bench).interfere(0, -40, 0, 0.06),
    "interference at device-2": lambda bench: scene(bench).interfere(2, -48, 0, 0.06),
    "lock_lost at device-2": block_briefly,
    "late at device-2": lambda bench: views_of(bench)[1].link._device.mute(),
    "missing_device at device-2": lambda bench: views_of(bench)[1].link._device.close(),
}
# A fault touches the rounds with a part on the air as it is found, and those whose data is queued. These
# touch more: pilots that are queued too, all parts that the counter jumps over, or six frames' parts.
MAX_TOUCHED = {"late at device-2": 2 * WAIT_FRAMES + 2, "overflow at access-point": 16}
MAX_TOUCHED |= {fault: 17 for fault in FAULTS if fault.startswith(("interference", "clipped"))}


@pytest.fixture(scope="module")
def running_bench():
    with hil.Testbed("lab", BENCH) as bench:
        yield bench


@pytest.fixture
def bench(running_bench):
    access_point_of(running_bench)
    pass_time(running_bench, 0.1)  # lets the last test's interference end
    assert running_bench.run_round().valid
    return running_bench


def run_with(bench, stage, skip, action):
    """Return the results, and how many of them had been handed over when `action` ran."""
    results, finished = [], []
    kind, listen_stage = STAGES[stage]
    on_order(bench, kind, lambda order: (finished.append(len(results)), action(order)), listen_stage, skip)
    bench.run(ROUNDS, results.append)
    assert [result.index - results[0].index for result in results] == list(range(ROUNDS))
    return results, finished[0]


def assert_no_valid_round_is_damaged(results, over_optimal_db=2.0):
    """One unlucky pilot in some thousands restarts the average, and costs up to 1.5 dB by itself."""
    for result in results:
        if result.valid:
            assert result.measured_mse < 1.3 * result.predicted_mse
            assert decibels(result.measured_mse / result.optimal_mse) < over_optimal_db
            assert all(device.averaged for device in result.devices)


def flagged(results):
    return [position for position, result in enumerate(results) if not result.valid]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "stage", "skip"),
    # Each fault meets each stage, in one of the two states. Like faults are neighbours, and take turns.
    [(fault, *place) for turn, fault in enumerate(FAULTS) for place in places_for(turn)],
)
def test_a_fault_flags_the_rounds_that_it_touched_and_the_run_goes_on(bench, fault, stage, skip):
    results, finished = run_with(bench, stage, skip, lambda _: FAULTS[fault](bench))
    assert_no_valid_round_is_damaged(results)
    assert all(result.valid for result in results[:finished])
    if fault.startswith("late") and (stage, skip) == ("ordering the pilots", 0):  # nothing is queued yet
        assert not flagged(results)
    else:
        assert any(fault in map(str, result.faults) for result in results)
    assert len(flagged(results)) <= MAX_TOUCHED.get(fault, WAIT_FRAMES + 4)
    assert bench.run(3).valid_rounds == 3


@pytest.mark.slow
@pytest.mark.parametrize("stage", ["ordering the pilots", "ordering the data"])
@pytest.mark.parametrize("skip", [0, 10, ROUNDS - 1])
def test_a_short_burst_of_interference_flags_the_one_round_that_it_hits(bench, stage, skip):
    def interfere(order):
        ahead_s = (order.at - radio_of(bench).now()) / 1e6
        scene(bench).interfere(0, -75, ahead_s - 0.0002, 0.0008)

    results, _ = run_with(bench, stage, skip, interfere)
    assert flagged(results) == [skip]
    assert ("interference", "access-point") in causes(results[skip])
    assert_no_valid_round_is_damaged(results)


@pytest.mark.parametrize(("stage", "skip"), [("ordering the pilots", 10), ("ordering the data", 10)])
def test_orders_that_come_too_late_flag_the_rounds_of_that_frame_alone(bench, stage, skip):
    results, _ = run_with(bench, stage, skip, lambda _: pass_time(bench, 0.035))
    assert skip in flagged(results)
    assert len(flagged(results)) <= 2
    assert {cause for result in results for cause, _ in causes(result)} == {"late"}
    assert_no_valid_round_is_damaged(results)


@pytest.mark.slow
def test_data_that_was_timed_by_a_jammed_beacon_is_flagged_with_it():
    """The device is jammed for just the captures of one turn, and the next frame is ordered after them."""
    ordered = []

    def jam(order):
        scene(bench).interfere(2, -48, 0, (order.beacon_at + 400 - radio_of(bench).now()) / 1e6)
        on_order(bench, "send_data", lambda data: ordered.append(data.round))

    with hil.Testbed("lab", BENCH | {"sim.latency_s": 0.033}) as bench:
        results, _ = run_with(bench, "hearing the charge", 10, jam)
    assert causes(results[ordered[0]]) == {("interference", "device-2")}
    assert results[ordered[0] + 2].valid


@pytest.mark.slow
def test_a_second_of_jamming_does_not_become_a_devices_usual_noise():
    with hil.Testbed("lab", BENCH) as bench:
        bench.run(3)
        scene(bench).interfere(2, -42, 0, 1.0)
        assert bench.run(60).faults == {"interference": 60}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("radio", "stage", "skip"),
    [(2 * (step % 2), stage, 10) for step, stage in enumerate(STAGES)] + [(2, "hearing the charge", 0)],
)
def test_a_retune_flags_every_round_that_spans_it(bench, radio, stage, skip):
    results, finished = run_with(bench, stage, skip, lambda _: scene(bench).retune(radio))
    assert all(result.valid for result in results[:finished])
    assert any(("phase_jump", "device-2") in causes(result) for result in results)
    assert_no_valid_round_is_damaged(results, over_optimal_db=2.5)


@pytest.mark.slow
@pytest.mark.parametrize(("stage", "skip"), [("ordering the pilots", 0), ("hearing the data", 3)])
def test_a_simulator_that_dies_is_started_again(stage, skip):
    with hil.Testbed("lab", BENCH | {"sim.devices": 1, "driver.timeout_s": 1.5}) as bench:
        results, _ = run_with(bench, stage, skip, lambda _: os.kill(simulation_of(bench).pid, signal.SIGKILL))
    assert 1 <= len(flagged(results)) <= WAIT_FRAMES + 4
    assert ("radio_lost", "access-point") in causes(
        results[flagged(results)[-1]]
    )  # the device may notice first
    assert_no_valid_round_is_damaged([result for result in results if result.optimal_mse])


def test_aggregate_repeats_just_the_blocks_that_were_flagged(bench):
    values, results = np.random.default_rng(0).normal(size=(2, 2048 * ROUNDS)), []
    on_order(bench, "send_data", lambda _: scene(bench).slip(2, "underflow"), skip=10)
    mean = bench.aggregate(values, results.append)
    assert bench.last_aggregation.rounds == ROUNDS + len(flagged(results)) > ROUNDS
    errors = np.mean((mean - values.mean(axis=0)).reshape(ROUNDS, -1) ** 2, axis=1)
    assert errors == pytest.approx(bench.last_aggregation.predicted_mse, rel=0.25)
