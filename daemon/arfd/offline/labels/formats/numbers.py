"""Recognise the columns of numbers in a table, however its locale writes numbers."""

import math
import re
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from arfd.offline.labels.formats.column import MISSING
from arfd.offline.labels.formats.times import FRACTION_OR_THOUSANDS

NO_VALUE = (*MISSING, "N/A", "n/a", "None", "null")

_WHOLE = re.compile(r"[+-]?(0|[1-9]\d{0,17})", re.ASCII)  # 007 is a name
_NUMBER = re.compile(
    r"[+-]?(((0|[1-9]\d{0,14})(\.\d*)?|\.\d+)([eE][+-]?\d{1,3})?|[Ii]nf)", re.ASCII
)
_FRACTION = re.compile(r"[+\u2212-]?(?![1-9]\d{0,2}[.,]\d{3}$)\d+([.,])\d+")  # not thousands
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,' \xa0\u202f])\d{3}(\1\d{3})*([.,]\d+)?")


def decimal_mark(cells: Iterable[str]) -> str | None:
    """Return a table's decimal mark, or None if no cell shows it.

    If any cell has a decimal point, a cell such as 1,2 is taken to be a list.
    """
    marks = {found[1] for each in cells if (found := _FRACTION.fullmatch(each))}
    return "." if "." in marks else next(iter(marks), None)


def plainly(cells: list[str], mark: str | None, separator: str) -> list[str]:
    """Return a column of numbers in Python's notation, and any other column unchanged.

    If no cell shows the decimal mark, 1,234 is a fraction only in a table separated by semicolons.
    """
    has_commas = mark == "," if mark else separator == ";"

    def plain(text: str) -> str:
        text = text.replace("\u2212", "-")
        if mark and (grouped := _GROUPED.fullmatch(text)) and grouped[1] != mark:
            text = text.replace(grouped[1], "")
        return text.replace(",", ".") if has_commas else text

    numbers = list(map(plain, cells))
    return cells if numbers == cells or typed(numbers).dtype == object else numbers


def doubtful(numbers: list[str], mark: str | None, separator: str) -> str | None:
    """Return a number that could be a fraction or thousands, if the decimal mark is unknown."""
    if mark or separator != ";":
        return None
    found = (each for each in numbers if FRACTION_OR_THOUSANDS.fullmatch(each.lstrip("+-\u2212")))
    return next(found, None)


def typed(cells: Sequence[str]) -> NDArray[np.generic]:
    """Return a column as integers, as floats with NaN for missing values, or else as text."""
    filled = [each for each in cells if each not in NO_VALUE]
    if len(filled) == len(cells) and all(map(_WHOLE.fullmatch, filled)):
        return np.array(list(map(int, cells)), "<i8")
    if all(map(_NUMBER.fullmatch, filled)) and (filled or not any(cells)):
        return np.array([math.nan if each in NO_VALUE else float(each) for each in cells], "<f8")
    return np.array(cells, object)
