"""Store label files in an ARF file: either all of them or none."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from arfd.arf.model.entry import ENTRY_LABEL, Entry
from arfd.arf.read.reader import ArfReader
from arfd.arf.write.labels import LabelChange, adding, store_labels
from arfd.arf.write.store import ArfFile
from arfd.errors import ArfdError, UsageError
from arfd.offline.labels.formats.parse import read_labels, read_trial_table
from arfd.offline.labels.formats.sorters import read_sorting, sorter_folder
from arfd.offline.labels.match.by_id import Matched, match
from arfd.offline.labels.match.by_time import Placer
from arfd.offline.labels.match.entries import EntryFinder
from arfd.offline.labels.match.sorted_entries import sorted_segments
from arfd.offline.labels.match.trials import TrialPlacer
from arfd.offline.labels.match.units import unit_changes
from arfd.offline.labels.model import LabelFile
from arfd.offline.labels.replaced import label_kind, removed_notices
from arfd.support.notices import Notices
from arfd.support.progress import Progress
from arfd.support.text import count, first_few


@dataclass(frozen=True)
class LabelRequest:
    sources: Sequence[Path]
    entry: str | None = None
    channel: str | None = None
    column: str | None = None
    replace: bool = False
    as_trials: bool = False


@dataclass(frozen=True)
class LabelReport:
    labels: int
    entries: int
    notices: list[str]


@dataclass
class _Work:
    """The changes to store, with the notices and log lines about them."""

    changes: list[LabelChange] = field(default_factory=list)
    matched: Matched = field(default_factory=Matched)
    notices: Notices = field(default_factory=Notices)
    log: list[str] = field(default_factory=list)


def apply_labels(request: LabelRequest, target: Path, progress: Progress) -> LabelReport:
    with ArfReader(target, lazily=True) as arf:
        arf.require_finished()
    # The lock comes first, so that nothing changes between the reading and the writing.
    with ArfFile(target) as store, ArfReader(target) as arf:
        entries = EntryFinder(arf, progress)
        work = (
            _trials(request, entries) if request.as_trials else _labels(request, entries, progress)
        )
        changes, entry_labels = work.changes, work.matched.entry_labels
        _check(target, changes, work.matched, request.replace)
        losses = [*removed_notices(arf, changes), *_overwritten(work.matched), *_moves(changes)]
        for done, change in enumerate(changes):
            progress("Storing", done, len(changes))
            store_labels(store, change)
        with adding(store, "labels"):
            for labelled, name in entry_labels:
                store.entry(labelled.name).set_text(ENTRY_LABEL, name)
            for line in (*work.log, *losses):
                store.log(time.time_ns(), f"Labels: {line}")
    return LabelReport(
        sum(change.labelled for change in changes) + len(entry_labels),
        len({c.entry for c in changes} | {labelled.name for labelled, _ in entry_labels}),
        [*work.notices, *losses],
    )


def _trials(request: LabelRequest, entries: EntryFinder) -> _Work:
    paths, work = {path.resolve(): path for path in request.sources}.values(), _Work()
    placer = TrialPlacer(entries, request.entry, request.channel, work.notices)
    work.changes += placer.place([read_trial_table(path, request.column) for path in paths])
    work.log += placer.log
    return work


def _labels(request: LabelRequest, entries: EntryFinder, progress: Progress) -> _Work:
    folders = {path: sorter_folder(path) for path in request.sources}
    tables = [path for path, folder in folders.items() if folder is None]
    files = _read(tables, request.column, entries, progress) if tables else []
    notices = Notices(*(notice for file in files for notice in file.notices))
    by_id = [file for file in files if file.predictions]
    by_time = [file for file in files if not (file.predictions or file.is_blank)]
    for option, value in (("entry", request.entry), ("channel", request.channel)):
        if by_id and value is not None:
            raise UsageError(
                f"The IDs in {by_id[0].path} already specify the {option}. Omit --{option}."
            )
    matched = match(entries, by_id, progress)
    placer = Placer(entries, request.entry, request.channel, notices)
    work = _Work([*placer.place(by_time, progress), *matched.changes], matched, notices)
    for sorting in map(read_sorting, dict.fromkeys(filter(None, folders.values()))):
        said = Notices()
        seen = sorted_segments(sorting, entries, request.entry, request.channel, said)
        work.changes += unit_changes(entries.arf, sorting, seen, said, progress)
        work.log.append(" ".join([f"Stored the units of {sorting.folder.absolute()}.", *said]))
        notices.add(*said)
    if by_id and not (work.changes or matched.entry_labels or matched.unlabelled):
        raise ArfdError(
            f"No row of {by_id[0].path} has an ID from {entries.arf.path}. "
            "Give the file that the table was exported from."
        )
    blank = (f"Left out {file.path}, which is empty." for file in files if file.is_blank)
    notices.add(*_counts(matched), *blank)
    return work


def _read(
    sources: list[Path], column: str | None, entries: EntryFinder, progress: Progress
) -> list[LabelFile]:
    def metadata_of(uuid: str) -> Mapping[str, object] | None:
        entry = entries.with_id(uuid)
        return entry.metadata if entry else None

    paths = {path.resolve(): path for path in sources}.values()
    files = []
    for done, path in enumerate(paths):
        progress("Reading labels", done, len(paths))
        files.append(read_labels(path, column, metadata_of))
    if all(file.is_blank for file in files):
        raise ArfdError(f"{files[0].path} is empty. Export the labels again.")
    return files


def _counts(matched: Matched) -> list[str]:
    lines = (
        (matched.moved, f"Took the edited times of {count(matched.moved, 'row')}."),
        (
            matched.elsewhere,
            f"Left out {count(matched.elsewhere, 'row')} of entries that are not in this file.",
        ),
        (matched.unlabelled, f"Left out {count(matched.unlabelled, 'row')} with no label."),
    )
    return [line for number, line in lines if number]


def _relabelled(matched: Matched) -> list[Entry]:
    """Return the entries whose own label would be replaced by another."""
    return [e for e, name in matched.entry_labels if e.attrs.get(ENTRY_LABEL, name) != name]


def _overwritten(matched: Matched) -> list[str]:
    if not (old := [str(entry.attrs[ENTRY_LABEL]) for entry in _relabelled(matched)]):
        return []
    entries = count(len(old), "entry", "entries")
    return [f"Removed the earlier label of {entries} ({first_few(sorted(set(old)))})."]


def _moves(changes: list[LabelChange]) -> list[str]:
    moves = {change.dataset: change.moves_to for change in changes if change.moves_to}
    return [f'Units are now in "{old}", and its labels in "{new}".' for old, new in moves.items()]


def _check(target: Path, changes: list[LabelChange], matched: Matched, replace: bool) -> None:
    """Raise if two changes conflict, or if labels would be lost and `replace` is false."""
    seen, what = set(), "labels"
    losing = [entry.name for entry in _relabelled(matched)]
    for change in changes:
        if (change.entry, change.dataset) in seen:
            where = f'"{change.dataset}" of entry "{change.entry}"'
            raise UsageError(f"Two kinds of label file both give {where}. Give only one of them.")
        seen.add((change.entry, change.dataset))
        if change.loses_labels and change.old and change.old.is_events:
            losing.append(change.entry)
            if len(losing) == 1:
                what = f"{label_kind(change.old)}s"
    if losing and not replace:
        others = f" and {len(set(losing)) - 1} more" if len(set(losing)) > 1 else ""
        raise ArfdError(
            f'{target} already has {what} in entry "{losing[0]}"{others}. '
            "Nothing was changed. Add --replace to overwrite them."
        )
