"""What a sweep is to compute, checked in full before anything runs."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from numbers import Integral
from os import PathLike
from typing import Any

from hil.access_point.design.problem import Scheme
from hil.config import Config, load_config, with_overrides
from hil.errors import InputError
from hil.radio.safety import check_setup
from hil.solver import resolve_scheme
from hil.sweep.channels import seed_of, snapshots_of
from hil.sweep.keys import check_effect, value_text
from hil.testbed.simulator.settings import world_settings

FORMULA_DRAWS = 100
MEASURED_DRAWS = 5
MAX_POINTS = 10_000
MAX_RESULTS = 2_000_000  # points × schemes × draws, all of which are held in memory

Schemes = Scheme | Sequence[Scheme] | Mapping[str, Scheme]


@dataclass(frozen=True)
class Point:
    values: dict[str, Any]  # of the varied keys
    config: Config
    draws: int


@dataclass(frozen=True)
class SweepPlan:
    config: Config
    vary: dict[str, list[Any]]
    points: list[Point]  # the first key changes fastest
    schemes: dict[str, Scheme]  # by the name that the results show
    measured: bool

    @property
    def total(self) -> int:
        return len(self.schemes) * sum(point.draws for point in self.points)

    @property
    def exclusive(self) -> str | None:
        """Why no two draws may run at once, if that is so."""
        for config in (point.config for point in self.points if self.measured):
            if not config.simulated:
                return "the radios are real"
            if config.sim.address or any(device.remote for device in config.devices):
                return "they share a simulator or remote devices"
            if config.sim.interface == "iiod":
                return "emulated boards run in real time"
        return None


def make_plan(
    vary: Mapping[str, Iterable[Any]] | None,
    schemes: Schemes | None,
    config: str | PathLike[str] | Config,
    overrides: Mapping[str, Any] | None,
    draws: int | None,
    measured: bool,
) -> SweepPlan:
    base, variations = load_config(config, overrides), _checked_variations(vary)
    if draws is not None:
        draws = checked_count("draws", draws)
    grid = [dict(zip(variations, row[::-1], strict=True)) for row in product(*reversed(variations.values()))]
    configs = [with_overrides(base, values) for values in grid]
    check_effect(variations, overrides or {}, configs, measured)
    points = [
        Point(values, each, _checked_draws(each, draws, measured))
        for values, each in zip(grid, configs, strict=True)
    ]
    plan = SweepPlan(
        base, variations, points, _named(base.run.scheme if schemes is None else schemes), measured
    )
    if plan.total > MAX_RESULTS:
        raise InputError(
            f"Points × schemes × draws is {plan.total}, past the limit of {MAX_RESULTS}. Split the sweep."
        )
    return plan


def checked_count(name: str, count: Any) -> int:
    if isinstance(count, bool) or not isinstance(count, Integral) or count < 1:
        raise InputError(f"{name} must be a whole number, 1 or more, but it is {count!r}.")
    return int(count)


def _checked_variations(vary: Mapping[str, Iterable[Any]] | None) -> dict[str, list[Any]]:
    if vary is None or (isinstance(vary, list | tuple) and not vary):
        return {}
    if not isinstance(vary, Mapping):
        raise InputError(
            f"vary is {vary!r:.60}, but must map keys to values, as {{'link.power_dbm': [10, 20]}} does. "
            "To compare schemes at one point, leave it out and give schemes=[...]."
        )
    variations = {}
    for key, given in vary.items():
        if isinstance(given, str) or not isinstance(given, Iterable) or not (values := list(given)):
            raise InputError(f"{key}: give a list of one or more values, not {given!r}.")
        variations[key] = [_plain(value) for value in values]
    if (count := math.prod(map(len, variations.values()))) > MAX_POINTS:
        raise InputError(f"The sweep has {count} points, past the limit of {MAX_POINTS}. Split it.")
    for key, values in variations.items():
        for index, value in enumerate(values):
            if value in values[:index]:
                raise InputError(f"{key}: the value {value!r} is given twice. Remove one.")
    return variations


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, PathLike):
        return str(value)
    return value.tolist() if hasattr(value, "tolist") else value


def _checked_draws(config: Config, draws: int | None, measured: bool) -> int:
    """The point's number of draws, once its bench is known to be safe and its channels to exist."""
    snapshots = None
    if measured and not config.simulated:
        check_setup(config)
    elif not (measured and config.sim.address):
        world_settings(config, snapshots := snapshots_of(config))
    if snapshots is not None and not measured:  # a repeated snapshot would only narrow the interval
        return min(draws or len(snapshots), len(snapshots))
    draws = draws or (MEASURED_DRAWS if measured else FORMULA_DRAWS)
    if seed_of(config, draws - 1) >= 2**63:
        raise InputError("The seed plus the number of draws passes the largest seed, 2^63 − 1. Lower them.")
    return draws


def _named(schemes: Schemes) -> dict[str, Scheme]:
    if isinstance(schemes, Mapping):
        pairs = [(value_text(name), scheme) for name, scheme in schemes.items()]
    else:
        listed = (
            list(schemes) if isinstance(schemes, Iterable) and not isinstance(schemes, str) else [schemes]
        )
        pairs = [(s if isinstance(s, str) else getattr(s, "__name__", type(s).__name__), s) for s in listed]
    if not pairs:
        raise InputError("Name at least one scheme, such as joint.")
    named: dict[str, Scheme] = {}
    for name, scheme in pairs:
        resolve_scheme(scheme)
        if name in named:
            raise InputError(
                f"Two schemes are called {name!r}. Remove one or, in a script, name them in a dict."
            )
        named[name] = scheme
    return named
