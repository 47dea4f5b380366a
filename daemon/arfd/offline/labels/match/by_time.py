"""Match labels that have times to their entries, and convert the times to samples.

Labels that seem to be from another recording, such as another day's, are refused.
"""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from filecmp import cmp
from pathlib import Path, PureWindowsPath

import numpy as np

from arfd.arf.model import spec
from arfd.arf.model.entry import Entry, StoredChannel
from arfd.arf.read.reader import ArfReader
from arfd.arf.read.samples import ChannelReader
from arfd.arf.write.labels import EntryLabels, LabelChange, LabelRow
from arfd.errors import UsageError, shown, suggest
from arfd.offline.labels.match.channels import ChannelFinder
from arfd.offline.labels.match.entries import AmbiguousName, EntryFinder, Target, stems
from arfd.offline.labels.model import SLACK_S, BadLine, Label, LabelFile
from arfd.support.notices import Notices
from arfd.support.progress import Progress

_DURATION_SLACK_S = 0.1
_COMPARED = 8192  # samples


@dataclass(frozen=True)
class Part:
    """The labels that one file has for one recording."""

    file: LabelFile
    target: Target
    labels: list[Label]


class Placer:
    """Places labels in entries and channels, by their times.

    `entry` and `channel` are the options --entry and --channel. With --entry, the user vouches for
    the recording, so the labels' origin is not checked.
    """

    def __init__(
        self, entries: EntryFinder, entry: str | None, channel: str | None, notices: Notices
    ) -> None:
        self._entries, self._entry, self._channel, self._notices = entries, entry, channel, notices
        self._arf = entries.arf

    def place(self, files: Sequence[LabelFile], progress: Progress) -> Iterator[LabelChange]:
        by_entry: dict[str, list[Part]] = {}
        for file in files:
            for part in self._parts(file):
                by_entry.setdefault(part.target.entry, []).append(part)
        for done, (name, parts) in enumerate(by_entry.items()):
            progress("Placing labels", done, len(by_entry))
            yield from self._changes(self._entries.entry(name), parts)

    def _parts(self, file: LabelFile) -> list[Part]:
        groups: dict[tuple[str | None, str | None], list[Label]] = {}
        for label in file.labels:
            groups.setdefault((label.entry, label.recording), []).append(label)
        if len(groups) <= 1:
            return [Part(file, self._only_target(file), file.labels)]
        parts = [Part(file, self._require(file, labels[0]), labels) for labels in groups.values()]
        if self._entry is not None and {part.target.entry for part in parts} != {self._entry}:
            raise UsageError(f"{file.path} has labels of several recordings. Leave out --entry.")
        if file.may_run_on:
            self._refuse_sequence(parts)
        return parts

    def _in_row(self, file: LabelFile, label: Label) -> Target | None:
        if label.entry:
            return self._entries.named(label.entry)
        return self._entries.find(label.recording, file.path) if label.recording else None

    def _require(self, file: LabelFile, label: Label) -> Target:
        if found := self._in_row(file, label):
            return found
        said = shown(label.entry or label.recording or "")
        fault = f"{self._arf.path} has no entry for {said}. Give the file that has it"
        way = ", or name the entry with --entry." if label is file.labels[0] else "."
        raise BadLine(label.line, fault + way).at(file.path)

    def _only_target(self, file: LabelFile) -> Target:
        first = next((row for row in file.labels[:1] if row.entry or row.recording), None)
        by_stem = by_row = None
        try:
            by_row = first and self._in_row(file, first)
            by_stem = self._entries.find(str(file.path.absolute()))
        except AmbiguousName:
            if self._entry is None and by_row is None:
                raise
        found = [target for target in (by_row, by_stem) if target]
        if self._entry is not None:
            agreeing = [target for target in found if target.entry == self._entry]
            if not agreeing and (by_row or (by_stem and by_stem.is_tied)):
                raise UsageError(
                    f'{file.path} belongs to entry "{found[0].entry}". Leave out --entry.'
                )
            found = agreeing or [Target(self._entry)]
        elif by_stem and by_row and by_stem.entry != by_row.entry:
            raise UsageError(
                f'{file.path} is named for entry "{by_stem.entry}", but its rows name '
                f'"{by_row.entry}". Choose with --entry.'
            )
        elif first and not (first.recording or "").lower().endswith(".arf"):
            if by_stem and not by_row and self._may_be_renamed(file, first, by_stem.entry):
                self._notices.add(
                    f"The rows of {file.path} name {shown(first.recording or '')}, which is not an "
                    f'entry. They went to "{by_stem.entry}", which matches the name of the label '
                    "file. Check that this is right."
                )
            else:
                self._require(file, first)
        if not found:
            raise UsageError(
                f'{self._arf.path} has no closed entry "{file.path.stem}" for {file.path}. Name '
                f"one with --entry. {suggest(file.path.stem, self._arf.entry_names)}"
            )
        return max(found, key=lambda target: target.channel is not None)

    def _may_be_renamed(self, file: LabelFile, label: Label, name: str) -> bool:
        """Return whether the rows may use an earlier name of the entry's audio file."""
        if label.entry or not label.recording:
            return False
        entry, said = self._entries.entry(name), PureWindowsPath(label.recording).name
        if spec.SOURCE not in entry.attrs and re.search(r"_\d{6}(?!\d)", said):
            return False  # another day's entry, or another box's
        return not _is_other_audio(self._arf, entry, file.path.parent / said)

    def _refuse_sequence(self, parts: list[Part]) -> None:
        """Raise if the times may count through a sequence of files, as Raven's can.

        Such times cannot be converted, since a file of the sequence may have no selection and so be
        missing from the table.
        """
        before = 0.0
        for part in sorted(parts, key=lambda part: min(label.start for label in part.labels)):
            entry = self._entries.entry(part.target.entry)
            first = min(part.labels, key=lambda label: label.start)
            rate = entry.channels[0].rate if first.in_samples and entry.channels else 1
            if first.start / rate < before - SLACK_S:
                return  # too early to be cumulative, so each file's times start from zero
            before += entry.duration
        raise BadLine(
            first.line,
            "the times may continue through a sequence of files. In Raven, add the measurement "
            '"File Offset (s)" and save the table again.',
        ).at(part.file.path)

    def _changes(self, entry: Entry, parts: list[Part]) -> Iterator[LabelChange]:
        finder, duration = ChannelFinder(entry, self._channel, self._notices), entry.duration
        channels: dict[str, StoredChannel] = {}
        rows: dict[str, list[LabelRow]] = {}
        first_seen: dict[tuple[str, LabelRow], Path] = {}
        stated = False
        for part in parts:
            groups: dict[str | None, list[Label]] = {}
            for label in part.labels:
                groups.setdefault(label.channel, []).append(label)
            for labels in groups.values() or [[]]:
                first = labels[0] if labels else None
                found = finder.find(part.file, first, part.target.channel, len(groups) > 1)
                channel, stated = found or finder.default, stated or found is not None
                channels[channel.name] = channel
                kept = rows.setdefault(channel.name, [])
                for row in self._rows(entry, duration, channel, part, labels):
                    # The same label in a second file is one label.
                    if first_seen.setdefault((channel.name, row), part.file.path) == part.file.path:
                        kept.append(row)
            if self._entry is None and not part.target.is_tied:
                self._check_origin(entry, duration, channel, part)
            if spec.SKIPPED in entry.datasets and part.target.channel is None:
                self._notices.add(
                    "In a triggered recording, times are taken to refer to the expanded audio, "
                    "which includes the skipped spans."
                )
        are_units = all(part.file.of_spikes for part in parts)
        by_kind = {kind: EntryLabels(entry, kind) for kind in (False, True)}
        for name, channel in channels.items():
            stored = by_kind[are_units and channel.is_neural]
            yield stored.change(channel, rows[name], len(channels) > 1, stated)

    def _check_origin(
        self, entry: Entry, duration: float, channel: StoredChannel, part: Part
    ) -> None:
        file = part.file
        doubts = [_row_doubt(self._arf, entry, label, duration) for label in part.labels]
        recording = part.labels[0].recording if part.labels else None
        doubts.append(_audio_doubt(self._arf, entry, channel, file.path, recording))
        lasts = channel.dataset.length / channel.rate * _expansion(entry, part)
        if file.duration and abs(file.duration - lasts) > _DURATION_SLACK_S:
            doubts.append(f"it was made on {file.duration:g} s of sound, not {lasts:g} s")
        if doubt := next(filter(None, doubts), None):
            raise UsageError(
                f'{file.path} seems to be from another recording than entry "{entry.name}" of '
                f"{self._arf.path}: {doubt}. If it is the right one, say so with --entry."
            )
        if part.target.channel and spec.SOURCE not in entry.attrs:
            self._notices.add(
                "Entries' names repeat from day to day. Check that this is the right file."
            )

    def _rows(
        self, entry: Entry, duration: float, channel: StoredChannel, part: Part, labels: list[Label]
    ) -> Iterator[LabelRow]:
        """Yield each label's start and stop in samples, and its name.

        Times count from the channel's first sample, as they do in an audio editor.
        """
        rate, expansion = channel.rate, _expansion(entry, part)
        length = max(channel.dataset.length, round(channel.timebase.position(duration)))
        for label in labels:
            times = (label.start, label.stop)
            if label.in_samples:
                start, stop = times
            elif label.entry and (label.recording or "").lower().endswith(".arf"):
                start, stop = map(channel.timebase.position, times)  # an export without its IDs
            else:
                # The header of audio that was extracted from the entry has a rounded rate.
                per_second = round(rate) if part.target.channel else rate / expansion
                start, stop = (time * per_second for time in times)
                if expansion != 1:
                    self._notices.add(
                        f"Divided the times by {expansion:g}, the audio's time expansion."
                    )
            end = start if part.file.in_windows else stop
            if start < -SLACK_S * rate or end > length + SLACK_S * rate:
                raise BadLine(
                    label.line,
                    f'{start / rate:g} to {stop / rate:g} s is outside entry "{entry.name}", which '
                    f"lasts {length / rate:g} s. If the times are not seconds, head them onset_ms "
                    "and offset_ms, or onset_sample and offset_sample.",
                ).at(part.file.path)
            first, last = (round(min(max(time, 0), length)) for time in (start, stop))
            yield first, last, label.name


