"""Which devices' held values agree, in their layers and their labels. The majority decides."""

from collections import Counter
from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any

from hil.encoding.description import Description
from hil.encoding.labels import are_apart
from hil.encoding.layers import Entry, Layer, difference, place_text
from hil.errors import BenchError, InputError
from hil.testbed.values.matching import LABELS_REMEDY, warn_of_row_numbers
from hil.testbed.values.steps import one_line


def agreeing(
    described: dict[str, Description], payload: Any, failures: dict[str, str]
) -> dict[str, Description]:
    """The majority's descriptions; the others go into `failures`. In a tie, the payload's shapes win."""
    layers = {name: each.template.layers for name, each in described.items()}
    leaders = _leaders(layers)
    winners = leaders if len(leaders) == 1 else [n for n in leaders if _is_shaped_as(payload, layers[n])]
    for name, own in layers.items():
        if own != layers[first := (winners or leaders)[0]]:
            cause = difference(own, layers[first], first)
            failures[name] = (
                f"it {cause or f'and {first} differ in which layers are real, complex or boolean'}"
            )
    _require_one(winners or leaders, failures)
    for axis in dict.fromkeys(axis for each in described.values() for axis in each.labels):
        labels = {
            n: each.labels[axis] for n, each in described.items() if axis in each.labels and n not in failures
        }
        _compare_labels(one_line(axis), labels, failures)
    return {name: each for name, each in described.items() if name not in failures}


def listed(failures: dict[str, str]) -> str:
    return " ".join(f"{name}: {reason.rstrip('.')}." for name, reason in failures.items())


def _compare_labels(
    axis: str, labels: dict[str, tuple[str, tuple[int, int] | None]], failures: dict[str, str]
) -> None:
    """The controller has only the labels' digests and cannot reorder them, so their order must agree too."""
    if len(labels) > 1 and are_apart([span for _, span in labels.values()]):
        warn_of_row_numbers(axis)
        return
    leaders = _leaders({name: digest for name, (digest, _) in labels.items()})
    for name, (digest, _) in labels.items():
        if digest != labels[leaders[0]][0]:
            failures[name] = (
                f"its labels on {axis} differ from {leaders[0]}'s, or in their order. {LABELS_REMEDY}"
            )
    _require_one(leaders, failures)


def _leaders(votes: Mapping[str, Hashable]) -> list[str]:
    """The first device of each of the largest groups that agree."""
    counts, firsts = Counter(votes.values()), dict[Hashable, str]()
    for name, vote in votes.items():
        firsts.setdefault(vote, name)
    return [name for vote, name in firsts.items() if counts[vote] == max(counts.values())]


def _require_one(leaders: list[str], failures: dict[str, str]) -> None:
    if len(leaders) > 1:
        raise BenchError(f"The devices' values disagree, and no side has a majority. {listed(failures)}")


def _is_shaped_as(payload: Any, layers: tuple[Layer, ...]) -> bool:
    try:
        return difference(Entry(payload, partial(place_text, "payload")).layers, layers, "") is None
    except InputError:  # it is not all numbers
        return False
