"""How each curve is drawn, so that curves which coincide all show, in grey-scale too.

No value is moved. Markers are hollow and differ in shape and size, so that they nest. Lines differ in
their dashes, and a thin one lies over a thick one. The bound is a pale band under them all.
"""

from collections.abc import Iterable
from itertools import count
from typing import Any, NamedTuple


class _Look(NamedTuple):
    color: str
    marker: Any
    markersize: float
    dashes: tuple[float, ...]  # on and off, in line widths
    linewidth: float


# Okabe and Ito's colours, which colour-blind readers can tell apart. A scheme keeps its look in every plot.
_BUILT_IN = {
    "joint": _Look("#0072B2", "o", 11, (), 0.9),
    "alternating": _Look("#D55E00", "x", 7, (1.6, 2.2), 2.6),
    "alternating-ellipsoid": _Look("#56B4E9", "D", 11, (0.5, 2.2), 3.4),
    "isotropic": _Look("#009E73", "s", 6, (6, 2), 1.3),
    "time-division": _Look("#E69F00", "^", 9, (5, 1.5, 1, 1.5), 1.5),
    "time-division-equal": _Look("#CC79A7", "v", 9, (1, 1.5), 1.7),
}
_SPARE = (
    _Look("#882255", "D", 5, (3, 3), 1.8),
    _Look("#332288", "*", 15, (9, 4), 1.1),
    _Look("#999933", "<", 10, (4, 2, 1, 2, 1, 2), 1.4),
    _Look("#44AA99", ">", 10, (1, 3), 2.2),
    _Look("#555555", "p", 15, (7, 3, 2, 3), 1.2),
)
_GROWTH_PT = 4  # of a spare marker each time that it is used again: enough to clear the one inside
_TOP_LAYER = 4  # less half a line's width, so that every scheme stays over the bound and the grid

BOUND: dict[str, Any] = {"color": "0.82", "linewidth": 6, "solid_capstyle": "butt", "zorder": 1.8}
# Larger and heavier than a scheme's marker, so that it is not taken for one without its colour.
RING: dict[str, Any] = {
    "color": "red",
    "marker": "o",
    "markersize": 21,
    "markeredgewidth": 2,
    "fillstyle": "none",
    "linestyle": "",
    "clip_on": False,
}


def scheme_looks(schemes: Iterable[str]) -> dict[str, dict[str, Any]]:
    """Matplotlib's line properties for each scheme. No two are the same."""
    spare = (
        look._replace(markersize=look.markersize + _GROWTH_PT * cycle) for cycle in count() for look in _SPARE
    )
    return {scheme: _properties(_BUILT_IN.get(scheme) or next(spare)) for scheme in schemes}


def _properties(look: _Look) -> dict[str, Any]:
    properties = look._asdict()
    dashes = properties.pop("dashes")
    return properties | {
        "linestyle": (0, dashes) if dashes else "-",
        "fillstyle": "none",
        "markeredgewidth": 1.2,
        "zorder": _TOP_LAYER - look.linewidth / 2,
    }
