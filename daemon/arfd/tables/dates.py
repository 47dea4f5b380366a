"""Check ARFF dates against their Java SimpleDateFormat patterns."""

import calendar
import re

from arfd.errors import shown
from arfd.tables.lines import Invalid

DEFAULT_PATTERN = "yyyy-MM-dd'T'HH:mm:ss"

_PIECE = re.compile(r"'((?:[^']|'')*+)'|([A-Za-z])\2*|[^'A-Za-z]+")
_MAX_PATTERN = 200
_RANGES = {
    "y": (0, 10**9),
    "Y": (0, 10**9),
    "M": (1, 12),
    "L": (1, 12),
    "w": (1, 53),
    "W": (0, 6),
    "D": (1, 366),
    "d": (1, 31),
    "F": (1, 5),
    "u": (1, 7),
    "H": (0, 23),
    "k": (1, 24),
    "K": (0, 11),
    "h": (1, 12),
    "m": (0, 59),
    "s": (0, 59),
    "S": (0, 999),
}
_WORD = r"[^\W\d_]++\.?+"  # names of months and days follow the reader's language
_ZONE = r"(?:(?:GMT)?[+-]\d\d?+:?+\d\d|[A-Za-z]++(?: [A-Z][a-z]++)*+)"
_TEXTS = {
    "G": _WORD,
    "E": _WORD,
    "a": _WORD,
    "z": _ZONE,
    "Z": _ZONE,
    "X": r"(?:Z|[+-]\d\d(?::?\d\d)?+)",
}


class DatePattern:
    def __init__(self, pattern: str) -> None:
        pieces = list(_PIECE.finditer(pattern[:_MAX_PATTERN]))
        if sum(len(piece[0]) for piece in pieces) != len(pattern):
            raise Invalid(f"the date format {shown(pattern)} has an unclosed quote, or is too long")
        self.pattern = pattern
        self._letters: list[str] = []
        parts = []
        for piece, following in zip(pieces, [*pieces[1:], None], strict=False):
            letter = piece[2]
            if letter is None:
                literal = piece[0] if piece[1] is None else piece[1].replace("''", "'") or "'"
                parts.append(re.escape(literal))
            elif _is_number(piece):
                # Only a number that runs into the next one has a fixed width.
                fixed = following is not None and _is_number(following)
                parts.append(rf"(\d{{{len(piece[0])}}})" if fixed else r" *+(\d{1,9}+)")
                self._letters.append(letter)
            elif letter in _TEXTS or letter in "ML":
                parts.append(_TEXTS.get(letter, _WORD))
            else:
                raise Invalid(f'the date format has the unknown letter "{letter}"; quote it')
        self._regex = re.compile("".join(parts))

    def check(self, text: str) -> None:
        match = self._regex.fullmatch(text)
        if match is None:
            raise Invalid(f"{shown(text)} is not a date of the form {shown(self.pattern)}")
        fields = dict(zip(self._letters, map(int, match.groups()), strict=True))
        real = all(_RANGES[key][0] <= value <= _RANGES[key][1] for key, value in fields.items())
        if real and "d" in fields and "M" in fields:
            year = 2000 + fields.get("y", 0) % 400  # the calendar repeats
            real = fields["d"] <= calendar.monthrange(year, fields["M"])[1]
        if not real:
            raise Invalid(f"{shown(text)} is not a real date or time")


def _is_number(piece: re.Match[str]) -> bool:
    return piece[2] in _RANGES and not (piece[2] in "ML" and len(piece[0]) > 2)
