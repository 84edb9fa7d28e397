"""Reads the block of numbers in a text table, with the names around it."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hil.errors import InputError
from hil.readers.axes import heads_ids, names_axis
from hil.readers.files import check_shape, quoted
from hil.readers.matrix_layout import Layout, find_layout, resembles_number, without_notes
from hil.readers.parts import PART_NAME, spaced
from hil.readers.sheet import Row, Sheet, name_key
from hil.readers.totals import labelled_totals

_BATCH_CELLS = 1 << 16
_Words = dict[int | None, list[str]]  # the cells of each column that holds no values


@dataclass(frozen=True)
class Matrix:
    values: np.ndarray  # (rows, columns), float64 or complex128
    column_names: list[str]  # empty without a header
    row_names: list[str]  # empty without a column of labels
    row_ids: list[str]  # from the column of labels, ids or notes that best identifies the rows
    id_heading: str
    varying_notes: list[str]  # the headings of numbers that were set aside, and that differ from row to row


def read_matrix(path: Path) -> Matrix:
    """Columns of real and imaginary parts are joined; labels, indices, notes and totals are set aside."""
    sheet = Sheet(path)
    layout = find_layout(sheet)
    values, words = _read_body(sheet, layout)
    values, column_names, varying_notes = _join_parts(path, values, layout.column_names)
    # A note may mark a total, but it does not name a row.
    totals = labelled_totals(path, values, words.get(layout.label, words.get(layout.notes_from, [])), "row")
    values = np.delete(values, totals, 0) if totals else values
    words = {column: _without(cells, totals) for column, cells in words.items()}
    totals = labelled_totals(path, values.T, column_names, "column")
    values = np.delete(values, totals, 1) if totals else values
    row_names, column_names = words.get(layout.label, []), _without(column_names, totals)
    return Matrix(values, column_names, row_names, *_row_ids(layout, words), varying_notes)


def _without(cells: list[str], places: list[int]) -> list[str]:
    dropped = set(places)
    return [cell for place, cell in enumerate(cells) if place not in dropped]


def _row_ids(layout: Layout, words: _Words) -> tuple[list[str], str]:
    """The identifying column's cells and heading. A device heading is preferred, and a bare index is last."""
    headings = dict(enumerate(layout.header)) | {layout.notes_from: layout.notes_heading}
    ranked = [(cells, headings.get(column, "")) for column, cells in words.items() if all(cells)]
    ranked.sort(key=lambda each: (not names_axis(each[1], "devices"), not each[1] and each[0][0].isdigit()))
    cells, heading = ranked[0] if ranked else (words.get(layout.label, []), headings.get(layout.label, ""))
    if heads_ids(heading) and _are_ids(layout.column_names) and not "".join(cells).isdigit():
        return cells, ""  # "client,3,7,12" heads the columns' ids, not the labels below it
    return cells, heading


def _are_ids(headings: list[str]) -> bool:
    return bool(headings) and all(map(str.isdigit, headings))


def _continues_numbering(label: str, previous: str = "") -> bool:
    return not previous.isdigit() and re.sub(r"\d+", "0", label) == re.sub(r"\d+", "0", previous)


def _read_body(sheet: Sheet, layout: Layout) -> tuple[np.ndarray, _Words]:
    """The numbers, and the columns of labels, of ids and of the first notes."""
    words: _Words = {at: [] for at in (layout.label, *layout.ids, layout.notes_from) if at is not None}
    columns = layout.columns
    batches: list[np.ndarray] = []
    batch: list[complex | float] = []
    footer, count = None, 0
    for row in sheet:
        if row.line < layout.first_line or row.is_comment:
            continue
        whole, row = row, without_notes(row, layout.notes_from)
        if row.cells in ([], layout.header):
            continue
        is_words = row.cells[-1][0].isalpha() and not any(map(resembles_number, row.cells))
        # "device 4" with no values is a row of the table, if "device 3" is.
        continues_numbering = is_words and any(
            _continues_numbering(row.cells[0], *cells[-1:]) for cells in words.values()
        )
        if is_words and not continues_numbering and (len(row.cells) < len(columns) or " " in row.cells[0]):
            footer = footer or row
            continue
        if footer:
            raise sheet.error(
                footer, f"{quoted(footer.cells[0])} interrupts the numbers. Keep one table a file."
            )
        batch += _row_values(sheet, row, layout)
        for column, cells in words.items():
            cells.append("".join(whole.cells[column:][:1]))
        count += 1
        if len(batch) >= _BATCH_CELLS:
            check_shape(sheet.path, (count, len(columns)))
            batches.append(np.array(batch))
            batch = []
    return np.concatenate([*batches, np.array(batch)]).reshape(count, len(columns)), words


def _row_values(sheet: Sheet, row: Row, layout: Layout) -> list[complex | float]:
    columns, ids = layout.columns, layout.ids
    others = [at for at in (layout.label, *ids) if at is not None and any(row.cells[at : at + 1])]
    filled = len(row.cells) - row.cells.count("") - len(others)
    if len(row.cells) != max([columns[-1], *others]) + 1 or filled > len(columns):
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


def _join_parts(path: Path, values: np.ndarray, names: list[str]) -> tuple[np.ndarray, list[str], list[str]]:
    """Join columns such as real and imag, or I1 and Q1. Returns their names, and those of varying notes."""
    parts: tuple[list[int], list[int]] = ([], [])
    rests = []
    for column, name in enumerate(names):
        words = spaced(name)
        match = PART_NAME.search(words)
        rests.append(PART_NAME.sub("", words, count=1))
        if match:
            parts[bool(match[2])].append(column)
    real, imaginary = parts
    if np.iscomplexobj(values) or not (real and imaginary):
        if any(re.match(r"(phase|angle)", name_key(name)) for name in names):
            raise InputError(f"{path} holds magnitudes and phases. Save real and imaginary parts instead.")
        return values, names, []
    by_rest = {name_key(rests[column]): column for column in imaginary}
    if sorted(by_rest) == sorted(name_key(rests[column]) for column in real):
        imaginary = [by_rest[name_key(rests[column])] for column in real]
    # Beside the pairs, other columns are notes, unless they say which antenna or device a row is for.
    notes = sorted(set(range(len(names))) - {*real, *imaginary})
    others = " ".join(names[column] for column in notes)
    if len(real) != len(imaginary) or re.search(r"(?i)ant|dev|user|chan|snap|\b[rt]x\b", others):
        raise InputError(
            f"{path} has the columns {quoted(', '.join(names), 100)}, which are not all pairs of real and "
            "imaginary parts. Delete the others."
        )
    varying = [names[column] for column in notes if (values[:, column] != values[0, column]).any()]
    return values[:, real] + 1j * values[:, imaginary], [rests[column] for column in real], varying
