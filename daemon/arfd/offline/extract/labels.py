"""Write a channel's events as an Audacity label file."""

import re
from pathlib import Path

import numpy as np

from arfd.arf.model.dataset import Dataset
from arfd.arf.model.entry import Entry, StoredChannel
from arfd.arf.model.spec import LABELS
from arfd.arf.read.events import read_events, read_names
from arfd.arf.read.reader import ArfReader
from arfd.arf.write.labels import EntryLabels
from arfd.errors import ArfdError
from arfd.support.files import replacing


def events_of(entry: Entry, channel: StoredChannel, name: str) -> list[Dataset]:
    """Return the event datasets `name` of this channel or of the whole entry, such as stimuli."""
    labels = EntryLabels(entry)
    return [
        events
        for events in entry.event_datasets(name)
        if (labels.owner if events.name == LABELS else entry.owner)(events) in (None, channel.name)
    ]


def label_text(arf: ArfReader, entry: Entry, channel: StoredChannel, name: str) -> str:
    """Return the text of the Audacity label file for a channel's events.

    Times are seconds in the extracted audio file, whose sampling rate is rounded to a whole number.
    """
    rows = []
    for dataset in events_of(entry, channel, name):
        events = read_events(arf, entry, dataset)
        if events.unusable:
            raise ArfdError(f'"{dataset.name}" of "{entry.name}" has times that cannot be right.')
        times = np.stack([events.starts, events.starts if events.stops is None else events.stops])
        samples = np.rint(channel.timebase.position(events.seconds(times)))
        starts, stops = (samples.clip(0, channel.dataset.length) / round(channel.rate)).tolist()
        inside = (samples[1] >= 0) & (samples[0] <= channel.dataset.length)
        found = zip(starts, stops, read_names(arf, entry, events), strict=True)
        rows += [row for row, is_inside in zip(found, inside, strict=True) if is_inside]
    digits = 6 if channel.rate < 500_000 else 9
    lines = ((a, b, re.sub(r"[\t\r\n]", " ", text)) for a, b, text in sorted(rows))
    return "".join(f"{a:.{digits}f}\t{b:.{digits}f}\t{text}\n" for a, b, text in lines)


def write_labels(path: Path, text: str) -> bool:
    """Write a label file unless it exists, and return whether the file now contains `text`.

    An existing file that differs is kept, since it may contain a day's corrections.
    """
    if path.exists():
        return path.read_bytes() == text.encode()
    with replacing(path) as file:
        file.write(text.encode())
    return True
