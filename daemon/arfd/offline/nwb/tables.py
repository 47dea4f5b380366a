"""Build a session's tables of gaps, and of all events other than spikes and trials."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from arfd.arf.model import spec
from arfd.arf.read.events import StoredEvents, read_rows
from arfd.arf.read.reader import ArfReader, text
from arfd.offline.nwb.session import NwbSession, SessionEntry, free_name

SHORTEST_S = 1e-5  # of an interval. pynapple takes a microsecond off one that touches the next

Columns = dict[str, NDArray[Any]]


@dataclass
class TimeTable:
    """Rows with a `start`, and in a table of intervals a `stop`, in the session's seconds."""

    name: str
    description: str
    parts: list[Columns] = field(default_factory=list)

    def columns(self) -> Columns:
        joined = {key: np.concatenate([part[key] for part in self.parts]) for key in self.parts[0]}
        order = np.argsort(joined["start"], kind="stable")
        return {key: values[order] for key, values in joined.items()}


def table_of(name: str, description: str, rows: list[dict[str, Any]]) -> list[TimeTable]:
    keys = dict.fromkeys(key for row in rows for key in row)
    columns = {key: [row.get(key, "") for row in rows] for key in keys}
    arrays = {k: np.array(v, object if isinstance(v[0], str) else None) for k, v in columns.items()}
    return [TimeTable(name, description, [arrays])] if rows else []


def gap_table(session: NwbSession) -> list[TimeTable]:
    rates = {}
    for entry in (each.entry for each in session.entries):
        for own in (channel.dataset for channel in entry.channels):
            key = str(entry.attrs.get(spec.RUN)), str(own.attrs.get(spec.DEVICE))
            rates[key] = own.measured_rate or own.rate
    rows = []
    for gap in session.gaps:
        start_s, rate = session.seconds(gap), rates.get((gap["run"], gap["device"]))
        if gap["lost_frames"] and rate:
            stop_s = start_s + gap["lost_frames"] / rate
        else:  # its length is unknown, but it was over when the device next delivered frames
            later = (e for e in session.entries if e.start_s > start_s and _has(e, gap["device"]))
            stop_s = next((each.start_s for each in later), math.nan)
        row = {key: gap[key] for key in ("device", "cause", "lost_frames")}
        rows.append({"start": start_s, "stop": stop_s, **row, "exact": bool(gap["exact"])})
    return table_of("invalid_times", "Frames that a device lost. They are in no series.", rows)


def _has(source: SessionEntry, device: str) -> bool:
    return any(c.dataset.attrs.get(spec.DEVICE) == device for c in source.entry.channels)


def stray_table(session: NwbSession) -> list[TimeTable]:
    rows = [{"start": session.seconds(row), "name": row["message"]} for row in session.strays]
    return table_of("between_entries", "Marks and stimuli that came while no entry was open.", rows)


def dataset_settings(attrs: Mapping[str, Any]) -> str:
    """Return a sentence that lists a dataset's extra attributes, such as a detector's settings."""
    usual = ("units", "datatype", "sampling_rate", "uuid", "offset", spec.CHANNEL)
    pairs = [f"{k.removeprefix(spec.PREFIX)} = {v}" for k, v in attrs.items() if k not in usual]
    return f" Attributes in its first entry: {'; '.join(pairs)}." if pairs else ""


class EventTableSet:
    """Collects events into a table for each dataset name.

    Points and intervals get separate tables, since NWB stores them separately.
    """

    def __init__(self) -> None:
        self.tables: dict[object, TimeTable] = {}
        self.dropped: set[str] = set()  # fields that are neither numbers nor text

    def add(self, arf: ArfReader, source: SessionEntry, events: StoredEvents) -> None:
        dataset, length = events.dataset, len(events.rows)
        starts = source.times(events.timebase, events.starts.astype(float))
        stops = starts
        if events.stops is not None:
            stops = source.times(events.timebase, events.stops.astype(float))
        columns = {"start": starts, "stop": stops, "entry": np.full(length, source.name, object)}
        if channel := source.entry.owner(dataset):
            columns["channel"] = np.full(length, channel, object)
        rows = read_rows(arf, source.entry.name, dataset.name, events.rows)
        for key in (key for key in rows.dtype.names or () if key not in ("start", "stop")):
            if (values := _plain(rows[key])) is None:
                self.dropped.add(f'the field "{key}" of "{dataset.name}"')
            else:
                columns[free_name(key, columns)] = values

        points = {key: values[stops <= starts] for key, values in columns.items() if key != "stop"}
        intervals = {key: values[stops > starts] for key, values in columns.items()}
        about = f'The events "{dataset.name}" of the ARF entries.{dataset_settings(dataset.attrs)}'
        for part in (part for part in (points, intervals) if len(part["start"])):
            layout = dataset.name, *((k, v.dtype.kind, v.shape[1:]) for k, v in part.items())
            self.tables.setdefault(layout, TimeTable(dataset.name, about)).parts.append(part)


def _plain(values: NDArray[Any]) -> NDArray[Any] | None:
    if values.dtype.kind in "iufb":
        return values
    if values.ndim == 1 and all(isinstance(each, bytes | str) for each in values):
        return np.array([text(each).replace("\0", "\ufffd") for each in values], object)
    return None
