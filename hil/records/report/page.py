"""Lays the runs' figures and charts out as one page."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined

from hil.errors import BenchError, InputError
from hil.host.files import write_whole
from hil.records.report import device_charts, error_charts, facts, wording
from hil.records.report.canvas import Panel, chart_style, share_scales
from hil.records.report.configuration import differences, nearest_preset
from hil.records.report.digest import Digest, digest

_SIGNATURE = b'<meta name="generator" content="aircomp-hil report">'


class _Chart(NamedTuple):
    draw: Callable[[Sequence[Digest]], list[Panel]]  # a panel for each run
    shared: str  # the directions in which the panels have yet to be given one range


def _each(draw: Callable[[Digest], Panel]) -> Callable[[Sequence[Digest]], list[Panel]]:
    return lambda runs: [draw(run) for run in runs]


_CHARTS = {
    "MSE by round": _Chart(error_charts.mse_by_round, ""),
    "Error budget": _Chart(_each(error_charts.error_budget), "x"),
    "Estimate against truth": _Chart(_each(error_charts.estimate_against_truth), "xy"),
    "Channel estimates against truth": _Chart(_each(error_charts.channels_against_truth), "xy"),
    "Energy beam": _Chart(_each(device_charts.energy_beam), "y"),
    "Device energy": _Chart(device_charts.device_energy, "y"),
    "Device phase": _Chart(_each(device_charts.device_phase), "y"),
    "Flagged rounds": _Chart(error_charts.flags_by_round, ""),
}


def write_report(folders: Sequence[Path], path: Path) -> None:
    """An earlier report at `path` is replaced, but no other file."""
    runs = [digest(folder) for folder in folders]
    _check_destination(path)
    try:
        write_whole(path, render(runs).encode(errors="replace"))
    except OSError as error:
        raise BenchError(
            f"Cannot write {path}: {error.strerror}. Choose another place with --out."
        ) from error


def _check_destination(path: Path) -> None:
    if not path.parent.is_dir():
        raise InputError(f"--out: the folder {path.parent} does not exist. Create it first.")
    if path.is_file():
        with path.open("rb") as file:
            if _SIGNATURE in file.read(512):
                return
    if path.exists():
        raise InputError(f"{path} exists and is not a report. Name another file with --out.")


def draw_charts(runs: Sequence[Digest]) -> dict[str, list[Panel]]:
    """Call it within `chart_style`."""
    charts = {title: chart.draw(runs) for title, chart in _CHARTS.items()}
    for title, panels in charts.items():
        share_scales(panels, _CHARTS[title].shared)
    return charts


def render(runs: Sequence[Digest]) -> str:
    environment = Environment(
        loader=PackageLoader(__package__, "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"figure": wording.figure, "decibels": wording.decibels}
    template = environment.get_template("page.html.j2")
    presets = [nearest_preset(run.config) for run in runs]
    with chart_style():
        return template.render(
            runs=runs,
            results=_rows([facts.results(run) for run in runs]),
            conditions=_rows([facts.conditions(*each) for each in zip(runs, presets, strict=True)]),
            presets=presets,
            differences=list(differences([run.config for run in runs]).items()),
            comparison=error_charts.compare_runs(runs) if len(runs) > 1 else None,
            charts=draw_charts(runs),
            distances=[facts.distances_m(run) for run in runs],
            powers=[device_charts.power_levels(run) for run in runs],
            energies=[device_charts.energies(run) for run in runs],
            budget_parts=wording.BUDGET_PARTS,
            causes=wording.CAUSES,
        )


def _rows(columns: Sequence[dict[str, str]]) -> list[tuple[str, list[str]]]:
    return [(label, [column[label] for column in columns]) for label in columns[0]]
