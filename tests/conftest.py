import os
import subprocess
import sys
from pathlib import Path

import pytest

# Test workers and the processes that they start share the cores; BLAS threads would only fight.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def pytest_addoption(parser):
    parser.addoption("--bench", metavar="FILE", help="run the radio contract on this bench file's radios")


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
