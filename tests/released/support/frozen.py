"""What was recorded from each release, and how today's values are held against it."""

import json
import math
from dataclasses import fields, is_dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pytest

_FIXTURES = Path(__file__).parents[2] / "fixtures"
RELEASES = {"25e4b80": _FIXTURES / "release-0.1.0", "289227b": _FIXTURES / "release-289227b"}  # by commit
RELEASED, *_, NEWEST = RELEASES.values()
PRIVATE_FIELDS = ("pieces",)  # the manual names them, and promises nothing of what they hold
_LONGEST_FIXED_AXIS = 256  # a longer one counts samples, which a release may capture more or fewer of

each_release = pytest.mark.parametrize("release", RELEASES.values(), ids=lambda folder: folder.name)


@cache
def frozen(name, release=RELEASED):
    return json.loads((release / name).read_text("utf-8"))


def each_key(name, table=None):
    """Runs a test on each `release`, with each `key` of this file of it, or of one of the file's tables."""
    cases = [
        pytest.param(release, key, id=f"{release.name}-{key}")
        for release in RELEASES.values()
        for key in (frozen(name, release)[table] if table else frozen(name, release))
    ]
    return pytest.mark.parametrize(("release", "key"), cases)


def departures(released, today, rel=0.0, floor=0.0, path=""):
    """Where `today` lacks or changes something of `released`. New keys are no departure."""
    if isinstance(released, dict) and isinstance(today, dict):
        found = [f"{path}/{key} is gone" for key in released if key not in today]
        pairs = [(key, value, today[key]) for key, value in released.items() if key in today]
    elif isinstance(released, list) and isinstance(today, list) and len(released) == len(today):
        found, pairs = [], zip(range(len(today)), released, today, strict=True)
    else:
        if isinstance(released, float) and type(today) in (int, float):
            is_same = math.isclose(released, today, rel_tol=rel, abs_tol=floor)
        else:
            is_same = type(released) is type(today) and released == today
        return [] if is_same else [f"{path} was {released!r}, and is {today!r}"]
    return found + [line for key, *pair in pairs for line in departures(*pair, rel, floor, f"{path}/{key}")]


def outline(value, path=""):
    """The kind of value at each path into JSON or a result object, such as {".devices[].name": "str"}."""
    if is_dataclass(value):
        parts = [(f".{field.name}", getattr(value, field.name)) for field in fields(value)]
        parts = [(step, part) for step, part in parts if step[1:] not in PRIVATE_FIELDS]
    elif isinstance(value, dict):
        parts = [(f".{key}", item) for key, item in value.items()]
    else:
        parts = [("[]", item) for item in value] if isinstance(value, list | tuple) else []
    kinds = {path: _kind(value)}
    for step, part in parts:
        kinds |= outline(part, path + step)
    return kinds


def outline_departures(released, today):
    """What was null may hold anything now."""
    return departures(released, today | {path: "null" for path in today if released.get(path) == "null"})


def _kind(value):
    if isinstance(value, np.ndarray):
        axes = ", ".join(str(size) if size <= _LONGEST_FIXED_AXIS else "n" for size in value.shape)
        return f"{value.dtype.name.rstrip('0123456789')} array ({axes})"
    kinds = (kind.__name__ for kind in (bool, int, float, str, list, tuple, dict) if isinstance(value, kind))
    return "null" if value is None else next(kinds, "object")
