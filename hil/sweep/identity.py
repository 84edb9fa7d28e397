"""Everything that a sweep's numbers depend on, so that a folder never mixes two sweeps."""

import hashlib
import inspect
import json
import logging
import sys
from collections.abc import Container, Iterator
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel
from pydantic_core import to_jsonable_python

from hil.access_point.design.problem import Scheme
from hil.config import Config
from hil.records.settings import STATED_LATER
from hil.sweep.plan import SweepPlan

FORMAT = "aircomp-hil sweep"
VERSION = 1
_MAX_DEPTH = 4

_log = logging.getLogger(__name__)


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
        # Release 0.1.0 knows only "code", which moves with any function of hil that a scheme holds.
        "code": {name: _code_digest(scheme, with_hil=True) for name, scheme in plan.schemes.items()},
        "own_code": {name: _code_digest(scheme, with_hil=False) for name, scheme in plan.schemes.items()},
    }
    return json.loads(json.dumps(identity))


def difference(
    stored: dict[str, Any], wanted: dict[str, Any], config: Config, schemes_with_results: Container[str]
) -> str | None:
    """The first thing that sets two sweeps apart. `config` is the wanted one's.

    The release and the number of draws do not count, and a scheme that has only failed so far may be edited.
    """
    for key in ("version", "measured", "vary", "schemes"):
        if stored.get(key) != wanted[key]:
            return f"its {key} is {json.dumps(stored.get(key)):.120}, not {json.dumps(wanted[key]):.120}"
    if cause := next(_setting_differences(stored.get("config"), config), None):
        return cause
    for path, digest in wanted["files"].items():
        if _table(stored, "files").get(path) != digest:
            return f"the file {path} has changed"
    for name in wanted["schemes"]:
        if name in schemes_with_results and _is_edited(name, stored, wanted):
            return f"the code of the scheme {name!r} has changed"
    return None


def with_edited_schemes(
    stored: dict[str, Any], wanted: dict[str, Any], schemes_with_results: Container[str]
) -> dict[str, Any]:
    """`stored`, with today's code for each scheme that has no result yet."""
    names = [name for name in wanted["schemes"] if name not in schemes_with_results]
    return stored | {
        key: _table(stored, key) | {name: wanted[key][name] for name in names}
        for key in ("code", "own_code")
        if names
    }


def with_release(stored: dict[str, Any], release: str) -> dict[str, Any]:
    """`stored`, with `release` among those that made its draws."""
    later = stored.get("later_releases")
    later = later if isinstance(later, list) else []
    if release in (stored.get("release"), *later):
        return stored
    return stored | {"later_releases": [*later, release]}


def _is_edited(name: str, stored: dict[str, Any], wanted: dict[str, Any]) -> bool:
    if _table(stored, "code").get(name) == wanted["code"][name]:
        return False
    if name in _table(stored, "own_code"):
        return stored["own_code"][name] != wanted["own_code"][name]
    if wanted["own_code"][name] == wanted["code"][name]:  # it holds no function of hil
        return True
    _log.warning(
        "The scheme %r, or a function of hil that it calls, has changed since this sweep began. Its stored "
        "draws are kept. If you edited the scheme, use another folder.",
        name,
    )
    return False


def _setting_differences(stored: Any, wanted: Any, path: tuple[str, ...] = ()) -> Iterator[str]:
    """A key that `stored` lacks came with a later release, and counts as having its default."""
    if isinstance(wanted, BaseModel) and isinstance(stored, dict):
        fields = type(wanted).model_fields
        for name, field in fields.items():
            default = None if field.is_required() else field.get_default(call_default_factory=True)
            before = stored.get(name, to_jsonable_python(default))
            if before is not None or name not in STATED_LATER:
                yield from _setting_differences(before, getattr(wanted, name), (*path, name))
        for name, value in stored.items():
            if name not in fields and value is not None:
                yield f"it sets {'.'.join((*path, name))!r:.120}, which only a later release knows"
    elif isinstance(wanted, list) and isinstance(stored, list) and len(stored) == len(wanted):
        for index, (before, now) in enumerate(zip(stored, wanted, strict=True)):
            yield from _setting_differences(before, now, (*path, str(index)))
    # Pydantic refuses a file's name that is not UTF-8.
    elif stored != (now := wanted if isinstance(wanted, str) else to_jsonable_python(wanted)):
        yield f"its {'.'.join(path) or 'config'} is {stored!r:.120}, not {now!r:.120}"


def _table(identity: dict[str, Any], key: str) -> dict[str, Any]:
    return table if isinstance(table := identity.get(key), dict) else {}


def _file_digest(path: str) -> str | None:
    if not Path(path).is_file():
        return None
    with Path(path).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _code_digest(scheme: Scheme, with_hil: bool) -> str | None:
    """For "module:function", of the module's file. For a callable, of its source and what it holds."""
    if not isinstance(scheme, str):
        return hashlib.sha256(repr(_essence(scheme, _MAX_DEPTH, with_hil)).encode()).hexdigest()
    if ":" not in scheme:
        return scheme
    return _file_digest(getattr(sys.modules.get(scheme.partition(":")[0]), "__file__", None) or "")


def _essence(value: Any, depth: int, with_hil: bool) -> Any:
    """A description that is the same in every process, as a `repr` with an address in it is not."""
    essence = partial(_essence, with_hil=with_hil)
    if value is None or isinstance(value, str | int | float | complex | np.generic):
        return value
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return value.shape, hashlib.sha256(value.tobytes()).hexdigest()
    if depth and isinstance(value, tuple):  # lists and dicts are left out: a scheme may keep notes in them
        return [essence(item, depth - 1) for item in value]
    if depth and isinstance(value, partial):
        return essence((value.func, *value.args, *sorted(value.keywords.items())), depth)
    if depth and inspect.ismethod(value):
        return essence((value.__func__, value.__self__), depth)
    if depth and inspect.isfunction(value):
        if not with_hil and str(value.__module__).partition(".")[0] == "hil":
            return value.__name__
        seen = inspect.getclosurevars(value)
        named = {**seen.globals, **seen.nonlocals, **(value.__kwdefaults__ or {})}
        return _source(value), essence((value.__defaults__, *sorted(named.items())), depth)
    if depth and callable(value) and not inspect.isclass(value):
        return _source(type(value)), essence(tuple(sorted(getattr(value, "__dict__", {}).items())), depth)
    return type(value).__name__


def _source(definition: Any) -> str:
    try:
        return inspect.getsource(definition)
    except (OSError, TypeError):
        return definition.__qualname__
