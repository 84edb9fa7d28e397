"""Reads a number as MATLAB, NumPy, a spreadsheet or a person writes it."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

_LOOKALIKES = str.maketrans("−–‐‑＋\xa0\u202f\u2009’", "----+   '", "\u200b\u200e\u200f")
_DIGITS = re.compile(r"[\d.,]+")
_SPACED_THOUSANDS = re.compile(r"(?<![\d.,])\d{1,3}(?:[ ']\d{3})+(?!\d)")
_GROUPED = {
    mark: re.compile(rf"[1-9]\d{{0,2}}(?:\{mark}\d{{3}})+(?:\{other}\d*)?") for mark, other in (".,", ",.")
}
_MAX_NUMBER_LENGTH = 200


class AmbiguousNumberError(ValueError):
    """1,234 or 1.234, in a file that does not show which mark is the decimal one."""


@dataclass(frozen=True)
class NumberStyle:
    """`decimal` is the file's decimal mark, or None where that is unknown."""

    decimal: str | None

    def parse(self, cell: str) -> complex | float:
        """Raises ValueError for anything but a number."""
        if len(cell) > _MAX_NUMBER_LENGTH:
            raise ValueError(cell)
        text = unicodedata.normalize("NFKC", cell) if cell[-1:] >= "０" else cell  # full-width digits
        text = text.translate(_LOOKALIKES).strip().lower().removeprefix("=").strip("\"'")
        text = _SPACED_THOUSANDS.sub(lambda match: re.sub("[ ']", "", match[0]), text)
        text = _DIGITS.sub(lambda match: self._with_point(match[0]), text)
        text = re.sub(r"(?<=[\d.])d(?=[-+]?\d)", "e", re.sub(r" *([-+()]) *", r"\1", text))
        if "_" in text or cell.endswith(","):  # Python would read 1_2 as 12
            raise ValueError(cell)
        if re.search(r"[\d.nf] ?\*?[ij]\)?$", text):
            return complex(re.sub(r" ?\*?[ij](?=\)?$)", "j", text).replace("+-", "-"))
        return float(text)

    def _with_point(self, digits: str) -> str:
        for mark, other in (".,", ",."):
            if _GROUPED[mark].fullmatch(digits):
                could_be_decimal = digits.count(mark) == 1 and other not in digits
                if could_be_decimal and self.decimal is None:
                    raise AmbiguousNumberError(digits)
                if not could_be_decimal or self.decimal == other:
                    digits = digits.replace(mark, "")
                break
        return digits.replace(",", ".")


def is_number(cell: str) -> bool:
    try:
        NumberStyle(".").parse(cell)
    except ValueError:
        return False
    return True


def number_style(cells: Iterable[str], delimiter: str) -> NumberStyle:
    """Find the decimal mark from the numbers that can be read only one way."""
    runs = [run for cell in cells if is_number(cell) for run in _DIGITS.findall(cell)]
    marks = set()
    for run in runs:
        last = max(".,", key=run.rfind)
        if run.count(last) == 1 and not _GROUPED[last].fullmatch(run):
            marks.add(last)
    if len(marks) == 1:
        return NumberStyle(marks.pop())
    has_comma, has_point = (any(mark in run for run in runs) for mark in ",.")
    if marks or (has_comma and has_point):
        return NumberStyle(None)
    if delimiter == ";":
        # Semicolons come from places that write 1.234 for a thousand and more, and 999 without a point.
        return NumberStyle("," if not has_point else "." if all("." in run for run in runs) else None)
    return NumberStyle(None if has_comma else ".")
