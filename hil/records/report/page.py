"""Lays the runs' figures and charts out as one page."""

import math
from collections.abc import Callable, Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any

from jinja2 import Environment, StrictUndefined

from hil.errors import BenchError, InputError
from hil.records.layout import write_whole
from hil.records.report import device_charts, error_charts
from hil.records.report.canvas import Panel, chart_style, in_db
from hil.records.report.digest import Digest, digest
from hil.records.settings import flatten

_SIGNATURE = b'<meta name="generator" content="aircomp-hil report">'
_SHOWN_ELSEWHERE = ("run.rounds", "run.seed", "run.scheme", "devices.")
_CHARTS: dict[str, Callable[[Digest], Panel]] = {
    "Error budget": error_charts.error_budget,
    "Estimate against truth": error_charts.estimate_against_truth,
    "Channel estimates against truth": error_charts.channels_against_truth,
    "Energy beam": device_charts.energy_beam,
    "Device energy": device_charts.device_energy,
    "Device phase": device_charts.device_phase,
    "Flagged rounds": error_charts.flags_by_round,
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


def render(runs: Sequence[Digest]) -> str:
    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["figure"] = _figure
    template = environment.from_string(files(__package__).joinpath("page.html.j2").read_text("utf-8"))
    with chart_style():
        charts = {"MSE by round": error_charts.mse_by_round(runs)}
        charts |= {title: [draw(run) for run in runs] for title, draw in _CHARTS.items()}
        comparison = error_charts.compare_runs(runs) if len(runs) > 1 else None
    figures = [_figures(run) for run in runs]
    return template.render(
        runs=runs,
        results={label: [own[label] for own in figures] for label in figures[0]},
        differences=_differences(runs),
        comparison=comparison,
        charts=charts,
        powers=[device_charts.power_levels(run) for run in runs],
        energies=[device_charts.energies(run) for run in runs],
    )


def _figures(run: Digest) -> dict[str, str]:
    summary, interval, start = run.summary, run.interval, run.manifest.starts[0]
    measured, predicted, optimal = in_db(
        [mse or math.nan for mse in (summary.measured_mse, summary.predicted_mse, summary.optimal_mse)]
    )
    doubt = f" ± {max(0.01, interval.half_width_db):.2f}" if interval else ""
    resumed = len(run.manifest.starts) - 1
    return {
        "Measured MSE": _figure(measured, ".2f", f"{doubt} dB"),
        "Predicted MSE": _figure(predicted, ".2f", " dB"),
        "Optimal MSE": _figure(optimal, ".2f", " dB"),
        "Measured over optimal": _figure(measured - optimal, "+.2f", " dB"),
        "Valid rounds": f"{summary.valid_rounds:,} of {summary.rounds:,}",
        "Largest error": (summary.fix_first or "n/a").replace("_", " "),
        "Time on the air": _figure(summary.air_s or math.nan, ",.2f", " s"),
        "Carrying charge or data": _figure(
            math.nan if summary.air_use is None else 100 * summary.air_use, ".0f", " %"
        ),
        "Radios": "simulated" if summary.simulated else "at the configured URIs",
        "Power": "calibrated" if summary.power_calibrated else "not calibrated",
        "Downlink": summary.downlink or "n/a",
        "Antennas × devices": f"{'?' if run.design is None else len(run.design['combiner'])} × "
        f"{len(run.manifest.devices)}",
        "Boards": _boards(run),
        "Scheme": run.manifest.scheme,
        "Symbols": "seeded" if run.manifest.symbols == "seeded" else "the user's values",
        "Seed": str(run.manifest.seed),
        "Started": f"{start.time:%Y-%m-%d %H:%M %Z}" + (f", resumed {resumed}×" if resumed else ""),
        "aircomp-hil": start.versions.get("aircomp-hil", "n/a"),
    }


def _boards(run: Digest) -> str:
    count = run.config.board_count
    absences = (f", {name} absent in {rounds:,} rounds" for name, rounds in run.summary.absent_boards.items())
    return f"{count}{''.join(absences)}"


def _differences(runs: Sequence[Digest]) -> dict[str, list[str]]:
    """The keys on which the runs disagree, but for those that the results table shows."""
    settings = [flatten(run.config) for run in runs]
    keys = dict.fromkeys(key for own in settings for key in own if not key.startswith(_SHOWN_ELSEWHERE))
    rows = {key: [_setting(own.get(key)) for own in settings] for key in keys}
    return {key: cells for key, cells in rows.items() if len(set(cells)) > 1}


def _setting(value: Any) -> str:
    return "unset" if value is None else str(value).lower() if isinstance(value, bool) else str(value)


def _figure(number: float, form: str, unit: str = "") -> str:
    if not math.isfinite(number):
        return "n/a"
    text = f"{number:{form}}{unit}"
    return f"−{text[1:]}" if text.startswith("-") else text
