"""Averages users' vectors, a block of symbols to a round."""

import logging
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from hil.access_point.load import GivenSymbols
from hil.config.schema import Frame
from hil.encoding.blocks import block_slices, decode, encode, values_per_complex
from hil.encoding.symbols import encoding_for, encoding_of
from hil.errors import BenchError
from hil.protocol.faults import listed
from hil.rounds.backlog import Job
from hil.rounds.results import RoundResult

_log = logging.getLogger(__name__)
_MOST_TRIES_OF_A_BLOCK = 12  # outlasts the ten rounds in which steady interference becomes the noise floor


@dataclass(frozen=True, eq=False)
class Aggregation:
    """What `Testbed.aggregate` found, and the error to expect in it."""

    mean: np.ndarray
    predicted_mse: float  # per value, in the values' units squared
    rounds: int  # flagged rounds, which were repeated, included
    unpowered: tuple[str, ...]  # devices of which some rounds carried only the mean


def average_vectors(
    values: np.ndarray,
    frame: Frame,
    run_jobs: Callable[[Iterable[Job], int], None],
    on_round: Callable[[RoundResult], object] | None = None,
) -> Aggregation:
    mean = np.empty(values.shape[1], complex if np.iscomplexobj(values) else float)
    predicted_mse, rounds, unpowered, encoding = 0.0, 0, set[str](), encoding_for(frame)

    def job_for(stretch: slice) -> Job:
        block, flagged = encode(values[:, stretch]), 0

        def deliver(result: RoundResult) -> bool:
            nonlocal flagged, predicted_mse, rounds
            rounds += 1
            if on_round:
                on_round(result)
            if not result.valid or result.signals is None or result.predicted_mse is None:
                flagged += 1
                _refuse_after(flagged, result)
                return True
            decode(encoding.unpack(result.signals.estimate), block, mean[stretch])
            value_mse = float(result.predicted_mse + _correlation_error(result)) / values_per_complex(values)
            predicted_mse += value_mse * (mean[stretch].size / mean.size) * block.scale * block.scale
            unpowered.update(device.name for device in result.devices if device.unpowered)
            return False

        return Job(lambda _: GivenSymbols(encoding.pack(block.symbols)), deliver)

    stretches = block_slices(values, frame)
    run_jobs(map(job_for, stretches), len(stretches))
    if unpowered:
        _log.warning(
            "Without energy to send, and so missing from the average: %s", ", ".join(sorted(unpowered))
        )
    return Aggregation(mean, predicted_mse, rounds, tuple(sorted(unpowered)))


def _refuse_after(flagged: int, result: RoundResult) -> None:
    if flagged >= _MOST_TRIES_OF_A_BLOCK:
        raise BenchError(
            f"{flagged} rounds in a row were flagged ({listed(result.faults)}). Run `hil doctor`."
        )


def _correlation_error(result: RoundResult) -> float:
    """What a round's prediction, made for independent symbols, misses when the vectors are alike.

    Each device arrives a little short of unit gain. On like vectors the shortfalls add up in amplitude, not
    in power, and on opposed ones they cancel. The data's capture plays no part in this.
    """
    signals = result.signals
    assert signals is not None
    power = np.mean(np.abs(signals.symbols) ** 2, axis=1, dtype=float)
    gains = encoding_of(signals.symbols).detect(np.mean([piece.gains for piece in signals.pieces], axis=0))
    errors = (gains - 1) / len(gains)
    return float(np.mean(np.abs(errors @ signals.symbols) ** 2) - np.abs(errors) ** 2 @ power)
