"""Open Ephys's first format: a folder with a `.continuous` file for each channel."""

import re
from collections.abc import Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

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
        ends = (0, self.length - 1) if self.length else ()
        # Files that agree in this have the same gaps, which spares reading them all.
        self.extent = (self.length, *(int(self.numbers(at, at + 1)[0]) for at in ends))

    def _count_records(self) -> int:
        """Return the number of records, less a damaged end such as a power cut leaves."""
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
        streams, counting[name] = _streams(own, device, session.notices)
        session.streams += streams
    first = next(iter(counting.values()))
    for name, stream in [*counting.items(), ("all_channels", first)]:
        if (path := folder / f"{name}{suffix}.events").exists():
            _add_pulses(session, path, stream)
    if time := written_date(files[0].created):
        session.stated = ("the .continuous header", time)
    if (path := folder / f"messages{suffix}.events").exists():
        _add_messages(session, path, first)
    return session


def _streams(
    files: list[_ChannelFile], device: str, notices: Notices
) -> tuple[list[Stream], Stream]:
    """Return one source's channels in order, each timed by its own records' numbers.

    The second result is the stream that the source's events go with.
    """
    alike = grouped(files, lambda file: file.extent)
    usual = max(alike.values(), key=lambda own: (own[0].length > 0, len(own), own[0].length))[0]
    longest = max(file.frames for file in alike[usual.extent])
    stretches = {usual.extent: find_stretches(usual.numbers, usual.length, notices, _RECORD_FRAMES)}
    for extent, own in alike.items():
        if extent not in stretches:
            stretches[extent] = _odd_stretches(own, usual, stretches[usual.extent], notices)
    for file in files:
        name, kept = file.records.path.name, count(file.frames, "sample")
        if file.length < file.records.length:
            notices.add(f"{name} is damaged after {kept}. Those are stored.")
        elif file.records.spare_bytes or _ends_early(file, usual):
            notices.add(f"{name} is cut short, after {kept}.")
    streams, counting, aligned = [], [], cut_alike(stretches)
    for (extent, frames), run in groupby(files, lambda file: (file.extent, file.frames)):
        own = list(run)
        signals = [signal(file.label, file.scale, "", file.stream, notices) for file in own]
        read = side_by_side([file.read for file in own])
        timed = clip(aligned[extent], frames)
        streams.append(Stream(usual.rate, timed, read, signals, device=device))
        if (extent, frames) == (usual.extent, longest):
            counting.append(streams[-1])
    return streams, counting[0]


def _ends_early(file: _ChannelFile, usual: _ChannelFile) -> bool:
    return file.length < usual.length and file.extent[2:] < usual.extent[2:]


def _odd_stretches(
    files: list[_ChannelFile],
    usual: _ChannelFile,
    usual_stretches: list[GaplessStretch],
    notices: Notices,
) -> list[GaplessStretch]:
    """Return the stretches of files whose records are not those of most of the channels."""
    file, found = files[0], Notices()
    if not file.length:
        return usual_stretches
    names = first_few([each.records.path.name for each in files])
    (length, first, last), (usual_length, usual_first, usual_last) = file.extent, usual.extent
    if (length, last) == (usual_length, usual_last):
        notices.add(f"the first sample number in {names} is damaged, so the others' is used.")
        return usual_stretches
    if late := first - usual_first:
        apart = f"{count(abs(late), 'sample')} {'after' if late > 0 else 'before'}"
        notices.add(f"{names} starts {apart} the other channels. A new entry starts there.")
    stretches = find_stretches(file.numbers, length, found, _RECORD_FRAMES)
    if {each.number for each in stretches[1:]} - {each.number for each in usual_stretches}:
        notices.add(*(f"{names}: {notice}" for notice in found))
    return stretches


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
