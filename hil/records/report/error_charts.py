"""Charts of the error: by round, by cause, and against the truth."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from hil.encoding.symbols import encoding_of
from hil.records.report.canvas import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    RED,
    UNMEASURED,
    Panel,
    finish,
    in_db,
    new_axes,
    shortened,
)
from hil.records.report.digest import Digest
from hil.records.report.intervals import group_size, mean_interval
from hil.records.report.wording import figure
from hil.units import RealArray

_MAX_POINTS = 400
_ROUND_LABEL = "Round, counted from 0"
# On the axis of a run that is longer by more than this, a run's rounds would merge into a blot.
_MAX_LENGTH_RATIO = 10


def compare_runs(runs: Sequence[Digest]) -> Panel:
    if not any(run.interval for run in runs):
        return Panel("No run has a valid round.")
    axes = new_axes("Mean MSE over the valid rounds (dB)", height=1.0 + 0.45 * len(runs))
    rows, intervals = range(len(runs)), [run.interval for run in runs]
    measured = in_db([interval.mean if interval else np.nan for interval in intervals])
    widths = [interval.half_width_db if interval else 0 for interval in intervals]
    axes.errorbar(measured, rows, xerr=widths, fmt="o", color=BLUE, capsize=3, label="measured")
    for name, marker, colour in (("predicted", "D", ORANGE), ("optimal", "s", GREEN)):
        levels = in_db([getattr(run.summary, f"{name}_mse") or np.nan for run in runs])
        if np.isfinite(levels).any():
            axes.plot(levels, rows, marker, color=colour, fillstyle="none", markersize=7, label=name)
    for row, run in enumerate(runs):  # above its row, where a name has the chart's whole width
        axes.text(0.01, row - 0.25, shortened(run.name, 48), transform=axes.get_yaxis_transform())
    axes.set_yticks(rows, [""] * len(runs))
    axes.set_ylim(len(runs) - 0.6, -0.7)
    return finish(axes, "Lower is better. The bars are 95 % confidence intervals.")


def mse_by_round(runs: Sequence[Digest]) -> list[Panel]:
    """The runs share one scale, which a run's flagged rounds help to set only if it has no valid one."""
    points = [_grouped(run) for run in runs]
    _, measured, width, *expected = np.hstack(points)
    all_flagged = [in_db(run.mse[0]) for run in runs if not run.scored.any()]
    levels = np.concatenate([measured - width, measured + width, *expected, *all_flagged])
    levels = levels[np.isfinite(levels)]
    if not levels.size:
        return [UNMEASURED] * len(runs)
    margin = 0.1 * max(float(np.ptp(levels)), 0.1)
    limits = (levels.min() - margin, levels.max() + 2 * margin)
    return [_mse_panel(run, runs, own, limits) for run, own in zip(runs, points, strict=True)]


