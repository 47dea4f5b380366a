"""Read a behaviour program's table, which has a row for each trial and any columns."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from itertools import pairwise
from pathlib import Path

from arfd.errors import shown
from arfd.offline.labels.formats.column import LONGEST_HEADING, cell, named_column, plain
from arfd.offline.labels.formats.grid import Grid, Row, Start, data_rows, find_grid, is_comment
from arfd.offline.labels.formats.header import TimeColumn, Times, read_trial_header
from arfd.offline.labels.formats.numbers import NO_VALUE, decimal_mark, doubtful, plainly, typed
from arfd.offline.labels.formats.times import TimeReader, looks_like_time
from arfd.offline.labels.model import BadLine, checked_name
from arfd.support.text import count, first_few

MOST_COLUMNS = 300  # HDF5 describes a table's fields in 64 kB

# The headings of the columns that name a trial by default, in order of preference.
_NAMES = ("name", "label", "stimulus", "stim", "condition", "trial type", "type", "class")
_UNIX_FROM_S = 1e8  # three years: no entry is that long
_DATED = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d.*")


@dataclass(frozen=True, slots=True)
class Trial:
    line: int
    start: float  # NaN if the row has none
    stop: float  # NaN if it is not known
    is_unix: bool  # else the times count from an entry's start
    entry: str
    cells: dict[str, str]  # by field. A number has a decimal point


@dataclass(frozen=True)
class TrialTable:
    path: Path
    trials: list[Trial]
    fields: list[str]
    name_field: str
    in_samples: bool
    has_stops: bool
    notices: list[str]


def read_trials(path: Path, text: str, column: str | None) -> TrialTable:
    """Read a table of trials. `column` is the heading of the column that names the trials."""
    if (grid := find_grid(text, _sure_header) or find_grid(text, _any_header)) is None:
        raise BadLine(1, 'no column says when a trial begins. Head one "start" or "onset".')
    times, headings, rows = grid.meaning, grid.headings, list(data_rows(grid))
    assert isinstance(times, Times)
    if not rows:
        raise BadLine(grid.line, "there are no trials under this header.")
    if len(headings) > MOST_COLUMNS:
        raise BadLine(grid.line, f"a table of trials has at most {MOST_COLUMNS} columns.")
    fields, reader = _fields(grid, times), _TrialTimes(grid, times, rows)
    mark = decimal_mark(text for _, cells in rows for text in cells)
    written = {
        name: [checked_name(line, cell(cells, n)) for line, cells in rows]
        for n, name in fields.items()
    }
    values = {name: plainly(own, mark, grid.separator) for name, own in written.items()}
    trials = [
        Trial(
            line,
            *reader.read(line, cells),
            cell(cells, next(iter(times.entries), None)),
            {name: own[row] for name, own in values.items()},
        )
        for row, (line, cells) in enumerate(rows)
    ]
    known = (n for name in _NAMES for n in fields if plain(headings[n]) == name)
    named = named_column(grid.line, headings, column) if column else next(known, -1)
    name_field = fields.get(named, "") if column != "" else ""
    ends = times.stop or times.duration
    said = f"The trials start at {shown(headings[times.start.index])}"
    said += f", end by {shown(headings[ends.index])}," if ends else ", have no end,"
    said += f" and are named by {shown(name_field)}." if name_field else " and have no names."
    notices = [f"{said} To name them by a column, use --column.", *reader.notices]
    if overlaps := sum(
        a.entry == b.entry and a.start < b.start < a.stop for a, b in pairwise(trials)
    ):
        notices.append(
            f"{count(overlaps, 'trial overlaps', 'trials overlap')} the next. If the ends are not "
            "in seconds, say so in their heading, as in duration_ms."
        )
    texts = [name for name, own in values.items() if typed(own).dtype == object]
    notices += [
        f"Took {number} in {shown(name)} to have three decimals. If it is thousands, save the "
        "table with no thousands separator, and add --replace."
        for name, own in written.items()
        if name not in texts and (number := doubtful(own, mark, grid.separator))
    ]
    if texts:
        notices.append(f"Stored as text: {first_few(texts, 20)}. Any other columns are numbers.")
    in_samples = times.start.per_second is None
    return TrialTable(path, trials, list(values), name_field, in_samples, bool(ends), notices)


def _sure_header(head: list[Row]) -> Start | None:
    """Return the first header that has a time below it, or None.

    A title can also contain a word such as "start", but only a header has times below it.
    """
    for index, row in enumerate(head):
        with suppress(BadLine):
            if (found := _any_header([row])) and isinstance(times := found[1], Times):
                later = (cells for _, cells in head[index + 1 :] if not is_comment(cells))
                below = (cell(cells, times.start.index) for cells in later)
                first = next((text for text in below if text not in NO_VALUE), "")
                if looks_like_time(first) or _DATED.match(first):
                    return found
    return None


def _any_header(head: list[Row]) -> Start | None:
    """Return the first row that could be a header, whatever is below it, or None.

    When `_sure_header` finds nothing, using this row leads to an error that explains why.
    """
    for line, cells in head:
        if len(cells) > 1 and (times := read_trial_header(line, cells)):
            return line, times, len(cells)
    return None


def _fields(grid: Grid, times: Times) -> dict[int, str]:
    """Return the field name of each column to store, by the column's index.

    The columns headed `start`, `stop` and `entry` only place the trial, and are left out.
    """
    own = {times.start.index: "start"} | ({times.stop.index: "stop"} if times.stop else {})
    own |= dict.fromkeys(times.entries[:1], "entry")
    fields, taken = {}, {"start", "stop", "cut"}  # readers give these three a meaning
    for index, heading in enumerate(grid.headings):
        if heading.lower() != own.get(index):
            base = checked_name(grid.line, heading)[:LONGEST_HEADING] or f"column_{index + 1}"
            name, copy = base, 1
            while name in taken:
                name = f"{base}_{(copy := copy + 1)}"
            fields[index] = name
            taken.add(name)
    return fields


class _TrialTimes:
    def __init__(self, grid: Grid, times: Times, rows: list[Row]) -> None:
        cells = [cell(row, each.index) for _, row in rows for each in times.times]
        self._times = times
        self._reader = TimeReader(list(filter(looks_like_time, cells)), grid.separator)
        dates = (n for n, heading in enumerate(grid.headings) if plain(heading) == "date")
        self._date, self._zone = next(dates, None), ""
        if len({each.per_second is None for each in times.times}) > 1:
            raise BadLine(grid.line, "some times are in samples, and some are not. Use one unit.")

    @property
    def notices(self) -> list[str]:
        said = f"The times state no zone, so they were taken as this computer's, {self._zone}."
        return [said] if self._zone else []

    def read(self, line: int, cells: list[str]) -> tuple[float, float, bool]:
        """Return a row's start and stop, and whether they are Unix times."""
        times, moment = self._times, partial(self._moment, line, cells)
        start, is_unix = moment(times.start)
        stop, stops_unix = moment(times.stop) if times.stop else (math.nan, is_unix)
        if times.duration and (lasts := cell(cells, times.duration.index)) not in NO_VALUE:
            stop = start + self._reader.read(line, lasts, times.duration)
        if stop < start or (stop >= start and stops_unix != is_unix):
            raise BadLine(
                line,
                "the trial ends before it starts, or only one of its two times is a time of day.",
            )
        if stop - start > _UNIX_FROM_S or start < -_UNIX_FROM_S:
            raise BadLine(line, "a time is years away from the recording. Check its unit.")
        return start, stop, is_unix

    def _moment(self, line: int, cells: list[str], column: TimeColumn) -> tuple[float, bool]:
        if (text := cell(cells, column.index)) in NO_VALUE:
            return math.nan, False
        for dated in (text, f"{cell(cells, self._date)} {text}"):
            if _DATED.fullmatch(dated):
                return self._unix_time(line, dated), True
        seconds = self._reader.read(line, text, column)
        if column.per_second is None or seconds < _UNIX_FROM_S:
            return seconds, False
        if re.fullmatch(r"\d[.,]\d{0,10}[eE]\+?\d+", text):
            raise BadLine(
                line, f"a spreadsheet has rounded the time {text}. Use the original file."
            )
        while seconds > 1000 * _UNIX_FROM_S:  # milliseconds or less, which the heading did not say
            seconds /= 1000
        return seconds, True

    def _unix_time(self, line: int, text: str) -> float:
        try:
            time = datetime.fromisoformat(re.sub(r" ?(UTC|z)$", "Z", text))
            if not time.tzinfo:
                self._zone = str(time.astimezone().tzname())
            is_unclear = time.timestamp() != time.replace(fold=1).timestamp()
        except (ValueError, OverflowError, OSError):
            raise BadLine(
                line, f"{shown(text)} is not a time such as 2026-05-01T07:00:00.5Z."
            ) from None
        if is_unclear:
            raise BadLine(line, f"the clocks changed around {text}. Add the offset, as in +02:00.")
        return time.timestamp()
