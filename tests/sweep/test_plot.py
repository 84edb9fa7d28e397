import re
from dataclasses import replace

import matplotlib
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from hil.sweep import paper, plot
from hil.sweep.images import render
from hil.sweep.looks import scheme_looks
from hil.sweep.panels import draw_mse
from hil.sweep.plan import make_plan
from hil.sweep.results import SweepRow
from hil.sweep.runner import execute

POWER = "link.power_dbm"


def equal_rows(schemes, powers_dbm):
    """Every scheme is on the bound, at an MSE in dB of minus the power."""
    row = SweepRow({}, "", 1, 0, *[None] * 8, 0, 0, {}, None)
    return [
        replace(row, values={POWER: power}, scheme=scheme, mse=mse, lower_bound=mse)
        for power, mse in zip(powers_dbm, 10 ** (-np.array(powers_dbm) / 10), strict=True)
        for scheme in schemes
    ]


def small_axes():
    return Figure(figsize=(4, 3)).add_axes((0, 0, 1, 1))


@pytest.fixture
def unrendered(monkeypatch):
    """Makes `sweep_plot` return its figure."""
    monkeypatch.setattr(plot, "render", lambda figure: figure)


def test_images_repeat_exactly_and_embed_truetype_whatever_the_users_settings(monkeypatch):
    def images(epoch_s, settings):
        monkeypatch.setenv("SOURCE_DATE_EPOCH", str(epoch_s))  # Matplotlib's clock
        figure = Figure(figsize=(1, 1))
        axes = figure.add_subplot(title="Mean", xticks=[], yticks=[])
        axes.plot([0, 1], marker="o")
        with matplotlib.rc_context(settings):
            return render(figure)

    first = images(0, {})
    own = dict.fromkeys(("pdf.use14corefonts", "figure.autolayout", "figure.constrained_layout.use"), True)
    assert images(10**9, own) == first
    assert b"/FontFile2" in first["pdf"]
    assert b"/Type3" not in first["pdf"]
    assert not re.search(rb"Date|<dc:date", first["pdf"] + first["svg"])


def test_curves_that_coincide_all_show_in_grey_at_their_true_values():
    axes = small_axes()
    curves = draw_mse(axes, POWER, equal_rows(["joint", "alternating", "mine"], [10, 20, 30]))
    axes.set_axis_off()
    canvas = FigureCanvasAgg(axes.figure)

    def grey():
        canvas.draw()
        return np.asarray(canvas.buffer_rgba())[..., :3] @ [0.299, 0.587, 0.114]

    whole = grey()
    assert list(curves) == ["joint", "alternating", "mine", "lower bound"]
    for name, curve in curves.items():
        assert curve.get_xydata() == pytest.approx(np.array([[10, -10], [20, -20], [30, -30]]))
        curve.set_visible(False)
        assert (abs(grey() - whole) > 32).sum() > 100, name  # pixels that change by an eighth of white
        curve.set_visible(True)


def test_no_two_schemes_share_a_marker_and_none_is_filled():
    looks = scheme_looks([*paper.SCHEMES, "alternating-ellipsoid", *map(str, range(12))]).values()
    assert len({(look["marker"], look["markersize"]) for look in looks}) == len(looks)
    assert {look["fillstyle"] for look in looks} == {"none"}


def test_markers_take_turns_on_a_dense_curve_unless_it_has_gaps():
    rows = equal_rows(["joint", "alternating", "isotropic"], range(24))
    rows[-1] = replace(rows[-1], mse=None)
    curves = draw_mse(small_axes(), POWER, rows)
    assert [curve.get_markevery() for curve in curves.values()][:3] == [(0, 2), (1, 2), None]


def test_schemes_at_one_value_stand_side_by_side():
    joint, alternating, _ = draw_mse(small_axes(), POWER, equal_rows(["joint", "alternating"], [10])).values()
    assert joint.get_xdata() < alternating.get_xdata()
    assert [tick.get_text() for tick in joint.axes.get_xticklabels()] == ["10"]


def test_axes_and_panels_are_labelled_with_units(unrendered):
    plan = make_plan({POWER: [10, 20], "link.noise_dbm": [-90]}, None, "lab", None, 1, False)
    labels = {
        (axes.get_xlabel(), axes.get_title()) for axes in plot.sweep_plot(plan, execute(plan, None, 1)).axes
    }
    assert labels == {("Transmit power (dBm)", "Noise power: -90 dBm")}


def test_without_a_varied_key_each_scheme_has_its_place(unrendered):
    plan = make_plan(None, ["joint", "isotropic"], "lab", None, 2, False)
    rows = execute(plan, None, 1)
    mse, _ = plot.sweep_plot(plan, rows).axes
    assert [tick.get_text() for tick in mse.get_xticklabels()] == ["joint", "isotropic"]
    drawn = [line.get_xydata() for line in mse.lines if line.get_marker() in ("o", "s")]
    assert np.vstack(drawn) == pytest.approx(np.array([[n, 10 * np.log10(rows[n].mse)] for n in (0, 1)]))
