"""One panel of a plot: the schemes' MSE, or the same over the bound, against a varied key.

With `key` None nothing was varied, and each scheme has a place of its own on the x axis.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator

from hil.host.terminal import printable
from hil.sweep.keys import value_text
from hil.sweep.labels import axis_label
from hil.sweep.looks import BOUND, RING, scheme_looks
from hil.sweep.results import SweepRow

_MAX_TICKS = 12
_MAX_MARKERS = 12  # on one curve: more would run into each other
_LETTERS_ACROSS = 44  # that fit under a panel, before its names must slant
_SLOT_WIDTH = 0.8  # of a named value's place, which the schemes share; the rest parts it from the next

Curves = dict[str, Any]  # what the legend shows, by name


def draw_mse(axes: Axes, key: str | None, rows: Sequence[SweepRow]) -> Curves:
    x_axis = _XAxis(key, rows)
    curves = _draw_schemes(axes, x_axis, rows, lambda row: _decibels(row.mse, row.mse_low, row.mse_high))
    if any(row.lower_bound for row in rows):
        # Where some draws failed, the bound is that of the scheme which has the most.
        fullest = {x_axis.place(row): row for row in sorted(rows, key=lambda row: row.draws)}
        x = np.array(sorted(fullest))
        y = np.array(_decibels(*(fullest[place].lower_bound for place in x)))
        if not x_axis.numeric:  # a level stroke across each place
            x, y = np.add.outer(x, [-_SLOT_WIDTH / 2, _SLOT_WIDTH / 2, math.nan]).ravel(), y.repeat(3)
        (curves["lower bound"],) = axes.plot(x, y, **BOUND)
    axes.set_ylabel("Mean MSE (dB)")
    return curves


def draw_gap(axes: Axes, key: str | None, rows: Sequence[SweepRow]) -> Curves:
    x_axis = _XAxis(key, rows)
    curves = _draw_schemes(axes, x_axis, rows, lambda row: (row.gap_db, row.gap_low_db, row.gap_high_db))
    curves["lower bound"] = axes.axhline(0, **BOUND)
    axes.set_ylabel("MSE over the bound (dB)")
    return curves


class _XAxis:
    """Two or more numbers stand at their values. Anything else is named, with its schemes side by side."""

    def __init__(self, key: str | None, rows: Sequence[SweepRow]) -> None:
        self.key = key
        values = {value_text(self._value(row)): self._value(row) for row in rows}
        self.numeric = len(values) > 1 and all(type(value) in (int, float) for value in values.values())
        self._places = values if self.numeric else {text: index for index, text in enumerate(values)}

    def place(self, row: SweepRow) -> float:
        return self._places[value_text(self._value(row))]

    def shift(self, index: int, schemes: int) -> float:
        """Of a scheme, from the middle of its place."""
        return 0 if self.numeric or self.key is None else _SLOT_WIDTH * (index - (schemes - 1) / 2) / schemes

    def mark(self, axes: Axes) -> None:
        axes.set_xlabel("Scheme" if self.key is None else printable(axis_label(self.key)))
        x = sorted(self._places.values())
        if not self.numeric:
            names = [printable(text if len(text) <= 24 else f"…{text[-23:]}") for text in self._places]
            slanted = len(names) * max(map(len, names)) > _LETTERS_ACROSS
            axes.set_xticks(x, names, rotation=30 * slanted, ha="right" if slanted else "center")
            axes.set_xlim(-0.5, len(x) - 0.5)
            return
        if len(x) > 2 and x[0] > 0 and x[-1] >= 30 * x[0] and np.ptp(np.diff(x)) > x[-1] / 4:
            axes.set_xscale("log")
            axes.xaxis.set_minor_locator(NullLocator())
        if len(x) <= _MAX_TICKS or axes.get_xscale() == "log":
            ticks = x[:: math.ceil(len(x) / _MAX_TICKS)]
            axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])

    def _value(self, row: SweepRow) -> Any:
        return row.scheme if self.key is None else row.values[self.key]


def _draw_schemes(
    axes: Axes,
    x_axis: _XAxis,
    rows: Sequence[SweepRow],
    estimate: Callable[[SweepRow], Sequence[float | None]],
) -> Curves:
    looks, curves = scheme_looks(dict.fromkeys(row.scheme for row in rows)), {}
    for index, (scheme, look) in enumerate(looks.items()):
        own = sorted((row for row in rows if row.scheme == scheme), key=x_axis.place)
        x = np.array([x_axis.place(row) for row in own], float) + x_axis.shift(index, len(looks))
        y, low, high = np.array([estimate(row) for row in own], float).T
        if not x_axis.numeric:
            look["linestyle"] = ""
        elif np.isfinite(y).all():  # beside a gap in the line, a point shows by its marker alone
            step = math.ceil(len(x) / _MAX_MARKERS)
            look["markevery"] = index % step, step
        name = scheme if np.isfinite(y).any() else f"{scheme} (no result)"
        (curves[name],) = axes.plot(x, y, **look)
        errors = np.abs([y - low, high - y])
        axes.errorbar(x, y, errors, fmt="none", color=look["color"], elinewidth=0.8, capsize=2, capthick=0.8)
        troubled = np.array([bool(row.failed_draws or row.flagged_rounds) for row in own])
        axes.plot(x[troubled], y[troubled], in_layout=False, **RING)
        if (empty := troubled & np.isnan(y)).any():  # on the x axis, for want of a value
            axes.plot(x[empty], np.zeros(empty.sum()), transform=axes.get_xaxis_transform(), **RING)
    x_axis.mark(axes)
    return curves


def _decibels(*ratios: float | None) -> list[float]:
    return [10 * math.log10(ratio) if ratio else math.nan for ratio in ratios]
