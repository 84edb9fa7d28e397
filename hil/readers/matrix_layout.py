"""Finds the block of numbers in a text table, among its titles, header, labels and notes."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import islice

from hil.errors import InputError
from hil.readers.axes import heads_ids
from hil.readers.files import quoted, warn
from hil.readers.numerals import is_number
from hil.readers.parts import PART_NAME, spaced
from hil.readers.sheet import SAMPLE_ROWS, Row, Sheet, name_key

_INDEX_HEADING = re.compile(
    r"unnamed0|index|idx|id|n|no|row|t|time(stamp)?[mun]?s?|(sample|antenna|device|user)(index|id|no|number)?"
)

# A number with something stuck to it, or what a spreadsheet shows for a missing one. Neither is a heading.
_NEARLY_NUMBER = re.compile(r"[-+(]*\d*[.,]?\d+[^\s/:-]{0,12}|#?[nN]/[aA]|#[A-Z/0]+[!?]")
_NUMBER_WITH_SUFFIX = re.compile(r"[-+]?\d[\d.,]*\s?\D{1,4}")  # a unit, or a trailing minus
_NO_VALUE = ("", "-", "--", "?", "null", "none")
_NOTES_HEADING = re.compile(r"(note|remark|comment)s?")  # such a column may be empty


@dataclass(frozen=True)
class Layout:
    first_line: int
    columns: list[int]  # those that hold values
    label: int | None  # a column that names or counts the rows
    ids: list[int]  # further columns of whole numbers that only identify the rows
    notes_from: int | None  # the first of the columns of words after the values
    header: list[str]  # without the notes' headings
    notes_heading: str
    column_names: list[str]


def find_layout(sheet: Sheet) -> Layout:
    whole = {row.line: row for row in islice(sheet, SAMPLE_ROWS)}
    notes_from = _first_notes_column(list(whole.values()))
    head = [row for row in (without_notes(row, notes_from) for row in whole.values()) if row.cells]
    header, body = _find_body(sheet, head)
    first, headings = body[0], whole[header.line].cells if header else []
    columns = _number_columns(first)
    width = columns[-1] + 1
    names = headings[:width]
    label = columns[0] - 1 if columns[0] and first.cells[columns[0] - 1] else None
    if names and label is None and len(columns) > 1 and _is_index(names[columns[0]], body, columns[0]):
        label = columns.pop(0)
    index = [0] if label == 1 and first.cells[0] else []  # pandas writes one before a column of names
    if index and not (names and _is_index(names[0], body, 0)):
        raise sheet.error(
            first, f"{quoted(first.cells[1])} is not a number. Correct it or, if it is a label, put it first."
        )
    for column in sorted(set(range(len(names))) - {*columns, label, *index}):
        if names[column]:
            raise sheet.error(first, f"a value is missing under {quoted(names[column])}. Fill it in.")
    for column, name in enumerate(headings[width:], width):
        if any(_cell(whole[row.line], column).casefold() not in _NO_VALUE for row in body):
            break
        if header and name and not _NOTES_HEADING.fullmatch(name_key(name)):
            raise sheet.error(
                header, f"the column {quoted(name)} is empty. Fill it in, or delete it with its heading."
            )
    if notes_from and all(_NUMBER_WITH_SUFFIX.fullmatch(_cell(whole[row.line], notes_from)) for row in body):
        warn(
            f"{sheet.path}: the column with {quoted(_cell(whole[first.line], notes_from))} is left out as "
            "notes. If it is data, write plain numbers there, such as -21.5."
        )
    ids = [column for column in columns if names and _holds_ids(names[column], body, column)]
    # Beside another label and pairs of parts, they mark a table with a row for each gain, which is refused.
    if len(ids) == len(columns) or (label is not None and any(PART_NAME.search(spaced(n)) for n in names)):
        ids = []
    for column in ids:
        warn(f"{sheet.path}: the column {quoted(names[column])} is left out as ids. Rename it if it is data.")
    columns = [column for column in columns if column not in ids]
    if label is None and ids[:1] == [0]:
        label = ids.pop(0)
    column_names = [names[column] for column in columns] if names else []
    notes_heading = "".join(headings[width : width + 1])
    return Layout(first.line, columns, label, index + ids, notes_from, names, notes_heading, column_names)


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


def _cell(row: Row, column: int) -> str:
    return "".join(row.cells[column : column + 1])


def _are_whole(cells: Iterable[str]) -> bool:
    return all(re.fullmatch(r"\d+([.,]0*)?", cell) for cell in cells if is_number(cell))


def _holds_ids(heading: str, body: list[Row], column: int) -> bool:
    return heads_ids(heading) and _are_whole(_cell(row, column) for row in body)


def _number_columns(row: Row) -> list[int]:
    """Where the row holds numbers, if it holds nothing else but a label before them, and its index."""
    filled = [index for index, cell in enumerate(row.cells) if cell]
    if filled[:2] == [0, 1] and row.cells[0].isdigit() and row.cells[1][0].isalpha():
        filled = filled if resembles_number(row.cells[1]) else filled[1:]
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
        if _is_header(row, shape) or _heads_empty_columns(sheet, row, body[0]):
            above = [
                each
                for each in head[:index][-1:]
                if _is_header(each, shape) or _heads_empty_columns(sheet, each, body[0])
            ]
            return max(
                [row, *above], key=_count_column_names
            ), body  # the other is a title, or a row of units
        numbers = sum(map(resembles_number, row.cells))
        is_note = not resembles_number(row.cells[0]) and len(row.cells) < shape[-1] and not shape[0]
        if not row.is_comment and 2 * numbers >= len(row.cells) and not is_note:
            # A faulty first row must not pass for a title.
            for column in shape:
                sheet.number(row, _cell(row, column))
            raise sheet.error(row, "this row is unlike those below it. Correct it, or start it with #.")
    return None, body


def resembles_number(cell: str) -> bool:
    return is_number(cell) or bool(_NEARLY_NUMBER.fullmatch(cell))


def _is_header(row: Row, shape: tuple[int, ...]) -> bool:
    if len(row.cells) != shape[-1] + 1 or any(map(resembles_number, row.cells)):
        return False
    return all(row.cells[column] for column in shape[1:])


def _heads_empty_columns(sheet: Sheet, row: Row, first: Row) -> bool:
    """Whether a row of words that is longer than the rows of numbers is their header, and not a title."""
    count = len(row.cells)
    if count <= len(first.cells) or any(map(resembles_number, row.cells)) or not all(row.cells[1:]):
        return False
    has_separators = first.width >= count
    begins_as_header = _heads_rows(row.cells[0]) and sheet.delimiter != " "
    return has_separators or 2 * _count_column_names(row) > count or begins_as_header


def _count_column_names(header: Row) -> int:
    """How many of a row's cells read like the names of columns."""
    return sum(
        bool(
            PART_NAME.search(cell.casefold()) or re.fullmatch(r"[^\W\d]+[ _-]?\d+", cell) or _heads_rows(cell)
        )
        for cell in header.cells
    )


def _heads_rows(heading: str) -> bool:
    return bool(_INDEX_HEADING.fullmatch(name_key(heading))) or heads_ids(heading)


def _numbers_the_columns(rows: list[Row]) -> bool:
    """Whether the first row is pandas' 0, 1, 2, ... above an index or above decimals, or is ids."""
    cells = rows[0].cells
    has_index = not cells[0]
    if len(rows) < 2 or len(cells) != len(rows[1].cells) or not _number_columns(rows[1]):
        return False
    # "client,3,7,12" is a header, and "Device,3" a title.
    if len(cells) > 2 and heads_ids(cells[0]) and not heads_ids(rows[1].cells[0]):
        return _are_whole([*cells[1:], rows[1].cells[0]]) and len(set(cells)) == len(cells)
    if not all(cell == str(index) for index, cell in enumerate(cells[has_index:])):
        return False
    if has_index:
        return bool(rows[1].cells[0])
    return not any(re.fullmatch(r"[-+]?\d+", cell) for row in rows[1:] for cell in row.cells[:50])
