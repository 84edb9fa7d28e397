"""`hil meter`."""

import csv
import math
import sys
from contextlib import closing
from typing import Annotated, Literal

import typer

from hil.cli.common import ConfigArgument, SetOption, load, stderr
from hil.errors import InputError

_ROUNDING_DB = 1e-6


def command(
    config: ConfigArgument = "lab",
    assignments: SetOption = None,
    radio: Annotated[str, typer.Option(help="access-point, or a device's name.")] = "access-point",
    port: Annotated[int, typer.Option(min=0, help="The antenna port, from 0.")] = 0,
    direction: Annotated[
        Literal["tx", "rx"], typer.Option(help="Hold a tone (tx) or read a level (rx).")
    ] = "rx",
    gain_db: Annotated[float, typer.Option(help="The radio's gain for this row.")] = ...,  # type: ignore[assignment]
    seconds: Annotated[float, typer.Option(min=0.1, max=600, help="How long to hold the tone.")] = 10.0,
) -> None:
    """Print one row of the power table, for you to finish with the meter's or generator's dBm."""
    settings = load(config, assignments)
    from hil.calibration.manual import TONE_LEVEL_DBFS, hold_tone, read_level_dbfs
    from hil.config.schema import ACCESS_POINT
    from hil.radio.frontend import TxFrontEnd
    from hil.testbed.radios import Radios
    from hil.units import w_to_dbm

    if not math.isfinite(gain_db + seconds):
        raise InputError("--gain-db and --seconds must be finite numbers.")
    with closing(Radios(settings)) as radios:
        names = [ACCESS_POINT, *radios.names]
        if radio not in names:
            raise InputError(f"--radio: {radio!r} is not one of {', '.join(names)}.")
        with closing(radios.open(names.index(radio))) as opened:
            if port >= opened.info.antennas:
                raise InputError(f"--port: {radio} has ports 0 to {opened.info.antennas - 1}.")
            if direction == "tx":
                tx = TxFrontEnd(opened, radios.limits(names.index(radio)))
                tone_dbm = opened.info.tx_full_scale_dbm + gain_db + TONE_LEVEL_DBFS
                if (excess_db := tone_dbm - w_to_dbm(tx.limits.each_w(1))) > _ROUNDING_DB:
                    keys = "link.antenna_power_dbm" if radio == ACCESS_POINT else "link.device_power_dbm"
                    raise InputError(
                        f"--gain-db: the tone would pass max_power_dbm or {keys} by {excess_db:g} dB. "
                        "Lower the gain."
                    )
                tx.set_gain(gain_db)
                gain_db, level_dbfs = tx.gain_db, TONE_LEVEL_DBFS
                stderr.print(f"Sending a tone for {seconds:g} s. Read the meter now.")
                hold_tone(opened, tx, port, seconds)
            else:
                gain_db = opened.set_rx_gain(gain_db)
                level_dbfs = read_level_dbfs(opened, port)
    csv.writer(sys.stdout, lineterminator="\n").writerow(
        [radio, port, direction, gain_db, round(level_dbfs, 2), ""]
    )
