"""Parse times as people and spreadsheets write them."""

import math
import re
import unicodedata

from arfd.errors import shown
from arfd.offline.labels.formats.header import TimeColumn
from arfd.offline.labels.model import BadLine

_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_CLOCK = re.compile(r"(?:(\d+):)?(\d+):([0-5]\d(?:[.,]\d*)?)", re.ASCII)
_GROUPED = re.compile(r"[1-9]\d{0,2}(?:([ ',.])\d{3})(?:\1\d{3})*(?:(?!\1)[.,]\d+)?", re.ASCII)
FRACTION_OR_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
_TYPOGRAPHY = str.maketrans("\u2212\u2019", "-'")
_WITH_UNIT = re.compile(r"(.*\d) ?(m?)s(?:ec)?")
_LONGEST = 40


def looks_like_time(cell: str) -> bool:
    text = _tidy(cell)
    forms = (_PLAIN.fullmatch(text.replace(",", ".")), _CLOCK.fullmatch(text))
    return len(text) <= _LONGEST and any((*forms, _GROUPED.fullmatch(text)))


def _tidy(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell[: _LONGEST + 1]).translate(_TYPOGRAPHY).strip()


class TimeReader:
    """Reads the times of one file. It uses all of them to decide if 1,234 is 1.234 or 1234."""

    def __init__(self, cells: list[str], separator: str) -> None:
        marks = {
            text[max(text.rfind("."), text.rfind(","))]
            for text in map(_tidy, cells)
            if {".", ","} & set(text) and not FRACTION_OR_THOUSANDS.fullmatch(text)
            if text.count(".") == 1 or text.count(",") == 1
        }
        self._mixed = len(marks) > 1
        self._mark = marks.pop() if len(marks) == 1 else None
        self._separator = separator

    def read(self, line: int, cell: str, column: TimeColumn) -> float:
        """Return a cell's time in seconds, or in samples if the column is in samples."""
        text = _tidy(cell)
        if column.per_second and (unit := _WITH_UNIT.fullmatch(text)):
            text, column = unit[1], TimeColumn(column.index, 1000 if unit[2] else 1)
        if not looks_like_time(text):
            what = f"{shown(cell)} is not a time" if text else "a time is missing"
            raise BadLine(line, f"{what}. Write a plain number, such as 1.25, or delete the line.")
        if clock := _CLOCK.fullmatch(text):
            if column.per_second != 1:
                raise BadLine(line, f"{shown(cell)} is not in the unit that its heading gives.")
            hours, minutes, seconds = clock.groups("0")
            return int(hours) * 3600 + int(minutes) * 60 + float(seconds.replace(",", "."))
        grouped = _GROUPED.fullmatch(text)
        if grouped and (
            not FRACTION_OR_THOUSANDS.fullmatch(text) or self._is_thousands(line, text, column)
        ):
            text = text.replace(grouped[1], "")
        value = float(text.replace(",", ".")) / (column.per_second or 1)
        if not math.isfinite(value):
            raise BadLine(line, f"{shown(cell)} is too large for a time.")
        return value

    def _is_thousands(self, line: int, text: str, column: TimeColumn) -> bool:
        mark = text[-4]
        if column.per_second is None:  # samples are whole
            return not (mark == "." and text.endswith("000") and self._mark == ".")
        if self._mark is not None:
            is_fraction = self._mark == mark
        elif mark == ".":  # semicolons come from the countries that group with a dot
            is_fraction = column.per_second == 1 or self._separator != ";"
        else:
            is_fraction = column.per_second == 1 and self._separator != "," and not self._mixed
        if is_fraction:
            return False
        raise BadLine(
            line,
            f"{shown(text)} may be a fraction or thousands. "
            "Use one decimal mark throughout, and no thousands separator.",
        )
