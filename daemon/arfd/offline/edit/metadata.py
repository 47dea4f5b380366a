"""Correct entries' metadata, such as a wrong animal, and log the old values."""

import json
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby, pairwise
from typing import Any

from arfd.arf.errors import Damaged
from arfd.arf.model import arfx_oephys, spec
from arfd.arf.model.entry import Entry
from arfd.arf.read.reader import ArfReader
from arfd.arf.write.store import ArfFile, listened_metadata
from arfd.errors import UsageError
from arfd.support.text import count

Row = dict[str, Any]  # of the time listened

_UNSET = "not set"
_SLACK_S = 0.05  # by which an entry's timestamp can precede the span that it begins


@dataclass
class MetadataChanges:
    """What an edit changes in one file."""

    texts: dict[str, dict[str, str]] = field(default_factory=dict)  # by entry and key
    listened: list[Row] | None = None  # all the rows, if any changes
    log: list[str] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self.texts or self.listened)


def find_changes(
    arf: ArfReader, values: Mapping[str, str], names: Sequence[str]
) -> MetadataChanges:
    """Return the changes that give these values to the named entries, or by default to all."""
    entries, changes = [arf.entry_attrs(name) for name in arf.entry_names], MetadataChanges()
    wanted = set(names or arf.entry_names)
    chosen = [entry for entry in entries if entry.name in wanted]
    earlier: dict[tuple[str, str], set[str]] = {}  # the entries, by key and old value
    for entry in chosen:
        new = _changed(entry.metadata, values)
        if arfx_oephys.is_converted(entry.attrs) and (own := new.keys() & arfx_oephys.KEYS):
            raise UsageError(
                f'{arf.path}: its times depend on "{min(own)}", so that key cannot be changed.'
            )
        for key, value in new.items():
            changes.texts.setdefault(entry.name, {})[key] = value
            earlier.setdefault((key, _shown(entry.metadata, key)), set()).add(entry.name)
    for (key, old), own_names in earlier.items():
        value, number = changes.texts[min(own_names)][key], len(own_names)
        changes.log.append(
            f"changed {key} from {old} to {_quoted(value)} in {count(number, 'entry', 'entries')}: "
            f"{_ranges(arf.entry_names, own_names)}."
        )
    _correct_listening(arf, values, entries, wanted if names else None, changes)
    changes.notices += _notices(arf, values, chosen)
    return changes


def store_changes(store: ArfFile, changes: MetadataChanges) -> None:
    for name, texts in changes.texts.items():
        group = store.entry(name)
        for key, value in texts.items():
            group.set_text(key, value)
        store.check_disk()
    if changes.listened:
        store.replace_listened(changes.listened)


def _changed(old: Mapping[str, Any], values: Mapping[str, str]) -> dict[str, str]:
    """Return the values that are new, under the key's stored spelling if only its case differs."""
    spelt = {key.lower(): key for key in old}
    new = {key if key in old else spelt.get(key.lower(), key): v for key, v in values.items()}
    return {key: value for key, value in new.items() if old.get(key, "") != value}


def _quoted(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)


def _shown(metadata: Mapping[str, Any], key: str) -> str:
    return _quoted(metadata[key]) if key in metadata else _UNSET


def _ranges(in_order: Sequence[str], names: set[str]) -> str:
    """Return the names, with each run of neighbours in the file as "first to last"."""
    runs = (list(run) for is_named, run in groupby(in_order, names.__contains__) if is_named)
    return ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 1 else run[0] for run in runs)


def _correct_listening(
    arf: ArfReader,
    values: Mapping[str, str],
    entries: list[Entry],
    chosen: set[str] | None,
    changes: MetadataChanges,
) -> None:
    """Correct the metadata of the time listened, so a summary counts it for the right animal."""
    by_animal = defaultdict(list)
    for entry in sorted((e for e in entries if e.timestamp is not None), key=_start):
        by_animal[spec.animal_in(entry.text_metadata)].append(entry)
    rows, earlier = [], dict[str, None]()
    for whole in arf.table(spec.LISTENED):
        try:
            old = dict(json.loads(whole["metadata"]))
        except (KeyError, TypeError, ValueError):
            raise Damaged(f"{arf.path} is damaged: {spec.LISTENED} cannot be read.") from None
        new, own = _changed(old, values), by_animal[spec.animal_in(old)]
        for row, is_chosen in _parts(whole, own, chosen) if new else [(whole, False)]:
            if is_chosen:
                row["metadata"] = listened_metadata(old | new)
                earlier |= {f"{k} from {_shown(old, k)} to {_quoted(new[k])}": None for k in new}
            rows.append(row)
    if earlier:
        changes.listened = rows
        changes.log += [f"changed {each} in the time listened." for each in earlier]


def _start(entry: Entry) -> float:
    return entry.timestamp or 0.0


def _parts(row: Row, entries: list[Entry], chosen: set[str] | None) -> Iterator[tuple[Row, bool]]:
    """Yield the parts of a span of listening, and whether each belongs to a chosen entry.

    `entries` are those of the span's animal. Each moment belongs to the last entry that began
    before it within the span, or else to the span's first entry. A span with no entry belongs to
    the entry before it, or else to the next entry.
    """
    if chosen is None or not entries:
        yield row, chosen is None
        return
    ends = row["start"] - _SLACK_S, row["stop"] - _SLACK_S
    first, last = (bisect_right(entries, end, key=_start) for end in ends)
    own = entries[first:last] or [entries[max(first - 1, 0)]]
    runs = [(_start(next(run)), key) for key, run in groupby(own, lambda e: e.name in chosen)]
    edges = [row["start"], *(start for start, _ in runs[1:]), row["stop"]]
    for (start, stop), (_, key) in zip(pairwise(edges), runs, strict=True):
        yield row | {"start": start, "stop": stop}, key


def _notices(arf: ArfReader, values: Mapping[str, str], chosen: list[Entry]) -> list[str]:
    """Return notices of where the old animal's name remains: in another key, or in the path."""
    notices: dict[str, None] = {}
    for entry in chosen if (animal := spec.animal_in(values)) else ():
        old = spec.animal_in(entry.text_metadata)
        if (
            now := spec.animal_in(entry.text_metadata | _changed(entry.metadata, values))
        ) != animal:
            notices[f'Another key still names the animal "{now}". Correct that key too.'] = None
        elif old and old != animal and old in str(arf.path):
            notices[f'Its path still has "{old}". arfd does not rename or move a file.'] = None
    return list(notices)
