"""Readers for clean NumPy and CSV files."""

import csv
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np

from hil.readers.text import read_text
from hil.units import ComplexArray, RealArray


@dataclass(frozen=True)
class PowerReading:
    radio: str
    port: int
    direction: str
    gain_db: float
    level_dbfs: float
    power_dbm: float


def read_channels(
    path: str | PathLike[str],
    *,
    variable: str | None = None,
    axes: str | None = None,
    mean_gain_db: float | None = None,
) -> ComplexArray:
    loaded = np.load(path)
    gains = (loaded if isinstance(loaded, np.ndarray) else loaded[variable or loaded.files[0]]).astype(
        complex
    )
    gains = gains.reshape(-1, *gains.shape[-2:])
    if mean_gain_db is not None:
        gains *= np.sqrt(10 ** (mean_gain_db / 10) / np.mean(abs(gains) ** 2))
    return gains


def _rows(path: str | PathLike[str]) -> list[dict[str, str]]:
    return list(csv.DictReader(read_text(Path(path)).splitlines()))


def read_power_table(path: str | PathLike[str]) -> list[PowerReading]:
    numbers = ("gain_db", "level_dbfs", "power_dbm")
    return [
        PowerReading(row["radio"], int(row["port"]), row["direction"], *(float(row[key]) for key in numbers))
        for row in _rows(path)
    ]


def read_harvester_table(path: str | PathLike[str], *, carrier_hz: float) -> tuple[RealArray, RealArray]:
    points = np.array(sorted((float(row["level_dbm"]), float(row["efficiency"])) for row in _rows(path)))
    return points[:, 0], points[:, 1] / 100
