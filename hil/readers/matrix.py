"""Reads the block of numbers in a text table, with the names around it."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from hil.errors import InputError
from hil.readers.files import check_shape, quoted
from hil.readers.numerals import is_number
from hil.readers.sheet import SAMPLE_ROWS, Row, Sheet, name_key

_BATCH_CELLS = 1 << 16
_INDEX_HEADING = re.compile(
    r"|unnamed0|index|idx|n|no|row|t|time(stamp)?[mun]?s?|(sample|antenna|device|user)(index|id|no|number)"
    r"|sample|antenna|device|user"
)
_PART = re.compile(r"(?<![a-z])(?:(real|re|i|inphase)|(imaginary|imag|im|q|quadrature))(?![a-z])")


@dataclass(frozen=True)
class Matrix:
    values: np.ndarray  # (rows, columns), float64 or complex128
    column_names: list[str]  # empty without a header
    row_names: list[str]  # the heading and the first entries of a column of labels


def read_matrix(path: Path) -> Matrix:
    """Columns of real and imaginary parts are joined, and one of labels or indices is set aside."""
    sheet = Sheet(path)
    head = list(islice(sheet, SAMPLE_ROWS))
    header, body = _find_body(sheet, head)
    columns = _number_columns(body[0])
    names = (header.cells if header else []) + [""] * len(body[0].cells)
    label = columns[0] - 1 if columns[0] and body[0].cells[columns[0] - 1] else None
    if (
        header
        and label is None
        and len(columns) > 1
        and _INDEX_HEADING.fullmatch(name_key(names[columns[0]]))
    ):
        label = columns.pop(0)
    values = _read_body(sheet, header, body[0], columns, label)
    row_names = (
        [] if label is None else [names[label], *(row.cells[label] for row in body[:8] if row.cells[label:])]
    )
    values, column_names = _join_parts(path, values, [names[column] for column in columns] if header else [])
    return Matrix(values, column_names, row_names)


def _number_columns(row: Row) -> list[int]:
    """Where the row holds numbers, if it holds nothing else but one label before them."""
    filled = [index for index, cell in enumerate(row.cells) if cell]
    if not all(is_number(row.cells[index]) for index in filled[1:50]):
        return []
    return filled if is_number(row.cells[filled[0]]) else filled[1:]


def _find_body(sheet: Sheet, head: list[Row]) -> tuple[Row | None, list[Row]]:
    """The header, if there is one, and the first rows of numbers."""
    shapes = [() if row.is_comment else tuple(_number_columns(row)) for row in head]
    counts = Counter(shape for shape in reversed(shapes) if shape)
    if not counts:
        raise InputError(
            f"{sheet.path} holds no row of numbers. Write numbers such as 1.5, 1+2i or (1+2j), "
            "separated by commas, semicolons, tabs or spaces."
        )
    shape = counts.most_common(1)[0][0]
    first = shapes.index(shape)
    # "Rate,1000" has the shape of a labelled row, but no row of data has a header below it.
    for index, row in enumerate(head[first:-1], first):
        if shapes[index] and is_number(row.cells[0]):
            break
        if not shapes[index] and not row.is_comment and _is_header(row, shape) and shapes[index + 1] == shape:
            first = index + 1
            break
    body = [row for row in head[first:] if not row.is_comment]
    if _numbers_the_columns(body):
        return body[0], body[1:]
    for row in reversed(head[:first]):
        if _is_header(row, shape) or _numbers_the_columns([row, *body]):
            return row, body
        numbers = sum(map(_resembles_number, row.cells))
        is_note = not _resembles_number(row.cells[0]) and len(row.cells) < shape[-1] and not shape[0]
        if not row.is_comment and 2 * numbers >= len(row.cells) and not is_note:
            # A faulty first row must not pass for a title.
            _row_values(sheet, row, list(shape), None)
            raise sheet.error(row, "this row is unlike those below it. Correct it, or start it with #.")
    return None, body


def _resembles_number(cell: str) -> bool:
    return is_number(cell) or bool(re.fullmatch(r"[-+(]*\d*[.,]?\d+[^\s/:-]{0,12}", cell))


def _is_header(row: Row, shape: tuple[int, ...]) -> bool:
    if len(row.cells) != shape[-1] + 1 or any(map(_resembles_number, row.cells)):
        return False
    return all(row.cells[column] for column in shape[1:])


def _numbers_the_columns(rows: list[Row]) -> bool:
    """Whether the first row is pandas' 0, 1, 2, ... above an index, or above numbers with decimals."""
    cells = rows[0].cells
    has_index = not cells[0]
    if len(rows) < 2 or len(cells) != len(rows[1].cells):
        return False
    if not all(cell == str(index) for index, cell in enumerate(cells[has_index:])):
        return False
    if has_index:
        return bool(rows[1].cells[0])
    return not any(re.fullmatch(r"[-+]?\d+", cell) for row in rows[1:] for cell in row.cells[:50])


