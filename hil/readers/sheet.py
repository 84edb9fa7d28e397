"""Splits a text table into rows of cells, whatever its delimiter."""

import csv
import re
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

from hil.errors import InputError
from hil.readers.files import first_bytes, quoted
from hil.readers.numerals import AmbiguousNumberError, is_number, number_style
from hil.readers.text import decode_file

SAMPLE_ROWS = 200
_SAMPLE_CELLS = 2000
_DELIMITERS = "\t;,| "
# A spreadsheet's #N/A or #DIV/0! is a missing value, not a comment.
_COMMENT = re.compile(r"\s*(?:#(?!N/[AV]|[A-Z/0]+[!?])|%|//|```)[#%/ ]*")
_SPACED_CELL = re.compile(r'"([^"]*)"|(\([^()]{0,200}\)|\S+(?: [-+] +[\d.,]+(?:[eE][-+]?\d+)?[ij]\b)?)')
_TWO_HEADINGS = re.compile(r"^[^\d,\n]+,[^\d,\n]+$", re.MULTILINE)
_END = "\x01"


@dataclass(frozen=True, slots=True)
class Row:
    line: int
    cells: list[str]
    is_comment: bool = False  # kept, since NumPy writes its header as one
    width: int = 0  # with the empty cells at its end, which `cells` leaves out


class Sheet:
    """A text table. Iterating gives its rows, less the blank ones, without holding them all."""

    def __init__(self, path: Path):
        if first_bytes(path).startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            raise InputError(f"{path} is a workbook or an archive. Save the table as CSV.")
        self.path = path
        self._text, self.encoding_is_guess = decode_file(path)
        declared = re.match(r'\s*"?sep=([\t;,| ])"?[^\w\n]*\n', self._text, re.IGNORECASE)
        lines = (line[:1000] for line in self._lines() if re.search(r"\d", line) and not _COMMENT.match(line))
        has_two_headings = bool(_TWO_HEADINGS.search(self._text[:4000]))
        self.delimiter = (
            declared[1] if declared else _find_delimiter(list(islice(lines, 50)), has_two_headings)
        )
        cells = (cell for row in islice(self, SAMPLE_ROWS) if not row.is_comment for cell in row.cells[:100])
        self.style = number_style(islice(cells, _SAMPLE_CELLS), self.delimiter)

    def __iter__(self) -> Iterator[Row]:
        lines = enumerate(self._lines(), 1)
        for number, line in lines:
            comment = _COMMENT.match(line)
            if comment:
                cells = _split(line[comment.end() :].replace('"', ""), self.delimiter)
            elif '"' in line and self.delimiter != " ":
                cells = self._quoted_cells(number, chain([line], (line for _, line in lines)))
            else:
                cells = _split(line, self.delimiter)
            width = len(cells)
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield Row(number, cells, bool(comment), width)

    def number(self, row: Row, cell: str) -> complex | float:
        try:
            return self.style.parse(cell)
        except AmbiguousNumberError:
            raise self.error(
                row,
                f"{quoted(cell)} may have a decimal mark or a thousands separator. "
                "Save the numbers with one kind of decimal mark and no thousands separators.",
            ) from None
        except ValueError:
            problem = f"{quoted(cell)} is not a number" if cell else "a value is missing"
            raise self.error(row, f"{problem}. Correct it, or delete the row.") from None

    def error(self, row: Row, message: str) -> InputError:
        return InputError(f"{self.path}, line {row.line}: {message}")

    def _lines(self) -> Iterator[str]:
        return (match[0] for match in re.finditer(r".*\n|.+", self._text))

    def _quoted_cells(self, number: int, lines: Iterable[str]) -> list[str]:
        """One record, which takes further lines while a quote is open."""
        try:
            cells = next(csv.reader(chain(lines, [_END]), delimiter=self.delimiter, skipinitialspace=True))
        except csv.Error:
            cells = [_END]
        if cells[-1].endswith(_END):
            raise self.error(Row(number, []), "a quotation mark is never closed. Close it, or remove it.")
        return [cell.strip() for cell in cells]


def name_key(heading: str) -> str:
    """A heading without its case, spaces and punctuation: "Level (dBm)" is "leveldbm"."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", heading).casefold().replace("%", "percent"))


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [inside or bare for inside, bare in _SPACED_CELL.findall(line)]
    return [cell.strip() for cell in line.split(delimiter)]


def _find_delimiter(lines: list[str], has_two_headings: bool) -> str:
    """The delimiter that leaves the most digits inside numbers."""

    def digits_read(delimiter: str) -> int:
        rows = (_split(line.replace('"', ""), delimiter) for line in lines)
        cells = (cell for row in rows if len(row) > 1 for cell in row)
        return sum(sum(map(str.isdigit, cell)) for cell in cells if is_number(cell))

    if not has_two_headings and _is_one_column_of_decimal_commas(lines):
        return ";"
    scores = {delimiter: digits_read(delimiter) for delimiter in _DELIMITERS}
    best = max(scores, key=scores.__getitem__)
    # Splitting at spaces also picks digits out of names, such as "device 1".
    if best == " ":
        if _has_numbered_labels(lines):
            return ","
        return next((other for other in "\t;" if scores[other] > 0.6 * scores[best]), best)
    return best if scores[best] else ","


def _has_numbered_labels(lines: list[str]) -> bool:
    """Lines such as "device 1,5" and "device 2,7" are not one name twice, before decimal commas."""
    stems = [match[1] for line in lines if (match := re.match(r"([^\W\d]+) \d+,", line))]
    return len(set(stems)) == 1 < len(stems) and 2 * len(stems) > len(lines)


def _is_one_column_of_decimal_commas(lines: list[str]) -> bool:
    """Lines such as -0,7 or 1,05 cannot be pairs of whole numbers."""
    numeric = [line.strip() for line in lines if is_number(line)]
    signs = r"^-0,|,0\d|,\d+[eE]|\d,\d+[-+]\d+,\d+[ij]"
    return len(numeric) >= max(0.8 * len(lines), 1) and (
        any(re.search(signs, line) for line in numeric) or all(line.startswith("0,") for line in numeric)
    )
