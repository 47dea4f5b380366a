"""Plan what a detector will search in stored files, and find any error in the request first."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from arfd.arf.errors import Damaged, NotArf, Unfinished, Unreadable
from arfd.arf.model import spec
from arfd.arf.model.entry import Entry, StoredChannel, channel_names, require_channels
from arfd.arf.parallel import each_file
from arfd.arf.read.find import Skip, arf_files
from arfd.arf.read.reader import ArfReader
from arfd.detectors.kinds import parse_settings, read_file
from arfd.detectors.settings import Settings
from arfd.errors import ArfdError, UsageError
from arfd.offline.detect.sync import check_channels
from arfd.support.progress import Progress

_TOGETHER = 32  # similar channels are read together, which makes the spike kernel faster


@dataclass(frozen=True)
class DetectRequest:
    kind: str
    values: Mapping[str, object]
    name: str
    channels: Sequence[str]  # none: all
    replace: bool
    sync: bool = False  # whether to pair the pulses


@dataclass(frozen=True)
class DetectJob:
    """Channels of one entry that are alike in device, rate, type and length."""

    entry: str
    channels: list[StoredChannel]
    rate: float
    settings: Settings
    replaces: frozenset[str]  # the datasets of earlier events that may be replaced

    @property
    def samples(self) -> int:
        return sum(channel.dataset.length for channel in self.channels)


@dataclass
class FilePlan:
    """A summary of one file's work.

    The jobs are made again later, since a month's jobs would fill the memory.
    """

    entries: int = 0
    samples: int = 0
    example: DetectJob | None = None
    channels: set[str] = field(default_factory=set)  # all, also those not chosen
    has_sync_line: bool = False


def plan(
    given: Sequence[Path], request: DetectRequest, skip: Skip, progress: Progress
) -> dict[Path, FilePlan]:
    """Check the request against every file, without changing any, and return each file's plan.

    A live or damaged file is skipped if it was found in a folder. It is an error if it was named.
    """
    name = request.name
    if not name.strip() or len(name) > 100 or "/" in name or not name.isprintable():
        raise UsageError("--name must be 1 to 100 printable characters, with no slash.")
    spec.check_unreserved("--name", name)
    paths, plans = arf_files(given, skip, missing_ok=True), {}
    outcomes = each_file(partial(_plan_file, request), paths, progress)
    for path, outcome in zip(paths, outcomes, strict=True):
        if isinstance(outcome, FilePlan):
            plans[path] = outcome
        elif isinstance(outcome, Unfinished | Damaged | NotArf | Unreadable) and path not in given:
            skip(outcome)
        else:
            raise outcome
    known = {name for each in plans.values() for name in each.channels}
    require_channels(request.channels, sorted(known))
    if not known:
        raise ArfdError("There is no sampled channel to search. `arfd info` lists a file's data.")
    if request.sync and not any(each.has_sync_line for each in plans.values()):
        raise UsageError(
            "sync needs a stored channel on each of two or more devices, all receiving the same "
            "pulses. Name the channels with --channel."
        )
    return plans


def _plan_file(request: DetectRequest, path: Path, progress: Progress) -> FilePlan:
    found = FilePlan()
    with ArfReader(path) as arf:
        arf.require_finished()
        for done, (entry, jobs) in enumerate(entry_jobs(arf, request)):
            progress(f"Reading {path.name}", done, len(arf.entry_names))
            found.channels.update(channel_names([entry]))
            if request.sync:
                found.has_sync_line |= check_channels(entry, entry.channels_named(request.channels))
            found.entries += bool(jobs)
            found.samples += sum(job.samples for job in jobs)
            found.example = next(iter(jobs), found.example)
    return found


def entry_jobs(arf: ArfReader, request: DetectRequest) -> Iterator[tuple[Entry, list[DetectJob]]]:
    """Yield each closed entry with its jobs."""
    settings_at = cache(
        partial(parse_settings, request.kind, request.values, read=cache(read_file))
    )
    for entry in map(arf.entry, arf.entry_names):
        yield entry, list(_jobs(arf.path, entry, request, settings_at))


def _jobs(
    path: Path, entry: Entry, request: DetectRequest, settings_at: Callable[[float], Settings]
) -> Iterator[DetectJob]:
    alike: dict[tuple[str, float, np.dtype[Any], int], list[StoredChannel]] = {}
    taken: set[str] = set()
    if own := [each.name for each in entry.event_datasets(request.name) if each.is_derived]:
        raise UsageError(f"{path}: {entry.name}/{own[0]} has that name. Choose another --name.")
    for channel in entry.channels:
        if request.channels and not any(map(channel.is_named, request.channels)):
            continue
        target = f"{channel.name}_{request.name}"
        old, where = entry.datasets.get(target), f"{path}: {entry.name}/{target}"
        if target in taken:
            raise UsageError(
                f"{where} would get the events of two channels. Choose one with --channel."
            )
        if old and not old.is_events:
            raise ArfdError(f"{where} exists, and holds no events. Choose another --name.")
        if old and not request.replace:
            raise ArfdError(f"{where} exists. Add --replace, or choose another --name.")
        taken.add(target)
        key = (channel.device, channel.rate, channel.dataset.dtype, channel.dataset.length)
        alike.setdefault(key, []).append(channel)
    replaces = frozenset(taken & entry.datasets.keys())
    for (_, rate, _, _), channels in alike.items():
        try:
            settings = settings_at(rate)
            settings.check_channels(len(channels))
        except UsageError as error:
            raise UsageError(f"{path}: {entry.name}/{channels[0].name}: {error}") from None
        together = len(channels) if settings.mixes_channels else _TOGETHER
        for at in range(0, len(channels), together):
            yield DetectJob(entry.name, channels[at : at + together], rate, settings, replaces)
