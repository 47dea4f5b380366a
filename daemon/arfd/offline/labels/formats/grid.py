"""Split a text into cells, and find where its table starts."""

import csv
import io
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Literal

from arfd.arf.read.events import split_id
from arfd.errors import shown
from arfd.offline.labels.formats.header import Ids, TimeColumn, Times, read_header
from arfd.offline.labels.formats.times import looks_like_time
from arfd.offline.labels.model import BadLine

Row = tuple[int, list[str]]
# The line of the header or of the first row, what the columns mean, and the header's width.
Start = tuple[int, Times | Ids, int | None]
FindStart = Callable[[list[Row]], Start | None]

MAX_ROWS = 1_000_000
MAX_COLUMNS = 5000

_SEPARATORS = "\t;,|"  # on a tie the first wins, so that a decimal comma does not split
_HEAD_ROWS = 50
_CONFIDENCE = re.compile(r"[01]\.\d+")  # which BirdNET adds to Audacity's three cells


@dataclass(frozen=True)
class Grid:
    separator: str
    meaning: Times | Ids
    line: int  # where the table starts
    headings: list[str]  # none if it has no header
    rows: list[Row]


def read_grid(text: str, column: str | None) -> Grid | None:
    """Return the table of labels in a text, or None if the text is blank."""
    if not re.search(r'[^\s,;|"]', text):
        return None
    if (grid := find_grid(text, partial(_find_start, column=column))) is None:
        lines = enumerate(text.split("\n"), 1)
        line, first = next(numbered for numbered in lines if numbered[1].strip())
        raise BadLine(
            line,
            f"no labels were found from {shown(first)} on. Give an Audacity or Raven export, "
            "or a table with the columns onset, offset and label; time and unit; or id and label.",
        )
    return grid


def find_grid(text: str, find_start: FindStart) -> Grid | None:
    """Return the table whose start `find_start` finds among the first rows, or None."""
    # Spaces come last, since they also separate the words of titles and headings.
    start = _sniff(text, _SEPARATORS, find_start) or _sniff(text, " ", find_start)
    if start is None:
        return None
    separator, (line, meaning, width) = start
    rows = [row for row in _rows(text, separator) if row[0] >= line]
    if width is None:
        return Grid(separator, meaning, line, [], rows)
    headings = rows[0][1]
    return Grid(separator, meaning, line, headings, [row for row in rows if row[1] != headings])


def data_rows(grid: Grid) -> Iterator[Row]:
    """Yield the rows, without comments and the frequency range that Audacity puts under a label."""
    for line, cells in grid.rows:
        if cells[0] == "\\" or is_comment(cells):
            continue
        if not grid.headings and isinstance(grid.meaning, Times):
            if grid.separator == " ":
                cells = [*cells[:2], " ".join(cells[2:])]
            elif grid.separator == "\t" and _CONFIDENCE.fullmatch("\t".join(cells[3:])):
                cells = cells[:3]
        if len(cells) > (len(grid.headings) or 3):
            raise BadLine(
                line,
                f"{len(cells)} cells are more than the table has columns. Give every column a "
                "heading, and quote a cell that holds the separator.",
            )
        if any("\n" in cell for cell in cells) and _swallows_rows(cells, grid.separator):
            raise BadLine(line, "a quote is never closed, so the rows that follow would be lost.")
        yield line, cells


def _swallows_rows(cells: list[str], separator: str) -> bool:
    following = (line for cell in cells for line in cell.split("\n")[1:])
    return any(separator in line and is_data(line.split(separator)) for line in following)


def is_data(cells: list[str]) -> bool:
    return any(looks_like_time(cell) or split_id(cell) for cell in cells)


def is_comment(cells: list[str]) -> bool:
    """Return whether a row is a comment.

    A spreadsheet's errors, such as #REF!, also start with #. Those rows are not comments, so that
    they do not vanish unnoticed.
    """
    is_error = re.fullmatch(r"#[^ a-z]*[!?]|#N/?[A-Z]", cells[0])
    return cells[0].startswith("#") and not is_error and not is_data(cells)


def _sniff(text: str, separators: str, find_start: FindStart) -> tuple[str, Start] | None:
    """Return the separator with which a table starts earliest, and the start that was found."""
    outcomes: list[tuple[int, BadLine | tuple[str, Start]]] = []
    for separator in filter(text.__contains__, separators):
        try:
            if found := find_start(list(islice(_rows(text, separator), _HEAD_ROWS))):
                outcomes.append((found[0], (separator, found)))
        except BadLine as fault:
            outcomes.append((fault.line, fault))
    best = min(outcomes, key=lambda outcome: outcome[0])[1] if outcomes else None
    if isinstance(best, BadLine):
        raise best
    return best


def _is_quoted(text: str) -> bool:
    """Return whether every cell that starts with a quote is fully quoted, as by a spreadsheet."""
    opened = re.findall(r'(?:^|\t)"', text, re.MULTILINE)
    whole = re.findall(r'(?:^|\t)"(?:[^"\t\n]|"")*+"(?=\t|$)', text, re.MULTILINE)
    return len(opened) == len(whole)


def _rows(text: str, separator: str) -> Iterator[Row]:
    """Yield the rows that are not empty, with their line numbers."""
    # Audacity and Raven quote nothing, so a quote there is part of the label.
    literal = separator == "\t" and not _is_quoted(text)
    quoting: Literal[0, 3] = csv.QUOTE_NONE if literal else csv.QUOTE_MINIMAL
    reader = csv.reader(
        io.StringIO(text), delimiter=separator, quoting=quoting, skipinitialspace=True
    )
    line, count = 1, 0
    try:
        for cells in reader:
            if (count := count + 1) > MAX_ROWS or len(cells) > MAX_COLUMNS:
                limits = f"{MAX_ROWS:,} rows and {MAX_COLUMNS:,} columns"
                raise BadLine(line, f"a label file has at most {limits}. Split it.")
            cells = [cell.strip() for cell in cells]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise BadLine(line, "a cell is too long, or a quote is never closed.") from None


def _find_start(head: list[Row], column: str | None) -> Start | None:
    ids = (index for _, cells in head for index, cell in enumerate(cells) if split_id(cell))
    id_column = next(ids, None)
    for index, (line, cells) in enumerate(head):
        if id_column is not None and any(map(split_id, cells)):
            if len(cells) > 2 or id_column > 1:
                raise BadLine(line, 'the label\'s column is unknown. Head it "label".')
            return line, Ids(id_column), None
        if len(cells) >= 2 and looks_like_time(cells[0]) and looks_like_time(cells[1]):
            _require_titles(head[:index], len(cells))
            return line, Times(TimeColumn(0), TimeColumn(1)), None
        if len(cells) >= 2 and (meaning := read_header(line, cells, id_column, column)):
            return line, meaning, len(cells)
    return None


def _require_titles(above: list[Row], width: int) -> None:
    """Raise BadLine if a line above a headerless table looks like a broken row or a header.

    Such lines would otherwise be skipped as titles.
    """
    for line, cells in above:
        first_word = re.split(r"[\s;,|]", cells[0])[0]
        if not is_comment(cells) and (len(cells) >= width or looks_like_time(first_word)):
            raise BadLine(
                line,
                f"{shown(', '.join(cells))} is neither a label nor a known header. Head the "
                'columns "onset", "offset" and "label", or for spikes "time", "unit" and '
                '"channel"; add _ms for milliseconds, or _samples.',
            )
