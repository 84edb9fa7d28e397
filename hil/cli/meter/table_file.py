"""The power table that `hil meter --out` writes. Each row is on disk before the next is asked for."""

import csv
import io
from dataclasses import astuple, fields, replace
from pathlib import Path

from hil.errors import InputError
from hil.host.files import write_whole
from hil.readers import PowerReading, read_power_table
from hil.records.tables import as_text

_HEADER = ",".join(each.name for each in fields(PowerReading))


class TableFile:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._taken: set[tuple[str, int, str]] = set()
        if not path.parent.is_dir():
            raise InputError(f"--out: the folder {path.parent} does not exist. Create it first.")
        if path.exists():
            if not path.is_file() or _first_line(path) != _HEADER.encode():
                raise InputError(
                    f"--out: {path} exists, and is not a table from hil meter. Choose another name."
                )
            self._taken = {(row.radio, row.port, row.direction) for row in read_power_table(path)}
        self.stored_rows = len(self._taken)

    def has(self, radio: str, port: int, direction: str) -> bool:
        return (radio, port, direction) in self._taken

    def add(self, reading: PowerReading) -> None:
        stored = self._path.read_bytes() if self._path.exists() else b""
        added = io.StringIO()
        added.write(f"{_HEADER}\n" if not stored else "" if stored.endswith(b"\n") else "\n")
        # In quotes, a name that begins with # is no comment.
        rows = csv.writer(added, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
        rows.writerow(astuple(replace(reading, radio=as_text(reading.radio))))
        write_whole(self._path, stored + added.getvalue().encode(), existing="update")


def _first_line(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.readline(2 * len(_HEADER)).strip()
