"""A figure as PNG, PDF and SVG, with the same bytes on each run."""

import io
from typing import Any

import matplotlib
from matplotlib.figure import Figure

Images = dict[str, bytes]  # by the file's suffix

_DPI = 110
_SETTINGS: dict[Any, Any] = {
    "figure.autolayout": False,  # with either of these, a figure's layout could not be fixed
    "figure.constrained_layout.use": False,
    "pdf.fonttype": 42,  # TrueType: publishers refuse the default, Type 3
    "pdf.use14corefonts": False,  # those are not embedded
    "svg.fonttype": "none",  # text that can be searched and edited, in place of outlines
    "svg.hashsalt": "aircomp-hil",  # unset, the elements' ids are random
}
# None leaves out a date, or a version of Matplotlib.
_METADATA: dict[str, dict[str, Any]] = {
    "png": {"Software": None},
    "pdf": {"CreationDate": None, "Creator": None, "Producer": None},
    "svg": {"Date": None, "Creator": None},
}


def render(figure: Figure) -> Images:
    images = {}
    with matplotlib.rc_context(_SETTINGS):
        for suffix, metadata in _METADATA.items():
            image = io.BytesIO()
            figure.savefig(image, format=suffix, dpi=_DPI, metadata=metadata)
            images[suffix] = image.getvalue()
            figure.set_layout_engine(None)  # laying out is the slow part, and once serves every format
    return images
