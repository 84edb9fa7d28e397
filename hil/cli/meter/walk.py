"""Leads a person through the rows of the power table, one radio after another."""

import math
from contextlib import closing
from pathlib import Path
from typing import Any

from hil.calibration.levels import chains_of, table_offset_db
from hil.cli.common import stderr
from hil.cli.meter.ports import MeteredRadio
from hil.cli.meter.table_file import TableFile
from hil.config.schema import ACCESS_POINT, Config
from hil.errors import BenchError, InputError, RadioError
from hil.readers import PowerReading
from hil.testbed.radios import Radios

_GENERATOR_DBM = -50.0  # far below a receiver's damage limit, and far above its noise
_LEVELS_DBM = -150.0, 60.0  # no bench reads outside these


def walk_through(
    config: Config, path: Path, only: dict[str, Any], gain_db: float | None, seconds: float
) -> None:
    """`only` may narrow it to one radio, port or direction."""
    table = TableFile(path)
    if gain_db is not None and "direction" not in only:
        raise InputError("With --out, --gain-db needs --direction, as the two directions' gains differ.")
    remote = [device.name for device in config.devices if device.remote and "radio" not in only]
    with closing(Radios(config)) as radios:
        names = [only["radio"]] if "radio" in only else [ACCESS_POINT, *radios.names]
        for name in (each for each in names if each not in remote):
            with closing(MeteredRadio(radios, config, name)) as radio:
                if "radio" in only:
                    radio.check_port(only.get("port", 0))
                for direction, port in chains_of(radio.info.antennas if name == ACCESS_POINT else 1):
                    is_wanted = (
                        only.get("port", port) == port and only.get("direction", direction) == direction
                    )
                    if is_wanted and not table.has(name, port, direction):
                        table.add(_sound_reading(radio, direction, port, gain_db, seconds))
    if table.stored_rows:
        _say(f"{table.stored_rows} rows were in the file already. To take one anew, delete it.")
    for name in remote:
        _say(f"{name} is remote. Take the file to its computer, and run this there with --radio.")


def _sound_reading(
    radio: MeteredRadio, direction: str, port: int, gain_db: float | None, seconds: float
) -> PowerReading:
    """Asks again until a run would accept the row."""
    if direction == "tx":
        gain_db = radio.set_tx_gain(gain_db)
    while True:
        _say(f"\n{radio.name}, {direction.upper()} port {port}")
        try:
            if direction == "tx":
                assert gain_db is not None
                reading = _transmitted(radio, port, gain_db, seconds)
            else:
                reading = _received(radio, port, gain_db)
            _say(f"It is {table_offset_db(reading, radio.info):+.1f} dB off its nominal level.")
            return reading
        except RadioError:
            raise
        except (BenchError, InputError) as error:
            _say(f"{error} Try again, or stop with Ctrl-C.")


def _transmitted(radio: MeteredRadio, port: int, gain_db: float, seconds: float) -> PowerReading:
    _answer(
        f"Connect the power meter, and expect about {radio.tone_dbm():.0f} dBm. It must bear 6 dB more. "
        f"Enter sends a tone for {seconds:g} s: "
    )
    level_dbfs = radio.send_tone(port, seconds)
    power_dbm = _level_dbm("The meter's reading", radio.simulated_reading_dbm(port))
    return PowerReading(radio.name, port, "tx", gain_db, level_dbfs, power_dbm)


def _received(radio: MeteredRadio, port: int, gain_db: float | None) -> PowerReading:
    _say(f"Connect the generator, at {radio.generator_hz / 1e6:.3f} MHz and about {_GENERATOR_DBM:g} dBm.")
    power_dbm = _level_dbm("Its level at the connector", _GENERATOR_DBM)
    gain_db, level_dbfs = radio.read_generator(port, power_dbm, gain_db)
    return PowerReading(radio.name, port, "rx", gain_db, round(level_dbfs, 2), power_dbm)


def _level_dbm(what: str, default_dbm: float | None) -> float:
    offer = "" if default_dbm is None else f" [{default_dbm:.2f}]"
    while True:
        text = _answer(f"{what}, in dBm{offer}: ").lower().removesuffix("dbm")
        if not text and default_dbm is not None:
            return round(default_dbm, 2)
        try:
            level_dbm = float(text.replace(",", ".").replace("−", "-"))
        except ValueError:
            level_dbm = math.nan
        if _LEVELS_DBM[0] < level_dbm < _LEVELS_DBM[1]:
            return level_dbm
        _say("Type a level such as -15.3.")


def _answer(question: str) -> str:
    stderr.print(question, end="", soft_wrap=True)
    try:
        return input().strip()
    except UnicodeDecodeError:
        return "?"


def _say(text: str) -> None:
    stderr.print(text, soft_wrap=True)
