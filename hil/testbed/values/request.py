"""What a call to `aggregate` asks for, checked."""

from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Self

import numpy as np

from hil.access_point.design.targets import TargetGains
from hil.encoding.arrays import as_numbers, shown
from hil.encoding.functions import Function, function_named
from hil.encoding.labels import Axis
from hil.encoding.packing import pack
from hil.errors import InputError
from hil.limits import MAX_MESSAGE_BYTES
from hil.solver import checks
from hil.testbed.values.matching import in_device_order, weights_for_rows
from hil.units import RealArray


@dataclass(frozen=True, eq=False)
class Request:
    bench: tuple[str, ...]  # all of its devices' names
    names: tuple[str, ...]  # of those that are asked, in the caller's order
    weights: RealArray  # one for each of `names`
    function: Function
    unbiased: bool
    weight_labels: Axis | None = None  # if the weights came with any

    @property
    def indices(self) -> list[int]:
        return [self.bench.index(name) for name in self.names]

    @property
    def weightless(self) -> list[str]:
        return [name for name, weight in zip(self.names, self.weights, strict=True) if not weight]

    def for_rows(self, rows: Axis | None) -> Self:
        """With the weights matched to the labels that the entries came with."""
        weights = weights_for_rows(self.weights, self.weight_labels, rows, self.names)
        return replace(self, weights=weights, weight_labels=None)

    def without(self, names: Container[str]) -> Self:
        kept = [n for n, name in enumerate(self.names) if name not in names]
        return replace(self, names=tuple(self.names[n] for n in kept), weights=self.weights[kept])

    def on_bench(self, rows: np.ndarray) -> np.ndarray:
        """From a row for each of `names` to one for each device of the bench, with zeros for the others."""
        everyone = np.zeros((len(self.bench), *rows.shape[1:]), rows.dtype)
        everyone[self.indices] = rows
        return everyone

    def target_gains(self) -> TargetGains:
        shares = self.on_bench(self.weights / self.weights.max())
        return TargetGains(() if np.all(shares == 1) else tuple(shares.tolist()), self.unbiased)


@dataclass(frozen=True, eq=False)
class Step:
    """What the devices' own sources are given."""

    number: int
    payload: Any
    packed: bytes
    timeout_s: float


def checked_step(number: Any, payload: Any, timeout_s: float) -> Step:
    if not isinstance(number, Integral) or not 0 <= int(number) < 2**53:
        raise InputError(f"step must be a whole number, 0 or more, not {shown(number)}.")
    if len(packed := pack(payload, "payload")) > MAX_MESSAGE_BYTES:
        raise InputError(
            f"The payload takes {len(packed) >> 20} MiB, over the limit of {MAX_MESSAGE_BYTES >> 20}. "
            "Send it in single precision, or send only what has changed."
        )
    checked_s = checks.positive("timeout_s", as_numbers(timeout_s, "timeout_s").tolist())
    return Step(int(number), payload, packed, checked_s)


def checked_request(
    bench: Sequence[str],
    weights: Any = None,
    devices: Iterable[str] | None = None,
    value_range: Any = None,
    function: str = "mean",
    unbiased: bool = False,
    bins: int | None = None,
) -> Request:
    names = tuple(bench) if devices is None else _checked_names(devices, bench)
    weights, labels = in_device_order("weights", weights, names, bench)
    if weights is not None and (
        isinstance(weights, Mapping) or not np.iterable(weights) or len(list(weights)) != len(names)
    ):
        raise InputError(
            f"weights must be a list with one number for each of {', '.join(names):.300}, in that order, "
            "or a dict by those names."
        )
    if not isinstance(unbiased, Integral | np.bool_):
        raise InputError(f"unbiased must be True or False, not {shown(unbiased)}.")
    checked = checks.per_item(
        "weights", 1.0 if weights is None else as_numbers(weights, "weights"), len(names)
    )
    with np.errstate(over="ignore"):
        if not 0 < checked.sum() < np.inf:
            raise InputError(f"weights add up to {checked.sum():g}. Their sum must be finite and above 0.")
    chosen = function_named(function, value_range, bins)
    # No weight changes an extreme, and a small one would lose its device in the noise.
    if chosen.name in ("min", "max"):
        checked = np.sign(checked)
    return Request(tuple(bench), names, checked, chosen, bool(unbiased), labels)


def _checked_names(devices: Iterable[str], bench: Sequence[str]) -> tuple[str, ...]:
    is_list = np.iterable(devices) and not isinstance(devices, str | set | frozenset)  # a set has no order
    if not (names := tuple(devices) if is_list else ()):
        raise InputError(f"devices must be a list of one or more names, such as {list(bench[:2])}.")
    for position, name in enumerate(names):
        if not isinstance(name, str) or name not in bench:
            raise InputError(f"devices: there is no {shown(name)}. The bench has {', '.join(bench):.300}.")
        if name in names[:position]:
            raise InputError(f"devices names {name} twice. Name it once, and give it more weight.")
    return tuple(map(str, names))
