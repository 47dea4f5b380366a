"""Match labels that have row IDs to their events, and apply their names and edited times."""

import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any
from uuid import UUID

import numpy as np
from numpy.typing import NDArray

from arfd.arf.model.dataset import Dataset
from arfd.arf.model.entry import ENTRY_LABEL, Entry
from arfd.arf.model.layouts import TEXT, EventLayout
from arfd.arf.model.spec import LABELS, Datatype
from arfd.arf.read.events import StoredEvents, read_events, read_rows, split_id
from arfd.arf.read.reader import ArfReader, text
from arfd.arf.write.labels import EntryLabels, LabelChange
from arfd.errors import shown
from arfd.offline.labels.match.entries import EntryFinder
from arfd.offline.labels.model import SLACK_S, BadLine, LabelFile, Prediction, checked_name
from arfd.support.progress import Progress
from arfd.tables import hierarchy
from arfd.tables.hierarchy import AND

Given = dict[str, tuple[Path, Prediction]]  # by row ID

_OWN_ATTRS = ("units", "datatype", "sampling_rate")  # a Layout has fields for these
_PLAIN_FIELDS = {"start", "stop", "name", "cut", "waveform"}
_DECIMALS = range(3, 9)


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
        self._names, self._labels = _NameReader(entry), EntryLabels(entry)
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
            if source.is_trials:
                fault = "this is a trial. Add --as trials, to store the table with its columns."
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
        """Return the name of the dataset that gets the labels for the events in `source`.

        That is `labels`, or `<channel>_labels` if the detector ran on several channels.
        """
        family, channel = self._entry.family(source), self._entry.owner(source)
        if family == LABELS or channel is None:
            return source.name if family == LABELS else LABELS
        return self._labels.dataset_name(channel, self._families.count(family) > 1)

    def _change(self, source: Dataset, given: Given) -> LabelChange | None:
        """Return the change that the given rows make for one dataset, or None if they make none.

        A detector's events are copied to a dataset of labels. Existing labels are edited in place,
        and those that the table does not mention are kept.
        """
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
        mover = _Mover(events, self._duration, [row for _, row in given.values()])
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
        """Return the positions of the events that the table mentions, in time order."""
        known = set(ids)
        for row_id, (path, row) in given.items():
            if row_id not in known and row.name:
                where = f'"{source.name}" of entry "{self._entry.name}"'
                raise BadLine(row.line, f"{where} has no such event now. Export again.").at(path)
            self._matched.unlabelled += row_id not in known
        return [position for position, row_id in enumerate(ids) if row_id in given]


def _twins(events: StoredEvents, first: int) -> Iterator[int]:
    """Yield the positions of the later events that have exactly the same times as `first`."""
    columns = [times for times in (events.starts, events.stops) if times is not None]
    for position in range(first + 1, len(events.starts)):
        if any(times[position] != times[first] for times in columns):
            return
        yield position


def _with_names(
    source: Dataset, rows: NDArray[Any], names: list[str], is_copy: bool
) -> tuple[EventLayout, NDArray[Any]]:
    """Return a layout and the rows, with `names` in a variable-length `name` field.

    The rows keep their times, their other fields and their timebase.
    """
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
    if isinstance(uuid := attrs.get("uuid"), int | str):  # ARF needs a fixed length here
        attrs["uuid"] = np.bytes_(
            str(UUID(int=uuid % 2**128) if isinstance(uuid, int) else uuid).encode()
        )
    datatype = Datatype.COMPONENTL if is_copy and "stop" in types else source.datatype
    layout = EventLayout(
        named.dtype, tuple(units.get(name, "") for name in types), datatype, source.rate or 0, attrs
    )
    return layout, named


