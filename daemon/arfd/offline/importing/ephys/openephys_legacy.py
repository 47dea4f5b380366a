"""Read Open Ephys's legacy format: a folder with a `.continuous` file for each channel."""

import hashlib
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate, groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from neo.rawio.openephysrawio import continuous_dtype, events_dtype, read_file_header
from numpy.typing import NDArray

from arfd.errors import escaped
from arfd.offline.importing.ephys.counter import clip, cut_alike, find_stretches
from arfd.offline.importing.ephys.openephys import signal, software_time, written_date
from arfd.offline.importing.ephys.pulses import could_be_counted, pair_edges
from arfd.offline.importing.ephys.rows import Rows, grouped, side_by_side, unpacked
from arfd.offline.importing.ephys.session import (
    GaplessStretch,
    Messages,
    Session,
    Stream,
    UnreadableSession,
)
from arfd.support.notices import Notices
from arfd.support.text import count, decode_text, first_few, natural_order

_HEADER_BYTES, _RECORD_FRAMES, _RECORD_HEAD_BYTES = 1024, 1024, 12
_MARKER = [0, 1, 2, 3, 4, 5, 6, 7, 8, 255]
_SCAN_RECORDS = 256
_TTL = 3
_MESSAGE = re.compile(r"^(\d{1,18}),? (.*)", re.MULTILINE)
_BOOKKEEPING = re.compile(r"Software [Tt]ime|Start Time for |Processor: .* start time")


class _Numbering(NamedTuple):
    """A key that is equal for files whose records have the same sample numbers."""

    records: int
    first: int
    last: int
    digest: bytes = b""  # of all the numbers, if there is a gap


class _ChannelFile:
    def __init__(self, path: Path) -> None:
        header = read_file_header(path)
        self.label, self.rate = header["channel"].strip("'"), float(header["sampleRate"])
        self.scale, self.created = float(header["bitVolts"]), header.get("date_created", "")
        # 100_CH1 or 100_stream_CH1, and then _2 in a second experiment.
        found = re.fullmatch(rf"(.*)_{re.escape(self.label)}(_\d+)?", path.stem)
        found = found or re.fullmatch(r"([^_]*)_?.*?(_\d+)?", path.stem)
        assert found
        self.stream, self.experiment = found[1], found[2] or ""
        self.records = records = Rows(path, continuous_dtype, _HEADER_BYTES)
        end = _HEADER_BYTES + records.length * records.dtype.itemsize
        self._rest = Rows(path, ">i2", end + _RECORD_HEAD_BYTES)  # of a record that was cut short
        self.length = self._count_records()
        self.frames = self.length * _RECORD_FRAMES
        if self.length == records.length:
            self.frames += min(self._rest.length, _RECORD_FRAMES)
        self.read = unpacked(self._samples, _RECORD_FRAMES)
        self.numbering = self._numbering()

    def _numbering(self) -> _Numbering:
        if not self.length:
            return _Numbering(0, 0, 0)
        first, last = (int(self.numbers(at, at + 1)[0]) for at in (0, self.length - 1))
        if last - first == (self.length - 1) * _RECORD_FRAMES:  # no gap, so skip reading the file
            return _Numbering(self.length, first, last)
        digest = hashlib.sha256(self.numbers(0, self.length).tobytes()).digest()
        return _Numbering(self.length, first, last, digest)

    def _count_records(self) -> int:
        """Return the number of records, not counting a damaged end such as a power cut leaves."""
        for stop in range(self.records.length, 0, -_SCAN_RECORDS):
            start = max(stop - _SCAN_RECORDS, 0)
            if len(sound := np.flatnonzero(_is_sound(self.records.read(start, stop)))):
                return start + int(sound[-1]) + 1
        return 0

    def numbers(self, start: int, stop: int) -> NDArray[Any]:
        return self.records.read(start, stop)["timestamp"]

    def _samples(self, start: int, stop: int) -> NDArray[Any]:
        records = self.records.read(start, min(stop, self.length))
        if len(bad := np.flatnonzero(~_is_sound(records))):
            raise UnreadableSession(
                f"{self.records.path} is damaged at sample {(start + bad[0]) * _RECORD_FRAMES:,}. "
                "Move that file away to import the other channels."
            )
        rest = [self._rest.whole()] if stop > self.length else []
        return np.concatenate([records["samples"].ravel(), *rest]).astype("<i2")


def _is_sound(records: NDArray[Any]) -> NDArray[np.bool_]:
    return np.asarray((records["markers"] == _MARKER).all(axis=1))


def read(paths: Sequence[Path]) -> list[Session]:
    files, unreadable = [], []
    for path in sorted(paths, key=natural_order):
        try:
            files.append(_ChannelFile(path))
        except (ValueError, KeyError):
            unreadable.append(f"{path.name} has no header, so it is left out.")
    if not files:
        raise ValueError("no .continuous file has a header")
    sessions = [_session(own) for own in grouped(files, lambda file: file.experiment).values()]
    sessions[0].notices.add(*unreadable)
    if any(paths[0].parent.glob("*.spikes")):
        sessions[0].notices.add("arfd does not import its spikes.")
    return sessions


