"""Collect the trials of all entries into one table."""

import numpy as np
from numpy.typing import NDArray

from arfd.arf.read.events import StoredEvents, read_rows, trial_columns
from arfd.arf.read.reader import ArfReader
from arfd.offline.nwb.session import SessionEntry, free_name
from arfd.offline.nwb.tables import SHORTEST_S, Columns, TimeTable


class TrialRows:
    def __init__(self) -> None:
        self._spans: list[NDArray[np.float64]] = []  # a start, a stop, and the end of its entry
        self._entries: list[str] = []
        self._columns: dict[str, list[str | float | None]] = {}

    def add(self, arf: ArfReader, source: SessionEntry, events: StoredEvents) -> None:
        rows = read_rows(arf, source.entry.name, events.dataset.name, events.rows)
        stops = events.starts if events.stops is None else events.stops
        times = [
            source.times(events.timebase, each.astype(float)) for each in (events.starts, stops)
        ]
        self._spans.append(np.column_stack([*times, np.full(len(rows), source.stop_s)]))
        for name, values in trial_columns(events.dataset, rows).items():
            own = self._columns.setdefault(name, [])
            own += [*[None] * (len(self._entries) - len(own)), *values]
        self._entries += [source.name] * len(rows)

    def tables(self) -> list[TimeTable]:
        """Return a list with the table of trials, or an empty list if there are no trials.

        NWB needs each trial to end after it starts. A trial with no end therefore lasts until the
        next trial or the end of its entry.
        """
        if not self._entries:
            return []
        starts, stops, ends = np.concatenate(self._spans).T
        later = np.append(np.sort(starts), np.inf)
        until = np.minimum(later[np.searchsorted(later, starts, side="right")], ends)
        about = "The trials of a behaviour program's table."
        if (is_open := stops <= starts).any():
            about += " One with no stated end lasts until the next trial, or the end of its entry."
        stops = np.where(is_open, np.maximum(until, starts + SHORTEST_S), stops)
        columns: Columns = {"start": starts, "stop": stops}
        for name, values in self._columns.items():
            columns[name] = _filled([*values, *[None] * (len(starts) - len(values))])
        columns[free_name("entry", columns)] = np.array(self._entries, object)
        return [TimeTable("trials", about, [columns])]


def _filled(values: list[str | float | None]) -> NDArray[np.generic]:
    """Return a column as one type, with "" or NaN where an entry's table lacked the column."""
    if any(isinstance(each, str) for each in values):
        texts = ("" if each is None or each != each else str(each) for each in values)
        return np.array(list(texts), object)
    return np.array([np.nan if each is None else each for each in values])
