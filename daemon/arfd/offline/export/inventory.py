"""List what the files contain, so that a wrong request fails before the long work starts."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from arfd.arf.errors import Damaged, left_open
from arfd.arf.model import spec
from arfd.arf.model.entry import Entry
from arfd.arf.read.events import entry_id
from arfd.arf.read.reader import ArfReader
from arfd.arf.write.labels import EntryLabels
from arfd.errors import ArfdError
from arfd.offline.export.request import ExportReport, ExportRequest
from arfd.support.progress import Progress

_MOST_EXAMPLES = 100
_BLOCK_ROWS = 65536


@dataclass
class Inventory:
    entries: dict[Path, list[str]] = field(default_factory=dict)
    families: set[str] = field(default_factory=set)
    detectors: set[str] = field(default_factory=set)
    derived: set[str] = field(default_factory=set)  # families that repeat other events
    datasets: dict[str, str] = field(default_factory=dict)  # event datasets, with their families
    channels: dict[str, None] = field(default_factory=dict)  # those that --channel allows
    other_channels: set[str] = field(default_factory=set)
    most_channels: int = 0
    label_kinds: set[bool] = field(
        default_factory=set
    )  # for labels on those channels: are they units?
    fields: set[str] = field(default_factory=set)
    metadata: set[str] = field(default_factory=set)
    examples: dict[object, tuple[Path, Entry]] = field(default_factory=dict)  # one of each layout

    def add(self, path: Path, entry: Entry, wanted: str | None) -> None:
        self.entries.setdefault(path, []).append(entry.name)
        if len(self.examples) < _MOST_EXAMPLES:
            datasets = ((d.name, d.datatype, d.length > 0) for d in entry.datasets.values())
            keys = (key for key, value in entry.metadata.items() if value != "")
            self.examples.setdefault((*datasets, *keys), (path, entry))
        self.metadata.update(entry.metadata)
        for events in entry.event_datasets():
            family = self.datasets[events.name] = entry.family(events)
            self.families.add(family)
            self.fields.update(events.fields)
            if events.is_derived:
                self.derived.add(family)
            elif spec.CHANNEL in events.attrs:
                self.detectors.add(family)
        available = entry.channels
        chosen = [c.name for c in available if wanted is None or c.is_named(wanted)]
        self.channels |= dict.fromkeys(chosen)
        if labels := [each for each in entry.event_datasets(spec.LABELS) if each.length]:
            owner = EntryLabels(entry).owner
            own = (each for each in labels if wanted is None or owner(each) in chosen)
            self.label_kinds.update(each.holds_units for each in own)
        self.other_channels.update(channel.name for channel in available)
        self.most_channels = max(self.most_channels, len(chosen))


def take_inventory(
    request: ExportRequest,
    report: ExportReport,
    progress: Progress,
    also: Callable[[ArfReader, Entry], None] | None = None,
) -> Inventory:
    found = Inventory()
    for index, path in enumerate(request.files):
        try:
            for arf, entry in _entries(path, report):
                progress("Reading", index, len(request.files))
                found.add(path, entry, request.channel)
                if also:
                    also(arf, entry)
        except ArfdError as error:
            report.fail(str(error))
    if not found.entries:
        raise nothing_written(report, "There are no finished entries to export.")
    return found


def _entries(path: Path, report: ExportReport) -> Iterator[tuple[ArfReader, Entry]]:
    with ArfReader(path) as arf:
        if arf.open_entries:
            report.notices.add(f"{path}: left out {left_open(arf.open_entries)}")
        for name in arf.entry_names:
            try:
                entry = arf.entry(name)
            except Damaged as error:
                report.fail(f'Left out entry "{name}": {error}')
                continue
            _try_text(arf, entry)
            yield arf, entry


def _try_text(arf: ArfReader, entry: Entry) -> None:
    """Read all the entry's text events, so that any crash comes before the long work.

    Text has no checksum, so damaged text is where HDF5 crashes.
    """
    for dataset in entry.datasets.values():
        if dataset.is_events and dataset.dtype.hasobject:
            with suppress(ArfdError):  # ordinary errors are reported later
                for first in range(0, dataset.length, _BLOCK_ROWS):
                    arf.read(entry.name, dataset.name, first, first + _BLOCK_ROWS)


def nothing_written(report: ExportReport, otherwise: str) -> ArfdError:
    return ArfdError(
        "\n".join(report.failures or [*report.notices, *report.omissions(), otherwise])
    )


class Repeats:
    """Detects entries that were already seen, whose rows would get duplicate IDs."""

    def __init__(self, report: ExportReport) -> None:
        self._seen: dict[str, tuple[Path, str, float | None]] = {}
        self._report = report

    def is_new(self, path: Path, entry: Entry) -> bool:
        this = (path, entry.name, entry.timestamp)
        first = self._seen.setdefault(entry_id(entry), this)
        if first is not this and first[1:] == this[1:]:
            self._report.notices.add(f"{path}: left out the entries that are also in {first[0]}.")
        elif first is not this:
            self._report.fail(
                f'Left out entry "{entry.name}": {path} gives it the UUID of "{first[1]}" in '
                f"{first[0]}. Export them separately."
            )
        return first is this
