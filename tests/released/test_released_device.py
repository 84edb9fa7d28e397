"""Today's controller and device each work with the other as a release's own code runs it."""

import json
import math
from pathlib import Path

import pytest

import hil
from tests.released.support import controller
from tests.released.support.processes import (
    TODAY,
    extracted,
    free_address,
    hil_process,
    python_process,
    set_flags,
    simulator,
)

pytestmark = pytest.mark.slow

BENCH = """
preset = "free-running"
devices = [{ name = "desk" }, { name = "shelf", remote = true }]
run.seed = 2
sim.antennas = 2
frame.data_symbols = 1024
control = { timeout_s = 60.0, join_timeout_s = 600.0 }  # a release first compiles its kernels
"""


def test_a_released_device_takes_part_beside_a_local_one(tmp_path):
    """It runs release 0.1.0, which knows nothing of real symbols."""
    release = extracted("25e4b80", tmp_path)
    path, results = tmp_path / "bench.toml", []
    path.write_text(BENCH)
    with simulator(path) as sim:
        addresses = {"sim.address": sim["address"], "control.address": free_address()}
        with (
            hil_process("device", path, "--name", "shelf", *set_flags(addresses), source=release),
            hil.Testbed(path, addresses | {"frame.encoding": "real"}) as bench,
        ):
            summary = bench.run(6, results.append)
            with pytest.raises(hil.BenchError, match="shelf: it runs an older release"):
                bench.aggregate_held()
            bench.close()
            with (
                hil.Testbed(path, addresses | {"frame.access": "orthogonal"}) as in_turns,
                pytest.raises(hil.BenchError, match="shelf runs an older release"),
            ):
                in_turns.run(1)
    assert (summary.valid_rounds, summary.faults) == (6, {})
    assert all(device.averaged and device.spent_j > 0 for result in results for device in result.devices)
    assert abs(10 * math.log10(summary.measured_mse / summary.optimal_mse)) < 1.0


@pytest.fixture(scope="module")
def release_289227b(tmp_path_factory):
    return extracted("289227b", tmp_path_factory.mktemp("289227b"))


@pytest.mark.parametrize("released_end", ["device and simulator", "controller"])
def test_version_2_of_the_protocol_carries_each_kind_of_round(released_end, release_289227b, tmp_path):
    near, far = (release_289227b, TODAY) if released_end == "controller" else (TODAY, release_289227b)
    path = tmp_path / "bench.toml"
    path.write_text(BENCH)
    with simulator(path, source=far) as sim:
        text = BENCH.replace("control = {", f'control = {{ address = "{free_address()}",')
        path.write_text(f'{text}sim.address = "{sim["address"]}"')
        with (
            hil_process("device", path, "--name", "shelf", "--values", "numpy:add", source=far),
            python_process("-P", controller.__file__, path, source=near) as script,
        ):
            printed = json.loads(script.stdout.readline())
    assert Path(printed["source"]).is_relative_to(near)
    for name in controller.SETTINGS:
        summary = printed["summaries"][name]
        assert (summary["valid_rounds"], summary["faults"]) == (controller.ROUNDS, {}), name
        assert abs(10 * math.log10(summary["measured_mse"] / summary["optimal_mse"])) < 1.0, name
    held = printed["held"]
    assert abs(10 * math.log10(held["mse"] / held["predicted_mse"])) < 1.0
    assert held["mse"] < 0.1  # the values have a variance of 1
