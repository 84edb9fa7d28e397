"""The look that the report's charts share, and their way into the page."""

import base64
import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from hil.units import RealArray

BLUE, ORANGE, GREEN, RED, GREY = "#0072b2", "#e69f00", "#009e73", "#c0392b", "#7a828a"

_MOST_NAMED_DEVICES = 12
_STYLE = {
    "svg.fonttype": "none",  # the browser draws the text, in whatever script a name is
    "svg.hashsalt": "aircomp-hil",
    "text.parse_math": False,  # a $ in a name is a dollar sign
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"],
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e6e8eb",
    "legend.frameon": False,
    "legend.columnspacing": 1.2,
    "legend.handletextpad": 0.4,
}


@dataclass(frozen=True)
class Panel:
    """A chart with its caption, or a caption alone that says why there is no chart."""

    caption: str
    image: str | None = None  # a data URI


UNMEASURED = Panel("No round was measured.")


@contextmanager
def chart_style() -> Iterator[None]:
    """Whatever the user's matplotlibrc says, and without warnings of glyphs that the browser will supply."""
    with style.context(_STYLE, after_reset=True), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        warnings.filterwarnings("ignore", "Matplotlib currently does not support")
        yield


def new_axes(x_label: str, y_label: str = "", height: float = 3.0, width: float = 5.2) -> Axes:
    axes = Figure(figsize=(width, height), layout="constrained").add_subplot()
    axes.set(xlabel=x_label, ylabel=y_label)
    return axes


def finish(axes: Axes, caption: str) -> Panel:
    figure: Any = axes.figure
    if axes.get_legend_handles_labels()[0]:
        figure.legend(loc="outside upper center", ncols=4)
    svg = io.BytesIO()
    figure.savefig(svg, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    return Panel(caption, "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode())


def device_axes(names: Sequence[str], y_label: str) -> Axes:
    """Devices stand at 1 to K: by name if there are few, and otherwise by their number in the table."""
    is_named = len(names) <= _MOST_NAMED_DEVICES
    labels = [shortened(name, 16) for name in names]
    is_named &= len(set(labels)) == len(names)
    is_tilted = is_named and len(names) * max(map(len, labels)) > 52
    axes = new_axes(
        "" if is_named else "Device, numbered as in the table", y_label, 3.5 if is_tilted else 3.0
    )
    if is_tilted:
        axes.set_xticks(range(1, len(names) + 1), labels, rotation=35, ha="right", rotation_mode="anchor")
    elif is_named:
        axes.set_xticks(range(1, len(names) + 1), labels)
    else:
        axes.locator_params(axis="x", integer=True)
    axes.set_xlim(0.4, len(names) + 0.6)
    axes.grid(axis="x", visible=False)
    return axes


def shortened(text: str, most: int) -> str:
    return text if len(text) <= most else f"{text[: most // 2 - 1]}…{text[-(most // 2) :]}"


def in_db(ratio: ArrayLike) -> RealArray:
    """NaN, which is not drawn, for whatever has no level."""
    values = np.asarray(ratio, float)
    return 10 * np.log10(np.where((values > 0) & np.isfinite(values), values, np.nan))
