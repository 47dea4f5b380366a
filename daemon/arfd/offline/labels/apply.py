"""Putting label files into an ARF file: all of them, or none."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from arfd.arf.model.entry import ENTRY_LABEL
from arfd.arf.read.reader import ArfReader
from arfd.arf.write.labels import LabelChange, adding, store_labels
from arfd.arf.write.store import ArfFile
from arfd.errors import ArfdError, UsageError
from arfd.offline.labels.formats.parse import read_labels
from arfd.offline.labels.formats.phy import read_sorting, sorter_folder
from arfd.offline.labels.match.by_id import Matched, match
from arfd.offline.labels.match.by_time import Placer
from arfd.offline.labels.match.entries import EntryFinder
from arfd.offline.labels.match.sorted_entries import stretches
from arfd.offline.labels.match.units import unit_changes
from arfd.offline.labels.model import LabelFile
from arfd.support.notices import Notices
from arfd.support.progress import Progress
from arfd.support.text import count


@dataclass(frozen=True)
class LabelRequest:
    sources: Sequence[Path]
    entry: str | None = None
    channel: str | None = None
    column: str | None = None
    replace: bool = False


@dataclass(frozen=True)
class LabelReport:
    labels: int
    entries: int
    notices: list[str]


def apply_labels(request: LabelRequest, target: Path, progress: Progress) -> LabelReport:
    with ArfReader(target, lazily=True) as arf:
        arf.require_finished()
    # The lock comes first, so that nothing changes between the reading and the writing.
    with ArfFile(target) as store, ArfReader(target) as arf:
        entries = EntryFinder(arf, progress)
        folders = {path: sorter_folder(path) for path in request.sources}
        tables = [path for path, folder in folders.items() if folder is None]
        files = _read(tables, request.column, entries, progress) if tables else []
        notices = Notices(*(notice for file in files for notice in file.notices))
        by_id = [file for file in files if file.predictions]
        by_time = [file for file in files if not (file.predictions or file.is_blank)]
        for option, value in (("entry", request.entry), ("channel", request.channel)):
            if by_id and value is not None:
                raise UsageError(f"The IDs in {by_id[0].path} tell the {option}. Omit --{option}.")
        matched = match(entries, by_id, progress)
        placer = Placer(entries, request.entry, request.channel, notices)
        changes = [*placer.place(by_time, progress), *matched.changes]
        for sorting in map(read_sorting, dict.fromkeys(filter(None, folders.values()))):
            seen = stretches(sorting, entries, request.entry, request.channel, notices)
            changes += unit_changes(sorting, seen, notices)
        if by_id and not (changes or matched.entry_labels or matched.unlabelled):
            raise ArfdError(
                f"No row of {by_id[0].path} has an ID from {target}. "
                "Give the file that the table was exported from."
            )
        _check(target, changes, matched, request.replace)
        for done, change in enumerate(changes):
            progress("Storing", done, len(changes))
            store_labels(store, change)
        with adding(store, "labels"):
            for labelled, name in matched.entry_labels:
                store.entry(labelled.name).set_text(ENTRY_LABEL, name)
    blank = (f"Left out {file.path}, which is empty." for file in files if file.is_blank)
    return LabelReport(
        sum(change.labelled for change in changes) + len(matched.entry_labels),
        len({c.entry for c in changes} | {labelled.name for labelled, _ in matched.entry_labels}),
        [*notices, *_counts(matched), *blank],
    )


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


def _check(target: Path, changes: list[LabelChange], matched: Matched, replace: bool) -> None:
    """Refuse whatever would lose labels, unless that is asked for."""
    seen = set()
    losing = [e.name for e, name in matched.entry_labels if e.attrs.get(ENTRY_LABEL, name) != name]
    for change in changes:
        if (change.entry, change.dataset) in seen:
            where = f'"{change.dataset}" of entry "{change.entry}"'
            raise UsageError(f"Two kinds of label file both give {where}. Give one.")
        seen.add((change.entry, change.dataset))
        if change.loses_labels and change.old and change.old.is_events:
            losing.append(change.entry)
    if losing and not replace:
        others = f" and {len(set(losing)) - 1} more" if len(set(losing)) > 1 else ""
        raise ArfdError(
            f'{target} already has labels in entry "{losing[0]}"{others}. '
            "Nothing was changed. Add --replace to overwrite them."
        )
