"""Finds the rows and columns of a text table that only sum up the others."""

import re
from collections.abc import Callable, Sequence
from decimal import Decimal
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hil.errors import InputError
from hil.readers.files import quoted, warn
from hil.readers.parts import spaced

_SUM = "(sub|grand)?totals?|totale|totaal|sums?|summe|summa|somme|suma|soma|gesamt|итого|合计|合計|总计|σ|∑"
_MEAN = "means?|averages?|avg|mittel(wert)?|durchschnitt|moyenne|media|promedio"
_Statistic = Callable[..., Any]
_STATISTICS: dict[str, tuple[_Statistic, ...]] = {
    _SUM: (np.sum,),
    _MEAN: (np.mean,),
    "all|overall": (np.sum, np.mean),
    "median": (np.median,),
    "min|minimum": (np.min,),
    "max|maximum": (np.max,),
    "std|stdev|stddev|sd|deviation": (np.std, partial(np.std, ddof=1)),
}
_LABEL = re.compile(rf"(?<![^\W_])({'|'.join(_STATISTICS)})(?![^\W_])")
_SUMMARIES_AT_AN_END = 10  # only these are compared with the whole table, which takes time

# How many digits of an unlabelled line must agree with a sum or a mean. Each makes chance ten times rarer.
_DIGITS_TO_WARN = 2
_DIGITS_TO_REFUSE = 3
_DIGITS_TO_REFUSE_OVER_TWO_LINES = 6  # made-up data often runs 1, 2, 3
_TRUSTED_DIGITS = 6  # of a number, since the sum may have been taken in single precision
_SAMPLED_NUMBERS = 500


def labelled_totals(path: Path, values: np.ndarray, labels: list[str], line: str) -> list[int]:
    """The rows that are labelled as a total or the like, and whose numbers agree. They are to be left out.

    `line` is what a row of `values` is in the file: a row or a column.
    """
    marked = [
        at for at, label in enumerate(labels) if not label[:1].isdigit() and _LABEL.search(spaced(label))
    ]
    if len(labels) > 2 and all(labels[:-1]) and not labels[-1]:
        marked.append(len(labels) - 1)
    if not 0 < len(marked) < len(labels):
        return []
    numbers, is_data = _as_real(values), np.ones(len(labels), bool)
    is_data[marked] = False
    data, is_kept = numbers[is_data], np.ones(len(labels), bool)
    for previous, at in zip([-1, *marked], marked, strict=False):
        covered = [numbers[previous + 1 : at]]  # by a subtotal
        if at in marked[:_SUMMARIES_AT_AN_END] + marked[-_SUMMARIES_AT_AN_END:]:
            covered += [data, numbers[:at]]  # a hasty total covers the subtotals too
        if any(_sums_up(labels[at], numbers[at], rows) for rows in covered):
            is_kept[at] = False
        elif re.fullmatch(rf"(grand )?({_SUM}):?", spaced(labels[at])):
            warn(
                f"{path}: the {line} {quoted(labels[at])} is not the sum of the others, so it counts as "
                "data. Delete it if it is a total, or else rename it."
            )
    if is_kept.all():
        return []
    names = [quoted(labels[at]) if labels[at] else "at the end" for at in np.flatnonzero(~is_kept)[:4]]
    warn(f"{path}: the {line} {', '.join(dict.fromkeys(names))} only sums up the others, and is left out.")
    return np.flatnonzero(~is_kept).tolist()


def check_unlabelled_totals(
    path: Path, values: np.ndarray, labels: Sequence[list[str]], option: str | None
) -> None:
    """Numbers alone cannot prove a total, so none is left out. With an `option` to insist, it is refused."""
    for line, table, names in zip(("row", "column"), (values, values.T), labels, strict=True):
        # The last of "device 1", "device 2" and "device 3" is data, whatever it adds up to.
        stems = {re.sub(r"\d+|(?<=[ _])\w$", "", name) for name in names[-3:]}
        if len(table) < 3 or (len(stems) == 1 and any(stems)):
            continue
        numbers = _as_real(table)
        digits, what = max(
            (_agreeing_digits(numbers[-1], numbers[:-1], each), each.__name__) for each in (np.sum, np.mean)
        )
        is_sure = digits >= (_DIGITS_TO_REFUSE if len(table) > 3 else _DIGITS_TO_REFUSE_OVER_TWO_LINES)
        finding = f"{path}: the last {line} is the {what} of the others"
        if is_sure and option and not names:
            raise InputError(f"{finding}. Delete it or, if it is data, name the file's axes with {option}.")
        if is_sure or (digits >= _DIGITS_TO_WARN and not names):
            warn(f"{finding}, and counts as data. Delete it if it is a total.")


def _as_real(values: np.ndarray) -> np.ndarray:
    return np.hstack([values.real, values.imag]) if np.iscomplexobj(values) else values


@np.errstate(all="ignore")
def _sums_up(label: str, line: np.ndarray, rows: np.ndarray) -> bool:
    match = _LABEL.search(spaced(label))
    if not match:
        return len(rows) > 1 and any(
            _agreeing_digits(line, rows, each) >= _DIGITS_TO_WARN for each in (np.sum, np.mean)
        )
    if len(rows) < 2:  # a second reading may well be near the only other one
        return len(rows) == 1 and bool(re.fullmatch(_SUM, match[1])) and np.array_equal(line, rows[0])
    statistics = next(each for words, each in _STATISTICS.items() if re.fullmatch(words, match[1]))
    return any((abs(each(rows, axis=0) - line) <= _rounding(line, rows, each)).all() for each in statistics)


@np.errstate(all="ignore")
def _agreeing_digits(line: np.ndarray, rows: np.ndarray, statistic: _Statistic) -> float:
    """0 unless `line` is that statistic of `rows`. Else −log10 of the chance that it would be."""
    miss, rounding = abs(statistic(rows, axis=0) - line), _rounding(line, rows, statistic)
    if not (miss <= rounding).all():
        return 0.0
    step = _last_digit(line)
    window = step if (miss <= 1e-3 * step).all() else 2 * rounding
    spread = 2 * np.linalg.norm(rows, axis=0) if statistic is np.sum else np.ptp(rows, axis=0)
    # A number that is repeated among zeros is no sum.
    telling = np.count_nonzero(rows, axis=0) > 1
    return float(np.nansum(np.log10(np.maximum(spread / window, 1))[telling]))


def _rounding(line: np.ndarray, rows: np.ndarray, statistic: _Statistic) -> np.ndarray:
    """How far apart the written digits may leave `line` and that statistic of `rows`."""
    if statistic in (np.min, np.max):  # these repeat one of the numbers, and Max may be a name
        return np.zeros(len(line))
    steps = _last_digit(rows)
    return 0.51 * (_last_digit(line) + (np.sum if statistic is np.sum else np.max)(steps, axis=0))


def _last_digit(numbers: np.ndarray) -> np.ndarray:
    """What each number's last written digit is worth, be it to fixed decimals or to significant digits."""
    sample = numbers.flat[:: max(1, numbers.size // _SAMPLED_NUMBERS)].tolist()
    written = [Decimal(repr(each)).normalize().as_tuple() for each in sample]
    finest = min(0, *(int(each.exponent) for each in written))
    digits = min(max(len(each.digits) + max(int(each.exponent), 0) for each in written), _TRUSTED_DIGITS)
    return 10.0 ** np.maximum(finest, np.floor(np.log10(abs(numbers))) + 1 - digits)
