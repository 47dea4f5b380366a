"""Running a detector over stored files: first plan, which only reads, then write."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from arfd.arf.model import spec
from arfd.arf.model.entry import Entry, StoredChannel, channel_names, require_channels
from arfd.arf.read.reader import ArfReader
from arfd.arf.write.labels import adding
from arfd.arf.write.store import ArfFile
from arfd.detectors.events import Block, Found, rows_by_channel
from arfd.detectors.kinds import build_detector, parse_settings, read_file
from arfd.detectors.settings import ReadFile, Settings
from arfd.errors import ArfdError, UsageError
from arfd.offline.detect.sync import StoredLine, check_channels
from arfd.support.formats import FULL_SCALE
from arfd.support.progress import Progress

_BLOCK_SAMPLES = 1 << 21
_MOST_NOTICES = 4
_TOGETHER = 32  # like channels are read side by side, as the spike kernel is faster across them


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

    @property
    def samples(self) -> int:
        return sum(channel.dataset.length for channel in self.channels)


def plan(paths: Sequence[Path], request: DetectRequest) -> dict[Path, list[DetectJob]]:
    """What is to be done in each file. Whatever is wrong with the request shows here."""
    name = request.name
    if not name.strip() or len(name) > 100 or "/" in name or not name.isprintable():
        raise UsageError("--name must be 1 to 100 printable characters, with no slash.")
    spec.check_unreserved("--name", name)
    jobs: dict[Path, list[DetectJob]] = {}
    known: set[str] = set()
    read, has_line = cache(read_file), False
    for path in {path.resolve(): path for path in paths}.values():
        with ArfReader(path) as arf:
            arf.require_finished()
            jobs[path] = []
            for entry in map(arf.entry, arf.entry_names):
                known.update(channel_names([entry]))
                if request.sync:
                    has_line |= check_channels(entry, entry.channels_named(request.channels))
                jobs[path] += _jobs(path, entry, request, read)
    require_channels(request.channels, sorted(known))
    if not known:
        raise ArfdError("There is no sampled channel to search. `arfd info` lists a file's data.")
    if request.sync and not has_line:
        raise UsageError(
            "sync needs a stored channel on each of two or more devices, which the same pulses "
            "reach. Name them with --channel."
        )
    return jobs


def _jobs(path: Path, entry: Entry, request: DetectRequest, read: ReadFile) -> Iterator[DetectJob]:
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
            raise UsageError(f"{where} would serve two channels. Choose one with --channel.")
        if old and not old.is_events:
            raise ArfdError(f"{where} exists, and holds no events. Choose another --name.")
        if old and not request.replace:
            raise ArfdError(f"{where} exists. Add --replace, or choose another --name.")
        taken.add(target)
        key = (channel.device, channel.rate, channel.dataset.dtype, channel.dataset.length)
        alike.setdefault(key, []).append(channel)
    for (_, rate, _, _), channels in alike.items():
        try:
            settings = parse_settings(request.kind, request.values, rate, read)
            settings.check_channels(len(channels))
        except UsageError as error:
            raise UsageError(f"{path}: {entry.name}/{channels[0].name}: {error}") from None
        together = len(channels) if settings.mixes_channels else _TOGETHER
        for at in range(0, len(channels), together):
            yield DetectJob(entry.name, channels[at : at + together], rate, settings)


class EmptyChannels:
    """Says why a channel has no event in a whole file, where the range of its samples tells."""

    def __init__(self) -> None:
        self._with_events: set[str] = set()
        self._ranges: dict[str, tuple[float, float]] = {}  # in the channel's units
        self._levels: dict[str, float] = {}
        self._units: dict[str, str] = {}

    def add(self, job: DetectJob, block: Block, found: Found, levels: Sequence[float]) -> None:
        # A line that stays beyond its level gives one pulse as long as the entry, which is none.
        whole = found[found["stop"] - found["start"] < job.channels[0].dataset.length]
        self._with_events.update(job.channels[i].name for i in np.unique(whole["channel"]))
        for index, channel in enumerate(job.channels):
            if (name := channel.name) in self._with_events:
                continue
            scale, self._units[name] = channel.calibration
            if len(samples := block[:, index][np.isfinite(block[:, index])]):
                ends = [float(samples.min()) * scale, float(samples.max()) * scale]
                ends += self._ranges.get(name, ())
                self._ranges[name] = min(ends), max(ends)
            if job.settings.finds == "pulses":
                self._levels[name] = levels[index] * scale

    def notices(self) -> list[str]:
        empty = (name for name in self._ranges if name not in self._with_events)
        notices = list(filter(None, map(self._explain, empty)))
        if len(notices) > _MOST_NOTICES + 1:
            notices[_MOST_NOTICES:] = [
                f"{len(notices) - _MOST_NOTICES} more channels have no event."
            ]
        return notices

    def _explain(self, name: str) -> str | None:
        (low, high), unit = self._ranges[name], f" {self._units[name]}".rstrip()
        if low == high:
            return f'"{name}" stays at {low:g}{unit} throughout. Is it connected?'
        if (level := self._levels.get(name)) is None or low < level <= high:
            return None
        return (
            f'"{name}" runs from {low:g} to {high:g}{unit}, so it never crosses the level of '
            f"{level:g}. If it has pulses, add --replace --set level={(low + high) / 2:g} --set "
            f"hysteresis={(high - low) / 10:g}, and --set polarity=negative if they go down."
        )


def detect_file(
    jobs: list[DetectJob], request: DetectRequest, path: Path, progress: Progress
) -> tuple[int, list[str]]:
    """Store the events; return their number, and notices. A failure leaves the file as it was."""
    done, total, empty = 0, sum(job.samples for job in jobs), EmptyChannels()

    def advance(samples: int) -> None:
        nonlocal done
        progress(path.name, done := done + samples, total)

    if not jobs:
        return 0, []
    with ArfFile(path) as store, ArfReader(path) as arf, adding(store, "events"):
        found = sum(_detect(arf, store, job, request.name, advance, empty) for job in jobs)
        notices = empty.notices()
        if request.sync:
            channels: dict[str, list[StoredChannel]] = {}
            for job in jobs:
                channels.setdefault(job.entry, []).extend(job.channels)
            notices += StoredLine(arf, store, request.name, request.replace).pair(channels)
    return found, notices


def _detect(
    arf: ArfReader,
    store: ArfFile,
    job: DetectJob,
    name: str,
    advance: Callable[[int], object],
    empty: EmptyChannels,
) -> int:
    group = store.entry(job.entry)
    replaceable = {events.name for events in arf.entry(job.entry).event_datasets()}
    tables, first = [], job.channels[0].dataset
    for channel in job.channels:
        if (target := f"{channel.name}_{name}") in group:
            if target not in replaceable:
                raise ArfdError(
                    f"{arf.path}: {job.entry}/{target} exists, and holds no events. "
                    "Choose another --name."
                )
            group.delete(target)
        layout = job.settings.layout(job.rate, channel.name)
        offset = {"offset": channel.dataset.offset} if channel.dataset.offset else {}
        layout = replace(layout, attrs={**layout.attrs, **offset, **channel.attrs})
        tables.append(group.events(target, layout))

    dtype, scales = working_type(first.dtype), [c.calibration[0] for c in job.channels]
    full_scale = _full_scale(arf, job)
    detector = build_detector(job.settings, job.rate, dtype, range(len(scales)), scales, full_scale)

    fields = job.settings.layout(job.rate, "")

    def put(found: Found, block: Block) -> int:
        empty.add(job, block, found, detector.levels().tolist())
        for index, rows in rows_by_channel(found, fields, 0, first.length):
            tables[index].append(rows)
        store.check_disk()
        return len(found)

    count = frame = 0
    for block in _blocks(arf, job):
        count += put(detector.feed(block, frame), block)
        frame += len(block)
        advance(block.size)
    return count + put(detector.finish(), np.empty((0, len(scales))))


def working_type(stored: np.dtype[Any]) -> np.dtype[Any]:
    """The narrowest of a few types that holds the values, so that few kernels are compiled."""
    types = map(np.dtype, ("i2", "i4", "f4"))
    return next((dtype for dtype in types if np.can_cast(stored, dtype)), np.dtype("f8"))


def _blocks(arf: ArfReader, job: DetectJob) -> Iterator[Block]:
    datasets = {channel.dataset.name: channel.dataset for channel in job.channels}
    frames = max(1, _BLOCK_SAMPLES // sum(math.prod(d.shape[1:]) for d in datasets.values()))
    for at in range(0, job.channels[0].dataset.length, frames):
        parts = {name: arf.read(job.entry, name, at, at + frames) for name in datasets}
        flat = {name: part.reshape(len(part), -1) for name, part in parts.items()}
        block = np.column_stack([flat[c.dataset.name][:, c.column] for c in job.channels])
        yield np.ascontiguousarray(block, working_type(block.dtype))


def _full_scale(arf: ArfReader, job: DetectJob) -> float:
    first = job.channels[0].dataset
    dtype = first.dtype
    if spec.FULL_SCALE in first.attrs:
        return first.full_scale
    if dtype.kind == "f":
        return FULL_SCALE["float32"]
    # 24-bit samples are stored as int32. Only the edge detector's default level needs to know.
    if (
        dtype.itemsize == 4
        and job.settings.finds == "pulses"
        and "level" not in job.settings.given()
    ):
        top = FULL_SCALE["int24"]
        if all(-top <= block.min() and block.max() < top for block in _blocks(arf, job)):
            return top
    return float(np.iinfo(dtype).max + 1)
