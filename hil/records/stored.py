"""Reads a run folder a round at a time, whether it is finished, was killed, or is still being written."""

import csv
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import BinaryIO

import numpy as np

from hil.errors import InputError
from hil.readers.files import checked_size, quoted, reading
from hil.records.designs import open_designs
from hil.records.layout import DESIGNS, DEVICES, ROUNDS, Manifest, damaged, inside
from hil.records.tables import DEVICE_COLUMNS, ROUND_COLUMNS, Entry, Row, parse_device, parse_round

_MAX_LINE_BYTES = 1 << 14


@dataclass(frozen=True)
class Extent:
    """How far the whole rounds reach into each file. Anything beyond is of a round that never finished."""

    round_columns: tuple[str, ...]
    rounds_bytes: int
    devices_bytes: int
    designs: int


class StoredRun:
    def __init__(self, folder: str | PathLike[str]) -> None:
        self.folder = Path(folder)
        self.manifest = Manifest.load(self.folder)
        self.extent = Extent((), 0, 0, 0)  # known once `rounds` has been read to its end

    def rounds(self) -> Iterator[tuple[Entry, np.void | None]]:
        """Each finished round, without its signals, and its row of `designs.npy` if it was measured."""
        names = self.manifest.devices
        count, measured, last_index = 0, 0, -1
        designs: np.ndarray | None = None
        # A round's row in rounds.csv is written last, so that file is opened first.
        with self._table(ROUNDS, ROUND_COLUMNS) as rounds, self._table(DEVICES, DEVICE_COLUMNS) as devices:
            while (row := rounds.next_row()) is not None:
                with devices.parsing():
                    own = [
                        parse_device(devices.row_of(row["round"], k), name) for k, name in enumerate(names)
                    ]
                with rounds.parsing():
                    entry = parse_round(row, own)
                    if entry.result.index <= last_index:
                        raise ValueError("the rounds are out of order")
                design, last_index = None, entry.result.index
                if entry.symbols:
                    if designs is None:
                        designs = open_designs(inside(self.folder, DESIGNS), len(names))
                    if measured >= len(designs) or designs[measured]["round"] != last_index:
                        raise damaged(self.folder / DESIGNS, f"it lacks round {last_index}")
                    design, measured = designs[measured], measured + 1
                count += 1
                yield entry, design
            if count < (least := self.manifest.least_rounds):
                raise damaged(rounds.path, f"it is cut short, to {count} of its {least} rounds")
            self.extent = Extent(rounds.columns, rounds.whole_bytes, devices.whole_bytes, measured)

    @contextmanager
    def _table(self, name: str, required: Sequence[str]) -> Iterator["_Table"]:
        size = checked_size(path := inside(self.folder, name))
        with reading(path, "a table"):
            file = path.open("rb")
        with file:
            yield _Table(path, file, size, required)


class _Table:
    """The whole lines among a CSV file's first `size` bytes."""

    def __init__(self, path: Path, file: BinaryIO, size: int, required: Sequence[str]) -> None:
        self.path, self._file, self._size = path, file, size
        self.whole_bytes = self._line = 0
        with self.parsing():
            self.columns = tuple(self._next_cells() or ())
        if missing := [column for column in required if column not in self.columns]:
            raise damaged(path, f"it has no column {missing[0]}")
        if not all(map(str.isprintable, self.columns)):
            raise damaged(path, "a column's name holds a control character")

    def next_row(self) -> Row | None:
        with self.parsing():
            cells = self._next_cells()
            if cells is not None and len(cells) != len(self.columns):
                raise ValueError(f"{len(cells)} cells for {len(self.columns)} columns")
        return None if cells is None else dict(zip(self.columns, cells, strict=True))

    def row_of(self, round_cell: str, device: int) -> Row:
        row = self.next_row()
        if row is None or (row["round"], row["device"]) != (round_cell, str(device)):
            raise damaged(self.path, f"it lacks device {device} of round {quoted(round_cell)}")
        return row

    @contextmanager
    def parsing(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except (ValueError, csv.Error) as error:
            raise damaged(self.path, f"near line {self._line}, {quoted(error, 100)}") from None

    def _next_cells(self) -> list[str] | None:
        line = self._file.readline(min(_MAX_LINE_BYTES, self._size - self.whole_bytes))
        self._line += 1
        if not line.endswith(b"\n"):
            if len(line) == _MAX_LINE_BYTES:
                raise ValueError("the line is too long")
            return None
        self.whole_bytes += len(line)
        return next(csv.reader([line.decode().removeprefix("\ufeff")]))
