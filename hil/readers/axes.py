"""Puts a file's axes in order, as an option or the file's own names give them."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hil.errors import InputError
from hil.readers.files import quoted
from hil.readers.parts import joined
from hil.readers.sheet import name_key

IQ = "iq"  # the axis that holds a real and then an imaginary part

_AXIS_WORDS = {
    "devices": "device|dev|user|ue|node|client|sensor|worker",
    "antennas": "antenna|ant|rx",
    "values": "value|val|sample|step|time|feature",
    "samples": "sample|time",
    "snapshots": "snapshot|time|frame|packet|draw",
    IQ: "iq|complex|reim|ri|realimag|part",
}


def names_axis(name: str, axis: str) -> bool:
    return bool(re.fullmatch(rf"({_AXIS_WORDS[axis]})s?(\d+|[a-z]|id|index)?", name_key(name)))


def axes_of_dimensions(dimensions: Sequence[str], order: Sequence[str]) -> str | None:
    """The axes as an option would give them, if the dimensions' names tell all, or all but one."""
    axes = [next((axis for axis in (*order, IQ) if names_axis(name, axis)), "") for name in dimensions]
    unused = [axis for axis in order[-len(axes) + (IQ in axes) :] if axis not in axes]
    if axes.count("") == len(unused) == 1 < len(axes):
        axes[axes.index("")] = unused[0]
    return ",".join(axes) if axes and all(axes) and len(set(axes)) == len(axes) else None


def arrange(path: Path, values: np.ndarray, axes: str, order: Sequence[str], option: str) -> np.ndarray:
    """Put the axes, which `axes` names as they are stored, into `order`. One left unnamed has length 1."""
    given = [
        word if word == IQ else word.removesuffix("s") + "s" for word in re.findall(r"\w+", axes.lower())
    ]
    if not given or len(set(given)) != len(given) or not set(given) <= {*order, IQ}:
        raise InputError(
            f"{option} is {quoted(axes)}. Name the file's axes in order, each once, from {','.join(order)}, "
            f"and {IQ} for one that holds real and imaginary parts."
        )
    shape = values.shape
    if values.ndim > len(given):  # MATLAB and text have no vectors
        values = values.squeeze()
    if values.ndim > len(given):
        raise InputError(
            f"{path} has shape {shape}, but {option} names only {','.join(given)}. Name every axis."
        )
    if IQ in given:
        values = _join_along(path, values, given, option)
        given.remove(IQ)
    given += [axis for axis in order if axis not in given]
    values = values.reshape(values.shape + (1,) * (len(given) - values.ndim))
    return values.transpose([given.index(axis) for axis in order])


def _join_along(path: Path, values: np.ndarray, given: list[str], option: str) -> np.ndarray:
    """In a file with one axis fewer than `given`, the parts share the axis of the next name, or the last."""
    if np.iscomplexobj(values):
        raise InputError(f"{path} holds complex numbers already. Leave {IQ} out of {option}.")
    at, stored_shape = given.index(IQ), values.shape
    if values.ndim == len(given) and values.shape[at] != 2:
        values = values.squeeze()
    shape = values.shape
    if shape and len(shape) == len(given) - 1:
        shared = min(at, len(shape) - 1)
        if shape[shared] % 2 == 0:
            values = values.reshape(
                *shape[:shared], *((2, -1) if shared == at else (-1, 2)), *shape[shared + 1 :]
            )
    if values.ndim != len(given) or values.shape[at] != 2:
        raise InputError(
            f"{path} has shape {stored_shape}, which does not split into real and imaginary parts as "
            f"{','.join(given)}. Correct {option}."
        )
    return joined(*np.moveaxis(values, at, 0))
