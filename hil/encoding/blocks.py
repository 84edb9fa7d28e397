"""Users' vectors, cut into blocks that each fit one round."""

from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from hil.config.schema import Frame
from hil.encoding.scaling import Block, normalise, restore
from hil.encoding.symbols import encoding_for
from hil.errors import InputError
from hil.units import ComplexArray


def checked_values(values: ArrayLike, devices: int) -> np.ndarray:
    rows = values if isinstance(values, list | tuple) else [values]
    if any(map(np.ma.is_masked, rows)):
        raise InputError("values has masked entries, which the air cannot leave out. Fill them in first.")
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError("values: the devices' vectors differ in length. Pad them to one length.") from None
    if array.dtype.kind not in "biufc":
        raise InputError(f"values must be real or complex numbers, not {array.dtype}.")
    if array.ndim != 2 or len(array) != devices:
        raise InputError(f"values must be shaped (devices, n) with {devices} devices, not {array.shape}.")
    with np.errstate(over="ignore"):  # a long double may be finite, and yet too large
        finite = np.isfinite(array.astype(complex) if array.dtype.char in "gG" else array)
    if not finite.all():
        device, position = np.unravel_index(np.argmin(finite), finite.shape)
        raise InputError(
            f"values[{device}, {position}] is {array[device, position]!s}. "
            "Every value must be finite in double precision."
        )
    return array


def values_per_complex(values: np.ndarray) -> int:
    """Blocks are scaled and spread as complex numbers, each of one complex value or two real ones."""
    return 1 if np.iscomplexobj(values) else 2


def count_blocks(values: np.ndarray, frame: Frame) -> int:
    complex_per_frame = frame.data_symbols * encoding_for(frame).reals_per_symbol // 2
    return -(-values.shape[1] // (values_per_complex(values) * complex_per_frame))


def block_slices(values: np.ndarray, frame: Frame) -> list[slice]:
    """Of like size, so that no short remainder is left to the side information alone."""
    step = values_per_complex(values)
    edges = np.linspace(0, -(-values.shape[1] // step), count_blocks(values, frame) + 1)
    return [slice(low, high) for low, high in pairwise(step * round(edge) for edge in edges)]


def encode(piece: np.ndarray) -> Block:
    """(devices, n) values as symbols. An odd count of real ones repeats its last."""
    piece = np.ascontiguousarray(piece, complex if np.iscomplexobj(piece) else float)
    return normalise(
        np.pad(piece, ((0, 0), (0, piece.shape[1] % values_per_complex(piece))), "edge").view(complex)
    )


def decode(estimate: ComplexArray, block: Block, mean: np.ndarray) -> None:
    """Write the block's average, in the values' units, into its stretch of the result."""
    mean[:] = restore(estimate, block).view(mean.dtype)[: mean.size]
