"""Reads a table of power-meter readings."""

import re
from dataclasses import dataclass
from pathlib import Path

from hil.limits import MAX_ANTENNAS
from hil.readers.columns import NamedRow, read_records
from hil.readers.files import FilePath, quoted
from hil.readers.sheet import name_key

_COLUMNS = ("radio", "port", "direction", "gain_db", "level_dbfs", "power_dbm")
_SPREADSHEET_GUARD = re.compile(r"^'(?=\s*[-=+@'＝＋－＠])")  # keeps a name from being taken for a formula


@dataclass(frozen=True)
class PowerReading:
    """At `gain_db`, samples at `level_dbfs` went with `power_dbm` at the antenna."""

    radio: str  # "access-point", or a device's name
    port: int  # the antenna, from 0
    direction: str  # "tx" or "rx"
    gain_db: float
    level_dbfs: float
    power_dbm: float


def read_power_table(path: FilePath) -> list[PowerReading]:
    return [_reading(record) for record in read_records(Path(path), _COLUMNS)]


def _reading(record: NamedRow) -> PowerReading:
    radio, port, direction = record.text("radio"), record.number("port"), record.text("direction")
    if not (port.is_integer() and 0 <= port < MAX_ANTENNAS):
        raise record.error(f"port is {port:g}. Give the antenna's number, from 0 to {MAX_ANTENNAS - 1}.")
    if name_key(direction) not in ("tx", "rx"):
        raise record.error(f"direction is {quoted(direction)}. Write tx or rx.")
    radio = _SPREADSHEET_GUARD.sub("", radio)
    return PowerReading(
        radio="access-point" if name_key(radio) == "accesspoint" else radio,
        port=int(port),
        direction=name_key(direction),
        gain_db=record.decibels("gain_db", "dB"),
        level_dbfs=record.decibels("level_dbfs", "dBFS"),
        power_dbm=record.decibels("power_dbm", "dBm"),
    )
