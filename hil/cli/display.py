"""Result tables for runs."""

from typing import TYPE_CHECKING

from rich import box
from rich.table import Table

from hil.cli.common import stdout

if TYPE_CHECKING:
    from hil.observers.summary import Summary

_DOWNLINK_SOURCES = {
    "reciprocal": "Downlink: reciprocal. The energy beam was aimed from the devices' pilots.",
    "reported": "Downlink: reported. The energy beam was aimed from what the devices heard of the beacon.",
}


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
        stdout.print(_DOWNLINK_SOURCES[summary.downlink], soft_wrap=True)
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
