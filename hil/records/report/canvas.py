"""The look that the report's charts share, and their embedding in the page."""

import base64
import io
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox
from numpy.typing import ArrayLike

from hil.units import RealArray

BLUE, ORANGE, GREEN, RED, GREY = "#0072b2", "#e69f00", "#009e73", "#c0392b", "#7a828a"

# On a phone a chart is shrunk to about 360 px. Its text is then still some 10 px high.
_WIDTH_INCHES = 4.6
_SHARED_MARGIN = 0.04  # of a shared range: a chart's own margin may be too thin for its markers there
_MAX_NAMED_DEVICES = 12
_MAX_UNTILTED_CHARACTERS = 44  # of all the devices' names together. With more, the labels are tilted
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
    axes: Axes | None = None

    @property
    def image(self) -> str | None:
        """A data URI. Ask for it within `chart_style`."""
        if self.axes is None:
            return None
        figure: Any = self.axes.figure
        svg = io.BytesIO()
        figure.savefig(svg, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
        return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()


UNMEASURED = Panel("No round was measured.")


@contextmanager
def chart_style() -> Iterator[None]:
    """Whatever the user's matplotlibrc says, and without warnings of glyphs that the browser will supply."""
    with style.context(_STYLE, after_reset=True), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        warnings.filterwarnings("ignore", "Matplotlib currently does not support")
        yield


def new_axes(x_label: str, y_label: str = "", height: float = 2.8) -> Axes:
    axes = Figure(figsize=(_WIDTH_INCHES, height), layout="constrained").add_subplot()
    axes.set(xlabel=x_label, ylabel=y_label)
    return axes


def finish(axes: Axes, caption: str) -> Panel:
    figure: Any = axes.figure
    if axes.get_legend_handles_labels()[0]:
        figure.legend(loc="outside upper center", ncols=4)
    return Panel(caption, axes)


def share_scales(panels: Sequence[Panel], directions: str) -> None:
    """Give charts that stand side by side one frame, and one range in each direction, "x" or "y".

    An axis is shared by those that give it the same label, so absolute and relative levels stay apart.
    """
    charts = [panel.axes for panel in panels if panel.axes is not None]
    if len(charts) < 2:
        return
    for direction in directions:
        alike = defaultdict(list)
        for axes in charts:
            alike[getattr(axes, f"get_{direction}label")()].append(axes)
        for group in alike.values():
            ends = [end for axes in group for end in getattr(axes, f"get_{direction}lim")()]
            low, high, margin = min(ends), max(ends), _SHARED_MARGIN * np.ptp(ends)
            for axes in group:  # bars keep their baseline at zero
                axes.set(**{f"{direction}lim": (low and low - margin, high + margin)})
    _share_frame(charts)


def _share_frame(charts: Sequence[Axes]) -> None:
    """Long labels leave a chart less room, and equal ranges would then still be drawn at unequal sizes."""
    figures: list[Any] = [axes.figure for axes in charts]
    height = max(figure.get_figheight() for figure in figures)
    for figure in figures:
        figure.set_figheight(height)
        figure.get_layout_engine().execute(figure)
        figure.set_layout_engine("none")
    corners = np.array([axes.get_position().get_points() for axes in charts])
    for axes in charts:
        axes.set_position(Bbox([corners[:, 0].max(axis=0), corners[:, 1].min(axis=0)]))


def device_axes(names: Sequence[str], y_label: str) -> Axes:
    """Devices stand at 1 to K: by name if there are few, and otherwise by their number in the table."""
    is_named = len(names) <= _MAX_NAMED_DEVICES
    labels = [shortened(name, 16) for name in names]
    is_named &= len(set(labels)) == len(names)
    is_tilted = is_named and len(names) * max(map(len, labels)) > _MAX_UNTILTED_CHARACTERS
    axes = new_axes(
        "" if is_named else "Device, numbered as in the table", y_label, 3.3 if is_tilted else 2.8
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
    """NaN, which is not drawn, for a value that has no level in dB."""
    values = np.asarray(ratio, float)
    return 10 * np.log10(np.where((values > 0) & np.isfinite(values), values, np.nan))
