"""Hardware-in-the-loop controller for wireless-powered over-the-air computation."""

from importlib import import_module
from typing import Any

# Names load on first use, so that `hil --help` and the pytest plugin import no numerics.
_HOME = {
    "BenchError": "hil.errors",
    "Design": "hil.solver",
    "InputError": "hil.errors",
    "Problem": "hil.solver",
    "solve": "hil.solver",
}

__all__ = ["BenchError", "Design", "InputError", "Problem", "solve"]


def __getattr__(name: str) -> Any:
    if name not in _HOME:
        raise AttributeError(f"module 'hil' has no attribute {name!r}")
    globals()[name] = value = getattr(import_module(_HOME[name]), name)
    return value
