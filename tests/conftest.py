import gc
import os
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

# Test workers and the processes that they start share the cores; BLAS threads would only fight.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Left alone, glibc hands each burst's memory back to the kernel, and faults it in again for the next.
os.environ.setdefault("MALLOC_MMAP_THRESHOLD_", str(1 << 25))
os.environ.setdefault("MALLOC_TRIM_THRESHOLD_", str(1 << 26))

# These hold only short files. They run last, so that the workers end together.
QUICK_FOLDERS = (
    "calibration",
    "device",
    "access_point",
    "sim_backend",
    "solver",
    "phy",
    "encoding",
    "config",
)
SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def pytest_addoption(parser):
    parser.addoption("--bench", metavar="FILE", help="run the radio contract on this bench file's radios")


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Nearly all that is loaded here lives to the end, so the garbage collector's seconds on it are lost."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


def pytest_collection_modifyitems(items):
    places = {folder: place for place, folder in enumerate(QUICK_FOLDERS)}
    items.sort(key=lambda item: places.get(item.path.parent.name, -1))


@pytest.fixture(scope="session", autouse=True)
def _forked_simulators():
    from hil.testbed.simulator import process  # NumPy must load after the setting above
    from tests.support.fork_server import ForkServer

    with closing(ForkServer()) as server, pytest.MonkeyPatch.context() as patch:
        patch.setattr(process, "subprocess", server)
        yield


@pytest.fixture
def unforked_simulators(monkeypatch):
    """For tests of how a simulator's process starts and ends. It is then launched as a user's is."""
    monkeypatch.setattr("hil.testbed.simulator.process.subprocess", subprocess)


@pytest.fixture(scope="session")
def shared_data():
    if not SHARED_DATA.is_dir():
        pytest.skip("the reference data in ../shared/data is absent")
    return SHARED_DATA


@pytest.fixture(scope="session")
def hil_command():
    """Run `hil` as a real process."""

    def run(*arguments, timeout=120, **options):
        command = [sys.executable, "-m", "hil", *map(str, arguments)]
        return subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)

    return run


@pytest.fixture(scope="module")
def small_lab():
    from tests.support.small_lab import small_simulator  # NumPy must load after the setting above

    with small_simulator() as simulation:
        yield simulation


@pytest.fixture
def open_bench(small_lab):
    """Opens a bench with two antennas and one device, on a simulator that the module's tests share."""
    from tests.support.small_lab import benches_on

    with benches_on(small_lab) as opener:
        yield opener