def _session(files: list[_ChannelFile]) -> Session:
    folder, suffix = files[0].records.path.parent, files[0].experiment
    session = Session("Open Ephys legacy", [file.records.path for file in files])
    session.suffix = suffix and f"_experiment{suffix[1:]}"
    by_stream, counting = grouped(files, lambda file: (file.stream, file.rate)), {}
    for (name, _), own in by_stream.items():
        device = escaped(name) if len(by_stream) > 1 else ""
        streams = _streams(own, device, session.notices)
        counting[name] = _event_stream(streams)
        session.streams += [*streams, counting[name]]
    first = next(iter(counting.values()))
    for name, stream in [*counting.items(), ("all_channels", first)]:
        if (path := folder / f"{name}{suffix}.events").exists():
            _add_pulses(session, path, stream)
    if time := written_date(files[0].created):
        session.stated = ("the .continuous header", time)
    if (path := folder / f"messages{suffix}.events").exists():
        _add_messages(session, path, first)
    return session


def _streams(files: list[_ChannelFile], device: str, notices: Notices) -> list[Stream]:
    """Return one source's channels as streams, in order, each timed by its own sample numbers."""
    alike = grouped(files, lambda file: file.numbering)
    usual = max(alike.values(), key=lambda own: (own[0].length > 0, len(own), own[0].length))[0]
    usual_stretches = find_stretches(usual.numbers, usual.length, notices, _RECORD_FRAMES)
    stretches = cut_alike(
        {
            key: usual_stretches
            if usual in own
            else _odd_stretches(own, usual, usual_stretches, notices)
            for key, own in alike.items()
        }
    )
    latest = max(alike, key=lambda numbering: numbering.last)
    for file in files:
        name, kept = file.records.path.name, count(file.frames, "sample")
        ends_early = file.numbering.last < latest.last and file.length < latest.records
        if file.length < file.records.length:
            notices.add(
                f"{name} is damaged after {kept}. The samples before the damage are stored."
            )
        elif file.records.spare_bytes or ends_early:
            notices.add(f"{name} is cut short, after {kept}.")
    streams = []
    for (key, frames), run in groupby(files, lambda file: (file.numbering, file.frames)):
        own = list(run)
        signals = [signal(file.label, file.scale, "", file.stream, notices) for file in own]
        read = side_by_side([file.read for file in own])
        streams.append(
            Stream(usual.rate, clip(stretches[key], frames), read, signals, device=device)
        )
    return streams


def _odd_stretches(
    files: list[_ChannelFile],
    usual: _ChannelFile,
    usual_stretches: list[GaplessStretch],
    notices: Notices,
) -> list[GaplessStretch]:
    """Return the stretches of files whose sample numbers differ from those of most channels."""
    file, found = files[0], Notices()
    if not file.length:
        return usual_stretches
    names = first_few([each.records.path.name for each in files])
    if file.length == usual.length:
        own, others = (each.numbers(0, each.length) for each in (file, usual))
        # Lost records would shift the numbers by whole records.
        is_damaged = (own == 0) | ((own - others) % _RECORD_FRAMES != 0)
        if (own == others).any() and (is_damaged | (own == others)).all():
            notices.add(f"a sample number in {names} is damaged, so the other channels' are used.")
            return usual_stretches
    if late := file.numbering.first - usual.numbering.first:
        apart = f"{count(abs(late), 'sample')} {'after' if late > 0 else 'before'}"
        notices.add(f"{names} starts {apart} the other channels. A new entry starts there.")
    stretches = find_stretches(file.numbers, file.length, found, _RECORD_FRAMES)
    if {each.number for each in stretches[1:]} - {each.number for each in usual_stretches}:
        notices.add(*(f"{names}: {notice}" for notice in found))
    return stretches


def _event_stream(streams: list[Stream]) -> Stream:
    """Return a stream without signals, to carry the events of all these streams.

    It has a stretch in every entry in which any of the streams has one.
    """
    frames: dict[float, int] = {}
    for each in (each for stream in streams for each in stream.stretches):
        frames[each.number] = max(each.frames, frames.get(each.number, 0))
    numbers = sorted(frames)
    indices = accumulate((frames[number] for number in numbers), initial=0)
    stretches = [GaplessStretch(at, frames[n], n) for at, n in zip(indices, numbers, strict=False)]
    return replace(streams[0], stretches=stretches, read=_no_samples, signals=())


def _no_samples(start: int, stop: int) -> NDArray[Any]:
    return np.zeros((stop - start, 0), "<i2")


def _add_pulses(session: Session, path: Path, stream: Stream) -> None:
    rows = Rows(path, events_dtype, _HEADER_BYTES)
    session.files.append(path)
    if rows.spare_bytes:
        session.notices.add(f"{path.name} is cut short.")
    events = rows.whole()
    events = events[events["event_type"] == _TTL]
    if not could_be_counted(events["timestamp"]):
        session.notices.add(f"{path.name} is damaged, so its pulses are left out.")
        return
    for processor in (processors := np.unique(events["processor_id"])):
        own = events[events["processor_id"] == processor]
        label = "TTL" if len(processors) == 1 else f"processor{processor} TTL"
        lines = own["chan_id"].astype(int) + 1  # as the GUI counts them
        session.pulses += pair_edges(label, stream, own["timestamp"], lines, own["event_id"] > 0)


def _add_messages(session: Session, path: Path, stream: Stream) -> None:
    text = decode_text(path.read_bytes()).replace("\0", "")
    session.files.append(path)
    if time := software_time(text):
        session.stated = ("messages.events", time)
    found = [pair for pair in _MESSAGE.findall(text) if not _BOOKKEEPING.match(pair[1])]
    numbers = np.array([int(number) for number, _ in found], np.int64)
    session.messages = Messages(stream, numbers, [message for _, message in found])
