"""Progress and result tables for runs."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from rich import box
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn
from rich.table import Table

from hil.cli.common import stderr, stdout

if TYPE_CHECKING:
    from hil.observers.summary import Summary
    from hil.results import RoundResult

_MOST_PLAIN_LINES = 30
_AIMS = {
    "reciprocal": "Downlink: reciprocal. The energy beam was aimed from the devices' pilots.",
    "reported": "Downlink: reported. The energy beam was aimed from what the devices heard of the beacon.",
}


@contextmanager
def round_progress(
    total: int | None, done: int = 0, with_mse: bool = True
) -> Iterator[Callable[["RoundResult"], None]]:
    """On standard error: a bar in a terminal, plain lines in a log, and a line for every flagged round."""
    columns = (TextColumn("Rounds done"), MofNCompleteColumn(), BarColumn(), TimeRemainingColumn())
    status = TextColumn("{task.description}", markup=False)
    with Progress(
        *columns, status, console=stderr, transient=True, disable=not stderr.is_terminal
    ) as progress:
        task = progress.add_task("locking and calibrating", total=total, completed=done)

        def show(result: "RoundResult") -> None:
            nonlocal done, total
            done += 1
            total = total and max(total, done)  # averaging vectors repeats its flagged rounds
            text = f"MSE {decibels(result.measured_mse)}" if with_mse else "sent"
            if result.faults:
                text += f", flagged: {', '.join(map(str, result.faults))}"
            progress.update(task, completed=done, total=total, description=text)
            if result.faults or (
                not stderr.is_terminal and done % -(-(total or done) // _MOST_PLAIN_LINES) == 0
            ):
                counted = f"{done} of {total}" if total else done
                stderr.print(f"Round {result.index}: {text} ({counted} done)", soft_wrap=True)

        yield show


def decibels(ratio: float | None) -> str:
    from hil.units import to_db

    return "n/a" if ratio is None else f"{to_db(ratio):.2f} dB"


def print_summary(summary: "Summary") -> None:
    print_rounds(summary)
    errors = table("MSE", "linear", "in dB")
    for name in ("measured", "predicted", "optimal"):
        mse = getattr(summary, f"{name}_mse")
        errors.add_row(name, "n/a" if mse is None else f"{mse:.4g}", decibels(mse))
    stdout.print(errors)
    print_devices(summary)
    print_budget(summary)


def print_rounds(summary: "Summary") -> None:
    radios = "simulated radios" if summary.simulated else "radios at the configured URIs"
    stdout.print(f"{summary.valid_rounds} of {summary.rounds} rounds valid, on {radios}.")
    if summary.air_s is not None and summary.air_use is not None:
        stdout.print(
            f"{summary.air_s:,.2f} s on the air, of which {summary.air_use:.0%} carried charge or data."
        )
    if summary.downlink:
        stdout.print(_AIMS[summary.downlink], soft_wrap=True)
    if summary.faults:
        stdout.print(
            "Flagged: " + ", ".join(f"{cause} in {count}" for cause, count in summary.faults.items())
        )
    for board, rounds in summary.absent_boards.items():
        stdout.print(f"{rounds} rounds went without {board}. Their errors count in the means.")


def print_devices(summary: "Summary") -> None:
    stdout.print(_device_table(summary))
    if not summary.power_calibrated:
        stdout.print("Energies are relative, as the power is not calibrated. See calibration.power_table.")


def print_budget(summary: "Summary") -> None:
    if total := sum(summary.error_budget.values()):
        budget = table("Error budget", "share")
        for name, part in sorted(summary.error_budget.items(), key=lambda item: -item[1]):
            budget.add_row(name.replace("_", " "), f"{part / total:.1%}")
        stdout.print(budget)
    if summary.advice:
        stdout.print(f"Fix first: {summary.advice}", soft_wrap=not stdout.is_terminal)


def table(*headings: str) -> Table:
    result = Table(*headings, box=box.SIMPLE_HEAD)
    for column in result.columns[1:]:
        column.justify = "right"
    return result


def _device_table(summary: "Summary") -> Table:
    strongest_j = max((device.harvested_j for device in summary.devices), default=0.0) or 1.0
    unit, unit_j = ("nJ", 1e-9) if summary.power_calibrated else ("relative", strongest_j)
    devices = table("Device, over the run", f"harvested ({unit})", f"spent ({unit})", "")
    for device in summary.devices:
        notes = {"unpowered": device.unpowered_rounds, "left out of the average": device.missed_rounds}
        note = ", ".join(
            f"{what} in {count} round{'s' * (count > 1)}" for what, count in notes.items() if count
        )
        devices.add_row(
            device.name, f"{device.harvested_j / unit_j:.4g}", f"{device.spent_j / unit_j:.4g}", note
        )
    return devices
