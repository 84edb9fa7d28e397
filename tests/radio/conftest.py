import pytest

from tests.support.iiod_tap import IiodTap
from tests.support.virtual_radios import virtual_bench


@pytest.fixture(scope="module")
def bench():
    """An emulated FMComms5 (radio 0) and an emulated Pluto (radio 1)."""
    with virtual_bench(antennas=4) as running:
        yield running


@pytest.fixture
def tap(bench):
    """In front of the Pluto."""
    with IiodTap(bench.sim.uris[1]) as relay:
        yield relay
