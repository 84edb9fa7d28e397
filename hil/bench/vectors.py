"""Averages users' vectors, a block of symbols to a round."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from hil.errors import BenchError, InputError
from hil.loop.results import RoundResult
from hil.phy.spreading import normalise, restore
from hil.units import ComplexArray

_log = logging.getLogger(__name__)
_MOST_FLAGGED_IN_A_ROW = 12


@dataclass(frozen=True)
class Aggregation:
    mean: np.ndarray
    predicted_mse: float  # per value, in the values' units squared
    rounds: int  # flagged rounds, which were repeated, included
    unpowered: tuple[str, ...]  # devices of which some rounds carried only the mean


def checked_values(values: ArrayLike, devices: int) -> np.ndarray:
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError("values: the devices' vectors differ in length. Pad them to one length.") from None
    if array.dtype.kind not in "biufc":
        raise InputError(f"values must be real or complex numbers, not {array.dtype}.")
    if array.ndim != 2 or len(array) != devices:
        raise InputError(f"values must be shaped (devices, n) with {devices} devices, not {array.shape}.")
    if not np.isfinite(array).all():
        device, position = np.argwhere(~np.isfinite(array))[0]
        raise InputError(
            f"values[{device}, {position}] is {array[device, position]}. Every value must be finite."
        )
    return array


def count_blocks(values: np.ndarray, data_symbols: int) -> int:
    """A symbol carries one complex value, or two real ones."""
    return -(-values.shape[1] // (data_symbols if np.iscomplexobj(values) else 2 * data_symbols))


def average_vectors(
    values: np.ndarray, data_symbols: int, run_round: Callable[[ComplexArray], RoundResult]
) -> Aggregation:
    is_complex, length = np.iscomplexobj(values), values.shape[1]
    per_symbol = 1 if is_complex else 2
    mean = np.empty(length, complex if is_complex else float)
    edges = per_symbol * np.linspace(
        0, -(-length // per_symbol), count_blocks(values, data_symbols) + 1
    ).round().astype(int)
    squared_error, rounds, unpowered = 0.0, 0, set()
    for low, high in pairwise(edges):
        piece = np.ascontiguousarray(values[:, low:high], mean.dtype)
        if piece.shape[1] % per_symbol:
            piece = np.column_stack([piece, piece[:, -1]])
        block = normalise(np.ascontiguousarray(piece).view(complex))
        for _ in range(_MOST_FLAGGED_IN_A_ROW):
            result, rounds = run_round(block.symbols), rounds + 1
            if result.valid and result.signals is not None and result.predicted_mse is not None:
                break
        else:
            causes = ", ".join(map(str, result.faults))
            raise BenchError(
                f"{_MOST_FLAGGED_IN_A_ROW} rounds in a row were flagged ({causes}). Run `hil doctor`."
            )
        mean[low:high] = restore(result.signals.estimate, block).view(mean.dtype)[: length - low]
        squared_error += result.predicted_mse * block.scale * block.scale * block.symbols.shape[1]
        unpowered |= {device.name for device in result.devices if device.unpowered}
    if unpowered:
        _log.warning(
            "Without energy to send, and so missing from the average: %s", ", ".join(sorted(unpowered))
        )
    return Aggregation(mean, squared_error / max(1, length), rounds, tuple(sorted(unpowered)))
