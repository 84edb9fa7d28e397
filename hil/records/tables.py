"""`rounds.csv` and `devices.csv`: a round as rows, and rows as a round."""

import csv
import io
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from hil.config.schema import ACCESS_POINT, board_name
from hil.limits import MAX_BOARDS
from hil.protocol.faults import Cause, Fault
from hil.protocol.lock import Lock
from hil.results import PARTS, DeviceFigures, RoundResult

Row = dict[str, str]

_BUDGET = "budget_"
_MSES = ("measured_mse", "predicted_mse", "optimal_mse")
_FIGURES = ("designed_w", "received_w", "harvested_j", "spent_j", "phase_error_rad")
_TRUE_FIGURES = ("true_received_j", "true_radiated_j")
_FORMULA_STARTS = tuple("=+-@'＝＋－＠")

ROUND_COLUMNS = (
    "round",
    "time",
    "valid",
    *_MSES,
    "faults",
    "access_point_faults",
    "averaged_devices",
    "symbols",
    "power_calibrated",
    "calibration",
    "iq_bytes",
)
_AIR_COLUMNS = ("air_s", "air_use")
_BOARD_NAMES = frozenset(map(board_name, range(MAX_BOARDS)))
# Every folder has ROUND_COLUMNS, and older ones lack some of the rest. A new column goes last, so none moves.
NEW_ROUND_COLUMNS = (
    *ROUND_COLUMNS,
    *(_BUDGET + name for name in PARTS if name != "echoes"),
    *_AIR_COLUMNS,
    "budget_echoes",
    "board_faults",
    "absent_boards",
)
DEVICE_COLUMNS = (
    "round",
    "device",
    "name",
    "lock",
    "faults",
    "averaged",
    "unpowered",
    *_FIGURES,
    *_TRUE_FIGURES,
)


@dataclass(frozen=True)
class Entry:
    """A round, and what the folder notes beside it."""

    result: RoundResult
    time: str
    symbols: int  # each device's; 0 if the round was cut short
    power_calibrated: bool
    calibration: int | None  # the number of its file
    iq_bytes: int  # 0 if its IQ was not kept


def as_text(name: str) -> str:
    """A spreadsheet computes a cell that begins like a formula, unless an apostrophe comes first."""
    return f"'{name}" if name.lstrip().startswith(_FORMULA_STARTS) else name


def csv_lines(rows: Iterable[Sequence[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode()


def round_line(entry: Entry, columns: Sequence[str]) -> bytes:
    result = entry.result
    others = {ACCESS_POINT, *(device.name for device in result.devices)}
    cells = {
        "round": result.index,
        "time": entry.time,
        "valid": result.valid,
        **{name: _plain(getattr(result, name)) for name in _MSES + _AIR_COLUMNS},
        "faults": _causes(result.faults),
        "access_point_faults": _causes(fault for fault in result.faults if fault.radio == ACCESS_POINT),
        "board_faults": " ".join(f"{f.radio}:{f.cause}" for f in result.faults if f.radio not in others),
        "absent_boards": " ".join(result.absent_boards),
        "averaged_devices": sum(device.averaged for device in result.devices),
        "symbols": entry.symbols,
        "power_calibrated": entry.power_calibrated,
        "calibration": entry.calibration,
        "iq_bytes": entry.iq_bytes,
        **{_BUDGET + name: _plain(part) for name, part in (result.error_budget or {}).items()},
    }
    return csv_lines([[cells.get(column) for column in columns]])


def device_lines(result: RoundResult) -> bytes:
    return csv_lines(
        [
            result.index,
            index,
            as_text(device.name),
            device.lock,
            _causes(fault for fault in result.faults if fault.radio == device.name),
            device.averaged,
            device.unpowered,
            *(_plain(getattr(device, name)) for name in _FIGURES + _TRUE_FIGURES),
        ]
        for index, device in enumerate(result.devices)
    )


def parse_device(row: Row, name: str) -> tuple[DeviceFigures, list[Fault]]:
    figures: dict[str, Any] = {column: float(row[column]) for column in _FIGURES}
    figures |= {column: _optional(row[column]) for column in _TRUE_FIGURES}
    device = DeviceFigures(
        name, Lock(row["lock"]), _flag(row["averaged"]), _flag(row["unpowered"]), **figures
    )
    return device, _faults(row["faults"], name)


def parse_round(row: Row, devices: Sequence[tuple[DeviceFigures, list[Fault]]]) -> Entry:
    faults = _faults(row["access_point_faults"], ACCESS_POINT) + [f for _, own in devices for f in own]
    for board, _, cause in (word.partition(":") for word in row.get("board_faults", "").split()):
        faults += _faults(cause, _board(board))
    if _causes(faults) != row["faults"] or _flag(row["valid"]) == bool(faults):
        raise ValueError("its faults are not those of its radios")
    budget = {
        key.removeprefix(_BUDGET): float(cell)
        for key, cell in row.items()
        if cell and key.startswith(_BUDGET)
    }
    measured, predicted, optimal = (_optional(row[name]) for name in _MSES)
    result = RoundResult(
        index=_count(row["round"]),
        faults=tuple(sorted(faults)),
        devices=tuple(device for device, _ in devices),
        measured_mse=measured,
        predicted_mse=predicted,
        optimal_mse=optimal,
        error_budget=budget or None,
        air_s=_optional(row.get("air_s", "")),
        air_use=_optional(row.get("air_use", "")),
        absent_boards=tuple(map(_board, row.get("absent_boards", "").split())),
    )
    entry = Entry(
        result,
        row["time"],
        _count(row["symbols"]),
        _flag(row["power_calibrated"]),
        _count(row["calibration"]) if row["calibration"] else None,
        _count(row["iq_bytes"]),
    )
    if (measured is None) == bool(entry.symbols) or (entry.iq_bytes and not entry.symbols):
        raise ValueError("it has only part of a measurement")
    return entry


def _causes(faults: Iterable[Fault]) -> str:
    return " ".join(sorted({fault.cause for fault in faults}))


def _faults(cell: str, radio: str) -> list[Fault]:
    return [Fault(Cause(cause), radio) for cause in cell.split()]


def _board(name: str) -> str:
    if name not in _BOARD_NAMES:
        raise ValueError(f"{name} is no board's name")
    return name


def _plain(number: float | None) -> float | None:
    return None if number is None else float(number)


def _optional(cell: str) -> float | None:
    return float(cell) if cell else None


def _count(cell: str) -> int:
    if not 0 <= int(cell) < 2**63:
        raise ValueError(f"{cell} is not a count")
    return int(cell)


def _flag(cell: str) -> bool:
    if cell.lower() not in ("true", "false"):
        raise ValueError(f"{cell} is neither True nor False")
    return cell.lower() == "true"