class _Mover:
    """Applies the times that were edited in an exported table."""

    def __init__(self, events: StoredEvents, duration: float, rows: Sequence[Prediction]) -> None:
        self._events, self._duration = events, duration
        self._stored = {"start": events.seconds(events.starts)}
        if events.stops is not None:
            self._stored["stop"] = events.seconds(events.stops)
        # A program that rounded every time has moved nothing.
        times = np.array([t for row in rows for t in (row.start, row.stop) if t is not None])
        times = times.clip(-1e9, 1e9)
        kept = (n for n in _DECIMALS if np.allclose(times.round(n), times, rtol=0, atol=1e-10))
        self._rounding_s = 0.51 * 10.0 ** -next(kept, _DECIMALS[-1])

    def move(self, row: Prediction, position: int, rows: NDArray[Any], index: int) -> bool:
        """Apply the table's times to `rows[index]`, and return whether that changed them.

        `position` is the same event's position among the stored events.
        """
        times = {key: float(seconds[position]) for key, seconds in self._stored.items()}
        edits = {
            key: time
            for key, time in (("start", row.start), ("stop", row.stop))
            if time is not None and key in times
            if abs(time - times[key]) > self._rounding_s + 1e-11 * abs(time)
        }
        if not edits:
            return False
        start = edits.get("start", times["start"])
        stop = (times | edits).get("stop", start)
        if not -SLACK_S <= start <= stop <= (self._duration or 1e6) + SLACK_S:
            raise BadLine(
                row.line,
                f"{start:g} to {stop:g} s runs backwards, or is outside the entry, which lasts "
                f"{self._duration:g} s. Fix the times, or delete the columns start and stop.",
            )
        dataset, moved = self._events.dataset, False
        for key, time in edits.items():
            column = rows[key] if rows.dtype.names else rows
            value = self._events.timebase.position(time)
            if key == "stop":
                value /= dataset.convert_stops(np.ones(1))[0]
            if column.dtype.kind != "f":
                limits = np.iinfo(column.dtype)
                value = min(max(round(value), limits.min), limits.max)
            moved |= bool(column[index] != value)
            column[index] = value
        return moved


def _same(one: str, other: str) -> bool:
    """Return whether two names are equal, ignoring spacing and the encoding of accents.

    Reading a table can change both.
    """
    return len({tuple(unicodedata.normalize("NFC", text).split()) for text in (one, other)}) == 1


class _NameReader:
    """Works out which names a row gives to its event or entry."""

    def __init__(self, entry: Entry) -> None:
        channels = (channel.name for channel in entry.channels)
        # The values other than a name that a level of a class can have.
        self._context = {entry.name, *entry.datasets, *channels, *entry.text_metadata.values()}

    def names(
        self, row: Prediction, old: str, placeholder: str, by_class: bool = True
    ) -> list[str]:
        """Return the names that a row gives.

        `old` is the stored name. An export writes `placeholder` where there is no name, and that is
        returned as "".

        If `by_class` is false, the class column is ignored, since it may be made of other fields
        than the name.
        """
        said = [old] if row.name and _same(row.name, old) and not row.whole else self._decoded(row)
        edits = [row.label_cell] if row.label_cell else []
        if row.class_cell and by_class:
            levels: tuple[str, ...] = (row.class_cell,)
            if row.class_cell not in (row.name, old, *self._context):
                levels = hierarchy.decode(row.class_cell) or levels
            edits += (level for level in levels if level not in self._context)
        edits = [e for e in edits if not any(_same(e, n) for n in (*said, old, placeholder))]
        if edits:
            if len(edits) > 1 or not set(said) <= {old, placeholder}:
                both = f"{shown(edits[0])} and {shown([row.name, *edits[1:]][-1])}"
                raise BadLine(row.line, f"the label is both {both}. Choose with --column.")
            said = edits
        return [old if _same(n, old) else "" if n == placeholder else n for n in said]

    def _decoded(self, row: Prediction) -> list[str]:
        """Return the names in a row's label, decoding it if it is a class from `arfd export`.

        Each such class gives the one level that is the name. Any other label is returned unchanged.

        `bu38@bu38.a` can only be such a class. `bu38.a` is one if the entry has an attribute whose
        value is bu38.
        """
        if not (row.name and row.coded):
            return [row.name] if row.name else []
        labels = row.name.split("@")
        leaves = hierarchy.leaves(labels)
        paths = [path for leaf in leaves if (path := hierarchy.decode(leaf))]
        if len(paths) < len(leaves) or any(len(path) <= row.level for path in paths):
            return [row.name]
        if len(labels) > 1:
            is_closed = set(labels) == set(hierarchy.join(leaves).split("@"))
            ours = is_closed and (row.whole or "." in row.name)
        else:  # one level is its own name, unless it holds an escape such as xx3F
            ours = row.level >= 0 or set(paths[0][:-1]) <= self._context
        found = (checked_name(row.line, path[row.level]) for path in paths)
        return list(dict.fromkeys(found)) if ours else [row.name]
