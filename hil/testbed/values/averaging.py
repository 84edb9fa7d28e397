"""Sends the blocks, a round each, and puts their answers together."""

import logging
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, MutableMapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from hil.access_point.design.targets import TargetGains
from hil.config import Config
from hil.encoding.traits import is_whole
from hil.errors import BenchError, InputError
from hil.observers.summary import Tally
from hil.pipeline.backlog import Job
from hil.pipeline.remedies import likeliest_remedy
from hil.protocol.faults import Cause, listed
from hil.results import RoundResult
from hil.testbed.values.answers import SegmentAnswer, answer_block
from hil.testbed.values.holding import Holding

_log = logging.getLogger(__name__)
_MAX_TRIES_PER_BLOCK = 12  # outlasts the ten rounds in which steady interference becomes the noise floor
# Repeats lower the noise but not the bias that a design accepts to avoid it. From this many on, the unbiased
# design has the lower error even on a link as weak as the paper's at 10 dBm.
_MIN_REPEATS_FOR_UNBIASED = 8
_SIDE_SHARE_TO_WARN = 0.1  # the means alone fix this share of a vector of 20 real values
_SIGNS_OF_A_RESTART = {Cause.MISSING_DEVICE, Cause.STALE_ORDER}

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


class _DeviceFailed(Exception):
    """Stops the rounds, so that the devices can be asked whether they still have their values."""


def average(
    holding: Holding,
    run_jobs: Callable[[Iterable[Job], int, TargetGains], None],
    on_round: Callable[[RoundResult], object] | None,
    answers: Answers,
    config: Config,
) -> Aggregation:
    """Blocks that are in `answers` already are not sent again."""
    if on_round is not None and not callable(on_round):
        raise InputError(
            "The second argument is on_round, a function. Give the others by name, as in weights=[3, 1]."
        )
    tally, unpowered, flagged = Tally(), set[str](), Counter[int]()

    def job_for(number: int) -> Job:
        ready = holding.ready(number)

        def deliver(result: RoundResult) -> bool:
            tally.add(result)
            if on_round:
                on_round(result)
            if not result.valid or result.signals is None:
                flagged[number] += 1
                _refuse_after(flagged[number], result, config)
                if holding.is_held and any(fault.cause in _SIGNS_OF_A_RESTART for fault in result.faults):
                    raise _DeviceFailed
                return True
            with np.errstate(over="ignore", invalid="ignore"):  # the square of a huge error is infinite
                answers[number] = answer_block(holding.blocks[number], ready, result, holding)
            unpowered.update(device.name for device in result.devices if device.unpowered)
            return False

        return Job(lambda _: ready.payload, deliver)

    has_repeats = any(block.repeats >= _MIN_REPEATS_FOR_UNBIASED for block in holding.blocks)
    while missing := [number for number in range(len(holding.blocks)) if number not in answers]:
        target_gains = holding.request.target_gains()
        try:
            run_jobs(
                map(job_for, missing),
                len(missing),
                replace(target_gains, unbiased=target_gains.unbiased or has_repeats),
            )
        except _DeviceFailed:
            if holding.leave_out_lost():  # its values are in the blocks so far
                answers.clear()
                unpowered.clear()
    if unpowered:
        _log.warning(
            "Without energy to send, and so missing from the average: %s", ", ".join(sorted(unpowered))
        )
    summary = tally.summary(simulated=False, power_calibrated=False)
    answer, (predicted_mse, measured_mse, side_share) = _joined(holding, answers)
    if side_share > _SIDE_SHARE_TO_WARN:
        _log.warning(
            "%.0f%% of this answer came from the devices' means%s, over the control link and not the air.%s",
            100 * side_share,
            " and the whole numbers that they share" if holding.shared else "",
            ""
            if holding.shared
            else " Give a value_range, or longer vectors.",  # a range adds noise to those
        )
    return Aggregation(
        answer,
        predicted_mse,
        summary.rounds,
        tuple(sorted(unpowered)),
        measured_mse,
        "known symbols" if holding.is_held else "values",
        side_share,
        holding.left_out,
        summary.air_s or 0.0,
        summary.air_use or 0.0,
        sum(device.spent_j for device in summary.devices),
    )


def _joined(holding: Holding, answers: Answers) -> tuple[Any, list[float]]:
    """The answer in the template's structure, and the mean predicted MSE, measured MSE and side share."""
    parts = defaultdict[int, list[tuple[int, SegmentAnswer]]](list)  # by layer, each with its count of values
    for number, block in enumerate(holding.blocks):
        for segment, found in zip(block.segments, answers[number], strict=True):
            parts[segment.layer].append((segment.count, found))
    for number, array in zip(holding.plan.shared, holding.shared, strict=True):
        parts[number] = [(array.size, _shared_answer(holding, number, array))]
    figures, total, arrays = np.zeros(3), sum(layer.size for layer in holding.layers), []
    for number, layer in enumerate(holding.layers):
        own = [(count, found) for count, found in parts[holding.plan.tied.get(number, number)] if count]
        for count, found in own:
            figures += count / total * np.array([found.predicted_mse, found.measured_mse, found.side_share])
        values = [found.values for _, found in own] or [
            np.zeros(0, complex if layer.kind == "complex" else float)
        ]
        function = holding.request.function.for_layer(layer)
        arrays.append(function.shaped(np.concatenate(values), layer, holding.request.weights))
    return holding.template.filled_with(arrays), figures.tolist()


def _shared_answer(holding: Holding, number: int, array: np.ndarray) -> SegmentAnswer:
    """As floats, like any mean of integers, unless floats cannot hold the values exactly."""
    exact = holding.request.function.of_shared(array.reshape(-1), holding.request.weights)
    values = holding.template.rounded(holding.layers[number].path, exact.astype(float))
    with np.errstate(invalid="ignore"):
        if is_whole(exact) and not np.array_equal(values.astype(exact.dtype), exact):
            return SegmentAnswer(exact, 0.0, 0.0, 1.0)
    mse = float(np.sum((values - exact) ** 2)) / max(1, array.size)
    return SegmentAnswer(values, mse, mse, 1.0)


def _refuse_after(flagged: int, result: RoundResult, config: Config) -> None:
    if flagged >= _MAX_TRIES_PER_BLOCK:
        remedy = likeliest_remedy(config, result.faults)
        raise BenchError(f"{flagged} rounds in a row were flagged ({listed(result.faults)}). {remedy}")
