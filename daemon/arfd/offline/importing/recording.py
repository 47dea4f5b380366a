"""Examine one audio file, and store it as an entry."""

import hashlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any
from uuid import uuid4

import numpy as np
from numpy.typing import NDArray

from arfd.arf.model import spec
from arfd.arf.model.layouts import EventLayout, event_layout
from arfd.arf.model.spec import Datatype
from arfd.arf.write.store import ArfFile, rate_attr, uuid_attr
from arfd.offline.importing.recorders import (
    MARKER_FRAMES,
    feedback_rows,
    skipped_spans,
    tag_attrs,
    true_rate,
)
from arfd.offline.importing.sources import Source, source_attrs
from arfd.offline.importing.times import StartTime, TimeRule
from arfd.support.audio import AudioFile, UnreadableAudio
from arfd.support.formats import FULL_SCALE
from arfd.support.text import count

_SPAN = np.dtype([("start", "<i8"), ("stop", "<i8")])


@dataclass(frozen=True)
class AudioRecording:
    source: Source
    start: StartTime
    rate: float
    frames: int
    skipped: dict[int, int]
    attrs: dict[str, Any]
    notices: list[str]
    feedback: list[tuple[object, ...]]  # rows of that table

    @cached_property
    def sha256(self) -> str:
        with self.source.path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()


def examine(source: Source, rule: TimeRule) -> AudioRecording:
    path = source.path
    with AudioFile(path) as audio:
        stat = path.stat()
        tags, notices = audio.tags(), audio.notices
        skipped = skipped_spans(path, audio, tags)
    frames = _expanded_frames(audio, skipped)
    rate = true_rate(audio.rate, frames, tags, notices)
    start = rule.start(path, tags, frames / rate)
    if skipped:
        notices.add(
            f"the AudioMoth skipped {sum(skipped.values()) / rate:,.3f} s, in "
            f"{count(len(skipped), 'span')}. They are stored as zeros, and listed in "
            f'"{spec.SKIPPED}".'
        )
    if not frames:
        notices.add("it is empty: it has a header, but no samples.")
    attrs: dict[str, Any] = {
        **tag_attrs(tags, notices),
        **source_attrs(path, start.origin),
        spec.SOURCE_STAT: [stat.st_size, stat.st_mtime_ns],
    }
    if rate != audio.rate and not tags.rec:
        attrs[spec.TIME_EXPANSION] = rate_attr(rate / audio.rate)
    notices.add(*start.notices)
    feedback = feedback_rows(tags.rec) if tags.rec else []
    return AudioRecording(source, start, rate, frames, skipped, attrs, list(notices), feedback)


def store(
    arf: ArfFile,
    recording: AudioRecording,
    datatype: int,
    metadata: Mapping[str, str],
    on_frames: Callable[[int], None],
) -> None:
    source, frames, rate = recording.source, recording.frames, recording.rate
    entry_attrs = {**recording.attrs, **metadata, spec.SOURCE_HASH: recording.sha256}
    entry = arf.create_entry(source.name, recording.start.time_ns, entry_attrs)
    with AudioFile(source.path) as audio:
        if _expanded_frames(audio, recording.skipped) != frames:
            raise UnreadableAudio(f"{source.path} is changing. Wait until it is finished.")
        pieces = -(-frames // audio.rate) or 1
        chunk = max(-(-frames // pieces), 1)  # at most a second, and no waste in the last one
        attrs = {"sampling_rate": rate_attr(rate), "datatype": int(datatype), "units": ""}
        attrs[spec.FULL_SCALE] = FULL_SCALE.get(audio.format, 1.0)
        columns = [
            entry.create_channel(f"ch{n}", audio.dtype, chunk, attrs | {"uuid": uuid_attr(uuid4())})
            for n in range(1, audio.channels + 1)
        ]
        for block in _blocks(audio, recording.skipped, chunk):
            for column, samples in zip(columns, block.T, strict=True):
                column.append(samples)
            arf.check_disk()
            on_frames(len(block))
    if recording.feedback:
        table = event_layout(spec.FEEDBACK, rate)
        entry.events(spec.FEEDBACK, table).append(np.array(recording.feedback, table.dtype))
    if recording.skipped:
        spans, added = [], 0
        for at, length in recording.skipped.items():
            spans.append((at + added, at + added + length))
            added += length - MARKER_FRAMES
        layout = EventLayout(_SPAN, ("samples", "samples"), Datatype.INTERVAL, rate)
        entry.events(spec.SKIPPED, layout).append(np.array(spans, _SPAN))


def _expanded_frames(audio: AudioFile, skipped: dict[int, int]) -> int:
    return audio.frames + sum(skipped.values()) - len(skipped) * MARKER_FRAMES


def _blocks(audio: AudioFile, skipped: dict[int, int], size: int) -> Iterator[NDArray[Any]]:
    position = 0
    for marker, length in [*skipped.items(), (audio.frames, 0)]:
        for first in range(position, marker, size):
            yield audio.read(min(size, marker - first))
        for first in range(0, length, size):
            yield np.zeros((min(size, length - first), 1), audio.dtype)
        position = marker + len(audio.read(MARKER_FRAMES))
