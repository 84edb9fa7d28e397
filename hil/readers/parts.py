"""Tells real parts from imaginary ones by their names, in columns, variables and the fields of records."""

import re
from collections.abc import Sequence

import numpy as np

from hil.readers.sheet import name_key

PART_NAME = re.compile(r"(?<![a-z])(?:(real|re|i|inphase)|(imaginary|imag|im|q|quadrature))(?![a-z])")

# Endings that name a part only beside their twin: Hr and Hi, or hreal and himag.
_TWIN_ENDINGS = (("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q"))


def spaced(name: str) -> str:
    """In lower case, with the words of rxReal set apart."""
    return re.sub(r"(?i)in[- _]phase", "inphase", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)).casefold()


def shared_name(real: str, imaginary: str) -> str | None:
    """What is left of two names that differ only in naming the real and the imaginary part."""
    real, imaginary = spaced(real), spaced(imaginary)
    rests = [
        {
            name_key(name[: each.start()] + name[each.end() :])
            for each in PART_NAME.finditer(name)
            if each[part]
        }
        for part, name in enumerate((real, imaginary), 1)
    ]
    for first, second in _TWIN_ENDINGS:
        if real.endswith(first) and real.removesuffix(first) + second == imaginary:
            return name_key(real.removesuffix(first))
    return min(rests[0] & rests[1], default=None)


def part_fields(dtype: np.dtype) -> Sequence[str]:
    """The real and the imaginary field of a record that is a complex number; empty for any other type."""
    names = dtype.names or ()
    if len(names) != 2 or any(dtype[name].kind not in "iuf" for name in names):
        return ()
    return next((pair for pair in (names, names[::-1]) if shared_name(*pair) is not None), ())


def from_records(values: np.ndarray) -> np.ndarray:
    fields = part_fields(values.dtype)
    return joined(*(values[name] for name in fields)) if fields else values


def joined(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    values = np.array(real, np.result_type(real, imaginary, np.complex64))
    values.imag = imaginary
    return values
