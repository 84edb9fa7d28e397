"""`hil solve`: the design for a file of channels, with no radio or simulator."""

import cmath
import math
import sys
from contextlib import redirect_stdout
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING, Annotated, Any

import typer
from rich.progress import track
from rich.table import Table

from hil.cli.common import JsonOption, SchemeOption, SetOption, load, print_json, stderr, stdout

if TYPE_CHECKING:
    from hil.solver import Design
    from hil.units import ComplexArray


def command(
    path: Annotated[
        Path, typer.Argument(metavar="FILE", help="Gains: (antennas, devices), or with snapshots first.")
    ],
    assignments: SetOption = None,
    scheme: SchemeOption = None,
    variable: Annotated[
        str | None,
        typer.Option(
            "--variable",
            metavar="NAME",
            help="The array, if the file has several; or Touchstone ports, such as S1-4,5-7.",
        ),
    ] = None,
    axes: Annotated[
        str | None,
        typer.Option(
            "--axes",
            metavar="ORDER",
            help="The file's axes, such as devices,antennas; iq holds real and imaginary parts, and a "
            "number takes that index.",
        ),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Design the beams for a file of channels, with the lab preset's link values."""
    from hil.access_point.design.problem import link_arguments
    from hil.errors import InputError
    from hil.kernels import load_kernels
    from hil.readers import read_channels
    from hil.solver import resolve_scheme, solve

    config = load("lab", assignments, scheme=scheme)
    if config.frame.is_orthogonal:
        raise InputError(
            "frame.access: hil solve designs for simultaneous access only. For the baseline on a file of "
            "channels, use hil sweep --set sim.channels=FILE --vary frame.access=simultaneous,orthogonal."
        )
    snapshots = read_channels(
        path,
        variable=config.sim.channels_variable if variable is None else variable,
        axes=config.sim.channels_axes if axes is None else axes,
        mean_gain_db=config.sim.channel_gain_db,
        carrier_hz=config.link.carrier_hz,
        device_names=[device.name for device in config.devices],
    )
    if abs(snapshots).max() > 1:
        stderr.print(
            "These gains exceed 1, so they look uncalibrated. "
            "Set their mean power with, say, --set sim.channel_gain_db=-60."
        )
    load_kernels()
    link, quiet = link_arguments(config), len(snapshots) == 1 or not stderr.is_terminal
    with redirect_stdout(sys.stderr):  # a user's scheme may print
        resolved = resolve_scheme(config.run.scheme)
        designs = [
            solve(uplink, scheme=resolved, **link)
            for uplink in track(snapshots, "Solving", console=stderr, transient=True, disable=quiet)
        ]
    summary = {
        "scheme": config.run.scheme,
        "antennas": snapshots.shape[1],
        "devices": snapshots.shape[2],
        "snapshots": len(snapshots),
        "mse": fmean(design.mse for design in designs),
        "lower_bound": fmean(design.lower_bound for design in designs),
    }
    if as_json:
        print_json(summary | {"designs": [_as_json(design) for design in designs]})
    else:
        _print_summary(summary)
        _print_design(designs[0], snapshots[0])


def _as_json(design: "Design") -> dict[str, Any]:
    import numpy as np

    arrays = {name: getattr(design, name) for name in ("combiner", "coefficients", "covariance")}
    pairs = {name: np.stack([array.real, array.imag], axis=-1).tolist() for name, array in arrays.items()}
    return {"mse": design.mse, "lower_bound": design.lower_bound} | pairs


def _print_summary(summary: dict[str, Any]) -> None:
    from hil.units import is_no_better_than_nothing, to_db

    mse, bound, count = summary["mse"], summary["lower_bound"], summary["snapshots"]
    means = f", mean of {count} snapshots" if count > 1 else ""
    stdout.print(
        f"{summary['scheme']}, {summary['antennas']} × {summary['devices']} (antennas × devices){means}"
    )
    stdout.print(f"MSE          {mse:.4e}  {to_db(mse):7.2f} dB")
    stdout.print(f"lower bound  {bound:.4e}  {to_db(bound):7.2f} dB  (gap {to_db(mse / bound):.3f} dB)")
    if is_no_better_than_nothing(mse, summary["devices"]):
        stdout.print(
            "This is no better than sending nothing. Check the gains' scale, the power and the scheme."
        )
    if count > 1:
        stdout.print("\nThe first snapshot's design follows; --json gives them all.")


def _print_design(design: "Design", uplink: "ComplexArray") -> None:
    from hil.units import w_to_dbm

    def degrees(value: complex) -> str:
        return f"{round(math.degrees(cmath.phase(value)))}"

    antennas = _table("antenna", "radiates (dBm)", "|w|", "phase of w (deg)")
    for index, weight in enumerate(design.combiner):
        radiated_dbm = w_to_dbm(design.covariance[index, index].real)
        antennas.add_row(str(index), f"{radiated_dbm:.2f}", f"{abs(weight):.4g}", degrees(weight))
    devices = _table("device", "sends (dBm)", "phase of b (deg)", "arrives with gain")
    end_to_end_gains = abs(design.combiner.conj() @ uplink * design.coefficients)
    for index, coefficient in enumerate(design.coefficients):
        sent_dbm = w_to_dbm(abs(coefficient) ** 2)
        devices.add_row(str(index), f"{sent_dbm:.2f}", degrees(coefficient), f"{end_to_end_gains[index]:.4f}")
    stdout.print("", antennas, "", devices)


def _table(*headings: str) -> Table:
    table = Table(box=None, pad_edge=False)
    for heading in headings:
        table.add_column(heading, justify="right")
    return table
