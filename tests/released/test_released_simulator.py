"""Today's controller works with a `hil sim` that runs release 0.1.0's own code."""

import json

import numpy as np

import hil
from hil.config import load_config
from hil.testbed.simulator import Simulation
from tests.released.support.processes import extracted, hil_process, set_flags

WORLD = {"sim.antennas": 2, "sim.devices": 1, "sim.fading": "per-round", "frame.data_symbols": 256}


def test_a_released_simulator_serves_rounds_one_at_a_time_on_the_right_channels(tmp_path):
    release, results = extracted("25e4b80", tmp_path), []
    with hil_process("sim", "lab", *set_flags(WORLD), "--json", source=release) as process:
        address = json.loads(process.stdout.readline())["address"]
        with hil.Testbed("lab", WORLD | {"sim.address": address}) as bench:
            bench._skip_to_round(3)
            assert bench.run(2, results.append).valid_rounds == 2
    with Simulation(load_config("lab", WORLD)) as today:
        for result in results:
            today.move_channel_to(result.index)
            np.testing.assert_allclose(result.signals.true_uplink, today.truth.channels())
            assert result.measured_mse < 2 * result.optimal_mse
            assert result.devices[0].true_radiated_j is None  # it cannot tell one round's energy
