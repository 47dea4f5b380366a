"""ARF files as SpikeInterface recordings. Only `read_arf` is public.

SpikeInterface saves a recording as its class's name and arguments, so those must stay too.
"""

import os
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from arfd.arf.model.entry import StoredChannel
from arfd.arf.read.events import entry_id
from arfd.arf.read.probe import probe_parts, read_columns
from arfd.arf.read.reader import ArfReader
from arfd.errors import ArfdError, missing_extra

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


class _EntrySegment(BaseRecordingSegment):  # type: ignore[misc]
    def __init__(
        self, reader: _TraceReader, entry: str, channels: list[StoredChannel], start_s: float | None
    ) -> None:
        super().__init__(sampling_frequency=channels[0].rate, t_start=start_s)
        self._reader, self._entry, self._channels = reader, entry, channels

    def get_num_samples(self) -> int:
        return self._channels[0].dataset.length

    def get_traces(
        self,
        start_frame: int | None = None,
        end_frame: int | None = None,
        channel_indices: Any = None,
    ) -> NDArray[Any]:
        start, stop, _ = slice(start_frame, end_frame).indices(self.get_num_samples())
        chosen = np.arange(len(self._channels))[
            slice(None) if channel_indices is None else channel_indices
        ]
        if stop <= start or not len(chosen):
            return np.zeros((max(stop - start, 0), len(chosen)), self._channels[0].dataset.dtype)
        return self._reader.read(self._entry, [self._channels[n] for n in chosen], start, stop)


class ArfRecording(BaseRecording):  # type: ignore[misc]
    def __init__(
        self,
        file_path: str,
        channels: list[str],
        entries: list[str],
        uuids: list[str] | None = None,
    ) -> None:
        arf = ArfReader(Path(file_path), lazily=True)
        parts = probe_parts(arf, entries, channels)
        found, probe = [entry_id(entry) for entry, _ in parts], parts[0][1]
        if uuids not in (None, found):
            raise ArfdError(f"{file_path} no longer holds the entries that this recording was of.")
        names = [channel.name for channel in probe]
        super().__init__(probe[0].rate, names, probe[0].dataset.dtype.newbyteorder("="))
        times = [entry.time_at(own[0].timebase.seconds(0)) for entry, own in parts]
        reader = _TraceReader(arf)
        for (entry, own), time in zip(parts, times, strict=True):
            start_s = (time - times[0]).total_seconds() if time and times[0] else None
            self.add_recording_segment(_EntrySegment(reader, entry.name, own, start_s))
        scales = [channel.calibration for channel in probe]
        if all(units in _MICROVOLTS for _, units in scales):
            self.set_channel_gains([scale * _MICROVOLTS[units] for scale, units in scales])
            self.set_channel_offsets(0)
        # By name, so that a worker sees the same segments though the file has grown meanwhile.
        kept = {"channels": channels, "entries": [entry.name for entry, _ in parts], "uuids": found}
        self._kwargs = {"file_path": str(arf.path.absolute()), **kept}


def read_arf(
    path: str | os.PathLike[str],
    channels: str | Sequence[str] = (),
    entries: str | Sequence[str] = (),
) -> ArfRecording:
    """A lazy recording, with a segment for each closed entry, or for those named.

    `channels` is a name such as "probe", or a list. By default it is the neural channels.
    """
    named = ([each] if isinstance(each, str) else list(each or ()) for each in (channels, entries))
    return ArfRecording(str(Path(path).expanduser()), next(named), next(named))
