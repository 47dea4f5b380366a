"""The list of entries. Names come at once, and the rest only for the rows that the page shows."""

import math
from functools import lru_cache, partial
from typing import Any

from numpy.typing import NDArray

from arfd.arf.model import spec
from arfd.arf.model.entry import Entry
from arfd.arf.model.layouts import GAP_ROW
from arfd.arf.read.reader import ArfReader, table_rows
from arfd.offline.view.requests import FileRequest, RowsRequest

# Healthy devices go on in a new entry just where another's gap begins. It ended the one before.
_SAME_TIME_S = 0.002


def list_names(arf: ArfReader, _: FileRequest) -> dict[str, Any]:
    return {
        "names": arf.likely_entries(),
        "unfinished": arf.unfinished,
        "gaps": len(_gaps(arf)),
    }


@lru_cache(1)  # a file that changes gets a new reader
def _gaps(arf: ArfReader) -> NDArray[Any]:
    return arf.table_array(spec.GAPS, GAP_ROW)


def list_rows(arf: ArfReader, request: RowsRequest) -> list[dict[str, Any]]:
    """A gap goes with the last entry that began before it, or else with the file's first."""
    read = partial(arf.entry, allow_open=True, brief=True)
    entries = list(map(read, request.names))
    later = [*entries[1:], read(request.after) if request.after else None]
    gaps = _gaps(arf)
    times = gaps["sec"] + gaps["usec"] / 1e6 - _SAME_TIME_S
    rows: list[dict[str, Any]] = []
    for entry, following in zip(entries, later, strict=False):
        since = (entry.timestamp or math.inf) if rows or request.before else -math.inf
        until = (following and following.timestamp) or math.inf
        own = [_gap(entry, row) for row in table_rows(gaps[(since <= times) & (times < until)])]
        rows.append(entry_row(entry) | {"gaps": own})
    return rows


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
