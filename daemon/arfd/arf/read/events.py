"""Read an entry's events, whichever program stored them, and give each an ID that identifies it."""

import math
import re
from collections import Counter
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote, unquote
from uuid import NAMESPACE_OID, UUID, uuid5

import numpy as np
from numpy.typing import NDArray

from arfd.arf.model.dataset import Dataset
from arfd.arf.model.entry import Entry
from arfd.arf.model.times import Timebase
from arfd.arf.read.reader import ArfReader, text
from arfd.errors import ArfdError

_BLOCK_ROWS = 16384
_ID = re.compile(r"([0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12})(?::([\w.~+-]+):[\w.:+-]+)?")


def entry_id(entry: Entry) -> str:
    """Return the entry's UUID, or a stable substitute if the entry has no valid one."""
    try:
        return str(UUID(entry.uuid or ""))
    except ValueError:
        return str(uuid5(NAMESPACE_OID, f"{entry.name} {entry.timestamp}"))


def id_part(name: str) -> str:
    return quote(name, safe="").replace("%", "+")  # % starts a HARFF comment


def split_id(row_id: str) -> tuple[str, str | None] | None:
    """Return the entry's ID and the dataset's name from a row's ID, or None if it is no ID.

    The dataset's name is None for an entry's own row.
    """
    match = _ID.fullmatch(row_id)
    return match and (match[1], match[2] and unquote(match[2].replace("+", "%")))


@dataclass(frozen=True)
class StoredEvents:
    """A dataset's events, sorted by time. Times are in the units of its `start` field."""

    dataset: Dataset
    timebase: Timebase
    rows: NDArray[np.intp]  # where each event is in the dataset
    starts: NDArray[Any]
    stops: NDArray[Any] | None
    stored_stops: NDArray[Any] | None  # in their own units, for the IDs
    cut: NDArray[np.bool_]
    unusable: int  # events left out here, since a time is not a number or runs backwards

    def seconds(self, times: NDArray[Any]) -> NDArray[np.float64]:
        """Convert times in the dataset's units to seconds from the entry's start."""
        return np.asarray(self.timebase.seconds(times.astype(float)))

    def ids(self, entry: Entry, part: slice = slice(None)) -> list[str]:
        """Return the events' IDs, in the form `<entry>:<dataset>:<start>[:<stop>]`.

        An ID does not change when other events are added or removed. If two events have exactly the
        same times, the second one's ID ends in `:n2`.
        """
        prefix = f"{entry_id(entry)}:{id_part(self.dataset.name)}"
        first, last, _ = part.indices(len(self.starts))
        since = int(np.searchsorted(self.starts, self.starts[first])) if first < last else first
        columns = [times for times in (self.starts, self.stored_stops) if times is not None]
        seen: Counter[str] = Counter()
        ids = []
        for times in zip(*(column[since:last].tolist() for column in columns), strict=True):
            key = ":".join([prefix, *map(str, times)])
            seen[key] += 1
            ids.append(key if seen[key] == 1 else f"{key}:n{seen[key]}")
        return ids[first - since :]


def require_times(dataset: Dataset) -> None:
    """Raise ArfdError unless the dataset's events have usable times."""
    names = dataset.dtype.names
    if dataset.units not in ("s", "samples") or (dataset.units != "s" and not dataset.rate):
        raise ArfdError(f'"{dataset.name}" needs the units "s", or "samples" and a sampling_rate.')
    if not dataset.stops_convert:
        raise ArfdError(
            f'"{dataset.name}" has its stop in "{dataset.stop_units}". '
            'It needs the units "s", or "samples" and a sampling_rate.'
        )
    fields = [name for name in ("start", "stop", "cut") if name in (names or ())]
    types = [dataset.dtype[name] for name in fields] if names else [dataset.dtype]
    if (
        len(dataset.shape) != 1
        or (names and "start" not in names)
        or any(kind.kind not in "iufb" for kind in types)
    ):
        raise ArfdError(f'"{dataset.name}" is not a list of events with numbers for times.')


def read_events(arf: ArfReader, entry: Entry, dataset: Dataset) -> StoredEvents:
    require_times(dataset)
    names = dataset.dtype.names
    fields = [name for name in ("start", "stop", "cut") if name in (names or ())]
    # Block by block, so that the waveforms beside the times are never all in memory.
    parts: dict[str, list[NDArray[Any]]] = {name: [] for name in fields or ["start"]}
    for first in range(0, max(dataset.length, 1), _BLOCK_ROWS):
        block = arf.read(entry.name, dataset.name, first, first + _BLOCK_ROWS)
        for name, found in parts.items():
            found.append((block[name] if names else block).copy())
    columns = {name: np.concatenate(found) for name, found in parts.items()}

    starts, stored = columns["start"], columns.get("stop")
    ends = starts if stored is None else dataset.convert_stops(stored)
    usable = np.flatnonzero(np.isfinite(starts) & np.isfinite(ends) & (ends >= starts))
    rows = usable[np.lexsort((ends[usable], starts[usable]))]
    cut = columns["cut"][rows] != 0 if "cut" in columns else np.zeros(len(rows), bool)
    stops, stored = (None, None) if stored is None else (ends[rows], stored[rows])
    timebase = entry.clock.timebase(dataset)
    unusable = len(starts) - len(rows)
    return StoredEvents(dataset, timebase, rows, starts[rows], stops, stored, cut, unusable)


def read_rows(arf: ArfReader, entry: str, dataset: str, rows: NDArray[np.intp]) -> NDArray[Any]:
    """Return whole rows in the order asked for. Rows near each other are read together."""
    ordered = np.sort(rows)
    runs = np.split(ordered, np.flatnonzero(np.diff(ordered // _BLOCK_ROWS)) + 1)
    found = [arf.read(entry, dataset, int(r[0]), int(r[-1]) + 1)[r - r[0]] for r in runs]
    return np.concatenate(found)[np.searchsorted(ordered, rows)]


def read_names(arf: ArfReader, entry: Entry, events: StoredEvents) -> list[str]:
    """Return each event's name, or "" for each if the dataset has no names."""
    dataset = events.dataset
    if (field := dataset.name_field) is None or not len(events.rows):
        return [""] * len(events.rows)
    return texts_of(dataset, read_rows(arf, entry.name, dataset.name, events.rows), field)


def trial_columns(dataset: Dataset, rows: NDArray[Any]) -> dict[str, list[str] | list[float]]:
    """Return the columns of a trials table other than `start` and `stop`, as text or numbers."""
    return {
        name: list(map(text, rows[name])) if rows[name].dtype == object else rows[name].tolist()
        for name in dataset.fields
        if name not in ("start", "stop")
    }


def texts_of(dataset: Dataset, rows: NDArray[Any], field: str) -> list[str]:
    """Return a field's values as names.

    In `played`, the name of a sound that was not played ends in "(catch)" or "(missed)".
    """
    if dataset.is_trials and rows[field].dtype.kind == "f":
        return ["" if math.isnan(value) else f"{value:.15g}" for value in rows[field].tolist()]
    texts = list(map(text, rows[field]))
    if (
        field != "name"
        or dataset.is_trials
        or not {"outcome", "output", "rule"} <= set(dataset.fields)
    ):
        return texts
    pairs = zip(texts, map(text, rows["outcome"]), strict=True)
    return [f"{name} ({how})" if how in ("catch", "missed") else name for name, how in pairs]
