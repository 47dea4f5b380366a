"""Labels with row IDs: finding the events that they name."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any
from uuid import UUID

import numpy as np
from numpy.typing import NDArray

from arfd.arf.model.dataset import Dataset
from arfd.arf.model.entry import ENTRY_LABEL, LABELS, Entry
from arfd.arf.model.layouts import TEXT, EventLayout
from arfd.arf.model.spec import Datatype
from arfd.arf.read.events import StoredEvents, read_events, read_rows, split_id
from arfd.arf.read.reader import ArfReader, text
from arfd.arf.write.labels import EntryLabels, LabelChange
from arfd.errors import shown
from arfd.offline.labels.match.entries import EntryFinder
from arfd.offline.labels.match.moves import Mover
from arfd.offline.labels.match.names import NameReader
from arfd.offline.labels.model import BadLine, LabelFile, Prediction
from arfd.support.progress import Progress
from arfd.tables.hierarchy import AND

Given = dict[str, tuple[Path, Prediction]]  # by row ID

_OWN_ATTRS = ("units", "datatype", "sampling_rate")  # a Layout has fields for these
_PLAIN_FIELDS = {"start", "stop", "name", "cut", "waveform"}


@dataclass
class Matched:
    changes: list[LabelChange] = field(default_factory=list)
    entry_labels: list[tuple[Entry, str]] = field(default_factory=list)
    elsewhere: int = 0  # rows for entries that this file does not have
    unlabelled: int = 0
    moved: int = 0


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except BadLine as fault:
        raise fault.at(path) from None


def match(entries: EntryFinder, files: Sequence[LabelFile], progress: Progress) -> Matched:
    wanted: dict[str, dict[str | None, Given]] = {}
    for file in files:
        for row in file.predictions:
            uuid, dataset = split_id(row.row_id) or ("", None)
            given = wanted.setdefault(uuid, {}).setdefault(dataset, {})
            path, first = given.setdefault(row.row_id, (file.path, row))
            if not first.name:
                given[row.row_id] = (file.path, row)
            elif row.name and first.name != row.name:
                fault = f"this ID is also {shown(first.name)}, in {path}, line {first.line}."
                raise BadLine(row.line, f"{fault} Keep one.").at(file.path)
    matched = Matched()
    for done, (uuid, datasets) in enumerate(wanted.items()):
        progress("Matching IDs", done, len(wanted))
        if entry := entries.with_id(uuid):
            _EntryMatcher(entries.arf, entry, matched).add(datasets)
        else:
            matched.elsewhere += sum(map(len, datasets.values()))
    return matched


class _EntryMatcher:
    def __init__(self, arf: ArfReader, entry: Entry, matched: Matched) -> None:
        self._arf, self._entry, self._matched = arf, entry, matched
        self._names, self._labels = NameReader(entry), EntryLabels(entry)
        self._families = [entry.family(events) for events in entry.event_datasets()]
        self._duration = entry.duration

    def add(self, datasets: dict[str | None, Given]) -> None:
        targets: dict[str, str] = {}
        for name, given in datasets.items():
            path, first = next(iter(given.values()))
            if name is None:
                self._label_entry(path, first)
                continue
            source = self._entry.datasets.get(name)
            if source is None or not source.is_events:
                fault = f'entry "{self._entry.name}" has no events {shown(name)} now. Export again.'
                raise BadLine(first.line, fault).at(path)
            if (change := self._change(source, given)) is None:
                continue
            if (other := targets.setdefault(change.dataset, name)) != name:
                fault = f'"{name}" and "{other}" would both become "{change.dataset}". Give one.'
                raise BadLine(first.line, fault).at(path)
            self._matched.changes.append(change)

    def _label_entry(self, path: Path, row: Prediction) -> None:
        old = self._entry.text_metadata.get(ENTRY_LABEL, "")
        with _reading(path):
            names = list(filter(None, self._names.names(row, old, "entry")))
        if names:
            is_same = set(names) == set(old.split(AND))
            self._matched.entry_labels.append((self._entry, old if is_same else AND.join(names)))
        else:
            self._matched.unlabelled += 1

    def _target(self, source: Dataset) -> str:
        """`labels`, or `<channel>_labels` where the detector ran on several channels."""
        family, channel = self._entry.family(source), self._entry.owner(source)
        if family == LABELS or channel is None:
            return source.name if family == LABELS else LABELS
        return self._labels.dataset_name(channel, self._families.count(family) > 1)

    def _change(self, source: Dataset, given: Given) -> LabelChange | None:
        """A detector's events are copied. Labels are changed, and those not mentioned stay."""
        entry, target = self._entry, self._target(source)
        is_copy = target != source.name
        events = read_events(self._arf, entry, source)
        ids = events.ids(entry)
        found = self._positions(source, ids, given)
        if is_copy and found:
            rows = read_rows(self._arf, entry.name, source.name, events.rows[found])
            row_at = {position: index for index, position in enumerate(found)}
        else:
            rows = self._arf.read(entry.name, source.name, 0, 0 if is_copy else None)
            row_at = dict(enumerate(events.rows.tolist()))
        fields = set(rows.dtype.names or ())
        old = [text(name) for name in rows["name"]] if "name" in fields else [""] * len(rows)
        new = [[] if is_copy else [name] for name in old]
        mover = Mover(events, self._duration, [row for _, row in given.values()])
        labelled = moved = 0
        for position in found:
            (path, row), index = given[ids[position]], row_at[position]
            with _reading(path):
                names = self._names.names(row, old[index], source.name, fields <= _PLAIN_FIELDS)
                moved += (any(names) or not is_copy) and mover.move(row, position, rows, index)
            labelled += sum(map(bool, names))
            self._matched.unlabelled += not any(names)
            if is_copy:
                new[index] = list(filter(None, names))
            elif names:
                # A HARFF example stands for all the labels that have its times.
                twins = _twins(events, position) if row.whole or len(names) > 1 else ()
                group = [index, *(row_at[twin] for twin in twins if ids[twin] not in given)]
                if set(names) != {old[member] for member in group}:
                    for member in group:
                        new[member] = names if member == index else []
        self._matched.moved += moved
        if not (labelled or moved) and all(n in ([], [o]) for n, o in zip(new, old, strict=True)):
            return None
        kept = all(not name or name in names for name, names in zip(old, new, strict=True))
        rows = np.repeat(rows, list(map(len, new)))
        layout, rows = _with_names(source, rows, [n for names in new for n in names], is_copy)
        if moved:
            rows = rows[np.argsort(rows["start"], kind="stable")]
        change = LabelChange(entry.name, target, layout, rows, labelled, entry.datasets.get(target))
        return replace(change, keeps_all=kept and not moved and not is_copy)

    def _positions(self, source: Dataset, ids: list[str], given: Given) -> list[int]:
        """Of the events that the table mentions, in the order of their times."""
        known = set(ids)
        for row_id, (path, row) in given.items():
            if row_id not in known and row.name:
                where = f'"{source.name}" of entry "{self._entry.name}"'
                raise BadLine(row.line, f"{where} has no such event now. Export again.").at(path)
            self._matched.unlabelled += row_id not in known
        return [position for position, row_id in enumerate(ids) if row_id in given]


