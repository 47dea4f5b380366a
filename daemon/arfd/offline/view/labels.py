"""Send the page a channel's labels, and store the labels that it sends back."""

import hashlib
import os
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from arfd.arf.isolate import isolated
from arfd.arf.model import spec
from arfd.arf.model.dataset import Dataset
from arfd.arf.model.entry import Entry, StoredChannel
from arfd.arf.read.events import entry_id, read_events, read_names
from arfd.arf.read.reader import ArfReader
from arfd.arf.write.labels import EntryLabels, LabelRow, store_labels
from arfd.arf.write.store import ArfFile
from arfd.errors import ArfdError, UsageError, escaped
from arfd.offline.view.requests import Label, SaveRequest

_UNFINISHED = (
    "This file is being recorded, or was interrupted, so it cannot be labelled yet. "
    "`arfctl split --new-file` closes it, and the recording continues in a new file. After a "
    "crash, run `arfd recover` on it."
)


def read_labels(arf: ArfReader, entry: Entry, dataset: Dataset) -> list[Label]:
    """Return a dataset's events as labels, in time order. A point event stops where it starts."""
    events = read_events(arf, entry, dataset)
    starts = events.seconds(events.starts).tolist()
    stops = starts if events.stops is None else events.seconds(events.stops).tolist()
    return list(zip(starts, stops, read_names(arf, entry, events), strict=True))


def labels_dataset(entry: Entry, channel: StoredChannel) -> Dataset | None:
    found = entry.datasets.get(EntryLabels(entry).dataset_name(channel.name))
    return found if found and found.is_events else None


def why_locked(arf: ArfReader) -> str:
    """Return why no labels can be stored in this file, or "" if they can."""
    if arf.unfinished:
        return _UNFINISHED
    if not (os.access(arf.path, os.W_OK) and os.access(arf.path.resolve().parent, os.W_OK)):
        return "You may not write to this file or its folder. Label a copy made with `arfd copy`."
    return ""


@dataclass(frozen=True)
class ChannelLabels:
    entry: Entry
    channel: StoredChannel
    labels: list[Label]
    locked: str = ""  # why they cannot be edited, if storing them again would lose something

    @classmethod
    def read(cls, arf: ArfReader, entry: Entry, channel: StoredChannel) -> "ChannelLabels":
        if (stored := labels_dataset(entry, channel)) is None:
            return cls(entry, channel, [])
        try:
            labels, locked = read_labels(arf, entry, stored), ""
        except ArfdError as error:
            return cls(entry, channel, [], f"The labels cannot be read: {error}")
        if extra := [f for f in stored.fields if f not in ("start", "stop", "name")]:
            locked = (
                f'These labels also have a field "{extra[0]}", which this page would lose. '
                "Edit them with `arfd export` and `arfd label`."
            )
        elif len(labels) < stored.length:
            locked = (
                "Some of these labels have no valid times, and this page would lose them. "
                "Replace them with `arfd label`."
            )
        return cls(entry, channel, labels, locked)

    @property
    def version(self) -> str:
        """A string that changes whenever the labels change."""
        return f"{entry_id(self.entry)} {hashlib.sha256(repr(self.labels).encode()).hexdigest()}"

    def rows_of(self, labels: Iterable[Label]) -> list[LabelRow]:
        """Return the rows that would store `labels` in place of these. Raise if one is invalid."""
        known = {time for label in self.labels for time in label[:2]}
        return sorted((_row(self.channel, known, *label) for label in labels), key=lambda r: r[:2])

    def replace(self, store: ArfFile, rows: list[LabelRow]) -> None:
        store_labels(store, EntryLabels(self.entry).change(self.channel, rows))


def save_labels(arf: ArfReader, request: SaveRequest) -> dict[str, Any]:
    """Store the labels, unless different labels have been stored since the page read them.

    In that case the reply's `saved` is false, and its `labels` are the stored labels.
    """
    if reason := why_locked(arf):
        raise ArfdError(reason)
    return isolated(partial(_save, request), arf.path, changes=arf.path)


def _save(request: SaveRequest, path: Path) -> dict[str, Any]:
    # The lock comes first, so that nothing changes between the comparing and the writing.
    with ArfFile(path) as store, ArfReader(path, lazily=True) as arf:
        old = ChannelLabels.read(arf, *request.find(arf))
        entry, channel = old.entry, old.channel
        if old.locked:
            raise ArfdError(old.locked)
        if request.version.partition(" ")[0] != entry_id(entry):
            raise ArfdError(f'"{entry.name}" of {path} is another recording now. Reload the page.')
        rows = old.rows_of(request.labels)
        if request.version != old.version and not _are_own(
            old, [request.labels, *request.unanswered]
        ):
            return {"saved": False, "version": old.version, "labels": old.labels}
        old.replace(store, rows)
        # As the next reader will see them, and before anybody else can change them.
        written = store.describe(entry.name)
        stored = labels_dataset(written, channel)
        assert stored
        seconds = written.clock.timebase(stored).seconds
        labels = [(seconds(float(start)), seconds(float(stop)), name) for start, stop, name in rows]
    return {"saved": True, "version": ChannelLabels(entry, channel, labels).version}


def _are_own(stored: ChannelLabels, sent: list[list[Label]]) -> bool:
    """Return whether the stored labels equal one of the versions that this page has sent."""
    try:
        return stored.rows_of(stored.labels) in map(stored.rows_of, sent)
    except ArfdError:  # such labels were never stored
        return False


def _row(
    channel: StoredChannel, known: set[float], start: float, stop: float, name: str
) -> LabelRow:
    """Convert a label from seconds to samples, and raise if it is outside the channel.

    A time in `known` comes from a stored label, and may stay outside the channel.
    """
    spec.check_text("A label", name)
    first, last = np.round(channel.timebase.position(np.array([start, stop])))
    inside = (
        time in known or 0 <= sample <= channel.dataset.length
        for time, sample in ((start, first), (stop, last))
    )
    if not (start <= stop and all(inside)):
        raise UsageError(
            f'The label "{escaped(name)}" from {start:g} to {stop:g} s is not in the channel.'
        )
    return int(first), int(last), name