def _expansion(entry: Entry, part: Part) -> float:
    """Return the time expansion of the audio that was labelled, or 1 if it had none.

    Audio that was extracted from the entry has the true sampling rate, and so gives 1.
    """
    factor = entry.attrs.get(spec.TIME_EXPANSION)
    is_slowed = isinstance(factor, int | float) and factor > 0 and part.target.channel is None
    return float(factor) if factor and is_slowed else 1.0


def _row_doubt(arf: ArfReader, entry: Entry, label: Label, duration: float) -> str | None:
    """Return why a row's time of day or ARF file suggests another recording, or None."""
    if label.unix_time is not None and entry.timestamp is not None:
        is_inside = -1 <= label.unix_time - entry.timestamp <= duration * 1.001 + 1
        return None if is_inside else "its time is not within that entry"
    name = PureWindowsPath(label.recording).name if label.recording else ""
    if name.lower().endswith(".arf") and name != arf.path.name:
        return f"it is from {name}"
    return None


def _audio_doubt(
    arf: ArfReader, entry: Entry, channel: StoredChannel, labels: Path, recording: str | None
) -> str | None:
    """Return why the labelled audio does not seem to be this channel's, or None.

    The labelled audio is the file that the rows name, or the file beside the label file.
    """
    source = Path(str(entry.attrs.get(spec.SOURCE, "")))
    if source.name and source.stem in stems(Path(recording or labels).name):
        named = labels.parent / (recording or source.name)
        imported = Path(str(entry.attrs.get(spec.SOURCE_PATH, "")))
        with suppress(OSError, ValueError):  # one of the files is gone
            comparable = named.name == imported.name and named.is_file() and imported.is_file()
            if comparable and not named.samefile(imported) and not cmp(named, imported, False):
                return f"{named} is not the file that was imported, {imported}"
        return None
    for beside in (labels.parent / f"{stem}.wav" for stem in stems(labels.name)):
        if beside.is_file() and _differs(beside, ChannelReader(arf, entry.name, channel)):
            return f"{beside} beside it holds other samples"
    return None


def _is_other_audio(arf: ArfReader, entry: Entry, path: Path) -> bool:
    """Return whether the audio file exists and contains none of the entry's channels."""
    readers = (ChannelReader(arf, entry.name, channel) for channel in entry.channels)
    with suppress(OSError):  # a name that no file can have
        return path.is_file() and all(_differs(path, reader) for reader in readers)
    return False


def _differs(path: Path, stored: ChannelReader) -> bool:
    """Return whether an audio file differs from a channel, ignoring gain and sample format."""
    import soundfile

    try:
        with soundfile.SoundFile(os.fsencode(path)) as audio:
            if audio.frames != stored.length:
                return True
            columns = audio.read(_COMPARED, always_2d=True).T
    except (soundfile.SoundFileError, TypeError):  # the second for a name that ends in .raw
        return False
    ours = stored.read(0, columns.shape[1])
    if not len(ours) or not np.ptp(ours):
        return False
    return not any(np.ptp(theirs) and np.corrcoef(ours, theirs)[0, 1] > 0.9 for theirs in columns)