def _read_body(
    sheet: Sheet, header: Row | None, first: Row, columns: list[int], label: int | None
) -> np.ndarray:
    batches: list[np.ndarray] = []
    batch: list[complex | float] = []
    footer, count = None, 0
    for row in sheet:
        if row.line < first.line or row.is_comment or (header and row.cells == header.cells):
            continue
        is_words = row.cells[-1][0].isalpha() and not any(map(_resembles_number, row.cells))
        if is_words and (len(row.cells) < len(columns) or " " in row.cells[0]):
            footer = footer or row
            continue
        if footer:
            raise sheet.error(
                footer, f"{quoted(footer.cells[0])} interrupts the numbers. Keep one table a file."
            )
        batch += _row_values(sheet, row, columns, label)
        count += 1
        if len(batch) >= _BATCH_CELLS:
            check_shape(sheet.path, (count, len(columns)))
            batches.append(np.array(batch))
            batch = []
    return np.concatenate([*batches, np.array(batch)]).reshape(count, len(columns))


def _row_values(sheet: Sheet, row: Row, columns: list[int], label: int | None) -> list[complex | float]:
    filled = len(row.cells) - row.cells.count("") - (label is not None and any(row.cells[label : label + 1]))
    if len(row.cells) != columns[-1] + 1 or filled > len(columns):
        raise sheet.error(
            row,
            f"this row has {filled} values where others have {len(columns)}. Give every row as many; "
            "with decimal commas, separate the values with semicolons.",
        )
    cells = [row.cells[column] for column in columns]
    values = _plain_numbers(cells, sheet.style.decimal) or [sheet.number(row, cell) for cell in cells]
    if sum(values) * 0 != 0:
        for cell, value in zip(cells, values, strict=True):
            if not np.isfinite(value):
                raise sheet.error(
                    row, f"{quoted(cell)} is not a finite number. Correct it, or delete the row."
                )
    return values


def _plain_numbers(cells: list[str], decimal: str | None) -> list[complex | float]:
    """The quick way for rows that Python reads as they are; empty for all others."""
    text = "\n".join(cells)
    if decimal is None or "_" in text or (decimal == "," and "." in text) or text.count("\n") >= len(cells):
        return []
    text = text.replace(decimal, ".").replace("i", "j")
    try:
        if "j" not in text:
            return list(map(float, text.split("\n")))
        return [] if re.search(r"(?<!\d)j", text) else list(map(complex, text.split("\n")))
    except ValueError:
        return []


def _join_parts(path: Path, values: np.ndarray, names: list[str]) -> tuple[np.ndarray, list[str]]:
    """Join columns such as real and imag, or I1 and Q1."""
    parts: tuple[list[int], list[int]] = ([], [])
    rests = []
    for column, name in enumerate(names):
        words = re.sub(r"(?i)in[- _]phase", "inphase", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)).casefold()
        match = _PART.search(words)
        rests.append(_PART.sub("", words, count=1))
        if match:
            parts[bool(match[2])].append(column)
    real, imaginary = parts
    if np.iscomplexobj(values) or not (real and imaginary):
        if any(re.match(r"(phase|angle)", name_key(name)) for name in names):
            raise InputError(f"{path} holds magnitudes and phases. Save real and imaginary parts instead.")
        return values, names
    by_rest = {name_key(rests[column]): column for column in imaginary}
    if sorted(by_rest) == sorted(name_key(rests[column]) for column in real):
        imaginary = [by_rest[name_key(rests[column])] for column in real]
    if len(real) != len(imaginary) or len(real) + len(imaginary) != len(names):
        raise InputError(
            f"{path} has the columns {quoted(', '.join(names), 100)}, which are not all pairs of real and "
            "imaginary parts. Delete the others."
        )
    return values[:, real] + 1j * values[:, imaginary], [rests[column] for column in real]
