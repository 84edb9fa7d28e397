"""Matches the labels of a table's rows or columns to the devices."""

import re
from collections.abc import Sequence
from pathlib import Path

from hil.errors import InputError
from hil.readers.files import quoted, warn
from hil.readers.sheet import name_key

_LISTED_LABELS = 4


def named_devices(labels: Sequence[str], bench: Sequence[str]) -> list[str | None]:
    """The device that each label names. Case and punctuation count only where they tell two apart."""
    names, by_key = set(bench), {name_key(name): name for name in bench}
    if len(by_key) < len(names):
        by_key = {}
    return [label if label in names else by_key.get(name_key(label)) for label in labels]


def device_order(
    path: Path, labels: Sequence[str], bench: Sequence[str], asked: Sequence[str], subset_option: str = ""
) -> list[int]:
    """Where each of the `asked` devices is among `labels`. Numbered labels are sorted, and others kept."""
    found, numbers = named_devices(labels, bench), _consecutive_numbers(labels)
    # "device 0" to "device 3" count the devices, though three of them read like names.
    if any(found) and not (numbers and 0 in numbers and None in found):
        return _by_name(path, labels, found, asked, subset_option)
    order = sorted(range(len(labels)), key=numbers.__getitem__) if numbers else list(range(len(labels)))
    if order != sorted(order):
        warn(f"{path}: the devices are taken in the order of their numbers: {_listed(labels, order)}.")
    elif bench and (any(found) or not numbers) and len(labels) == len(asked) > 1:
        warn(
            f"{path}: its labels are not the devices' names, so {_listed(labels, order)} are taken as "
            f"{_listed(asked, order)}, in that order."
        )
    return order


def _by_name(
    path: Path, labels: Sequence[str], found: list[str | None], asked: Sequence[str], subset_option: str
) -> list[int]:
    places: dict[str, int] = {}
    missing = [name for name in asked if name not in set(found)]
    for place, (label, name) in enumerate(zip(labels, found, strict=True)):
        if name is None:
            remedy = f"Rename it to a missing one, such as {missing[0]}, or delete" if missing else "Delete"
            raise InputError(
                f"{path}: {quoted(label)} is no device of the bench, though other labels are. "
                f"{remedy} its row or column."
            )
        if places.setdefault(name, place) != place:
            raise InputError(f"{path} has the label {name} twice. Give each device one row or one column.")
    if missing:
        subset = f", or give {subset_option} {','.join(places):.300}" if subset_option else ""
        raise InputError(f"{path} has nothing for {', '.join(missing):.300}. Add that{subset}.")
    return [places[name] for name in asked]


def _consecutive_numbers(labels: Sequence[str]) -> list[int]:
    """The labels' numbers, if those count from 0 or 1 in any order, as in user_2, user_1. Else empty."""
    matches = [re.fullmatch(r"(\D*)(\d{1,9})(?:[.,]0+)?(\D*)", label.strip()) for label in labels]
    numbers = [int(match[2]) for match in matches if match]
    stems = {name_key(match[1] + match[3]) for match in matches if match}
    counts = (list(range(first, first + len(labels))) for first in (0, 1))
    return numbers if len(stems) == 1 and sorted(numbers) in counts else []


def _listed(names: Sequence[str], order: Sequence[int]) -> str:
    return ", ".join(quoted(names[at]) for at in order[:_LISTED_LABELS]) + ", …" * (
        len(order) > _LISTED_LABELS
    )
