"""Finds the block of numbers in a text table, among its titles, header, labels and notes."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from itertools import islice

from hil.errors import InputError
from hil.readers.files import quoted
from hil.readers.numerals import is_number
from hil.readers.parts import PART_NAME
from hil.readers.sheet import SAMPLE_ROWS, Row, Sheet, name_key

_INDEX_HEADING = re.compile(
    r"unnamed0|index|idx|id|n|no|row|t|time(stamp)?[mun]?s?|(sample|antenna|device|user)(index|id|no|number)?"
)

# A number with something stuck to it, or what a spreadsheet shows for a missing one. Neither is a heading.
_NEARLY_NUMBER = re.compile(r"[-+(]*\d*[.,]?\d+[^\s/:-]{0,12}|#?[nN]/[aA]|#[A-Z/0]+[!?]")


@dataclass(frozen=True)
class Layout:
    first_line: int
    columns: list[int]  # those that hold values
    label: int | None  # a column that names or counts the rows
    notes_from: int | None  # the first of the columns of words after the values
    header: list[str]
    column_names: list[str]


def find_layout(sheet: Sheet) -> Layout:
    head = list(islice(sheet, SAMPLE_ROWS))
    notes_from = _first_notes_column(head)
    head = [row for row in (without_notes(row, notes_from) for row in head) if row.cells]
    header, body = _find_body(sheet, head)
    first, names = body[0], header.cells if header else []
    columns = _number_columns(first)
    label = columns[0] - 1 if columns[0] and first.cells[columns[0] - 1] else None
    if names and label is None and len(columns) > 1 and _is_index(names[columns[0]], body, columns[0]):
        label = columns.pop(0)
    for column in sorted(set(range(len(names))) - {*columns, label}):
        if names[column]:
            raise sheet.error(first, f"a value is missing under {quoted(names[column])}. Fill it in.")
    column_names = [names[column] for column in columns] if names else []
    return Layout(first.line, columns, label, notes_from, names, column_names)


def without_notes(row: Row, notes_from: int | None) -> Row:
    if notes_from is None or any(map(is_number, row.cells[notes_from:])):
        return row
    cells = row.cells[:notes_from]
    while cells and not cells[-1]:
        cells.pop()
    return replace(row, cells=cells)


def _first_notes_column(head: list[Row]) -> int | None:
    """Where columns of words begin, if some row heads them."""
    numeric = [row for row in head if not row.is_comment and any(map(resembles_number, row.cells[:3]))]
    if not numeric or any(len(row.cells) > 1000 for row in numeric):
        return None
    stop = 1 + max(index for row in numeric for index, cell in enumerate(row.cells) if resembles_number(cell))
    is_headed = any(len(row.cells) > stop and row not in numeric for row in head)
    return stop if is_headed and any(len(row.cells) > stop for row in numeric) else None


def _is_index(heading: str, body: list[Row], column: int) -> bool:
    if heading:
        return bool(_INDEX_HEADING.fullmatch(name_key(heading)))
    counted = [row.cells[column : column + 1] for row in body[:3]]
    return any(counted == [[str(base + step)] for step in range(len(counted))] for base in (0, 1))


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
    for index, row in reversed(list(enumerate(head[:first]))):
        if _numbers_the_columns([row, *body]):
            return row, body
        if _is_header(row, shape):
            above = [each for each in head[:index][-1:] if _is_header(each, shape)]
            return max([row, *above], key=_naming), body  # the other is a title, or a row of units
        numbers = sum(map(resembles_number, row.cells))
        is_note = not resembles_number(row.cells[0]) and len(row.cells) < shape[-1] and not shape[0]
        if not row.is_comment and 2 * numbers >= len(row.cells) and not is_note:
            # A faulty first row must not pass for a title.
            for column in shape:
                sheet.number(row, "".join(row.cells[column : column + 1]))
            raise sheet.error(row, "this row is unlike those below it. Correct it, or start it with #.")
    return None, body


def resembles_number(cell: str) -> bool:
    return is_number(cell) or bool(_NEARLY_NUMBER.fullmatch(cell))


def _is_header(row: Row, shape: tuple[int, ...]) -> bool:
    if len(row.cells) != shape[-1] + 1 or any(map(resembles_number, row.cells)):
        return False
    return all(row.cells[column] for column in shape[1:])


def _naming(header: Row) -> int:
    """How much a row reads like names of columns."""
    words = [cell.casefold() for cell in header.cells]
    return sum(bool(PART_NAME.search(word) or re.fullmatch(r"[^\W\d]+[ _]?\d+", word)) for word in words)


def _numbers_the_columns(rows: list[Row]) -> bool:
    """Whether the first row is pandas' 0, 1, 2, ... above an index, or above numbers with decimals."""
    cells = rows[0].cells
    has_index = not cells[0]
    if len(rows) < 2 or len(cells) != len(rows[1].cells) or not _number_columns(rows[1]):
        return False
    if not all(cell == str(index) for index, cell in enumerate(cells[has_index:])):
        return False
    if has_index:
        return bool(rows[1].cells[0])
    return not any(re.fullmatch(r"[-+]?\d+", cell) for row in rows[1:] for cell in row.cells[:50])
