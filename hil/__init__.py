"""Hardware-in-the-loop controller for wireless-powered over-the-air computation."""

# Until this has loaded, the `hil` command cannot answer Ctrl-C, so it imports nothing at the top.
TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

# Names load on first use, so that `hil --help` and the pytest plugin import no numerics.
_HOME = {
    "Aggregation": "hil.testbed.values.averaging",
    "BenchError": "hil.errors",
    "Calibration": "hil.calibration.result",
    "Capture": "hil.radio.protocol",
    "Design": "hil.solver",
    "InputError": "hil.errors",
    "Problem": "hil.solver",
    "Radio": "hil.radio.protocol",
    "RadioError": "hil.errors",
    "RadioFlag": "hil.radio.protocol",
    "RadioInfo": "hil.radio.protocol",
    "RadioSettings": "hil.radio.protocol",
    "Recorder": "hil.records.recorder",
    "RoundResult": "hil.results",
    "Summary": "hil.observers.summary",
    "SweepRow": "hil.sweep.results",
    "Testbed": "hil.testbed.testbed",
    "lower_bound": "hil.solver",
    "run_sweep": "hil.sweep.runner",
    "solve": "hil.solver",
}

__all__ = [
    "Aggregation",
    "BenchError",
    "Calibration",
    "Capture",
    "Design",
    "InputError",
    "Problem",
    "Radio",
    "RadioError",
    "RadioFlag",
    "RadioInfo",
    "RadioSettings",
    "Recorder",
    "RoundResult",
    "Summary",
    "SweepRow",
    "Testbed",
    "lower_bound",
    "run_sweep",
    "solve",
]


def __getattr__(name: str) -> "Any":
    from importlib import import_module

    if name not in _HOME:
        raise AttributeError(f"module 'hil' has no attribute {name!r}")
    globals()[name] = value = getattr(import_module(_HOME[name]), name)
    return value
