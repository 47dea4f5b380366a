"""ARF files as SpikeInterface recordings. Only `read_arf` is public.

SpikeInterface saves a recording as its class's name and arguments, so those must stay too.
"""

import os
import threading
import warnings
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

# ruff: noqa: E402
from arfd.support.system import require_unix

require_unix()  # before the imports that would fail there

from arfd.arf.model.entry import Entry, StoredChannel
from arfd.arf.model.geometry import Contact
from arfd.arf.read.events import entry_id
from arfd.arf.read.probe import (
    Parts,
    first_frames,
    probe_parts,
    read_columns,
    shared_geometry,
    unbroken,
)
from arfd.arf.read.reader import ArfReader
from arfd.errors import ArfdError, missing_extra, suggest
from arfd.probes import probe_group
from arfd.support.notices import Notices

try:
    from spikeinterface.core import BaseRecording, BaseRecordingSegment
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        missing_extra("read_arf", str(error.name).partition(".")[0], "spikeinterface"),
        name=error.name,
    ) from None

__all__ = ["read_arf"]

_MICROVOLTS = {"nV": 1e-3, "uV": 1, "\u00b5V": 1, "\u03bcV": 1, "mV": 1e3, "V": 1e6}
_KEPT_SAMPLES = 1 << 24


class _TraceReader:
    """A chunk is read whole, so the last second is kept for the next snippet."""

    def __init__(self, arf: ArfReader) -> None:
        self._arf, self._lock = arf, threading.Lock()
        self._kept: tuple[object, NDArray[Any]] = (None, np.zeros(0))

    def read(
        self, entry: str, channels: list[StoredChannel], start: int, stop: int
    ) -> NDArray[Any]:
        size = max(min(round(channels[0].rate), _KEPT_SAMPLES // len(channels)), 1)
        first = start // size * size
        with self._lock:
            if stop > first + size:
                return np.ascontiguousarray(read_columns(self._arf, entry, channels, start, stop))
            if (key := (entry, first, [channel.name for channel in channels])) != self._kept[0]:
                self._kept = key, read_columns(self._arf, entry, channels, first, first + size)
            return self._kept[1][start - first : stop - first].copy()


class _Segment(BaseRecordingSegment):  # type: ignore[misc]
    """One entry, or several whose samples follow on."""

    def __init__(self, reader: _TraceReader, parts: Parts, start_s: float | None) -> None:
        super().__init__(sampling_frequency=parts[0][1][0].rate, t_start=start_s)
        self._reader, self._parts, self._firsts = reader, parts, first_frames(parts)

    def get_num_samples(self) -> int:
        return self._firsts[-1]

    def get_traces(
        self,
        start_frame: int | None = None,
        end_frame: int | None = None,
        channel_indices: Any = None,
    ) -> NDArray[Any]:
        start, stop, _ = slice(start_frame, end_frame).indices(self.get_num_samples())
        probe, firsts = self._parts[0][1], self._firsts
        chosen = np.arange(len(probe))[slice(None) if channel_indices is None else channel_indices]
        if stop <= start or not len(chosen):
            return np.zeros((max(stop - start, 0), len(chosen)), probe[0].dataset.dtype)
        blocks = []
        for index in range(bisect_right(firsts, start) - 1, bisect_left(firsts, stop)):
            (entry, channels), first = self._parts[index], firsts[index]
            own = max(start, first) - first, min(stop, firsts[index + 1]) - first
            blocks.append(self._reader.read(entry.name, [channels[n] for n in chosen], *own))
        return np.concatenate(blocks) if blocks[1:] else blocks[0]


class _Place(NamedTuple):
    """The position of an entry in its unbroken run of entries, and of that run in the recording."""

    entry: Entry
    channel: StoredChannel
    before: int  # the samples of earlier runs
    first: int  # in the run
    length: int  # of the run

    def samples_at(self, seconds: ArrayLike) -> Any:
        entry, channel, times = self.entry, self.channel, np.asarray(seconds, float)
        samples = self.first + np.rint(channel.timebase.position(times))
        if len(outside := np.ravel(times)[~np.ravel((samples >= 0) & (samples <= self.length))]):
            where = f'{outside[0]:g} s of "{entry.name}"'
            raise ValueError(f'"{channel.name}" has no sample at {where}.')
        if times.size and entry.aligned_by(None, channel.dataset) == "clocks":
            warnings.warn(
                f'Entry "{entry.name}" has no paired sync pulses, so times from another device '
                "are aligned by the clocks, and can be 0.1 s off.",
                stacklevel=3,
            )
        return self.before + samples.astype(np.int64)


class ArfRecording(BaseRecording):  # type: ignore[misc]
    """A SpikeInterface recording that reads from an ARF file. `read_arf` makes it."""

    def __init__(
        self,
        file_path: str,
        channels: list[str],
        entries: list[str],
        uuids: list[str] | None = None,
        join: bool = False,
    ) -> None:
        arf = ArfReader(Path(file_path), lazily=True)
        self._parts = parts = probe_parts(arf, entries, channels)
        found, probe = [entry_id(entry) for entry, _ in parts], parts[0][1]
        if uuids not in (None, found):
            raise ArfdError(f"{file_path} no longer holds the entries that this recording was of.")
        names = [channel.name for channel in probe]
        super().__init__(probe[0].rate, names, probe[0].dataset.dtype.newbyteorder("="))
        segments = unbroken(parts) if join else [[part] for part in parts]
        times = [entry.time_at(own[0].timebase.seconds(0)) for (entry, own), *_ in segments]
        reader = _TraceReader(arf)
        for segment, time in zip(segments, times, strict=True):
            start_s = (time - times[0]).total_seconds() if time and times[0] else None
            self.add_recording_segment(_Segment(reader, segment, start_s))
        scales = [channel.calibration for channel in probe]
        if all(units in _MICROVOLTS for _, units in scales):
            self.set_channel_gains([scale * _MICROVOLTS[units] for scale, units in scales])
            self.set_channel_offsets(0)
        if len(wired := shared_geometry(parts, Notices())) == len(probe):
            self._set_geometry(list(wired.values()))
        # By name, so that a worker sees the same segments though the file has grown meanwhile.
        kept = {"channels": channels, "entries": [entry.name for entry, _ in parts], "uuids": found}
        self._kwargs = {
            "file_path": str(arf.path.absolute()),
            **kept,
            **({"join": True} if join else {}),
        }

    def _set_geometry(self, contacts: list[Contact]) -> None:
        self.set_probegroup(probe_group(contacts))
        if None not in (shifts := [contact.sample_shift for contact in contacts]):
            self.set_property("inter_sample_shift", np.array(shifts))

    def sample_at(self, entry: str, seconds: ArrayLike) -> Any:
        """Convert times in an entry to sample numbers of this recording.

        Args:
            entry: The entry's name.
            seconds: A time or an array of times, in seconds from the entry's start. The events
                of `arfd.open` have such times.

        Returns:
            The sample numbers, counted through all the recording's segments end to end.

        Raises:
            ValueError: If the recording lacks that entry, or has no sample at one of the times.
        """
        if (place := self._places.get(entry)) is None:
            hint = suggest(entry, self._places)
            raise ValueError(f'This recording has no entry "{entry}". {hint}')
        return place.samples_at(seconds)

    @cached_property
    def _places(self) -> dict[str, _Place]:
        places: dict[str, _Place] = {}
        before = 0
        for run in unbroken(self._parts):
            *firsts, length = first_frames(run)
            for (entry, channels), first in zip(run, firsts, strict=True):
                places.setdefault(entry.name, _Place(entry, channels[0], before, first, length))
            before += length
        return places


def read_arf(
    path: str | os.PathLike[str],
    channels: str | Sequence[str] = (),
    entries: str | Sequence[str] = (),
    join: bool = False,
) -> ArfRecording:
    """Open an ARF file as a SpikeInterface recording, with its probe's geometry if it has one.

    Samples are read only when SpikeInterface asks for them. This needs the extra `spikeinterface`.

    Args:
        path: The file.
        channels: A name or a list of names. `"probe"` also means `probe_001` and so on. By
            default, the neural channels. Those that are on no probe are left out with a warning,
            if others are on one.
        entries: The name of an entry, or a list of them. By default, all closed entries.
        join: Make one segment of entries whose samples follow on with no break. By default,
            each entry is a segment.

    Raises:
        ArfdError: If the file cannot be read, lacks such channels or entries, or has channels
            that cannot form one recording. Its text says which.
    """
    names, wanted = ([e] if isinstance(e, str) else list(e or ()) for e in (channels, entries))
    file, notices = str(Path(path).expanduser()), Notices()
    recording = ArfRecording(file, names, wanted, join=join)
    wired, every = shared_geometry(recording._parts, notices), recording.channel_ids.tolist()
    if wired and (unwired := [name for n, name in enumerate(every) if n not in wired]):
        # SpikeInterface takes a probe only if every channel is on it.
        if set(unwired) & set(names):
            notices.add(
                f"The recording has no probe, since these are on none: {', '.join(unwired)}."
            )
        else:
            notices.add(f"Left out the channels that are on no probe: {', '.join(unwired)}.")
            recording = ArfRecording(file, [every[n] for n in wired], wanted, join=join)
    for notice in notices:
        warnings.warn(notice, stacklevel=2)
    return recording
