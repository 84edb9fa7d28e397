"""A block's answer from its round, and the error in it.

The air gives  Σ_k (a_k / K)·z_k + noise,  where a_k should be the target t_k. Repeats average the noise down,
but not the errors in the gains. Their known part is a bias, which is large where the devices' numbers are
alike. The gains come from the pilots and beacons around the data. Only where the devices hold the values does
the prediction use the answer itself, to tell how alike they are.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from hil.encoding.blocks import Block
from hil.encoding.functions import Rounding, weighted_mean
from hil.encoding.scaling import despread, restored
from hil.encoding.symbols import encoding_of
from hil.phy.estimation import mean_power
from hil.results import RoundResult
from hil.testbed.values.holding import Holding, ReadyBlock
from hil.testbed.values.request import Request
from hil.units import ComplexArray, RealArray

_POWERS_OF_TWO = 2.0 ** np.arange(-1074, 1)  # from the least float above 0


@dataclass(frozen=True, eq=False)
class SegmentAnswer:
    values: np.ndarray  # as they are returned, though in double precision
    predicted_mse: float
    measured_mse: float
    side_share: float  # of its values, which the side information alone has fixed


@dataclass(frozen=True, eq=False)
class _Errors:
    """At the combiner's output, for each device that takes part."""

    known: np.ndarray  # in its gain
    doubt_var: RealArray  # of the error in its gain that is its own
    common: np.ndarray  # what one standard deviation of the phase error that all share adds to its gain
    noise_var: float  # in each number, after the repeats


def answer_block(
    block: Block, ready: ReadyBlock, result: RoundResult, holding: Holding
) -> list[SegmentAnswer]:
    assert result.signals is not None
    weights, estimate = holding.request.weights, result.signals.estimate
    average = despread(encoding_of(estimate).unpack(estimate), block.repeats).mean(axis=0)
    errors, powers, answers = _errors(block, ready, result, holding.request), ready.side.powers, []
    known_var = (
        mean_power(average[block.size :] - weighted_mean(ready.known, weights)) if block.known else 0.0
    )
    for n, (segment, scale) in enumerate(zip(block.segments, ready.side.scales.tolist(), strict=True)):
        layer = holding.layers[segment.layer]
        function = holding.request.function.for_layer(layer)
        offset, found = complex(weighted_mean(ready.side.means[:, n], weights)), average[segment.place]
        mean = segment.off_air(function, restored(found, offset, scale))
        # A variance of 1 in a complex number is one of scale² in each of its parts.
        unit = scale * math.sqrt(2) if segment.is_complex else scale
        # From the side information and the samples alone, so the answer may depend on it.
        unseen_var = _variance_unseen(errors, powers[:, n], found, weights)
        rounded: Rounding = partial(holding.template.rounded, layer.path)
        if segment.layer in holding.plan.positive:
            # With a known scale the devices' powers are only bounds, and the noise alone is certain.
            floor = unit * np.sqrt([errors.noise_var if function.known_scale else unseen_var])
            mean, rounded = np.maximum(mean, 0), _floored(rounded, function.after(floor, weights)[0])
        values = rounded(unrounded := function.after(mean, weights))
        if ready.numbers is None or ready.exact is None:
            predicted, measured = (
                function.expected_error(
                    mean, np.full(mean.size, unit * math.sqrt(var)), None, weights, rounded
                )
                for var in (unseen_var, known_var)
            )
        else:
            numbers = ready.numbers[:, segment.place]
            biased = weighted_mean(numbers, weights) + errors.known @ numbers
            by_gains = errors.doubt_var @ np.abs(numbers) ** 2 + np.abs(errors.common @ numbers) ** 2
            std = np.sqrt(errors.noise_var + by_gains)
            expected = segment.off_air(function, restored(biased, offset, scale))
            each_std = unit * (std if segment.is_complex else np.repeat(std, 2)[: mean.size])
            predicted = function.expected_error(expected, each_std, ready.exact[n], weights, rounded)
            measured = float(np.mean(np.abs(values - ready.exact[n]) ** 2))
        side_share = 0.0 if function.known_scale else 1 / segment.size if scale else 1.0
        if side_share == 1:  # the air has no part in it
            predicted = float(np.mean(np.abs(values - unrounded) ** 2))
        answers.append(SegmentAnswer(values, predicted, measured, side_share))
    return answers


def _floored(rounded: Rounding, error_std: float) -> Rounding:
    """At the error's size and not at 0, since a model divides by its variances."""
    floor = max(error_std, _POWERS_OF_TWO[np.argmax(rounded(_POWERS_OF_TWO) > 0)])
    return lambda values: rounded(np.maximum(values, floor))


def _errors(block: Block, ready: ReadyBlock, result: RoundResult, request: Request) -> _Errors:
    assert result.signals is not None and result.error_budget is not None
    pieces, estimate, own = result.signals.pieces, result.signals.estimate, request.indices
    shares = np.array([piece.symbols for piece in pieces]) / estimate.size
    detect, gains = encoding_of(estimate).detect, shares @ [piece.gains[own] for piece in pieces] / len(own)
    known = detect(gains) - request.weights / request.weights.sum()
    common = detect(1j * gains) * math.sqrt(shares @ [piece.common_phase_var for piece in pieces])
    doubt_var = shares @ [piece.gain_var[own] for piece in pieces] / len(own) ** 2
    explained = sum(part for name, part in result.error_budget.items() if name != "unexplained")
    by_gains = (np.abs(known) ** 2 + doubt_var) @ ready.load.powers(slice(0, estimate.size))[own]
    noise_var = max(0.0, float(explained - by_gains)) / block.repeats
    return _Errors(known, np.maximum(doubt_var - np.abs(common) ** 2, 0), common, noise_var)


def _variance_unseen(errors: _Errors, powers: RealArray, average: ComplexArray, weights: RealArray) -> float:
    """Where only each device's power is known. The average's power shows how alike their numbers are."""
    amplitudes = np.sqrt(powers)

    def apart_and_together(gains: np.ndarray) -> tuple[float, float]:
        return float(np.abs(gains) ** 2 @ powers), float(abs(gains @ amplitudes) ** 2)

    apart, together = apart_and_together(weights / weights.sum() + errors.known)
    excess = mean_power(average) - errors.noise_var - apart
    likeness = min(1.0, excess / (together - apart)) if together > apart else 0.0
    apart, together = np.add(apart_and_together(errors.known), apart_and_together(errors.common))
    return (
        errors.noise_var + float(errors.doubt_var @ powers) + max(0.0, apart + likeness * (together - apart))
    )
