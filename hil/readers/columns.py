"""Reads a text table by the names of its columns."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from hil.errors import InputError
from hil.readers.files import quoted
from hil.readers.numerals import is_number
from hil.readers.sheet import SAMPLE_ROWS, Row, Sheet, name_key
from hil.readers.text import unknown_code_page

MAX_TABLE_ROWS = 1_000_000


@dataclass(frozen=True)
class NamedRow:
    """One row, with its cells and their headings by column name."""

    sheet: Sheet
    row: Row
    cells: dict[str, str]
    headings: dict[str, str]

    def text(self, column: str) -> str:
        cell = self.cells[column]
        if not cell:
            raise self.error(f"{column} is missing. Fill it in, or delete the row.")
        if self.sheet.encoding_is_guess and not cell.isascii():
            raise unknown_code_page(self.sheet.path, self.row.line, cell)
        if re.search(r"[\x00-\x1f\x7f-\x9f]", cell):
            raise self.error(f"{column} is {quoted(cell)}. Remove the control characters.")
        return cell

    def number(self, column: str, unit: str = "") -> float:
        """The cell's value. It may carry the column's `unit`."""
        cell = re.sub(f"(?i){unit}$", "", self.cells[column]) or self.text(column)
        value = self.sheet.number(self.row, cell)
        if isinstance(value, complex) or not math.isfinite(value):
            raise self.error(f"{column} is {quoted(cell)}. Give a finite, real number, or delete the row.")
        return value

    def decibels(self, column: str, unit: str) -> float:
        value = self.number(column, unit)
        if abs(value) > 250:
            raise self.error(f"{column} is {value:g}, which no bench gives. Check its unit and decimal mark.")
        return value

    def error(self, message: str) -> InputError:
        return self.sheet.error(self.row, message)


def read_records(
    path: Path, required: Sequence[str], optional: Sequence[str] = (), aliases: Mapping[str, str] = {}
) -> list[NamedRow]:
    """The rows below the header. Titles, comments, closing remarks and other columns are passed over."""
    names = {name_key(name): name for name in (*required, *optional)}
    names |= {name_key(alias): name for alias, name in aliases.items()}
    sheet = Sheet(path)
    rows = iter(sheet)
    header, columns = _find_header(sheet, rows, names, required)
    headings = {name: header.cells[index] for name, index in columns.items()}
    records: list[NamedRow] = []
    for row in rows:
        if row.is_comment or row.cells == header.cells or _is_remark(row):
            continue
        if not records and not re.search(r"\d", "".join(row.cells)):  # a row of units
            continue
        if len(row.cells) > len(header.cells) and is_number(row.cells[len(header.cells)]):
            raise sheet.error(
                row,
                f"this row has {len(row.cells)} values under {len(header.cells)} headings. With decimal "
                "commas, separate the values with semicolons.",
            )
        if len(records) == MAX_TABLE_ROWS:
            raise InputError(f"{path} has more than the limit of {MAX_TABLE_ROWS:,} rows. Keep fewer.")
        cells = {name: "".join(row.cells[index : index + 1]) for name, index in columns.items()}
        records.append(NamedRow(sheet, row, cells, headings))
    if not records:
        raise InputError(f"{path} has no rows below its header. Add the readings.")
    return records


def _is_remark(row: Row) -> bool:
    """Words in one cell, as opposed to a row typed with another separator."""
    text = row.cells[-1]
    return not any(row.cells[:-1]) and text[0].isalpha() and not re.search(r"\d[;,\t| ]+-?\d+[.,]?\d*$", text)


def _find_header(
    sheet: Sheet, rows: Iterator[Row], names: dict[str, str], required: Sequence[str]
) -> tuple[Row, dict[str, int]]:
    missing = list(required)
    for row in islice(rows, SAMPLE_ROWS):
        found = [names.get(name_key(cell)) for cell in row.cells[:1000]]
        lacking = [name for name in required if name not in found]
        missing = min(missing, lacking, key=len)
        if lacking:
            continue
        for name in filter(None, found):
            if found.count(name) > 1:
                raise sheet.error(row, f"two columns give {name}. Delete or rename one.")
        return row, {name: index for index, name in enumerate(found) if name}
    raise InputError(
        f"{sheet.path} has no column {', '.join(missing)}. Its header must name {', '.join(required)}, "
        "with the same separator as its rows."
    )
