"""Read an entry's spike times by channel and sorted unit, and the time span that was searched."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from arfd.arf.model.dataset import Dataset
from arfd.arf.model.entry import Entry, StoredChannel
from arfd.arf.model.spec import LABELS, SKIPPED, Datatype
from arfd.arf.read.events import read_events
from arfd.arf.read.reader import ArfReader, text
from arfd.arf.read.samples import Doubles

_BLOCK_ROWS = 65536


class SpikeList(NamedTuple):
    """Identifies an event dataset across entries, by its family and its channel."""

    family: str
    channel: str  # empty if unknown


def spike_lists(entry: Entry, name: str | None) -> dict[SpikeList, Dataset]:
    """Return the event datasets of that name, or all that contain spikes if `name` is None."""
    channels = {channel.name: channel for channel in entry.channels}
    likely = [channel for channel in entry.channels if channel.is_neural] or entry.channels
    found, others = {}, {}
    for dataset in entry.event_datasets(name):
        family = entry.family(dataset)
        owner = entry.owner(dataset) or (likely[0].name if len(likely) == 1 else "")
        is_neural = owner in channels and channels[owner].is_neural
        if entry.is_beside_units(dataset) and name in (None, LABELS):
            continue
        if _holds_spikes(dataset, is_neural) or (
            family == LABELS and is_neural and not dataset.length
        ):
            if (key := SpikeList(family, owner)) not in found or dataset.holds_units:
                found[key] = dataset
        elif name is not None:
            others[SpikeList(family, owner)] = dataset
    return found or others  # `labels` may also contain a microphone's labels


def _holds_spikes(events: Dataset, is_neural: bool) -> bool:
    is_bare = not events.fields and events.datatype == Datatype.UNDEFINED
    return events.says_spikes or (is_neural and is_bare)


def _stored_names(arf: ArfReader, entry: Entry, dataset: Dataset) -> list[Any]:
    firsts = range(0, dataset.length, _BLOCK_ROWS)
    blocks = (arf.read(entry.name, dataset.name, at, at + _BLOCK_ROWS) for at in firsts)
    return [name for block in blocks for name in block["name"].tolist()]


def _has_names(dataset: Dataset) -> bool:
    return "name" in dataset.fields and not dataset.dtype["name"].shape


def unit_names(arf: ArfReader, entry: Entry, dataset: Dataset) -> set[str]:
    """Return the names of a dataset's units. Unsorted spikes have the empty name."""
    return set(map(text, set(_stored_names(arf, entry, dataset)))) if _has_names(dataset) else {""}


def read_trains(arf: ArfReader, entry: Entry, dataset: Dataset) -> dict[str, Doubles]:
    """Return each unit's spike times, sorted, in seconds from the entry's start."""
    events = read_events(arf, entry, dataset)
    has_onset = ~(events.cut & (events.starts <= 0))
    times = events.seconds(events.starts[has_onset])
    if not _has_names(dataset):
        return {"": times}
    numbers: dict[Any, int] = {}
    names = _stored_names(arf, entry, dataset)
    units = np.array([numbers.setdefault(name, len(numbers)) for name in names], int)
    units = units[events.rows[has_onset]]
    return {text(name): times[units == number] for name, number in numbers.items()}


def channel_span(channel: StoredChannel) -> tuple[float, float]:
    seconds = channel.timebase.seconds
    return float(seconds(0)), float(seconds(channel.dataset.length))


def skipped_spans(arf: ArfReader, entry: Entry) -> NDArray[np.float64]:
    """Return rows of start and stop for the spans that an imported recording did not keep."""
    if SKIPPED in entry.datasets:
        events = read_events(arf, entry, entry.datasets[SKIPPED])
        if events.stops is not None:
            return events.seconds(np.column_stack([events.starts, events.stops]))
    return np.empty((0, 2))
