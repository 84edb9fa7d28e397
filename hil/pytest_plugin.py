"""Fixtures for other projects' tests: a simulated bench and virtual Plutos. And a radio driver's tests.

pytest loads this module wherever the package is installed, so all else is imported on first use.
"""

import gc
import sys
import weakref
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pytest

from hil.errors import InputError

if TYPE_CHECKING:
    from hil.config import Config
    from hil.testbed.testbed import Testbed

_USAGE = 'hil(config="lab", overrides=None, scheme=None)'


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption(
        "--hil-radios",
        metavar="FILE",
        help="hold a bench file's radios to the hil.Radio contract. They send 10 dB under their limits",
    )


def pytest_configure(config: pytest.Config) -> None:
    if config.getoption("--hil-radios"):
        if getattr(config.option, "numprocesses", None):
            raise pytest.UsageError("--hil-radios: a radio serves one process at a time. Leave out -n.")
        named = config.args if config.args_source is pytest.Config.ArgsSource.ARGS else []
        config.args = [*named, str(Path(__file__).parent / "contract" / "checks.py")]
    config.addinivalue_line(
        "markers", f"{_USAGE}: the preset or TOML file, dotted keys and scheme for hil_bench and hil_plutos"
    )


@pytest.fixture
def hil_bench(request: pytest.FixtureRequest) -> Iterator["Testbed"]:
    """A hil.Testbed on a simulator of its own. It is `lab`, unless the `hil` marker says otherwise."""
    from hil.testbed.testbed import Testbed

    with _plain_failures():
        config, scheme = _marked_settings(request, defaults={})
        bench = Testbed(config, scheme=scheme)
    with bench:
        yield bench


@pytest.fixture
def hil_plutos(request: pytest.FixtureRequest) -> Iterator[list[str]]:
    """Loopback URIs of emulated Plutos: the access point's, each device's, then any further boards'."""
    from hil.config import with_overrides
    from hil.testbed.simulator import Simulation

    with _plain_failures():
        config, _ = _marked_settings(request, defaults={"sim.antennas": 1})
        simulation = Simulation(with_overrides(config, {"sim.interface": "iiod"}))
    with simulation:
        yield [*simulation.uris, *simulation.board_uris[1:]]
        _keep_contexts_for_their_buffers()


def _keep_contexts_for_their_buffers() -> None:
    """Keep a failed test from crashing pytest.

    Its traceback holds its radios in a reference cycle, which is finalised in any order, and libiio crashes
    if a context goes before its buffer. A reference from outside the cycle makes the context wait.
    """
    if buffer_type := getattr(sys.modules.get("iio"), "Buffer", None):
        for item in gc.get_objects():
            if type(item) is buffer_type:
                weakref.finalize(item, list.clear, list(vars(item).values())).atexit = False


def _marked_settings(request: pytest.FixtureRequest, defaults: dict[str, Any]) -> tuple["Config", Any]:
    """The configuration and scheme of the marker nearest to the test."""
    from hil.config import DEFAULT_PRESET, load_config

    def unpack(config: Any = DEFAULT_PRESET, overrides: Any = None, scheme: Any = None) -> tuple[Any, ...]:
        return config, {} if overrides is None else overrides, scheme

    marker = request.node.get_closest_marker("hil")
    misuse = InputError(f"write it as {_USAGE}, for instance hil('ideal', {{'link.power_dbm': 20}}).")
    try:
        source, overrides, scheme = unpack(*marker.args, **marker.kwargs) if marker else unpack()
    except TypeError:
        raise misuse from None
    if not isinstance(source, str | PathLike) or not isinstance(overrides, Mapping):
        raise misuse
    # A simulator at sim.address would be shared between tests, and between xdist's workers.
    config = load_config(source, {**defaults, **overrides, "sim.address": "none"})
    if not config.simulated:
        raise InputError(
            "access_point.uri names a real radio, but the fixtures only simulate. "
            "To transmit from a test, open hil.Testbed yourself."
        )
    return config, scheme


@contextmanager
def _plain_failures() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise pytest.fail.Exception(f"pytest.mark.hil: {error}", pytrace=False) from None
