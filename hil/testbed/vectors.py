"""Averages users' vectors, a block of symbols to a round."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from hil.encoding.scaling import normalise, restore
from hil.errors import BenchError, InputError
from hil.rounds.results import RoundResult, Signals
from hil.units import ComplexArray

_log = logging.getLogger(__name__)
_MOST_FLAGGED_IN_A_ROW = 12


@dataclass(frozen=True, eq=False)
class Aggregation:
    """What `Testbed.aggregate` found, and the error to expect in it."""

    mean: np.ndarray
    predicted_mse: float  # per value, in the values' units squared
    rounds: int  # flagged rounds, which were repeated, included
    unpowered: tuple[str, ...]  # devices of which some rounds carried only the mean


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


def count_blocks(values: np.ndarray, data_symbols: int) -> int:
    """A symbol carries one complex value, or two real ones."""
    return -(-values.shape[1] // (data_symbols if np.iscomplexobj(values) else 2 * data_symbols))


def average_vectors(
    values: np.ndarray, data_symbols: int, run_round: Callable[[ComplexArray], RoundResult]
) -> Aggregation:
    is_complex, length = np.iscomplexobj(values), values.shape[1]
    per_symbol = 1 if is_complex else 2
    mean = np.empty(length, complex if is_complex else float)
    # Blocks of like size, so that no short remainder is left to the side information alone.
    symbol_edges = np.linspace(0, -(-length // per_symbol), count_blocks(values, data_symbols) + 1)
    predicted_mse, rounds, unpowered = 0.0, 0, set()
    for low, high in pairwise(per_symbol * round(edge) for edge in symbol_edges):
        piece = np.ascontiguousarray(values[:, low:high], mean.dtype)
        count = piece.shape[1]
        block = normalise(np.pad(piece, ((0, 0), (0, count % per_symbol)), "edge").view(complex))
        for _ in range(_MOST_FLAGGED_IN_A_ROW):
            result, rounds = run_round(block.symbols), rounds + 1
            if result.valid and result.signals is not None and result.predicted_mse is not None:
                break
        else:
            causes = ", ".join(map(str, result.faults))
            raise BenchError(
                f"{_MOST_FLAGGED_IN_A_ROW} rounds in a row were flagged ({causes}). Run `hil doctor`."
            )
        mean[low:high] = restore(result.signals.estimate, block).view(mean.dtype)[:count]
        symbol_mse = float(result.predicted_mse + _correlation_error(result.signals))
        predicted_mse += symbol_mse / per_symbol * (count / length) * block.scale * block.scale
        unpowered |= {device.name for device in result.devices if device.unpowered}
    if unpowered:
        _log.warning(
            "Without energy to send, and so missing from the average: %s", ", ".join(sorted(unpowered))
        )
    return Aggregation(mean, predicted_mse, rounds, tuple(sorted(unpowered)))


def _correlation_error(signals: Signals) -> float:
    """What a round's prediction, made for independent symbols, misses when the vectors are alike.

    Each device arrives a little short of unit gain. On like vectors the shortfalls add up in amplitude, not
    in power, and on opposed ones they cancel. The capture plays no part in this.
    """
    power = np.mean(np.abs(signals.symbols) ** 2, axis=1, dtype=float)
    gains = (signals.combiner.conj() @ signals.uplink) * signals.coefficients
    gains *= np.exp(-1j * np.angle(gains @ power))  # this turn only undid the oscillators' common drift
    errors = (gains - 1) / len(gains)
    return float(np.mean(np.abs(errors @ signals.symbols) ** 2) - np.abs(errors) ** 2 @ power)
