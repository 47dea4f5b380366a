"""The plan's tables and units as pynwb's objects."""

from typing import Any

import numpy as np
from hdmf.common import VectorData, VectorIndex
from pynwb import H5DataIO
from pynwb.epoch import TimeIntervals
from pynwb.event import EventsTable, TimestampVectorData
from pynwb.misc import Units

from arfd.offline.nwb.plan import NwbPlan
from arfd.offline.nwb.session import file_name, free_name
from arfd.offline.nwb.spikes import SpikePlan
from arfd.offline.nwb.tables import Columns, TimeTable

_MEANINGS = {
    "entry": "The ARF entry, as named in the epochs.",
    "file": "The ARF file.",
    "channel": "The channel, by its name in the ARF file.",
    "name": "The name of the label, mark or stimulus.",
    "cut": "1 if it went on past the entry's edge, or never ended.",
    "lost_frames": "How many frames were lost; 0 if that is not known.",
    "exact": "Whether the count or the onset is exact to the frame.",
    "outcome": "played or cut; catch and missed never sounded.",
    "gain": "In dB.",
    "pitch": "What the feedback rule measured, in Hz.",
}
# NWB gives these a meaning, or stores something else under the name.
_RESERVED = ("id", "tags", "timeseries", "timestamp", "duration", "annotation", "meanings_tables")
_RESERVED_TOO = ("namespace", "neurodata_type", "object_id", "source_description")


def add_tables(nwb: Any, plan: NwbPlan) -> None:
    for table in plan.own_tables:
        setattr(nwb, table.name, _intervals(table.name, table))
    for table in plan.event_tables:
        if "stop" in table.parts[0]:
            taken = {*nwb.intervals, "epochs", "trials", "invalid_times"}
            nwb.add_time_intervals(_intervals(free_name(table.name, taken), table))
        else:
            nwb.add_events_table(_points(free_name(table.name, nwb.events), table))


def _column(name: str, about: str, values: Any) -> Any:
    is_text = isinstance(values, np.ndarray) and values.dtype == object
    return VectorData(name=name, description=about, data=values.tolist() if is_text else values)


def _fields(kind: type, columns: Columns, name_as: str) -> list[Any]:
    found: dict[str, Any] = {}
    for key, values in columns.items():
        is_reserved = key in _RESERVED + _RESERVED_TOO or key.endswith(("_time", "_index"))
        name = name_as if key == "name" else key + "_" * (is_reserved or hasattr(kind, key))
        name = free_name(name, found)
        found[name] = _column(name, _MEANINGS.get(key, f'"{key}" in the ARF file.'), values)
    return list(found.values())


def _intervals(name: str, table: TimeTable) -> Any:
    columns = table.columns()
    starts, stops = columns.pop("start"), columns.pop("stop")
    if len(starts) > 1 and starts[0] == starts[-1]:
        # As when two devices fail at once. DANDI would reject the column as never filled in.
        starts[1:] = np.nextafter(starts[0], np.inf)
    times = [
        _column("start_time", "Its start, in seconds.", starts),
        _column("stop_time", "Its end, in seconds; NaN if that is not known.", stops),
    ]
    return TimeIntervals(
        name=name,
        description=table.description,
        id=np.arange(len(starts)),
        columns=times + _fields(TimeIntervals, columns, "label"),
    )


def _points(name: str, table: TimeTable) -> Any:
    columns = table.columns()
    starts = columns.pop("start")
    times = TimestampVectorData(name="timestamp", description="In seconds.", data=starts)
    return EventsTable(
        name=name,
        description=table.description,
        id=np.arange(len(starts)),
        columns=[times, *_fields(EventsTable, columns, "annotation")],
    )


def units_table(spikes: SpikePlan) -> Any:
    def ragged(name: str, about: str, values: Any, lengths: list[int]) -> list[Any]:
        column, ends = _column(name, about, values), np.cumsum(lengths, dtype=np.uint64)
        return [column, VectorIndex(name=f"{name}_index", data=ends, target=column)]

    units = list(spikes.units.values())
    lengths, spans = [unit.length for unit in units], [spikes.observed(unit) for unit in units]
    times = H5DataIO(shape=(sum(lengths),), dtype=np.dtype(float))
    observed = np.concatenate(spans)
    return Units(
        name="units",
        description="Spikes that were given a name, by a sorter or otherwise.",
        resolution=spikes.resolution_s,
        id=np.arange(len(units)),
        columns=[
            *ragged("spike_times", "In seconds.", times, lengths),
            *ragged("obs_intervals", "The sorted entries.", observed, list(map(len, spans))),
            _column("label", "The unit's name in its file.", [unit.name for unit in units]),
            _column("channel", _MEANINGS["channel"], [unit.channel for unit in units]),
            _column("file", _MEANINGS["file"], [file_name(unit.path) for unit in units]),
        ],
    )
