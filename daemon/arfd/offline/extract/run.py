"""Run an extraction. All files are checked first, so a mistake shows before anything is written."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from arfd.arf.errors import CLOSE_IT
from arfd.arf.model.clock_tally import ClockTally
from arfd.arf.model.entry import Entry, channel_names, require_channels
from arfd.arf.read.probe import Parts, joinable_parts, sampled_parts
from arfd.arf.read.reader import ArfReader
from arfd.arf.read.samples import ChannelReader
from arfd.arf.read.tags import channel_tag
from arfd.errors import ArfdError, UsageError, suggest
from arfd.offline.extract.audio import check_audio, write_audio
from arfd.offline.extract.binary import write_binary, write_probe
from arfd.offline.extract.labels import events_of, label_text, write_labels
from arfd.offline.extract.request import ExtractRequest, file_stem
from arfd.support.notices import Notices
from arfd.support.progress import Progress


@dataclass
class Extracted:
    files: list[Path] = field(default_factory=list)
    label_files: int = 0
    kept: list[Path] = field(default_factory=list)  # label files that were there, and differ
    notices: Notices = field(default_factory=Notices)
    clocks: ClockTally = field(default_factory=ClockTally)


def extract(paths: Sequence[Path], request: ExtractRequest, progress: Progress) -> Extracted:
    result, done = Extracted(), 0
    chosen = _choose(paths, request, result.notices, progress)
    total = sum(c.dataset.length for parts in chosen.values() for _, each in parts for c in each)

    def advance(samples: int) -> None:
        nonlocal done
        progress("Extracting", done := done + samples, total)

    request.folder.mkdir(parents=True, exist_ok=True)
    for path, parts in chosen.items():
        with ArfReader(path, lazily=True) as arf:
            if request.format == "dat":
                result.files.append(write_binary(arf, request.folder, parts, advance))
                write_probe(result.files[-1], parts, result.notices)
            else:
                _write_channels(arf, parts, request, result, advance)
    result.notices.add(*result.clocks.notices())
    return result


def _write_channels(
    arf: ArfReader,
    parts: Parts,
    request: ExtractRequest,
    result: Extracted,
    advance: Callable[[int], object],
) -> None:
    for entry, channel in ((entry, each) for entry, channels in parts for each in channels):
        stem = file_stem(arf.path.stem, entry.name, channel.name, channel_tag(entry, channel))
        out = request.folder / f"{stem}.{request.format}"
        write_audio(out, entry, channel, ChannelReader(arf, entry.name, channel), advance)
        result.files.append(out)
        if request.events and (datasets := events_of(entry, channel, request.events)):
            for events in datasets:
                result.clocks.add(entry, events, channel.dataset)
            text = label_text(arf, entry, channel, request.events)
            if write_labels(out.with_suffix(".txt"), text):
                result.label_files += 1
            else:
                result.kept.append(out.with_suffix(".txt"))


def _entries(
    path: Path, wanted: Sequence[str], notices: Notices, progress: Progress
) -> list[Entry]:
    with ArfReader(path, lazily=True) as arf:
        wanted = list(dict.fromkeys(wanted))
        names = list(filter(arf.has_entry, wanted)) if wanted else arf.entry_names
        for name in filter(arf.has_open_entry, wanted) if wanted else arf.open_entries:
            notices.add(f'{path}: left out the open entry "{name}". {CLOSE_IT}')
        found = []
        for done, name in enumerate(names):
            progress(f"Reading {path.name}", done, len(names))
            found.append(arf.entry(name))
        return found


def _choose(
    paths: Sequence[Path], request: ExtractRequest, notices: Notices, progress: Progress
) -> dict[Path, Parts]:
    found = {path: _entries(path, request.entries, notices, progress) for path in paths}
    entries = [entry for each in found.values() for entry in each]
    _check_names(paths[0], entries, request, notices)
    chosen: dict[Path, Parts] = {}
    for path, each in found.items():
        if request.format == "dat":
            parts = joinable_parts(path, each, request.channels)
        else:
            parts = sampled_parts(each, request.channels)
        if len(parts) < len(each):
            notices.add(
                f"{path}: the requested channels have no samples in {len(each) - len(parts)} of "
                "its entries."
            )
        if request.format != "dat":
            notices.add(
                *(n for _, own in parts for c in own for n in check_audio(c, request.format))
            )
        if parts:
            chosen[path] = parts
    if not chosen:
        raise ArfdError(" ".join(["There are no samples to extract.", *notices]))
    return chosen


def _check_names(
    first: Path, entries: list[Entry], request: ExtractRequest, notices: Notices
) -> None:
    for name in sorted(set(request.entries) - {entry.name for entry in entries}):
        with ArfReader(first) as arf:
            hint = " ".join(notices) or suggest(name, arf.entry_names)
        raise UsageError(f'There is no closed entry "{name}". {hint}')
    require_channels(request.channels, channel_names(entries))
    if (events := request.events) and not any(
        events_of(entry, each, events)
        for entry, own in sampled_parts(entries, request.channels)
        for each in own
    ):
        known = sorted({e.family(each) for e in entries for each in e.event_datasets()} - {events})
        raise UsageError(f'These channels have no events "{events}". {suggest(events, known)}')
