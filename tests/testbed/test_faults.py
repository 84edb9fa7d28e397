"""Faults of the radios and the air, injected in mid-round. Each is flagged, and the run recovers."""

import os
import signal

import psutil
import pytest

import hil
from hil.config import load_config
from hil.testbed.simulator import Simulation
from tests.support.bench import (
    after_frame,
    before_order,
    causes,
    is_near_optimal,
    on_order,
    pass_time,
    run_rounds,
    simulation_of,
    views_of,
)


@pytest.fixture(scope="module")
def running_bench():
    with hil.Testbed("lab") as bench:
        yield bench


@pytest.fixture
def bench(running_bench):
    assert is_near_optimal(running_bench.run_round())
    return running_bench


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["overflow", "underflow"])
@pytest.mark.parametrize(("radio", "name"), [(0, "access-point"), (2, "device-2")])
@pytest.mark.parametrize("step", ["send_pilot", "measure", "send_data"])
def test_a_slip_is_flagged_with_its_cause_and_the_lock_comes_back(bench, kind, radio, name, step):
    before_order(bench, step, lambda: simulation_of(bench).scene.slip(radio, kind))
    assert (kind, name) in causes(bench.run_round())
    assert is_near_optimal(bench.run_round())


@pytest.mark.parametrize(
    ("step", "power_dbm", "delay_s", "duration_s"),
    [("send_data", -84, 0.105, 0.0003), ("send_data", -87, 0.09, 0.05), ("send_pilot", -75, 0.09, 0.02)],
)
def test_a_burst_of_interference_is_flagged(bench, step, power_dbm, delay_s, duration_s):
    before_order(bench, step, lambda: simulation_of(bench).scene.interfere(0, power_dbm, delay_s, duration_s))
    assert ("interference", "access-point") in causes(bench.run_round())
    assert is_near_optimal(bench.run_round())


@pytest.mark.slow
def test_a_jammed_device_is_flagged_for_as_long_as_it_is_jammed(bench):
    simulation_of(bench).scene.interfere(3, -15, 0.0, 2.5)
    results = [bench.run_round() for _ in range(4)]
    assert all(("lock_lost", "device-3") in causes(result) for result in results[:2])
    assert not results[1].devices[2].averaged
    assert results[1].measured_mse < 0.01  # the mean of the other three
    assert is_near_optimal(results[-1])


def test_interference_that_only_blurs_a_devices_beacon_is_flagged(bench):
    before_order(bench, "send_pilot", lambda: simulation_of(bench).scene.interfere(2, -48, 0.15, 0.1))
    assert causes(bench.run_round()) == {("interference", "device-2")}
    assert is_near_optimal(bench.run_round())


def test_an_order_that_comes_too_late_is_flagged_and_sends_nothing(bench):
    before_order(bench, "send_data", lambda: pass_time(bench, 0.03))
    result = bench.run_round()
    assert causes(result) == {("late", name) for name in bench.devices}
    assert result.measured_mse is None
    assert all(0 < device.spent_j < 0.1 * device.harvested_j for device in result.devices)
    assert is_near_optimal(bench.run_round())


@pytest.mark.slow
def test_a_blocked_device_counts_in_the_error_until_it_is_back(bench):
    scene = simulation_of(bench).scene
    scene.block(1, 150)
    assert causes(bench.run_round()) == {("lock_lost", "device-1")}
    blocked = bench.run_round()
    assert blocked.valid
    assert blocked.devices[0].unpowered
    assert blocked.measured_mse > 0.9 / 16
    scene.block(1, 0)
    assert any(
        result.valid and result.measured_mse < 0.004 for result in (bench.run_round() for _ in range(18))
    )


