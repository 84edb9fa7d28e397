"""Nomographic functions: each device pre-processes its values, and the weighted mean is post-processed.

Values run along the last axis. `weights` are those of the devices that take part.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, ClassVar

import numpy as np

from hil.encoding.arrays import as_numbers, shown
from hil.encoding.layers import Entry, Layer
from hil.errors import InputError
from hil.units import RealArray

DEFAULT_BINS = 16
MAX_BINS = 128  # one value's bins must fit in the shortest frame
_ERROR_DRAWS = 1 << 14  # Monte Carlo draws for an MSE that has no formula: good to a few per cent
_ERROR_SEED = 0x5EED_A1C0  # an unusual one, so that the draws do not correlate with a user's seeded values
_NEGLIGIBLE_ROUNDING = 0.01  # of the predicted MSE: about the Monte Carlo estimate's own error

Rounding = Callable[[np.ndarray], np.ndarray]  # from an answer to the values that are returned


@dataclass(frozen=True)
class Function:
    """The mean. Subclasses override `before`, the pre-processing, and `after`, the post-processing."""

    name: str = "mean"
    value_range: tuple[float, float] | None = None
    bins: int = DEFAULT_BINS
    is_linear: ClassVar[bool] = True

    @property
    def width(self) -> int:
        """How many numbers go on the air for each value."""
        return 1

    @property
    def answers_a_value(self) -> int:
        return self.bins if self.name == "histogram" else 1

    @property
    def known_scale(self) -> tuple[float, float] | None:
        """The centre of the pre-processed values and a bound on their rms about it, if known in advance."""
        if self.value_range is None:
            return None
        low, high = self.before(np.array(self.value_range)) / 2
        return low + high, high - low

    def check(self, entry: Entry, shows_values: bool = True) -> None:
        entry.refuse_infinite()
        if self.value_range is not None:
            low, high = self.value_range

            def is_outside(array: np.ndarray) -> np.ndarray:
                parts = (array.real, array.imag) if np.iscomplexobj(array) else (array,)
                return np.any([(part < low) | (part > high) for part in parts], axis=0)

            remedy = f"outside value_range ({low:g}, {high:g}). Widen the range, or clip the values."
            entry.refuse_where(
                is_outside, lambda value: f"is {value!s}, {remedy}" if shows_values else f"is {remedy}"
            )

    def before(self, values: np.ndarray) -> np.ndarray:
        return values

    def after(self, mean: np.ndarray, weights: RealArray) -> np.ndarray:
        return mean

    def exact(self, values: list[np.ndarray], weights: RealArray) -> np.ndarray:
        """The true answer, from each device's values."""
        rows = np.array([self.before(row) for row in values])
        return self.after(weighted_mean(rows, weights), weights)

    def of_shared(self, values: np.ndarray, weights: RealArray) -> np.ndarray:
        """The true answer, where all devices have these values. Only for a function with no known scale."""
        return values

    def for_layer(self, layer: Layer) -> "Function":
        return self

    def expected_error(
        self,
        mean: np.ndarray,
        std: RealArray,
        exact: np.ndarray | None,
        weights: RealArray,
        rounded: Rounding,
    ) -> float:
        """The MSE of the answer as it is returned, if the air gives `mean` with this much Gaussian error.

        With no `exact` answer, it is taken against the one from `mean`.
        """
        answer = self.after(mean, weights)
        reference = answer if exact is None else exact
        if self.is_linear:

            def rounding_mse(values: np.ndarray) -> float:
                return float(np.mean(np.abs(rounded(values) - values) ** 2))

            mse = float(np.mean(self.after(std, weights) ** 2))
            if exact is None:
                return mse + rounding_mse(answer)
            mse += float(np.mean(np.abs(answer - exact) ** 2))
            # The formula holds unless a floor or a coarse float type changes the noisy values.
            if not rounding_mse(self.after(mean - std, weights)) > _NEGLIGIBLE_ROUNDING * mse:
                return mse
        shape = (-(-_ERROR_DRAWS // mean.size), mean.size * (2 if np.iscomplexobj(mean) else 1))
        draws = np.random.default_rng(_ERROR_SEED).standard_normal(shape)
        noise = draws.view(complex) / math.sqrt(2) if np.iscomplexobj(mean) else draws
        return float(np.mean(np.abs(rounded(self.after(mean + std * noise, weights)) - reference) ** 2))

    def shaped(self, answer: np.ndarray, layer: Layer, weights: RealArray) -> np.ndarray:
        return answer.reshape(layer.shape)


class _Sum(Function):
    def after(self, mean: np.ndarray, weights: RealArray) -> np.ndarray:
        return mean * weights.sum()

    def of_shared(self, values: np.ndarray, weights: RealArray) -> np.ndarray:
        return self.after(values, weights)


class _Nonlinear(Function):
    is_linear = False

    def check(self, entry: Entry, shows_values: bool = True) -> None:
        for layer in entry.layers:
            if layer.kind == "complex":
                raise InputError(
                    f"{entry.place(layer.path, ())} is complex, and has no {self.name}. Give real values."
                )
        super().check(entry, shows_values)


class _GeometricMean(_Nonlinear):
    def check(self, entry: Entry, shows_values: bool = True) -> None:
        super().check(entry, shows_values)
        entry.refuse_where(lambda array: array <= 0, lambda _: "is not above 0, as a geometric mean needs.")

    def before(self, values: np.ndarray) -> np.ndarray:
        return np.log(values, dtype=float)

    def after(self, mean: np.ndarray, weights: RealArray) -> np.ndarray:
        return np.exp(mean)


class _Majority(_Nonlinear):
    """Of the signs, where 0 abstains; or of True and False."""

    @property
    def known_scale(self) -> tuple[float, float]:
        return 0.0, 1.0

    def before(self, values: np.ndarray) -> np.ndarray:
        return 2.0 * values - 1 if values.dtype == bool else np.sign(values).astype(float)

    def after(self, mean: np.ndarray, weights: RealArray) -> np.ndarray:
        return np.sign(np.round(mean * len(weights)) if _are_equal(weights) else mean) + 0.0

    def for_layer(self, layer: Layer) -> Function:
        return _BooleanMajority(self.name, self.value_range) if layer.kind == "bool" else self


class _BooleanMajority(_Majority):
    def after(self, mean: np.ndarray, weights: RealArray) -> np.ndarray:
        return (super().after(mean, weights) > 0).astype(float)

    def shaped(self, answer: np.ndarray, layer: Layer, weights: RealArray) -> np.ndarray:
        return (answer > 0).reshape(layer.shape)


class _Histogram(_Nonlinear):
    """Each device sends a 1 in its value's bin, and 0 in the others."""

    @property
    def width(self) -> int:
        return self.bins

    @property
    def known_scale(self) -> tuple[float, float]:
        return 0.0, self.bins**-0.5

    @property
    def edges(self) -> RealArray:
        assert self.value_range is not None
        return np.linspace(*self.value_range, self.bins + 1)

    def before(self, values: np.ndarray) -> np.ndarray:
        return np.eye(self.bins)[np.digitize(values, self.edges[1:-1])].reshape(-1)

    def after(self, mean: np.ndarray, weights: RealArray) -> np.ndarray:
        """The total weight in each bin. Less than half of the smallest weight is taken for noise."""
        if _are_equal(weights):
            return np.round(mean * len(weights)).clip(0, len(weights)) * weights[0]
        return np.where((totals := mean * weights.sum()) < weights.min() / 2, 0.0, totals)

    def shaped(self, answer: np.ndarray, layer: Layer, weights: RealArray) -> np.ndarray:
        return answer.astype(int if np.all(weights == 1) else float).reshape(*layer.shape, self.bins)


class _Quantile(_Histogram):
    """The middle of the bin in which the histogram reaches a share of its weight."""

    def after(self, mean: np.ndarray, weights: RealArray) -> np.ndarray:
        totals = super().after(mean, weights).reshape(*mean.shape[:-1], -1, self.bins)
        middles = (self.edges[:-1] + self.edges[1:]) / 2
        return self._statistic(np.broadcast_to(middles, totals.shape), totals)

    def exact(self, values: list[np.ndarray], weights: RealArray) -> np.ndarray:
        order = np.argsort(columns := np.array(values, float).T)
        return self._statistic(np.take_along_axis(columns, order, -1), weights[order])

    def expected_error(
        self,
        mean: np.ndarray,
        std: RealArray,
        exact: np.ndarray | None,
        weights: RealArray,
        rounded: Rounding,
    ) -> float:
        within_bin = (self.edges[1] - self.edges[0]) ** 2 / 12 if exact is None else 0.0
        return super().expected_error(mean, std, exact, weights, rounded) + within_bin

    def shaped(self, answer: np.ndarray, layer: Layer, weights: RealArray) -> np.ndarray:
        return answer.reshape(layer.shape)

    def _statistic(self, rising: RealArray, weights: RealArray) -> RealArray:
        """Along the last axis. A median that falls between two values is their mean."""

        def first(values: RealArray, in_order: RealArray) -> RealArray:
            totals = np.cumsum(in_order, axis=-1)
            reached = 2 * totals >= totals[..., -1:] if self.name == "median" else totals > 0
            return np.take_along_axis(values, np.argmax(reached, axis=-1)[..., None], -1)[..., 0]

        low, high = first(rising, weights), first(rising[..., ::-1], weights[..., ::-1])
        return {"min": low, "max": high, "median": (low + high) / 2}[self.name]


_FUNCTIONS: dict[str, type[Function]] = {
    "mean": Function,
    "sum": _Sum,
    "geometric-mean": _GeometricMean,
    "majority": _Majority,
    "histogram": _Histogram,
    "median": _Quantile,
    "min": _Quantile,
    "max": _Quantile,
}


def function_named(name: str, value_range: Any = None, bins: Any = None) -> Function:
    plain = (
        (name if isinstance(name, str) else "")
        .lower()
        .replace("_", "-")
        .replace(" ", "-")
        .removesuffix("-vote")
    )
    if (kind := _FUNCTIONS.get(plain)) is None:
        raise InputError(f"There is no function {shown(name)}. Choose {', '.join(_FUNCTIONS)}.")
    has_bins = issubclass(kind, _Histogram)
    if bins is not None and not has_bins:
        raise InputError(f"bins are for a histogram, median, min or max, not for a {plain}. Leave them out.")
    if bins is not None and (not isinstance(bins, Integral) or not 2 <= int(bins) <= MAX_BINS):
        raise InputError(f"bins must be a whole number from 2 to {MAX_BINS}, not {shown(bins)}.")
    if value_range is None and has_bins:
        raise InputError(f"A {plain} needs a value_range, which its bins divide evenly. Give (low, high).")
    ends = None if value_range is None else _checked_range(value_range)
    if ends and kind is _GeometricMean and ends[0] <= 0:
        raise InputError(f"A geometric mean needs a value_range above 0, but it starts at {ends[0]:g}.")
    return kind(plain, ends, DEFAULT_BINS if bins is None else int(bins))


def weighted_mean(rows: np.ndarray, weights: RealArray) -> np.ndarray:
    """Exact where the rows agree, or a counter of 100 might load as 99."""
    return np.where(np.all(rows == rows[0], axis=0), rows[0], (weights / weights.sum()) @ rows)


def _checked_range(value_range: Any) -> tuple[float, float]:
    ends = list(value_range) if np.iterable(value_range) else []
    if len(ends) == 2 and all(isinstance(end, Real) for end in ends):
        low, high = (float(as_numbers(end, "value_range")) for end in ends)
        if 0 < high - low < math.inf:
            return low, high
    raise InputError(f"value_range must be two finite numbers, low then high, not {shown(value_range)}.")


def _are_equal(weights: RealArray) -> bool:
    """With equal weights, every total is a multiple of one weight, and rounding to that removes the noise."""
    return bool(np.all(weights == weights[0]))
