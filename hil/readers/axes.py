"""Puts a file's axes in order, as an option or the file's own names give them."""

import math
import re
from collections.abc import Sequence
from itertools import combinations
from pathlib import Path

import numpy as np

from hil.errors import InputError
from hil.readers.files import quoted, warn
from hil.readers.parts import joined, spaced
from hil.readers.sheet import name_key

IQ = "iq"  # the axis that holds a real and then an imaginary part

# Batch, receiver, its antenna, transmitter, its antenna, OFDM symbol and subcarrier.
_SIONNA_AXES = ("snapshots", "", "antennas", "devices", "", "", "")
_ID_ENDINGS = "id|index|idx|no|nr|num|number|name"
_AXIS_WORDS = {
    "devices": "device|dev|user|ue|node|client|sensor|worker|participant|agent",
    "antennas": "antenna|ant|rx",
    "values": "value|val|sample|step|time|feature",
    "samples": "sample|time",
    "snapshots": "snapshot|time|frame|packet|draw",
    IQ: "iq|complex|reim|ri|realimag|part",
}


def names_axis(name: str, axis: str) -> bool:
    return bool(re.fullmatch(rf"({_AXIS_WORDS[axis]})s?(\d+|[a-z]|{_ID_ENDINGS})?", name_key(name)))


def heads_ids(heading: str) -> bool:
    """Such as client, node number or patientID, but not one device's own name, such as client 3."""
    is_of_radios = re.fullmatch(rf"({_AXIS_WORDS['devices']}|antenna|ant)({_ID_ENDINGS})?", name_key(heading))
    return bool(is_of_radios or re.search(r"(?<![a-z])([cu]?id|ids)$", spaced(heading)))


def axes_of_dimensions(dimensions: Sequence[str], order: Sequence[str]) -> str | None:
    """The axes as an option would give them, if the dimensions' names tell all, or all but one."""
    axes = [next((axis for axis in (*order, IQ) if names_axis(name, axis)), "") for name in dimensions]
    unused = [axis for axis in order[-len(axes) + (IQ in axes) :] if axis not in axes]
    if axes.count("") == len(unused) == 1 < len(axes):
        axes[axes.index("")] = unused[0]
    return ",".join(axes) if axes and all(axes) and len(set(axes)) == len(axes) else None


def axis_words(axes: str) -> list[str]:
    """What an option gives for each axis: its name, or an index along it."""
    words = re.findall(r"(?<!\w)-\d+|\w+", axes.lower())
    return [word if word == IQ or _is_index(word) else word.removesuffix("s") + "s" for word in words]


def naming_advice(shape: Sequence[int], order: Sequence[str], option: str) -> str:
    """With an example that fits `shape`, from the last two names of `order`."""
    long_axes = [axis for axis, length in enumerate(shape) if length > 1] or [0]
    names = dict(zip(long_axes[-2:] if "samples" in order else long_axes, order[-2:], strict=False))
    lead = "For example,"
    if len(shape) == len(_SIONNA_AXES) and "snapshots" in order:
        lead, names = "In Sionna's order,", {at: name for at, name in enumerate(_SIONNA_AXES) if name}
    example = ",".join(names.get(axis, "0") for axis in range(len(shape)))
    return (
        f"Name every axis with {option}, from {','.join(order)} and {IQ} for real and imaginary parts, or "
        f"give in its place the index to take, counted from 0. {lead} {example} takes "
        f"{' × '.join(str(shape[axis]) for axis in names)} ({' × '.join(names.values())})."
    )


def arrange(
    path: Path, values: np.ndarray, axes: str, order: Sequence[str], option: str, *, is_strict: bool = True
) -> np.ndarray:
    """Put the axes, which `axes` names or indexes as they are stored, into `order`.

    One left unnamed has length 1. Unless `is_strict`, it is only a warning if the names fit in several ways.
    """
    given = axis_words(axes)
    names = [word for word in given if not _is_index(word)]
    if not names or len(set(names)) != len(names) or not set(names) <= {*order, IQ}:
        raise InputError(
            f"{option} is {quoted(axes)}. Name the file's axes in order, each once, from {','.join(order)}, "
            f"and {IQ} for one that holds real and imaginary parts. Give any other axis an index, such as 0."
        )
    if IQ in given and np.iscomplexobj(values):
        raise InputError(f"{path} holds complex numbers already. Leave {IQ} out of {option}.")
    shapes = _named_shapes(values.shape, given)
    if not shapes and IQ in given and values.ndim <= len(given):
        raise InputError(
            f"{path} has shape {values.shape}, which does not split into real and imaginary parts as "
            f"{','.join(given)}. Correct {option}."
        )
    if len(shapes) != 1:
        fits = f", which may be {shapes[0]} or {shapes[1]}" if shapes else ""
        problem = f"{path} has shape {values.shape}, but only {','.join(given)} are given{fits}."
        advice = naming_advice(values.shape, order, option)
        if is_strict or not shapes:
            raise InputError(f"{problem} {advice}")
        warn(f"{problem} The first is taken. {advice}")
    values = values.reshape(shapes[0])
    for word, length in zip(given, values.shape, strict=True):
        if _is_index(word) and not 0 <= int(word) < length:
            raise InputError(
                f"{option} gives the index {word} for an axis of length {length} in {path}. Give 0 to "
                f"{length - 1}."
            )
    values = values[tuple(int(word) if _is_index(word) else slice(None) for word in given)]
    if IQ in names:
        values = joined(*np.moveaxis(values, names.index(IQ), 0))
        names.remove(IQ)
    names += [axis for axis in order if axis not in names]
    values = values.reshape(values.shape + (1,) * (len(names) - values.ndim))
    return values.transpose([names.index(axis) for axis in order])


def _is_index(word: str) -> bool:
    return bool(re.fullmatch(r"-?[0-9]{1,12}", word))


def _named_shapes(shape: tuple[int, ...], given: list[str]) -> list[tuple[int, ...]]:
    """Each way to see `shape` with one axis for each word of `given`. The first starts with the long axes."""

    def with_axes(count: int) -> list[tuple[int, ...]]:
        # MATLAB and text have no vectors, so axes of length 1 may go unnamed, but not beside an index.
        if len(shape) > count and any(map(_is_index, given)):
            return []
        kept = {each for each in combinations(shape, count) if math.prod(each) == math.prod(shape)}
        return sorted(kept, key=lambda each: [length == 1 for length in each])

    if IQ not in given:  # MATLAB drops the last axes if they have length 1
        return (
            with_axes(len(given)) if len(shape) > len(given) else [shape + (1,) * (len(given) - len(shape))]
        )
    at = given.index(IQ)
    if shapes := [each for each in with_axes(len(given)) if each[at] == 2]:
        return shapes
    # With one axis fewer, the parts share the axis of the next name, or else the last.
    shared = min(at, len(given) - 2)
    for each in with_axes(len(given) - 1):
        if each and each[shared] % 2 == 0:
            half = each[shared] // 2
            shapes.append((*each[:shared], *((2, half) if shared == at else (half, 2)), *each[shared + 1 :]))
    return shapes
