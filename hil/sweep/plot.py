"""Draws sweeps: the MSE, and beside it the same over the bound, where small differences show."""

import io
import math
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import cycle
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from hil.sweep.keys import printable, value_text
from hil.sweep.plan import SweepPlan
from hil.sweep.results import SweepRow

_MOST_PANELS = 12
_MOST_TICKS = 12
# Okabe and Ito's colours, which colour-blind readers can tell apart. A scheme keeps its look in every plot.
_LOOKS = {
    "joint": ("#0072B2", "o"),
    "alternating": ("#D55E00", "x"),
    "alternating-ellipsoid": ("#56B4E9", "+"),
    "isotropic": ("#009E73", "s"),
    "time-division": ("#E69F00", "^"),
    "time-division-equal": ("#CC79A7", "v"),
}
_OTHER_LOOKS = (("#882255", "D"), ("#332288", "P"), ("#999933", "X"), ("#44AA99", "*"), ("#777777", "h"))
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # a user's text stays text
    "text.usetex": False,
    "axes.grid": True,
    "grid.alpha": 0.25,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": "medium",
    "legend.frameon": False,
}

Curves = dict[str, Any]  # what the legend shows, by name


@contextmanager
def new_figure(rows: int, columns: int) -> Iterator[tuple[Figure, np.ndarray]]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(2.4 + 4.2 * columns, 0.9 + 3.6 * rows), layout="constrained")
        yield figure, figure.subplots(rows, columns, squeeze=False)


def finish(figure: Figure, title: str, curves: Curves, note: str) -> bytes:
    figure.suptitle(title)
    names = [textwrap.fill(printable(name)[:72], 24) for name in curves]
    if curves:
        figure.legend(curves.values(), names, loc="outside right center")
    width = int(15.5 * figure.get_figwidth())
    figure.supxlabel(textwrap.fill(note, width), fontsize="small", color="0.3")
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=110, metadata={"Software": None})
    return image.getvalue()


def draw_mse(axes: Axes, key: str, rows: Sequence[SweepRow]) -> Curves:
    curves = _draw_schemes(axes, key, rows, lambda row: _decibels(row.mse, row.mse_low, row.mse_high))
    # Where some draws failed, the bound is that of the scheme which has the most.
    fullest = {value_text(row.values[key]): row for row in sorted(rows, key=lambda row: row.draws)}
    places = _places(key, rows)
    points = sorted((places[text], *_decibels(row.lower_bound)) for text, row in fullest.items())
    if any(row.lower_bound for row in rows):
        style = "--" if _is_numeric(key, rows) and len(points) > 1 else "_"
        (curves["lower bound"],) = axes.plot(
            *zip(*points, strict=True), style, color="black", linewidth=1, markersize=40, zorder=3
        )
    axes.set_ylabel("mean MSE (dB)")
    return curves


def draw_gap(axes: Axes, key: str, rows: Sequence[SweepRow]) -> Curves:
    curves = _draw_schemes(axes, key, rows, lambda row: (row.gap_db, row.gap_low_db, row.gap_high_db))
    curves["lower bound"] = axes.axhline(0, linestyle="--", color="black", linewidth=1, zorder=3)
    axes.set_ylabel("MSE over the bound (dB)")
    return curves


def sweep_plot(plan: SweepPlan, rows: list[SweepRow]) -> bytes:
    """The first key runs along the x axis, and each combination of the others has a row of panels."""
    key, *others = plan.vary
    size = len(plan.vary[key]) * len(plan.schemes)
    panels = [rows[start : start + size] for start in range(0, len(rows), size)]
    painters = (draw_mse, draw_gap) if any(row.gap_db is not None for row in rows) else (draw_mse,)
    curves: Curves = {}
    with new_figure(min(len(panels), _MOST_PANELS), len(painters)) as (figure, grid):
        for line, panel in zip(grid, panels, strict=False):
            title = ", ".join(f"{other} = {value_text(panel[0].values[other])}" for other in others)
            for axes, painter in zip(line, painters, strict=True):
                curves |= painter(axes, key, panel)
                axes.set(xlabel=key, title=textwrap.fill(printable(title)[:150], 50))
        note = caption(rows)
        if len(panels) > _MOST_PANELS:
            note += f" The first {_MOST_PANELS} of {len(panels)} combinations; the tables have all."
        return finish(figure, method(plan), curves, note)


