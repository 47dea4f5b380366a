"""Run `arfd group`: choose the events, measure them, sort them, and store the groups."""

import hashlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from arfd.arf.isolate import isolated
from arfd.arf.model import spec
from arfd.arf.model.entry import Entry, StoredChannel
from arfd.arf.model.layouts import event_layout
from arfd.arf.model.times import timebase_attrs
from arfd.arf.read.reader import ArfReader
from arfd.arf.read.samples import ChannelReader
from arfd.arf.write.labels import adding
from arfd.arf.write.store import ArfFile
from arfd.errors import ArfdError
from arfd.features.sound import SOUND_FEATURES, sound_features
from arfd.responses.sounds import choose_sounds, omissions, read_own_sounds, sound_datasets
from arfd.support.progress import Progress
from arfd.support.text import count

_MOST_SOUNDS = 200_000


@dataclass(frozen=True)
class _Measured:
    """The sounds of one entry."""

    path: Path
    entry: str
    time: float
    channel: StoredChannel
    spans: NDArray[np.int64]
    features: NDArray[np.float32]


@dataclass
class _FileSounds:
    entries: list[_Measured] = field(default_factory=list)
    left_out: Counter[str] = field(default_factory=Counter)


@dataclass(frozen=True)
class Group:
    name: str
    sounds: int
    median_s: float


@dataclass(frozen=True)
class Grouped:
    events: str
    groups: list[Group]
    notices: list[str]


def _target(channel: StoredChannel) -> str:
    return f"{channel.name}_{spec.GROUPS}"


def _check_target(path: Path, entry: Entry, channel: StoredChannel) -> None:
    old = entry.datasets.get(_target(channel))
    if old and spec.GROUPED not in old.attrs:
        raise ArfdError(f"{path}: {entry.name}/{old.name} exists, and is not from `arfd group`.")


def _measure(events: str, path: Path, progress: Progress) -> _FileSounds:
    found = _FileSounds()
    with ArfReader(path) as arf:
        arf.require_finished()
        for done, entry in enumerate(map(arf.entry, arf.entry_names)):
            progress(f"Measuring {path.name}", done, len(arf.entry_names))
            for channel, dataset in sound_datasets(entry, events):
                _check_target(path, entry, channel)
                spans = read_own_sounds(arf, entry, channel, dataset, found.left_out).spans
                read = ChannelReader(arf, entry.name, channel).read
                features = sound_features(read, spans.tolist(), channel.rate).astype(np.float32)
                level = features[:, SOUND_FEATURES.index("amplitude_mean")]
                level += 20 * np.log10(abs(channel.decibel_reference[0]))
                kept = np.isfinite(level)
                found.left_out["that are silent, or too short to measure"] += int(np.sum(~kept))
                place = (path, entry.name, entry.timestamp or 0, channel)
                found.entries.append(_Measured(*place, spans[kept], features[kept]))
    return found


def _spans_of(rows: NDArray[np.void]) -> list[list[int]]:
    return [list(span) for span in rows[["start", "stop"]].tolist()]


def _store(entries: list[tuple[_Measured, list[str]]], attrs: dict[str, str], path: Path) -> None:
    """Replace a file's groups in one commit."""
    with ArfFile(path) as store, adding(store, "groups"):
        for each, names in entries:
            group, channel = store.entry(each.entry), each.channel
            own = attrs | channel.attrs | timebase_attrs(channel.dataset)
            if (target := _target(channel)) in group:
                naming = store.describe(each.entry).datasets[target].attrs.get(spec.NAMING)
                # The same sounds keep the names that they were given in the viewer.
                if naming and _spans_of(group.column(target).read()) == each.spans.tolist():
                    own[spec.NAMING] = naming
                group.delete(target)
            layout = replace(event_layout(spec.LABELS, channel.rate), attrs=own)
            rows = [(*span, name) for span, name in zip(each.spans.tolist(), names, strict=True)]
            group.events(target, layout).append(np.array(rows, layout.dtype))
            store.check_disk()


def group(paths: Sequence[Path], wanted: str | None, groups: int, progress: Progress) -> Grouped:
    """Sort the sounds of all the files into groups, and store the groups beside the sounds."""
    events = choose_sounds(paths, wanted, may_be_groups=False, most_sounds=_MOST_SOUNDS)
    files = [isolated(partial(_measure, events), path, progress) for path in paths]
    notices = omissions(sum((file.left_out for file in files), Counter[str]()))
    # In the order of time, so that the order of the files makes no difference.
    entries = sorted((e for f in files for e in f.entries), key=lambda e: (e.time, e.entry, e.path))
    durations_s = np.concatenate([np.diff(e.spans)[:, 0] / e.channel.rate for e in entries])
    if len(durations_s) < groups:
        few = f"There are only {count(len(durations_s), 'sound')} for {groups} groups."
        raise ArfdError("\n".join([f"{few} Give more files, or fewer --groups.", *notices]))

    from arfd.offline.group.cluster import cluster  # slow to import, so only after the checks

    progress("Sorting", 0, 1)
    features = np.concatenate([each.features for each in entries])
    numbers = cluster(features, durations_s.astype(np.float32), groups)
    names = np.array([f"g{n + 1:0{max(len(str(groups)), 2)}}" for n in range(numbers.max() + 1)])
    grouping = hashlib.sha256(numbers.tobytes() + durations_s.tobytes()).hexdigest()[:16]
    attrs = {spec.GROUPED: events, spec.GROUPING: grouping}
    parts = np.split(names[numbers], np.cumsum([len(each.spans) for each in entries])[:-1])
    named = [(each, part.tolist()) for each, part in zip(entries, parts, strict=True)]
    for done, path in enumerate(paths):
        progress("Storing", done, len(paths))
        if own := [item for item in named if item[0].path == path]:
            isolated(partial(_store, own, attrs), path, changes=path)
    members = (durations_s[numbers == number] for number in range(len(names)))
    found = [Group(n, len(m), float(np.median(m))) for n, m in zip(names, members, strict=True)]
    return Grouped(events, found, notices)
