"""Reads a rectifier's measured efficiency against its input power."""

from pathlib import Path

import numpy as np

from hil.errors import InputError
from hil.readers.columns import NamedRow, read_records
from hil.readers.files import FilePath
from hil.readers.sheet import name_key
from hil.units import RealArray

_FARTHEST_FREQUENCY = 0.05  # of the carrier
_LARGEST_REPEAT_SPREAD = 0.05  # in efficiency, between two readings at the same level
# A curve that is traced from a data sheet's plot may dip this far below zero.
_TRACING_ERROR = 0.01
_ALIASES = dict.fromkeys(("efficiency_percent", "efficiency_pct", "efficiency_fraction"), "efficiency") | {
    "freq_mhz": "frequency_mhz"
}


def read_harvester_table(path: FilePath, *, carrier_hz: float) -> tuple[RealArray, RealArray]:
    """Input levels in dBm, ascending, and the efficiency at each as a fraction."""
    path = Path(path)
    records = read_records(path, ("level_dbm", "efficiency"), ("frequency_mhz",), _ALIASES)
    full = _full_efficiency(path, records)
    by_level: dict[float, list[float]] = {}
    for record in _at_nearest_frequency(path, records, carrier_hz / 1e6):
        efficiency = record.number("efficiency", "%") / (
            100 if record.cells["efficiency"].endswith("%") else full
        )
        if not -_TRACING_ERROR <= efficiency <= 1:
            raise record.error(f"an efficiency of {100 * efficiency:g} % is not physical. Give 0 to 100 %.")
        repeats = by_level.setdefault(record.decibels("level_dbm", "dBm"), [])
        if repeats and abs(efficiency - repeats[0]) > _LARGEST_REPEAT_SPREAD:
            raise record.error(
                "this level appears earlier with quite another efficiency. Keep one curve, or tell the "
                "curves apart in a column frequency_mhz."
            )
        repeats.append(max(efficiency, 0.0))
    if len(by_level) < 2:
        raise InputError(f"{path} gives one input level. A curve needs two or more.")
    levels = sorted(by_level)
    return np.array(levels), np.array([np.mean(by_level[level]) for level in levels])


def _full_efficiency(path: Path, records: list[NamedRow]) -> float:
    """The number that stands for 100 % in the column."""
    heading = name_key(records[0].headings["efficiency"])
    if heading.endswith("fraction"):
        return 1
    unmarked = [record for record in records if not record.cells["efficiency"].endswith("%")]
    if heading == "efficiency" and unmarked and all(record.number("efficiency") <= 1 for record in unmarked):
        raise InputError(
            f"{path}: no efficiency is above 1, so they may be fractions or percentages. Rename the column "
            "efficiency_fraction or efficiency_percent."
        )
    return 100


def _at_nearest_frequency(path: Path, records: list[NamedRow], carrier_mhz: float) -> list[NamedRow]:
    if "frequency_mhz" not in records[0].cells:
        return records
    frequencies = [record.number("frequency_mhz", "MHz") for record in records]
    nearest = min(sorted(frequencies), key=lambda frequency: abs(frequency - carrier_mhz))
    if not abs(nearest - carrier_mhz) <= _FARTHEST_FREQUENCY * carrier_mhz:
        raise InputError(
            f"{path}: the nearest frequency_mhz to the carrier, {carrier_mhz:g} MHz, is {nearest:g}. Use a "
            f"table measured within {_FARTHEST_FREQUENCY:.0%} of the carrier, or change link.carrier_hz."
        )
    return [record for record, frequency in zip(records, frequencies, strict=True) if frequency == nearest]
