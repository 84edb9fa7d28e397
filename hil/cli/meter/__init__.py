"""`hil meter`."""

import csv
import math
import sys
from contextlib import closing
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from hil.cli.common import ConfigArgument, SetOption, load, stderr, stdout
from hil.errors import InputError


def command(
    context: typer.Context,
    config: ConfigArgument = "lab",
    assignments: SetOption = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Walk through every row, and write the table to this CSV file."),
    ] = None,
    radio: Annotated[
        str, typer.Option(metavar="NAME", help="access-point, or a device's name.")
    ] = "access-point",
    port: Annotated[int, typer.Option(min=0, metavar="N", help="The antenna port, from 0.")] = 0,
    direction: Annotated[
        Literal["tx", "rx"], typer.Option(metavar="tx|rx", help="Hold a tone (tx) or read a level (rx).")
    ] = "rx",
    gain_db: Annotated[
        float | None, typer.Option(metavar="DB", help="The radio's gain. With --out it is chosen for you.")
    ] = None,
    seconds: Annotated[
        float, typer.Option(min=0.1, max=600, metavar="S", help="How long to hold a tone.")
    ] = 10.0,
) -> None:
    """Take the power table with a power meter and a signal generator: all of it with --out, or one row.

    With --out, rows that the file has are skipped. --radio, --port and --direction pick among the rest.
    """
    settings = load(config, assignments)
    from hil.cli.meter.ports import MeteredRadio
    from hil.cli.meter.walk import walk_through
    from hil.testbed.radios import Radios

    if not math.isfinite((gain_db or 0) + seconds):
        raise InputError("--gain-db and --seconds must be finite numbers.")
    if out is not None:
        typed = {
            name
            for name in context.params
            if getattr(context.get_parameter_source(name), "name", "") != "DEFAULT"
        }
        only: dict[str, Any] = {
            name: context.params[name] for name in ("radio", "port", "direction") if name in typed
        }
        try:
            walk_through(settings, out, only, gain_db, seconds)
        except EOFError:
            raise InputError(
                "The answers ran out. The rows so far are kept: run it again to go on."
            ) from None
        stdout.print(f"The table is in {out}. Set calibration.power_table to use it.", soft_wrap=True)
        return
    if gain_db is None:
        raise InputError("Give --out FILE to walk through the whole table, or --gain-db for one row.")
    with closing(Radios(settings)) as radios, closing(MeteredRadio(radios, settings, radio)) as metered:
        metered.check_port(port)
        if direction == "tx":
            gain_db = metered.set_tx_gain(gain_db)
            stderr.print(f"Sending a tone for {seconds:g} s. Read the meter now.")
            level_dbfs = metered.send_tone(port, seconds)
        else:
            gain_db, level_dbfs = metered.read_tone(port, gain_db)
    csv.writer(sys.stdout, lineterminator="\n").writerow(
        [radio, port, direction, gain_db, round(level_dbfs, 2), ""]
    )
