"""Draws sweeps: the MSE, and beside it the same over the bound, where small differences show."""

import textwrap
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from hil.host.terminal import printable
from hil.sweep.images import Images, render
from hil.sweep.labels import setting_label
from hil.sweep.panels import Curves, draw_gap, draw_mse
from hil.sweep.plan import SweepPlan
from hil.sweep.results import SweepRow

_MAX_PANELS = 12
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # a user's text stays text
    "text.usetex": False,
    "axes.grid": True,
    "grid.alpha": 0.25,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": "medium",
    "axes.xmargin": 0.06,  # room for the largest markers
    "axes.ymargin": 0.06,
    "legend.frameon": False,
    "legend.handlelength": 3.5,  # long enough to show a line's dashes beside its marker
    "legend.labelspacing": 0.8,
}


@contextmanager
def new_figure(rows: int, columns: int) -> Iterator[tuple[Figure, np.ndarray]]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(2.7 + 4.2 * columns, 0.9 + 3.6 * rows), layout="constrained")
        yield figure, figure.subplots(rows, columns, squeeze=False)


def finish(figure: Figure, title: str, curves: Curves, note: str) -> Images:
    figure.suptitle(title)
    names = [textwrap.fill(printable(name)[:72], 24) for name in curves]
    if curves:
        figure.legend(curves.values(), names, loc="outside right center")
    width = int(15.5 * figure.get_figwidth())
    figure.supxlabel(textwrap.fill(note, width), fontsize="small", color="0.3")
    return render(figure)


def sweep_plot(plan: SweepPlan, rows: list[SweepRow]) -> Images:
    """The first key runs along the x axis, and each combination of the others has a row of panels."""
    key, others = next(iter(plan.vary), None), list(plan.vary)[1:]
    size = len(rows) if key is None else len(plan.vary[key]) * len(plan.schemes)
    panels = [rows[start : start + size] for start in range(0, len(rows), size)]
    painters = (draw_mse, draw_gap) if any(row.gap_db is not None for row in rows) else (draw_mse,)
    curves: Curves = {}
    with new_figure(min(len(panels), _MAX_PANELS), len(painters)) as (figure, grid):
        for line, panel in zip(grid, panels, strict=False):
            title = "; ".join(setting_label(other, panel[0].values[other]) for other in others)
            for axes, painter in zip(line, painters, strict=True):
                curves |= painter(axes, key, panel)
                axes.set_title(textwrap.fill(printable(title)[:150], 50))
        note = caption(rows)
        if len(panels) > _MAX_PANELS:
            note += f" The first {_MAX_PANELS} of {len(panels)} combinations; the tables have all."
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
