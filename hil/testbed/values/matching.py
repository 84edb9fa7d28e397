"""Matches by label whatever carries labels: entries and weights to devices, and the devices' layers."""

import logging
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from hil.encoding.arrays import as_numbers, shown
from hil.encoding.labels import Axis, axes_of, fields_of
from hil.encoding.layers import Entry, axis_text
from hil.errors import InputError
from hil.units import RealArray

_log = logging.getLogger(__name__)
LABELS_REMEDY = "Give every device the same labels in the same order, or plain arrays to go by position"


def in_device_order(
    argument: str, items: Any, names: Sequence[str], bench: Sequence[str]
) -> tuple[Any, Axis | None]:
    """The items in the order of `names` if their labels name devices, or else as given. And those labels."""
    if isinstance(items, Mapping):
        axes = {0: Axis(list(items))}
    else:
        axes = fields_of(items) if isinstance(items, list | tuple) else axes_of(items)
    rows = axes.pop(0, None)
    owners = _devices_named(rows, bench) if rows else []
    if not any(owners):
        if any(set(names) <= set(_devices_named(axis, bench)) for axis in axes.values()):
            raise InputError(
                f"{argument} has the devices' names on its columns. Transpose it. If its rows are the "
                "devices already, label them too, or give a plain array."
            )
        return items, rows
    if not all(owners) or any(owners.count(name) != 1 for name in names):
        raise InputError(
            f"{argument} is labelled by device, and so must name each of {', '.join(names):.300} once, "
            f"and nothing that the bench lacks. It has {shown(rows and list(rows.labels))}."
        )
    if isinstance(items, Mapping):
        items = list(items.values())
    elif not isinstance(items, list | tuple):
        items = as_numbers(items, argument)
    return [items[owners.index(name)] for name in names], rows


def weights_for_rows(
    weights: RealArray, labels: Axis | None, rows: Axis | None, names: Sequence[str]
) -> RealArray:
    """One for each of `names`. `labels` came with the weights, and `rows` with the values."""
    if labels and any(_devices_named(labels, names)):
        if rows and not any(_devices_named(rows, names)) and not _are_rising_numbers(rows):
            _warn_of_positions("values", rows)
        return weights
    if rows and (given_order := [name for name in _devices_named(rows, names) if name]):
        if labels is None and given_order != list(names) and weights.min() < weights.max():
            _log.warning(
                "values is labelled in the order %s, but a list of weights goes by the order %s. To be "
                "sure of the pairing, give the weights as a dict by name.",
                shown(given_order),
                shown(list(names)),
            )
        rows = None
    if labels is None or (rows and labels.has_labels_of(rows)):
        return weights
    if rows and (positions := labels.positions_of(rows.labels)):
        return weights[positions]
    if rows and set(rows.labels) & set(labels.labels) and not isinstance(rows.labels, range):
        raise InputError(f"The labels of weights do not match those of values one to one. {LABELS_REMEDY}.")
    if not _are_rising_numbers(labels):
        _warn_of_positions("weights", labels)
    return weights


def match_labels(entries: dict[str, Entry]) -> bool:
    """Puts each labelled axis in the first device's order. Returns whether any had to be moved."""
    was_reordered = False
    for path, number in dict.fromkeys(key for entry in entries.values() for key in entry.axes):
        axes = {
            name: each.axes[path, number] for name, each in entries.items() if (path, number) in each.axes
        }
        first, usual = next(iter(axes.items()))
        for name, axis in axes.items():
            if axis.is_transposed(usual):
                raise InputError(
                    f"{entries[name].place(path, ())} has the axes {shown(axis.names)}, where {first} has "
                    f"{shown(usual.names)}. Put them in the same order."
                )
        if not (others := {name: axis for name, axis in axes.items() if not axis.has_labels_of(usual)}):
            continue
        if _are_disjoint_rows(list(axes.values())):
            warn_of_row_numbers(axis_text(path, number))
            continue
        for name, axis in others.items():
            entry, positions = entries[name], axis.positions_of(usual.labels)
            if positions is None or len(axes) < len(entries) or path not in entry.arrays:
                raise InputError(
                    f"{entry.place(path, ())} has the labels {shown(axis.labels)}, where {first} has "
                    f"{shown(usual.labels)}, and they cannot be matched one to one. {LABELS_REMEDY}."
                )
            entry.arrays[path], was_reordered = entry.arrays[path].take(positions, number), True
    return was_reordered


def warn_of_row_numbers(axis: str) -> None:
    _log.warning(
        "The devices have no row number in common on %s, so it is averaged by position. If that is meant, "
        "drop the index.",
        axis,
    )


def _warn_of_positions(argument: str, axis: Axis) -> None:
    _log.warning(
        "The labels of %s, %s, name no device, so the %s go by position. Label them with the devices' "
        "names, or give a plain list.",
        argument,
        shown(list(axis.labels)),
        argument,
    )


def _are_rising_numbers(axis: Axis) -> bool:
    return all(type(label) is int for label in axis.labels) and list(axis.labels) == sorted(axis.labels)


def _are_disjoint_rows(axes: Sequence[Axis]) -> bool:
    """Whether they are row numbers with none in common, as when one table is split among the devices."""
    labels = [label for axis in axes for label in set(axis.labels)]
    return all(axis.row_span for axis in axes) and len(set(labels)) == len(labels)


def _devices_named(axis: Axis, bench: Sequence[str]) -> list[Hashable]:
    """The device that each label names, at any of its levels, or None."""
    known = set(bench)
    levels = (label if isinstance(label, tuple) else (label,) for label in axis.labels)
    return [next((part for part in parts if part in known), None) for parts in levels]
