"""Sends the blocks, a round each, and puts their answers together."""

import logging
from collections.abc import Callable, Iterable, MutableMapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from hil.access_point.goal import Goal
from hil.config import Config
from hil.errors import BenchError, InputError
from hil.protocol.faults import listed
from hil.rounds.advice import likeliest_remedy
from hil.rounds.backlog import Job
from hil.rounds.results import RoundResult
from hil.rounds.summary import Tally
from hil.testbed.values.answers import SegmentAnswer, answer_block
from hil.testbed.values.holding import Holding

_log = logging.getLogger(__name__)
_MOST_TRIES_OF_A_BLOCK = 12  # outlasts the ten rounds in which steady interference becomes the noise floor
# Repeats lower the noise but not the bias that a design accepts to avoid it. From this many on, the unbiased
# design has the lower error even on a link as weak as the paper's at 10 dBm.
_REPEATS_FOR_NO_BIAS = 8
_MUCH_SIDE_SHARE = 0.1  # of the answer: the means of a vector of 20 real values fix that much

Answers = MutableMapping[int, list[SegmentAnswer]]  # by the block's number


@dataclass(frozen=True, eq=False)
class Aggregation:
    """What `Testbed.aggregate` found. MSEs are per value, in the answer's units squared."""

    mean: Any  # the answer, whichever function it is of
    predicted_mse: float
    rounds: int  # flagged rounds, which were repeated, included
    unpowered: tuple[str, ...]  # devices of which some rounds carried only the mean
    measured_mse: float = 0.0
    measured_on: Literal["values", "known symbols"] = "values"
    side_share: float = 0.0  # of the answer's values, which the side information alone has fixed
    left_out: dict[str, str] = field(default_factory=dict)  # devices that gave no values, and why
    air_s: float = 0.0
    air_use: float = 0.0
    spent_j: float = 0.0  # by all devices together


def average(
    holding: Holding,
    run_jobs: Callable[[Iterable[Job], int, Goal], None],
    on_round: Callable[[RoundResult], object] | None,
    answers: Answers,
    config: Config,
) -> Aggregation:
    """Blocks that are in `answers` already are not sent again."""
    if on_round is not None and not callable(on_round):
        raise InputError(
            "The second argument is on_round, a function. Give the others by name, as in weights=[3, 1]."
        )
    tally, unpowered = Tally(), set[str]()

    def job_for(number: int) -> Job:
        ready, flagged = holding.ready(number), 0

        def deliver(result: RoundResult) -> bool:
            nonlocal flagged
            tally.add(result)
            if on_round:
                on_round(result)
            if not result.valid or result.signals is None:
                flagged += 1
                _refuse_after(flagged, result, config)
                return True
            with np.errstate(over="ignore", invalid="ignore"):  # the square of a huge error is infinite
                answers[number] = answer_block(holding.blocks[number], ready, result, holding.request)
            unpowered.update(device.name for device in result.devices if device.unpowered)
            return False

        return Job(lambda _: ready.load, deliver)

    goal = holding.request.goal()
    if any(block.repeats >= _REPEATS_FOR_NO_BIAS for block in holding.blocks):
        goal = replace(goal, unbiased=True)
    missing = [number for number in range(len(holding.blocks)) if number not in answers]
    run_jobs(map(job_for, missing), len(missing), goal)
    if unpowered:
        _log.warning(
            "Without energy to send, and so missing from the average: %s", ", ".join(sorted(unpowered))
        )
    summary = tally.summary(simulated=False, power_calibrated=False)
    answer, (predicted_mse, measured_mse, side_share) = _joined(holding, answers)
    if side_share > _MUCH_SIDE_SHARE:
        _log.warning(
            "%.0f%% of this answer came from the devices' means, over the control link and not the air. "
            "Give a value_range, or longer vectors.",
            100 * side_share,
        )
    return Aggregation(
        answer,
        predicted_mse,
        summary.rounds,
        tuple(sorted(unpowered)),
        measured_mse,
        "known symbols" if any(block.known for block in holding.blocks) else "values",
        side_share,
        holding.left_out,
        summary.air_s or 0.0,
        summary.air_use or 0.0,
        sum(device.spent_j for device in summary.devices),
    )


def _joined(holding: Holding, answers: Answers) -> tuple[Any, list[float]]:
    """The answer in the template's structure, and the means of its segments' figures."""
    parts: list[list[np.ndarray]] = [
        [np.zeros(0, complex if each.kind == "complex" else float)] for each in holding.layers
    ]
    figures, total = np.zeros(3), sum(layer.size for layer in holding.layers)
    for number, block in enumerate(holding.blocks):
        for segment, found in zip(block.segments, answers[number], strict=True):
            parts[segment.layer].append(found.values)
            figures += (
                segment.count / total * np.array([found.predicted_mse, found.measured_mse, found.side_share])
            )
    function, weights = holding.request.function, holding.request.weights
    layers = [
        function.shaped(np.concatenate(own), layer, weights)
        for own, layer in zip(parts, holding.layers, strict=True)
    ]
    return holding.template.filled_with(layers), figures.tolist()


def _refuse_after(flagged: int, result: RoundResult, config: Config) -> None:
    if flagged >= _MOST_TRIES_OF_A_BLOCK:
        remedy = likeliest_remedy(config, result.faults)
        raise BenchError(f"{flagged} rounds in a row were flagged ({listed(result.faults)}). {remedy}")
