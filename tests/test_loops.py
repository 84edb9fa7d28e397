"""A short closed loop on each preset and through each driver: ZMQ, pyadi-iio and a lab's own."""

import math
from pathlib import Path

import pytest

import hil
from hil.config import PRESETS
from tests.released.support.processes import simulator
from tests.support.virtual_radios import SHORT_WAITS, require_libiio

EXAMPLES = Path(__file__).parents[1] / "examples"
ROUNDS = 8
SMALL = {"sim.antennas": 2, "sim.devices": 2, "frame.data_symbols": 1024}
EMULATED = "virtual-pluto"
MAX_EXCESS_DB = 1.5  # over the optimum, as the other loops through pyadi-iio are allowed


def decibels(ratio):
    return 10 * math.log10(ratio)


@pytest.mark.parametrize("preset", [name for name in PRESETS if name != EMULATED])
def test_each_preset_measures_the_error_that_it_predicts_through_zmq(preset):
    with hil.Testbed(preset, SMALL) as bench:
        summary = bench.run(ROUNDS)
    print(
        preset, decibels(summary.measured_mse), decibels(summary.predicted_mse), decibels(summary.optimal_mse)
    )
    assert summary.valid_rounds == ROUNDS
    assert abs(decibels(summary.measured_mse / summary.predicted_mse)) < 1
    assert decibels(summary.measured_mse) < -15


def test_emulated_plutos_measure_near_their_optimum_through_pyadi_iio():
    """A busy computer may cost a round, which must then be flagged."""
    require_libiio()
    with hil.Testbed(EMULATED, SMALL | SHORT_WAITS | {"sim.speed": 0.4}) as bench:
        summary = bench.run(ROUNDS)
    assert summary.valid_rounds >= ROUNDS - 2
    assert abs(decibels(summary.measured_mse / summary.optimal_mse)) < MAX_EXCESS_DB


def test_the_example_of_a_labs_own_driver_measures_the_error_that_it_predicts(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    with simulator("desk", "--set", "sim.antennas=2", "--set", "sim.devices=2") as sim:
        text = (EXAMPLES / "own_radio.toml").read_text().replace("tcp://127.0.0.1:5560", sim["address"])
        (tmp_path / "bench.toml").write_text(text)
        with hil.Testbed(tmp_path / "bench.toml", {"frame.data_symbols": 1024}) as bench:
            summary = bench.run(ROUNDS)
    assert summary.valid_rounds == ROUNDS
    assert decibels(summary.measured_mse) < min(-35, decibels(summary.predicted_mse) + 1)