def method(plan: SweepPlan) -> str:
    if not plan.measured:
        return "By formula: ideal radios, known channels, a linear harvester"
    return f"Measured on {'simulated radios' if plan.config.simulated else 'radios at the configured URIs'}"


def caption(rows: Sequence[SweepRow]) -> str:
    counts = sorted({row.draws + row.failed_draws for row in rows})
    text = f"Draws at each point: {' or '.join(map(str, counts))}."
    if counts[-1] > 1:
        text += " Bars are 95% confidence intervals."
    if flagged := sum(row.flagged_rounds for row in rows):
        text += f" Flagged rounds, left out of the means: {flagged} of {sum(row.rounds for row in rows)}."
    if failed := sum(row.failed_draws for row in rows):
        text += f" Failed draws: {failed} of {failed + sum(row.draws for row in rows)}."
    return text + " Red rings mark where." * bool(flagged or failed)


def _draw_schemes(axes: Axes, key: str, rows: Sequence[SweepRow], estimate: Any) -> Curves:
    places, numeric, spare = _places(key, rows), _is_numeric(key, rows), cycle(_OTHER_LOOKS)
    schemes, curves = list(dict.fromkeys(row.scheme for row in rows)), {}
    for index, scheme in enumerate(schemes):
        own = sorted((r for r in rows if r.scheme == scheme), key=lambda r: places[value_text(r.values[key])])
        x = np.array([places[value_text(row.values[key])] for row in own], float)
        x += 0 if numeric else 0.3 * (index - (len(schemes) - 1) / 2) / len(schemes)
        y, low, high = np.array([estimate(row) for row in own], float).T
        colour, marker = _LOOKS[scheme] if scheme in _LOOKS else next(spare)
        look: dict[str, Any] = {"color": colour, "marker": marker, "markersize": 5, "elinewidth": 1}
        errors = np.abs([y - low, high - y])
        name = scheme if np.isfinite(y).any() else f"{scheme} (no result)"
        curves[name] = axes.errorbar(x, y, errors, linestyle="-" if numeric else "", capsize=2.5, **look)
        troubled = np.array([bool(row.failed_draws or row.flagged_rounds) for row in own])
        ring: dict[str, Any] = {"color": "red", "markersize": 12, "fillstyle": "none", "clip_on": False}
        axes.plot(x[troubled], y[troubled], "o", in_layout=False, **ring)
        if (empty := troubled & np.isnan(y)).any():  # on the x axis, for want of a value
            axes.plot(x[empty], np.zeros(empty.sum()), "o", transform=axes.get_xaxis_transform(), **ring)
    _mark_x_axis(axes, places, numeric)
    return curves


def _mark_x_axis(axes: Axes, places: dict[str, float], numeric: bool) -> None:
    x = sorted(places.values())
    if not numeric:
        names = [printable(text if len(text) <= 24 else f"…{text[-23:]}") for text in places]
        slanted = sum(map(len, names)) > 36
        axes.set_xticks(x, names, rotation=30 * slanted, ha="right" if slanted else "center")
        axes.set_xlim(-0.5, len(x) - 0.5)
        return
    if len(x) > 2 and x[0] > 0 and x[-1] >= 30 * x[0] and np.ptp(np.diff(x)) > x[-1] / 4:
        axes.set_xscale("log")
        axes.xaxis.set_minor_locator(NullLocator())
    if len(x) <= _MOST_TICKS or axes.get_xscale() == "log":
        ticks = x[:: math.ceil(len(x) / _MOST_TICKS)]
        axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])


def _is_numeric(key: str, rows: Sequence[SweepRow]) -> bool:
    return all(type(row.values[key]) in (int, float) for row in rows)


def _places(key: str, rows: Sequence[SweepRow]) -> dict[str, float]:
    """Where each value stands on the x axis."""
    values = {value_text(row.values[key]): row.values[key] for row in rows}
    return values if _is_numeric(key, rows) else {text: index for index, text in enumerate(values)}


def _decibels(*ratios: float | None) -> list[float]:
    return [10 * math.log10(ratio) if ratio else math.nan for ratio in ratios]