@pytest.mark.slow
def test_a_retune_that_nobody_reported_is_noticed_and_calibrated_out():
    with hil.Testbed("lab") as bench:
        bench.run_round()
        first = bench.calibration
        simulation_of(bench).scene.retune(0)
        results = [bench.run_round() for _ in range(4)]
        assert is_near_optimal(results[0], margin_db=1.5)  # its beam is aimed by the reports meanwhile
        assert is_near_optimal(results[-1])
        assert bench.calibration.reciprocity != pytest.approx(first.reciprocity, abs=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("radio", [0, 2])
def test_a_retune_between_pilots_and_data_is_flagged(radio):
    with hil.Testbed("lab") as bench:
        before_order(bench, "measure", lambda: simulation_of(bench).scene.retune(radio))
        assert ("phase_jump", "device-2") in causes(bench.run_round())
        assert is_near_optimal(bench.run_round(), margin_db=1.5)


def test_a_burst_that_a_mute_dropped_is_flagged(bench):
    after_frame(bench, "send_data", views_of(bench)[1].link._device.mute)
    assert causes(bench.run_round()) == {("late", "device-2")}


@pytest.mark.slow
@pytest.mark.parametrize(("distance_m", "loss_db"), [(400, 100), (10, 62)])
def test_a_weak_device_that_fades_out_is_unpowered_rather_than_flagged_for_ever(distance_m, loss_db):
    with hil.Testbed("lab", {"sim.distances_m": [10, 10, 10, distance_m]}) as bench:
        bench.run_round()
        simulation_of(bench).scene.block(4, loss_db)
        assert bench.run(5).valid_rounds >= 3


def test_a_device_that_drops_out_during_start_up_is_taken_back():
    with hil.Testbed("ideal", {"sim.devices": 1}) as bench:
        on_order(bench, "acquire", lambda _: views_of(bench)[0].link._device.close())
        assert is_near_optimal(bench.run_round())


@pytest.mark.slow
def test_a_long_pause_costs_no_round_on_free_running_oscillators():
    with hil.Testbed("free-running") as bench:
        bench.run_round()
        for _ in range(4):
            pass_time(bench, 60)
            assert is_near_optimal(bench.run_round(), margin_db=7)


def test_a_simulator_that_dies_in_mid_round_is_started_again():
    with hil.Testbed("lab", {"sim.devices": 1, "driver.timeout_s": 2.0}) as bench:
        before_order(bench, "measure", lambda: os.kill(simulation_of(bench).pid, signal.SIGKILL))
        assert ("radio_lost", "access-point") in causes(bench.run_round())
        assert is_near_optimal(bench.run_round())


@pytest.mark.slow
def test_a_suspended_simulator_is_started_again_and_its_channels_go_on():
    overrides = {"sim.devices": 1, "sim.fading": "per-round", "driver.timeout_s": 1.5}
    expected = run_rounds("ideal", overrides, rounds=4)[1][-1].signals.true_uplink
    with hil.Testbed("ideal", overrides) as bench:
        bench.run(2)
        first = psutil.Process(simulation_of(bench).pid)
        before_order(bench, "measure", first.suspend)
        assert ("radio_lost", "access-point") in causes(bench.run_round())
        assert is_near_optimal(result := bench.run_round())
        assert not first.is_running()
    assert (result.signals.true_uplink == expected).all()


@pytest.mark.slow
def test_another_owners_simulator_that_stays_frozen_stops_the_run_with_the_cause():
    overrides = {"sim.devices": 1, "control.recovery_s": 0.0, "driver.timeout_s": 1.5}
    with (
        Simulation(load_config("ideal", overrides)) as simulation,
        hil.Testbed("ideal", overrides | {"sim.address": simulation.address}) as bench,
    ):
        bench.run_round()
        pid = simulation.pid
        os.kill(pid, signal.SIGSTOP)
        try:
            with pytest.raises(hil.BenchError, match="simulator"):
                bench.run_round()
        finally:
            os.kill(pid, signal.SIGCONT)


@pytest.mark.slow
@pytest.mark.parametrize("rounds", [1, 12])
def test_a_pilot_that_does_not_fit_is_flagged_and_its_device_is_ranged_again(bench, rounds):
    """A symbol and a half of delay is past what the pilots can mend, as when a radio's pipeline has moved."""
    channel, results = views_of(bench)[2].channel, []
    true_samples = channel.advance_samples
    channel.take_ranging(true_samples + 6, was_undisturbed=True)
    bench.run(rounds, results.append)
    assert ("broken_pilot", "device-3") in causes(results[0])
    assert all(is_near_optimal(result) for result in [*results, bench.run_round()] if result.valid)
    assert channel.advance_samples == pytest.approx(true_samples, abs=0.3)