def _twins(events: StoredEvents, first: int) -> Iterator[int]:
    """The later events that have the very same times."""
    columns = [times for times in (events.starts, events.stops) if times is not None]
    for position in range(first + 1, len(events.starts)):
        if any(times[position] != times[first] for times in columns):
            return
        yield position


def _with_names(
    source: Dataset, rows: NDArray[Any], names: list[str], is_copy: bool
) -> tuple[EventLayout, NDArray[Any]]:
    """The rows with a `name` of any length. Their times, other fields and timebase are kept."""
    fields = source.dtype.names or ("start",)
    stated = source.attrs.get("units")
    if isinstance(stated, list) and len(stated) == len(fields):
        units = dict(zip(fields, stated, strict=True))
    else:
        units = dict.fromkeys(("start", "stop"), source.units)
    columns = {name: rows[name] if rows.dtype.names else rows for name in fields}
    if is_copy:
        columns.pop("cut", None)  # such events are never exported
    types = {name: source.dtype[name] if source.dtype.names else rows.dtype for name in columns}
    types["name"] = TEXT
    named = np.empty(len(rows), list(types.items()))
    for name, values in (columns | {"name": np.array(names, object)}).items():
        named[name] = values

    attrs = {
        key: value
        for key, value in source.attrs.items()
        if key not in _OWN_ATTRS and value is not None and not (is_copy and key == "uuid")
    }
    if isinstance(uuid := attrs.get("uuid"), int | str):  # ARF wants a fixed length here
        attrs["uuid"] = np.bytes_(
            str(UUID(int=uuid % 2**128) if isinstance(uuid, int) else uuid).encode()
        )
    datatype = Datatype.COMPONENTL if is_copy and "stop" in types else source.datatype
    layout = EventLayout(
        named.dtype, tuple(units.get(name, "") for name in types), datatype, source.rate or 0, attrs
    )
    return layout, named