def _mse_panel(run: Digest, runs: Sequence[Digest], points: RealArray, limits: tuple[float, float]) -> Panel:
    if not np.isfinite(run.mse[0]).any():
        return UNMEASURED
    axes, size = new_axes(_ROUND_LABEL, "MSE (dB)"), group_size(len(run.index))
    flagged = np.flatnonzero(~run.valid & np.isfinite(run.mse[0]))
    flagged = flagged[:: 1 + flagged.size // _MAX_POINTS]
    flagged_db = in_db(run.mse[0, flagged])
    caption = "No round was valid. These are the flagged rounds that were measured."
    if run.scored.any():
        _draw_valid_rounds(axes, points)
        caption = (
            "Each point is a round. Its 95 % interval, from its number of symbols, may be too small to see."
        )
        if size > 1:
            caption = f"Each point is the mean of the valid rounds among {size}, with its 95 % interval."
        if run.summary.optimal_mse is None:
            caption += " The optimum needs the simulator's truth, which this run lacks."
    if ((flagged_db < limits[0]) | (flagged_db > limits[1])).any():
        caption += " Flagged rounds that are off the scale stand at its edge; their table has their MSEs."
    if flagged.size:
        shown_db = np.clip(flagged_db, *limits)
        axes.plot(run.index[flagged], shown_db, "x", color=RED, ms=4, clip_on=False, label="flagged")
    axes.set_ylim(*limits)
    return finish(axes, caption + _span_rounds(axes, run, runs))


def _draw_valid_rounds(axes: Axes, points: RealArray) -> None:
    at, measured, width, predicted, optimal = points
    is_dense = len(at) > 40
    axes.plot(at, measured, ".-" if is_dense else "o", color=BLUE, linewidth=0.9, ms=3, label="measured")
    if is_dense:
        axes.fill_between(at, measured - width, measured + width, color=BLUE, alpha=0.2, linewidth=0)
    else:
        axes.vlines(at, measured - width, measured + width, color=BLUE, linewidth=0.9)
    for name, levels, colour in (("predicted", predicted, ORANGE), ("optimal", optimal, GREEN)):
        if np.isfinite(levels).any():  # the dashes show a point that has no neighbour to join
            axes.plot(at, levels, "_-", color=colour, ms=12 if len(at) == 1 else 2, mew=1.5, label=name)


def _grouped(run: Digest) -> RealArray:
    """Rows: position, measured MSE, its half width, predicted and optimal MSE, all in dB."""
    points, scored, size = [], run.scored, group_size(len(run.index))
    if not scored.any():
        return np.zeros((5, 0))
    for group in np.array_split(np.arange(len(run.index)), len(run.index) // size):
        rounds = group[scored[group]]
        levels = np.full(4, np.nan)
        if rounds.size:
            interval = mean_interval(run.mse[0, rounds], run.symbols[rounds])
            means = np.ma.masked_invalid(run.mse[:, rounds]).mean(axis=1).filled(np.nan)
            levels = np.insert(in_db(means), 1, interval.half_width_db)
        points.append([run.index[group].mean(), *levels])
    return np.array(points).T


def _span_rounds(axes: Axes, run: Digest, runs: Sequence[Digest]) -> str:
    """Give the chart the longest run's rounds. Returns a note for the caption if that cannot be done."""
    own, longest = run.index[-1], max(each.index.max(initial=0) for each in runs)
    is_shared = longest + 1 <= _MAX_LENGTH_RATIO * (own + 1)
    last = longest if is_shared else own
    margin = 0.5 + 0.02 * last
    axes.set_xlim(-margin, last + margin)
    axes.locator_params(axis="x", integer=True, min_n_ticks=1, nbins=6)
    return "" if is_shared else " This run is far shorter than another, so its axis of rounds is its own."


def error_budget(run: Digest) -> Panel:
    summary = run.summary
    total = sum(summary.error_budget.values())
    if not 0 < total < np.inf:
        return UNMEASURED
    parts = sorted(summary.error_budget, key=lambda part: part == "unexplained")
    names = [part.replace("_", " ") for part in parts]
    shares = [100 * summary.error_budget[part] / total for part in parts]
    axes = new_axes("Share of the measured MSE (%)", height=2.3)
    colours = [BLUE if share == max(shares) else GREY for share in shares]
    axes.barh(range(len(names)), shares, color=colours, height=0.65)
    for row, share in enumerate(shares):
        axes.annotate(
            figure(share, "z.1f", " %"), (max(share, 0), row), (4, 0), textcoords="offset points", va="center"
        )
    axes.set_yticks(range(len(names)), [shortened(name, 24) for name in names])
    axes.set_xlim(min(0, 1.1 * min(shares)), 1.25 * max(shares))
    axes.invert_yaxis()
    axes.grid(axis="y", visible=False)
    scope = "the valid rounds"
    if 2 * summary.valid_rounds < summary.rounds:
        scope = "all measured rounds, as most were flagged"
    return finish(axes, f"Where the measured error came from, over {scope}.")


def estimate_against_truth(run: Digest) -> Panel:
    if (example := run.example) is None:
        return UNMEASURED if run.design is None else Panel("This needs a round's IQ, and none was kept.")
    step = -(-example.truth.size // _MAX_POINTS)
    truth, estimate = example.truth[::step], example.estimate[::step]
    axes = new_axes("True mean", "Estimate from the air")
    axes.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
    parts = ((np.real, BLUE, "real part"), (np.imag, ORANGE, "imaginary part"))
    for part, colour, name in parts[: encoding_of(estimate).reals_per_symbol]:
        axes.plot(part(truth), part(estimate), ".", color=colour, markersize=3, alpha=0.7, label=name)
    which = f"round {example.index}{'' if example.valid else ', which was flagged'}"
    return finish(axes, f"{truth.size} symbols of {which}. On the line, the estimate is exact.")


def channels_against_truth(run: Digest) -> Panel:
    if run.design is None:
        return UNMEASURED
    true_db, estimated_db = (
        in_db(np.abs(run.design[name]).ravel() ** 2) for name in ("true_uplink", "uplink")
    )
    shown = np.flatnonzero(np.isfinite(true_db + estimated_db))
    if not np.isfinite(true_db).any():
        return Panel("The true channels are not known: only the simulator can give them.")
    if not shown.size:
        return Panel("No channel was estimated.")
    shown = shown[:: -(-shown.size // (2 * _MAX_POINTS))]
    scale = "dB" if run.summary.power_calibrated else "dB, uncalibrated"
    axes = new_axes("True uplink gain (dB)", f"Estimated gain ({scale})")
    axes.axline((true_db[shown[0]],) * 2, slope=1, color=GREY, linewidth=0.8)
    axes.plot(true_db[shown], estimated_db[shown], ".", color=BLUE, markersize=7 if shown.size < 80 else 3)
    return finish(
        axes,
        f"Pairs of antenna and device in round {run.design['round']}. Only gains are compared, as the "
        "estimates include the phases of the radios' own chains.",
    )


def flags_by_round(runs: Sequence[Digest]) -> list[Panel]:
    """Every chart has a row for each cause that any run met."""
    causes = sorted({cause for run in runs for cause in run.flagged.indices_by_cause})
    return [_flags_panel(run, runs, causes) for run in runs]


def _flags_panel(run: Digest, runs: Sequence[Digest], causes: list[str]) -> Panel:
    if not run.flagged.indices_by_cause:
        return Panel("No round was flagged.")
    axes = new_axes(_ROUND_LABEL, height=0.9 + 0.25 * len(causes))
    note = _span_rounds(axes, run, runs)
    low, high = axes.get_xlim()
    for row, cause in enumerate(causes):
        indices = np.array(run.flagged.indices_by_cause.get(cause, []))
        _, apart = np.unique((_MAX_POINTS * (indices - low) / (high - low)).round(), return_index=True)
        axes.plot(indices[apart], np.full(apart.size, row), "|", color=RED, markersize=11)
    axes.set_yticks(range(len(causes)), [cause.replace("_", " ") for cause in causes])
    axes.set_ylim(len(causes) - 0.5, -0.5)
    flagged = run.summary.rounds - run.summary.valid_rounds
    return finish(
        axes, f"{flagged:,} of {run.summary.rounds:,} rounds flagged, and left out of the mean MSEs.{note}"
    )
