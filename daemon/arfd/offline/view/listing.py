"""List a file's entries: all their names first, and details only for the rows that are shown."""

import math
from bisect import bisect_left
from collections.abc import Iterator
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any

import msgspec

from arfd.arf.cache import CachedResult, prune
from arfd.arf.model import spec
from arfd.arf.model.dataset import Dataset
from arfd.arf.model.entry import Entry
from arfd.arf.model.layouts import GAP_ROW
from arfd.arf.read.events import texts_of
from arfd.arf.read.reader import ArfReader, table_rows
from arfd.errors import ArfdError, UsageError
from arfd.offline.view.requests import EntriesRequest, FileRequest, RowsRequest

# The healthy devices continue in a new entry just where another device's gap begins. That gap
# belongs to the previous entry, which it ended.
_SAME_TIME_S = 0.002


def list_names(arf: ArfReader, _: FileRequest) -> dict[str, Any]:
    """Return the entries' names in the order of time, and the time of the first."""
    listing = _listing(arf)
    return {
        "names": listing.names,
        "time": next(iter(listing.times.values()), None),
        "unfinished": arf.unfinished,
        "gaps": len(listing.gaps),
    }


@lru_cache(1)  # a file that changes gets a new reader
def _listing(arf: ArfReader) -> "_Listing":
    return _Listing(arf)


def list_rows(arf: ArfReader, request: RowsRequest) -> list[msgspec.Raw]:
    """Return the row of each requested entry, as JSON."""
    return list(map(msgspec.Raw, _listing(arf).rows(request)))


def count_unnamed(arf: ArfReader, request: EntriesRequest) -> list[int]:
    """Return how many unnamed labels each requested entry has. Spikes need no name."""

    def unnamed(entry: Entry, labels: Dataset) -> int:
        if labels.says_spikes or not (field := labels.name_field):
            return 0 if labels.says_spikes else labels.length
        return texts_of(labels, arf.read(entry.name, labels.name), field).count("")

    entries = (arf.entry(name, allow_open=True) for name in request.names)
    return [sum(unnamed(e, each) for each in e.event_datasets(spec.LABELS)) for e in entries]


class _Listing:
    """One file's rows. Once all are read, they go in the user's cache for the next search."""

    def __init__(self, arf: ArfReader) -> None:
        self._arf, self._cached = arf, CachedResult[dict[str, bytes]](arf.path, "viewer")
        gaps = arf.table_array(spec.GAPS, GAP_ROW)
        times = gaps["sec"] + gaps["usec"] / 1e6 - _SAME_TIME_S
        order = times.argsort(kind="stable")
        self.gaps, self._gap_times = gaps[order], times[order].tolist()

    @cached_property
    def times(self) -> dict[str, float]:
        """Each entry's timestamp, the earliest first. It is infinite if there is none."""
        cached = CachedResult[dict[str, float]](self._arf.path, "times")
        if (found := cached.load()) is None:
            pairs = [(name, self._time_of(name)) for name in self._arf.likely_entries()]
            cached.save(found := dict(sorted(pairs, key=lambda pair: pair[1])))
            prune()
        return found

    def _time_of(self, name: str) -> float:
        try:
            time = self._arf.entry_attrs(name, ["timestamp"]).timestamp
        except ArfdError:  # its row says what is wrong
            return math.inf
        return math.inf if time is None else time

    @cached_property
    def names(self) -> list[str]:
        return list(self.times)

    @cached_property
    def _rows(self) -> dict[str, bytes]:
        return self._cached.load() or {}

    def rows(self, request: RowsRequest) -> list[bytes]:
        if all(name in self._rows for name in request.names):
            return [self._rows[name] for name in request.names]
        found = list(map(msgspec.json.encode, self._read(request)))
        if self._has_true_neighbours(request):
            self._rows.update(zip(request.names, found, strict=True))
            if len(self._rows) == len(self.names):
                self._cached.save(self._rows)
                prune()
        return found

    def _has_true_neighbours(self, request: RowsRequest) -> bool:
        """Return whether the request lists consecutive entries of the file as it is now.

        The page may know only an earlier state of the file.
        """
        asked, names = [request.before, *request.names, request.after], [None, *self.names, None]
        first = names.index(asked[0]) if asked[0] in names else len(names)
        return names[first : first + len(asked)] == asked

    def _read(self, request: RowsRequest) -> Iterator[dict[str, Any]]:
        """Yield the requested rows.

        A gap is listed with the last entry that began before it, or else with the first entry.
        """
        names = [*request.names, request.after]
        entries = (self._arf.entry(name, True, brief=True) if name else None for name in names)
        for number, (entry, following) in enumerate(pairwise(entries)):
            if entry is None:
                raise UsageError("An entry's name cannot be empty.")
            since = (entry.timestamp or math.inf) if number or request.before else -math.inf
            until = (following and following.timestamp) or math.inf
            first, last = (bisect_left(self._gap_times, time) for time in (since, until))
            gaps = table_rows(self.gaps[first:last]) if first < last else ()
            yield entry_row(entry) | {"gaps": [_gap(entry, row) for row in gaps]}


def entry_row(entry: Entry) -> dict[str, Any]:
    counts: dict[str, int] = {}
    for events in entry.event_datasets():
        family = entry.family(events)
        counts[family] = counts.get(family, 0) + events.length
    return {
        "name": entry.name,
        "time": entry.timestamp,
        "duration": entry.duration,
        "open": spec.OPEN in entry.attrs,
        "metadata": list(entry.text_metadata.items()),
        "labels": counts.pop(spec.LABELS, 0),
        "events": list(counts.items()),
    }


def _gap(entry: Entry, row: dict[str, Any]) -> str:
    frames, device = row["lost_frames"], row["device"]
    rates = (c.rate for c in entry.channels if c.dataset.attrs.get(spec.DEVICE) == device)
    size = f"{round(frames / rate, 4):g} s" if (rate := next(rates, 0)) else f"{frames:,} frames"
    lost = f"{'' if row['exact'] else 'about '}{size}" if frames else "an unknown time"
    return f"{device} lost {lost}: {row['cause']}"
