"""Today's controller and simulator work with a `hil device` that runs the release's own code."""

import io
import math
import subprocess
import zipfile
from pathlib import Path

import pytest

import hil
from tests.released.support.frozen import COMMIT
from tests.released.support.processes import free_address, hil_process, set_flags, simulator

BENCH = """
preset = "free-running"
devices = [{ name = "desk" }, { name = "shelf", remote = true }]
run.seed = 2
sim.antennas = 2
frame.data_symbols = 1024
control = { timeout_s = 10.0, join_timeout_s = 60.0 }
"""


@pytest.fixture
def release(tmp_path):
    command = ["git", "archive", "--format=zip", COMMIT, "hil", "sim_backend", "firmware_cfg"]
    try:
        archive = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, check=True)
    except (FileNotFoundError, subprocess.CalledProcessError):
        pytest.skip(f"needs git, and the released commit {COMMIT} in this clone's history")
    zipfile.ZipFile(io.BytesIO(archive.stdout)).extractall(tmp_path / "release")
    return tmp_path / "release"


def test_a_released_device_takes_part_beside_a_local_one(release, tmp_path):
    """With real symbols too, which it knows nothing of."""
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
