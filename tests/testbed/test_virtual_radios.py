"""The whole loop through pyadi-iio, against emulated radios whose time does not wait for it."""

import os
import signal

import numpy as np
import pytest

import hil
from hil.config import load_config
from hil.testbed.simulator import Simulation
from tests.support.bench import before_order, causes, decibels, is_near_optimal, simulation_of
from tests.support.remote import DeviceProcesses, write_bench_file
from tests.support.virtual_radios import SHORT_WAITS, require_libiio

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def _libiio():
    require_libiio()


def assert_runs_well(bench, rounds):
    """A loaded machine may cost a round, as it would on a bench. It must then be flagged."""
    summary = bench.run(rounds)
    assert summary.valid_rounds >= rounds - 2
    assert decibels(summary.measured_mse / summary.optimal_mse) < 1.5


def test_a_two_antenna_pluto_serves_device_processes_and_all_fall_silent_after_it(tmp_path):
    world = {"sim.antennas": 2, "sim.devices": 2, "access_point.board": "pluto-2r2t"}
    with Simulation(load_config("virtual-pluto", world)) as simulation:
        path = write_bench_file(tmp_path / "bench.toml", "virtual-pluto", simulation.address, ["a", "b"])
        with DeviceProcesses(path) as devices:
            devices.start("a")
            devices.start("b")
            with hil.Testbed(path) as bench:
                assert_runs_well(bench, 4)
            assert not simulation.truth.air_power_w(leakage=False).any()


def test_the_run_goes_on_after_iiod_restarts():
    with hil.Testbed(
        "virtual-pluto", {"sim.antennas": 1, "sim.devices": 1, "sim.speed": 0.5} | SHORT_WAITS
    ) as bench:
        before_order(bench, "measure", lambda: os.kill(simulation_of(bench).pid, signal.SIGKILL))
        assert ("radio_lost", "access-point") in causes(bench.run_round())
        assert any(is_near_optimal(bench.run_round(), 1.5) for _ in range(3))


def test_rounds_are_in_flight_and_an_interruption_silences_them():
    def interrupt(_):
        assert truth.air_power_w(leakage=False).all()
        raise KeyboardInterrupt

    results = []
    with hil.Testbed(
        "virtual-pluto", {"sim.antennas": 2, "sim.devices": 2, "sim.speed": 0.3} | SHORT_WAITS
    ) as bench:
        truth = simulation_of(bench).truth
        summary = bench.run(60, results.append)
        with pytest.raises(KeyboardInterrupt):
            bench.run(60, interrupt)
        assert truth.air_power_w(leakage=False).max() < 1e-6  # the muted radios' queues, through 90 dB
        assert_runs_well(bench, 5)
    assert decibels(summary.measured_mse / summary.optimal_mse) < 0.5
    valid = [result for result in results if result.valid]
    assert np.median([result.air_s for result in valid]) < 0.05
    shares = [device.true_radiated_j / device.spent_j for result in valid for device in result.devices]
    assert np.median(shares) == pytest.approx(1, abs=0.07)
