"""Converts a layer of any array library to NumPy, and a result back to that layer's own type."""

import sys
from numbers import Number
from typing import Any

import numpy as np

from hil.errors import InputError


def as_numbers(leaf: Any, place: str) -> np.ndarray:
    """A float type that NumPy lacks, such as bfloat16, becomes float32, which holds it exactly."""
    if np.ma.is_masked(leaf):
        raise InputError(f"{place} has masked entries, which the air cannot leave out. Fill them in first.")
    try:
        array = as_array(leaf)
    except OverflowError:
        raise InputError(f"{place} has a number too large for double precision. Scale it down.") from None
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{place} cannot be made a NumPy array: {error}. Convert it first.") from None
    if array.dtype.names:
        raise InputError(f"{place} is a structured array. Give a dict with an array for each of its fields.")
    if array.dtype.kind not in "biufc":
        others = (type(each).__name__ for each in array.flat if not isinstance(each, Number))
        found = next(others) if array.dtype.hasobject else array.dtype
        raise InputError(f"{place} must be real or complex numbers, not {found}.")
    return array


def as_array(leaf: Any) -> np.ndarray:
    if hasattr(leaf, "detach"):  # PyTorch converts only a CPU tensor with no gradient
        leaf = leaf.detach().cpu()
    if _is_tensor(leaf) and str(leaf.dtype).startswith(("torch.bfloat", "torch.float8")):
        leaf = leaf.float()
    array = np.asarray(leaf)
    if array.dtype.hasobject and all(isinstance(each, Number) for each in array.flat):
        return array.astype(float)  # such as whole numbers beyond 64 bits
    return array.astype(np.float32) if _is_extension_float(array.dtype) else array


def cast_like(leaf: Any, dtype: np.dtype, answer: np.ndarray) -> Any:
    """`answer`, of any shape, as an array of the leaf's library. `dtype` is that of the leaf's numbers.

    Floats keep their precision, unless the answer overflows it. Integers do not, as their mean is fractional.
    """
    own = getattr(leaf, "dtype", None)
    if _is_tensor(leaf):
        wide = sys.modules["torch"].from_numpy(np.array(answer))
    elif hasattr(leaf, "__array_namespace__"):
        wide = leaf.__array_namespace__().asarray(answer)
    else:
        wide, own = answer, dtype
    if answer.dtype.kind != dtype.kind or dtype.kind not in "fc":
        return wide
    with np.errstate(over="ignore"):
        narrow = wide.to(own) if _is_tensor(leaf) else wide.astype(own)
    return narrow if np.isfinite(as_array(narrow)).all() else wide


def in_form_of(leaf: Any, array: Any) -> Any:
    """An array from `cast_like`, of the leaf's shape, as a number, a list or a table if the leaf is one."""
    if _is_tensor(leaf):
        return array.to(leaf.device)
    if isinstance(leaf, np.generic):
        return array[()]
    if isinstance(leaf, Number):
        return array.item()
    if isinstance(leaf, list | tuple):
        is_nested = leaf and isinstance(leaf[0], list | tuple)
        return sequence_like(leaf, list(map(in_form_of, leaf, array)) if is_nested else array.tolist())
    return type(leaf)(array, *leaf.axes) if hasattr(leaf, "iloc") else array  # pandas


def sequence_like(original: Any, items: list) -> Any:
    if hasattr(original, "_make"):  # a named tuple
        return original._make(items)
    return tuple(items) if isinstance(original, tuple) else items


def shown(value: Any) -> str:
    """A short `repr`, for an error message."""
    try:
        return f"{value!r:.80}"
    except ValueError:  # Python refuses to print it
        return "a number of thousands of digits"


def _is_tensor(leaf: Any) -> bool:
    """Does not import PyTorch: if the leaf is a tensor, it is loaded already."""
    return isinstance(leaf, getattr(sys.modules.get("torch"), "Tensor", ()))


def _is_extension_float(dtype: np.dtype) -> bool:
    """A float type that another library registers with NumPy, as JAX does bfloat16."""
    return dtype.kind == "V" and "float" in dtype.name
