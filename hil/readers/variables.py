"""An array that a file declares, and the choice among several."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hil.errors import InputError
from hil.readers.files import quoted


@dataclass(frozen=True)
class Variable:
    """A numeric array, known by its header until `load` is called."""

    name: str
    shape: tuple[int, ...]
    is_complex: bool
    load: Callable[[], np.ndarray]

    @property
    def size(self) -> int:
        return math.prod(self.shape)


def choose_variable(path: Path, variables: list[Variable], name: str | None, option: str) -> Variable:
    """The named variable, or else the only one that can be meant."""
    if not variables:
        raise InputError(
            f"{path} holds no numeric array. Save a plain, full matrix; cells, tables and Python objects are "
            "not read."
        )
    if name is not None:
        candidates = [each for each in variables if each.name == name]
    else:
        candidates = [each for each in variables if each.size > 1] or variables
        # Real vectors beside one complex array are its axes or its settings.
        rest = [each for each in candidates if each.is_complex or each.size not in each.shape]
        if len(rest) == 1 and rest[0].is_complex:
            candidates = rest
    if len(candidates) == 1:
        return candidates[0]
    listing = ", ".join(f"{quoted(each.name)} {each.shape}" for each in variables[:20])
    problem = "holds several arrays" if name is None else f"has no numeric array {quoted(name)}, only"
    raise InputError(f"{path} {problem}: {listing}. Choose one with {option}.")
