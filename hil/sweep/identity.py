"""Everything that a sweep's numbers depend on, so that a folder never mixes two sweeps."""

import hashlib
import inspect
import json
import sys
from collections.abc import Container
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from hil.access_point.planning import Scheme
from hil.sweep.plan import SweepPlan

FORMAT = "aircomp-hil sweep"
VERSION = 1
_DEEPEST = 4


def identity_of(plan: SweepPlan) -> dict[str, Any]:
    paths = {point.config.sim.channels for point in plan.points}
    for config in (point.config for point in plan.points if plan.measured):
        paths |= {config.harvester.table, config.calibration.power_table, config.calibration.file}
    identity = {
        "format": FORMAT,
        "version": VERSION,
        "release": version("aircomp-hil"),
        "measured": plan.measured,
        "vary": list(plan.vary.items()),
        "schemes": list(plan.schemes),
        "draws": [point.draws for point in plan.points],
        "config": plan.config.model_dump(),
        "files": {path: _file_digest(path) for path in sorted(filter(None, paths))},
        "code": {name: _code_digest(scheme) for name, scheme in plan.schemes.items()},
    }
    return json.loads(json.dumps(identity))


def difference(
    stored: dict[str, Any], wanted: dict[str, Any], schemes_with_results: Container[str]
) -> str | None:
    """The first thing that sets two sweeps apart. A scheme that has only failed so far may be mended."""
    for key in ("version", "release", "measured", "vary", "schemes", "draws"):
        if stored.get(key) != wanted[key]:
            return f"its {key} is {json.dumps(stored.get(key)):.120}, not {json.dumps(wanted[key]):.120}"
    before, now = _dotted(stored.get("config")), _dotted(wanted["config"])
    for key, value in now.items():
        if before.get(key) != value:
            return f"its {key} is {before.get(key)!r}, not {value!r}"
    for path, digest in wanted["files"].items():
        if _dotted(stored.get("files")).get(path) != digest:
            return f"the file {path} has changed"
    for name, digest in wanted["code"].items():
        if name in schemes_with_results and _dotted(stored.get("code")).get(name) != digest:
            return f"the code of the scheme {name!r} has changed"
    return None


def _dotted(tree: Any, prefix: str = "") -> dict[str, Any]:
    if not isinstance(tree, dict):
        return {prefix[:-1]: tree}
    return {
        path: leaf for key, item in tree.items() for path, leaf in _dotted(item, f"{prefix}{key}.").items()
    }


def _file_digest(path: str) -> str | None:
    if not Path(path).is_file():
        return None
    with Path(path).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _code_digest(scheme: Scheme) -> str | None:
    """For "module:function", of the module's file. For a callable, of its source and what it holds."""
    if not isinstance(scheme, str):
        return hashlib.sha256(repr(_essence(scheme, _DEEPEST)).encode()).hexdigest()
    if ":" not in scheme:
        return scheme
    return _file_digest(getattr(sys.modules.get(scheme.partition(":")[0]), "__file__", None) or "")


def _essence(value: Any, depth: int) -> Any:
    """A description that is the same in every process, as a `repr` with an address in it is not."""
    if value is None or isinstance(value, str | int | float | complex | np.generic):
        return value
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return value.shape, hashlib.sha256(value.tobytes()).hexdigest()
    if depth and isinstance(value, tuple):  # lists and dicts are left out: a scheme may keep notes in them
        return [_essence(item, depth - 1) for item in value]
    if depth and isinstance(value, partial):
        return _essence((value.func, *value.args, *sorted(value.keywords.items())), depth)
    if depth and inspect.ismethod(value):
        return _essence((value.__func__, value.__self__), depth)
    if depth and inspect.isfunction(value):
        seen = inspect.getclosurevars(value)
        named = {**seen.globals, **seen.nonlocals, **(value.__kwdefaults__ or {})}
        return _source(value), _essence((value.__defaults__, *sorted(named.items())), depth)
    if depth and callable(value) and not inspect.isclass(value):
        return _source(type(value)), _essence(tuple(sorted(getattr(value, "__dict__", {}).items())), depth)
    return type(value).__name__


def _source(definition: Any) -> str:
    try:
        return inspect.getsource(definition)
    except (OSError, TypeError):
        return definition.__qualname__
