"""The plugin as another project meets it: found by its entry point, in a pytest process of its own."""

import json
import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from tests.support.virtual_radios import require_libiio

pytestmark = pytest.mark.slow

EXAMPLE = Path(__file__).parents[1] / "examples" / "test_with_fixtures.py"

# Each worker holds its Plutos until the other has some too.
SIDE_BY_SIDE = """
import json, time
from pathlib import Path
import adi, psutil, pytest

pytestmark = pytest.mark.hil("ideal", {"sim.devices": 2})

@pytest.mark.parametrize("carrier_hz", [900_000_000, 2_400_000_000])
def test_side_by_side(hil_plutos, carrier_hz):
    pluto = adi.Pluto(hil_plutos[0])
    pluto.rx_lo = carrier_hz
    children = [child.pid for child in psutil.Process().children()]
    Path(f"{carrier_hz}.json").write_text(json.dumps({"uris": hil_plutos, "children": children}))
    deadline = time.monotonic() + 90
    while len(list(Path().glob("*.json"))) < 2:
        assert time.monotonic() < deadline
        time.sleep(0.02)
    assert pluto.rx_lo == pytest.approx(carrier_hz, abs=10)
"""

MARKERS = """
import psutil, pytest

pytestmark = pytest.mark.hil("ideal", {"sim.devices": 3})

def silent(problem):
    return [[0] * problem.antennas] * problem.antennas, [0] * problem.antennas, [0] * problem.devices

@pytest.mark.hil("bench.toml", overrides={"sim.antennas": 2}, scheme=silent)
def test_the_nearest_marker_counts(hil_bench):
    assert (hil_bench.devices, hil_bench.config.sim.antennas) == (["left", "right"], 2)
    assert hil_bench.run_round().measured_mse == pytest.approx(1 / 2, rel=0.1)

@pytest.mark.xfail(strict=True, raises=ZeroDivisionError)
def test_that_fails(hil_bench, hil_plutos):
    assert (len(hil_bench.devices), len(hil_plutos), len(psutil.Process().children())) == (3, 4, 2)
    1 / 0

@pytest.mark.hil("lba")
def test_unknown_preset(hil_bench): ...

@pytest.mark.hil(overrides={"link.power": 3})
def test_unknown_key(hil_plutos): ...

@pytest.mark.hil(rounds=3)
def test_unknown_argument(hil_bench): ...

@pytest.mark.hil({"link.power_dbm": 3})
def test_overrides_in_place_of_the_preset(hil_bench): ...

@pytest.mark.hil(scheme="jiont")
def test_unknown_scheme(hil_bench): ...

@pytest.mark.hil("real.toml")
def test_real_radios(hil_bench): ...

def test_nothing_is_left_running():
    assert not psutil.Process().children()
"""

FAILING_WHILE_STREAMING = """
import gc
import adi, numpy, pytest

@pytest.mark.hil(overrides={"sim.devices": 1})
def test_that_fails(hil_plutos):
    sender, receiver = map(adi.Pluto, hil_plutos)
    sender.tx_cyclic_buffer = True
    sender.tx(numpy.full(1024, 1000j))
    assert len(receiver.rx()) == 0

def test_the_next():
    gc.collect()
"""

UNUSED = """
import sys
import psutil

def test_unused():
    loaded = {name for name in sys.modules if name.split(".")[0] in ("hil", "sim_backend", "firmware_cfg")}
    assert loaded == {"hil", "hil.errors", "hil.pytest_plugin"}
    assert not {"numpy", "numba", "pydantic", "zmq", "iio"} & set(sys.modules)
    assert not psutil.Process().children()
"""


@pytest.fixture
def refused_uri():
    """A port of our own, on which nothing listens."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"ip:127.0.0.1:{held.getsockname()[1]}"


def run_pytest(project, tests, *options):
    (project / "pytest.ini").write_text("[pytest]\naddopts = --strict-markers\n")
    (project / "test_a_project.py").write_text(tests)
    environment = {name: value for name, value in os.environ.items() if not name.startswith("PYTEST_")}
    command = [sys.executable, "-m", "pytest", "-q", "-rN", "-p", "no:hypothesispytest", *options]
    result = subprocess.run(
        command, cwd=project, env=environment, capture_output=True, text=True, timeout=300
    )
    assert result.returncode in (0, 1), result.stderr
    return result.stdout + result.stderr


def test_the_plugin_costs_nothing_when_unused(tmp_path):
    output = run_pytest(tmp_path, UNUSED)
    assert "\n1 passed in" in output, output


def test_the_example_passes_and_workers_get_radios_of_their_own_under_xdist(tmp_path):
    require_libiio()
    shutil.copy(EXAMPLE, tmp_path)
    # loadgroup deals the tests out one by one, so each worker starts with a side-by-side one.
    output = run_pytest(tmp_path, SIDE_BY_SIDE, "-n", "2", "--dist", "loadgroup")
    assert "\n5 passed in" in output, output
    first, second = (json.loads(path.read_text()) for path in tmp_path.glob("*.json"))
    assert len({*first["uris"], *second["uris"]}) == 6
    assert all(uri.startswith("ip:127.0.0.1:") for uri in first["uris"] + second["uris"])
    assert [psutil.pid_exists(pid) for pid in first["children"] + second["children"]] == [False, False]


def test_markers_choose_the_bench_and_bad_ones_get_a_plain_message(tmp_path, refused_uri):
    (tmp_path / "bench.toml").write_text('preset = "ideal"\ndevices = [{name = "left"}, {name = "right"}]\n')
    (tmp_path / "real.toml").write_text(
        f'access_point.uri = "{refused_uri}"\ndevices = [{{name = "a", uri = "{refused_uri}"}}]\n'
    )
    output = run_pytest(tmp_path, MARKERS)
    assert "\n2 passed, 1 xfailed, 6 errors in" in output, output
    for message in ("Did you mean lab?", "link.power: unknown key", "did you mean 'joint'", "only simulate"):
        assert message in output
    assert output.count("pytest.mark.hil: write it as hil(") == 2
    assert "pytest_plugin.py" not in output


def test_a_test_that_fails_while_streaming_does_not_crash_pytest(tmp_path):
    require_libiio()
    output = run_pytest(tmp_path, FAILING_WHILE_STREAMING)
    assert "\n1 failed, 1 passed in" in output, output
    assert "assert 1024 == 0" in output
