"""Means over the draws, with their confidence intervals."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from scipy.special import stdtrit

from hil.sweep.channels import seed_of
from hil.sweep.jobs import Outcome, Place
from hil.sweep.plan import SweepPlan

CONFIDENCE = 0.95

Estimate = tuple[float | None, float | None, float | None]  # a value, and the ends of its interval


@dataclass(frozen=True)
class SweepRow:
    """One scheme at one point. MSEs are linear means over the draws that gave one, and None without any.

    Each `_low` and `_high` pair is a 95% interval, which needs two draws.
    """

    values: dict[str, Any]  # of the varied keys
    scheme: str
    draws: int  # that gave an MSE
    failed_draws: int
    mse: float | None
    mse_low: float | None
    mse_high: float | None
    lower_bound: float | None  # on the same draws; needs the true channels
    gap_db: float | None  # `mse` over `lower_bound`
    gap_low_db: float | None
    gap_high_db: float | None
    predicted_mse: float | None  # this and the next three come from the measured loop
    rounds: int
    flagged_rounds: int
    faults: dict[str, int]  # rounds flagged with each cause
    error: str | None  # of the first draw that failed


def summarise(plan: SweepPlan, outcomes: Mapping[Place, Outcome]) -> list[SweepRow]:
    return [
        _row(point.values, scheme, [outcomes[index, scheme, draw] for draw in range(point.draws)])
        for index, point in enumerate(plan.points)
        for scheme in plan.schemes
    ]


def row_record(row: SweepRow) -> dict[str, Any]:
    """Flat, with a column for each varied key."""
    fields = asdict(row)
    return fields.pop("values") | fields


def draw_records(plan: SweepPlan, outcomes: Mapping[Place, Outcome]) -> Iterator[dict[str, Any]]:
    for index, point in enumerate(plan.points):
        for scheme in plan.schemes:
            for draw in range(point.draws):
                figures = {k: v for k, v in vars(outcomes[index, scheme, draw]).items() if k != "point"}
                seed = seed_of(point.config, draw)
                yield point.values | {"scheme": scheme, "draw": draw, "seed": seed} | figures


def ratio_of_means(numerators: Sequence[float], denominators: Sequence[float]) -> Estimate:
    """Student's interval for the ratio's logarithm, by the delta method. The two are paired by draw.

    An MSE is positive and skewed to the right, and an interval on the logarithm is both.
    """
    top, bottom = np.array(numerators), np.array(denominators)
    if not len(top) or bottom.mean() <= 0:
        return None, None, None
    ratio = float(top.mean() / bottom.mean())
    if len(top) < 2 or ratio <= 0:
        return ratio, None, None
    error = np.std(top / top.mean() - bottom / bottom.mean(), ddof=1) / math.sqrt(len(top))
    factor = math.exp(stdtrit(len(top) - 1, (1 + CONFIDENCE) / 2) * error)
    return ratio, ratio / factor, ratio * factor


def _row(values: dict[str, Any], scheme: str, outcomes: list[Outcome]) -> SweepRow:
    mse, bounds, predicted = (
        [value for each in outcomes if (value := getattr(each, name)) is not None]
        for name in ("mse", "lower_bound", "predicted_mse")
    )
    gap = ratio_of_means(mse, bounds) if len(bounds) == len(mse) else (None, None, None)
    gap_db, gap_low_db, gap_high_db = (10 * math.log10(ratio) if ratio else None for ratio in gap)
    faults = sum((Counter(each.faults) for each in outcomes if each.faults), Counter[str]())
    return SweepRow(
        values,
        scheme,
        len(mse),
        len(outcomes) - len(mse),
        *ratio_of_means(mse, [1.0] * len(mse)),
        lower_bound=float(np.mean(bounds)) if bounds else None,
        gap_db=gap_db,
        gap_low_db=gap_low_db,
        gap_high_db=gap_high_db,
        predicted_mse=float(np.mean(predicted)) if predicted else None,
        rounds=sum(each.rounds for each in outcomes),
        flagged_rounds=sum(each.flagged_rounds for each in outcomes),
        faults=dict(sorted(faults.items())),
        error=next((each.error for each in outcomes if each.error), None),
    )
