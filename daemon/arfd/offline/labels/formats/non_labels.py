"""Remove the rows of a table that are not labels: rejected calls, unused names and totals."""

import math
from collections.abc import Sequence

from arfd.errors import shown
from arfd.offline.labels.formats.column import MISSING, cell, number_in, plain
from arfd.offline.labels.formats.grid import Row
from arfd.offline.labels.formats.header import Times
from arfd.offline.labels.model import BadLine
from arfd.support.notices import Notices
from arfd.support.text import count, first_few

_VERDICTS = {"accepted": True, "accept": True, "rejected": False, "reject": False}  # keep if this
# A spreadsheet saves TRUE and FALSE in its user's language.
_TRUE = ("1", "true", "t", "yes", "y", "wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar")
_FALSE = ("0", "false", "f", "no", "n", "falsch", "faux", "falso", "onwaar")
_TRUTHS = dict.fromkeys(_TRUE, True) | dict.fromkeys(_FALSE, False)


def is_das(headings: Sequence[str]) -> bool:
    """Return whether these are the headings of DAS, the Deep Audio Segmenter."""
    return {"name", "start_seconds", "stop_seconds"} <= set(map(str.lower, headings))


def verdict_columns(headings: Sequence[str]) -> list[int]:
    """Return the columns that say which rows a person accepted, as DeepSqueak's does."""
    return [index for index, heading in enumerate(headings) if plain(heading) in _VERDICTS]


def _truth(text: str) -> bool | None:
    return _TRUTHS.get(text.casefold().removesuffix(".0"))


def without_rejected(rows: list[Row], heading: str, index: int, notices: Notices) -> list[Row]:
    """Return the rows that a column of verdicts does not reject. An empty cell rejects nothing."""
    said = {cell(cells, index) for _, cells in rows} - set(MISSING)
    if said and all(_truth(text) is None for text in said):
        notices.add(f"The column {shown(heading)} is not TRUE or FALSE, so no row was left out.")
        return rows
    kept = []
    for line, cells in rows:
        text = cell(cells, index)
        if (truth := _truth(text)) is None and text not in MISSING:
            raise BadLine(line, f"{shown(text)} under {shown(heading)} is not TRUE or FALSE.")
        if truth in (None, _VERDICTS[plain(heading)]):
            kept.append((line, cells))
    if rejected := len(rows) - len(kept):
        notices.add(
            f"Left out {count(rejected, 'row')} that the column {shown(heading)} rejects. "
            "Delete that column to keep them."
        )
    return kept


def without_total(rows: list[Row], meaning: Times, notices: Notices) -> list[Row]:
    """Return the rows, without a last row that says "Total" and sums the other rows' starts."""
    if len(rows) < 2 or not {"total", "sum"} & set(map(plain, rows[-1][1])):
        return rows
    *starts, total = (number_in(cell(cells, meaning.start.index)) for _, cells in rows)
    if not math.isclose(total, sum(filter(math.isfinite, starts)), rel_tol=1e-3):
        return rows
    notices.add("Left out the last row, which is a total.")
    return rows[:-1]


def without_unused(
    rows: list[Row], headings: Sequence[str], meaning: Times, notices: Notices
) -> list[Row]:
    """Return DAS's rows, without those that have no start.

    DAS writes such a row to list a type that never occurs.
    """
    kept, unused, name = [], [], list(map(str.lower, headings)).index("name")
    for line, cells in rows:
        start = cell(cells, meaning.start.index)
        stop = cell(cells, meaning.stop.index) if meaning.stop else ""
        if start in MISSING and (stop in MISSING or not stop.strip("0.,")):
            unused.append(cell(cells, name))
        else:
            kept.append((line, cells))
    if unused:
        notices.add(f"Left out the types that have no times: {first_few(sorted(set(unused)))}.")
    return kept
