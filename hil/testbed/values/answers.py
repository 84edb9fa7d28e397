"""A block's answer from its round, and the error in it.

The air gives  Σ_k (a_k / K)·z_k + noise,  where a_k should be the target t_k. Repeats average the noise down,
but not the gain errors. The estimated part of those is a bias, which is large where the devices' values are
correlated. The gains are estimated from the pilots and beacons around the data. Where the devices hold the
values, the prediction also uses the received power, to estimate that correlation.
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

_POWERS_OF_TWO = 2.0 ** np.arange(-1074, 1)  # from the smallest positive float up to 1


@dataclass(frozen=True, eq=False)
class SegmentAnswer:
    values: np.ndarray  # as they are returned, though in double precision
    predicted_mse: float
    measured_mse: float
    side_share: float  # of its values, which the side information alone has fixed


@dataclass(frozen=True, eq=False)
class _Errors:
    """At the combiner's output, for each device that takes part."""

    gain_bias: np.ndarray  # estimated gain less target gain
    gain_var: RealArray  # of the gain error that is independent between devices
    common_phase: np.ndarray  # the gain error from one standard deviation of common phase error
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
        # This does not use the true values, so the floor below may depend on it.
        blind_var = _blind_error_var(errors, powers[:, n], found, weights)
        rounded: Rounding = partial(holding.template.rounded, layer.path)
        if segment.layer in holding.plan.positive:
            # With a known scale the devices' powers are only bounds, and the noise alone is certain.
            floor = unit * np.sqrt([errors.noise_var if function.known_scale else blind_var])
            mean, rounded = np.maximum(mean, 0), _floored(rounded, function.after(floor, weights)[0])
        values = rounded(unrounded := function.after(mean, weights))
        if ready.numbers is None or ready.exact is None:
            predicted, measured = (
                function.expected_error(
                    mean, np.full(mean.size, unit * math.sqrt(var)), None, weights, rounded
                )
                for var in (blind_var, known_var)
            )
        else:
            numbers = ready.numbers[:, segment.place]
            biased = weighted_mean(numbers, weights) + errors.gain_bias @ numbers
            gain_var = errors.gain_var @ np.abs(numbers) ** 2 + np.abs(errors.common_phase @ numbers) ** 2
            std = np.sqrt(errors.noise_var + gain_var)
            expected = segment.off_air(function, restored(biased, offset, scale))
            each_std = unit * (std if segment.is_complex else np.repeat(std, 2)[: mean.size])
            predicted = function.expected_error(expected, each_std, ready.exact[n], weights, rounded)
            measured = float(np.mean(np.abs(values - ready.exact[n]) ** 2))
        side_share = 0.0 if function.known_scale else 1 / segment.size if scale else 1.0
        if side_share == 1:  # nothing crossed the air
            predicted = float(np.mean(np.abs(values - unrounded) ** 2))
        answers.append(SegmentAnswer(values, predicted, measured, side_share))
    return answers


def _floored(rounded: Rounding, error_std: float) -> Rounding:
    """Floor at the error's standard deviation and not at 0, since a model divides by its variances."""
    floor = max(error_std, _POWERS_OF_TWO[np.argmax(rounded(_POWERS_OF_TWO) > 0)])
    return lambda values: rounded(np.maximum(values, floor))


def _errors(block: Block, ready: ReadyBlock, result: RoundResult, request: Request) -> _Errors:
    assert result.signals is not None and result.error_budget is not None
    pieces, estimate, own = result.signals.pieces, result.signals.estimate, request.indices
    shares = np.array([piece.symbols for piece in pieces]) / estimate.size
    detect, gains = encoding_of(estimate).detect, shares @ [piece.gains[own] for piece in pieces] / len(own)
    known = detect(gains) - request.weights / request.weights.sum()
    common = detect(1j * gains) * math.sqrt(shares @ [piece.common_phase_var for piece in pieces])
    gain_var = shares @ [piece.gain_var[own] for piece in pieces] / len(own) ** 2
    explained = sum(part for name, part in result.error_budget.items() if name != "unexplained")
    by_gains = (np.abs(known) ** 2 + gain_var) @ ready.payload.powers(slice(0, estimate.size))[own]
    noise_var = max(0.0, float(explained - by_gains)) / block.repeats
    return _Errors(known, np.maximum(gain_var - np.abs(common) ** 2, 0), common, noise_var)


def _blind_error_var(errors: _Errors, powers: RealArray, average: ComplexArray, weights: RealArray) -> float:
    """The error variance from each device's power alone. The average's power gives their correlation."""
    amplitudes = np.sqrt(powers)

    def summed_powers(gains: np.ndarray) -> tuple[float, float]:
        return float(np.abs(gains) ** 2 @ powers), float(abs(gains @ amplitudes) ** 2)

    incoherent, coherent = summed_powers(weights / weights.sum() + errors.gain_bias)
    excess = mean_power(average) - errors.noise_var - incoherent
    correlation = min(1.0, excess / (coherent - incoherent)) if coherent > incoherent else 0.0
    incoherent, coherent = np.add(summed_powers(errors.gain_bias), summed_powers(errors.common_phase))
    return (
        errors.noise_var
        + float(errors.gain_var @ powers)
        + max(0.0, incoherent + correlation * (coherent - incoherent))
    )
