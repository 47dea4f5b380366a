"""The read-only objects that `arfd.open` returns. Each reads its data when asked for it."""

import errno
import math
import operator
import os
import warnings
from collections.abc import Iterator, Mapping
from datetime import datetime
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self, SupportsIndex

import numpy as np
from numpy.typing import DTypeLike, NDArray

from arfd.arf.model import spec
from arfd.arf.model.entry import Entry, StoredChannel
from arfd.arf.read.events import require_times
from arfd.arf.read.reader import ArfReader, text
from arfd.arf.read.samples import ChannelReader
from arfd.errors import UsageError, suggest


class ChannelView:
    """The samples of one channel in one entry.

    `channel[1000:2000]` gives samples by their number, exactly as stored. `read` gives them by
    time, scaled to `units`. `len(channel)` is the number of samples, and `numpy.asarray(channel)`
    gives all of them as stored. A single index past the end raises `IndexError`.

    Attributes:
        name: The channel's name.
        rate: The nominal sampling rate, in Hz.
        units: The unit of what `read` returns, such as `uV`. It is empty if the channel has no
            calibration, and `read` then returns the stored values.
    """

    def __init__(self, arf: ArfReader, entry: str, channel: StoredChannel) -> None:
        self._reader = partial(ChannelReader, arf, entry, channel)
        self._length, (self._scale, units) = channel.dataset.length, channel.calibration
        self.name: str = channel.name
        self.rate: float = channel.rate
        self.units: str = units

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, index: slice | SupportsIndex) -> Any:
        if not isinstance(index, slice):
            if not -self._length <= (at := operator.index(index)) < self._length:
                raise IndexError(f'"{self.name}" has {self._length} samples, and none at {at}.')
            return self[at : at + 1 or None][0]
        wanted, reader = range(self._length)[index], self._reader()
        if wanted.step == 1 or not wanted:
            return reader.stored(wanted.start, wanted.stop) if wanted else reader.stored(0, 0)
        rising = wanted if wanted.step > 0 else wanted[::-1]
        size = max(reader.block // rising.step, 1)
        parts = (rising[at : at + size] for at in range(0, len(rising), size))
        found = [reader.stored(part[0], part[-1] + 1)[:: rising.step].copy() for part in parts]
        return np.concatenate(found)[:: 1 if wanted.step > 0 else -1]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        if copy is False:
            raise ValueError("The samples are in a file, so an array of them is a copy.")
        return np.asarray(self[:], dtype)

    def read(self, start: float | None = None, stop: float | None = None) -> NDArray[np.float64]:
        """Return the samples from `start` to `stop` as floats, scaled to `units`.

        Times beyond the channel are clipped to it, as in a slice.

        Args:
            start: Seconds from the entry's start. By default, the channel's first sample.
            stop: Seconds from the entry's start. By default, the channel's end.

        Raises:
            ValueError: If a time is NaN.
        """
        times = -math.inf if start is None else start, math.inf if stop is None else stop
        if math.isnan(times[0]) or math.isnan(times[1]):
            raise ValueError("start and stop must be numbers.")
        reader = self._reader(*times)
        return reader.read(0, reader.length) * self._scale

    def __repr__(self) -> str:
        return f"<channel {self.name}: {self._length:,} samples at {self.rate:g} Hz>"


class EventTables(Mapping[str, NDArray[np.void]]):
    """A mapping from the name of each table of events to its rows, as a structured array.

    The rows are in order of time, with `start` and `stop` in seconds from the entry's start.
    """

    def __init__(self, arf: ArfReader, entry: Entry) -> None:
        self._arf, self._entry = arf, entry
        self._datasets = {dataset.name: dataset for dataset in entry.event_datasets()}

    def __iter__(self) -> Iterator[str]:
        return iter(self._datasets)

    def __len__(self) -> int:
        return len(self._datasets)

    def __contains__(self, name: object) -> bool:
        return name in self._datasets

    def __getitem__(self, name: str) -> NDArray[np.void]:
        if name not in self._datasets:
            raise KeyError(f'There are no events "{name}". {suggest(str(name), self._datasets)}')
        dataset = self._datasets[name]
        require_times(dataset)
        rows = self._arf.read(self._entry.name, name, 0, dataset.length)
        stored = {key: rows[key] for key in rows.dtype.names or ()} or {"start": rows}
        starts = stored.pop("start")
        stops = dataset.convert_stops(stored.pop("stop")) if "stop" in stored else starts
        seconds = self._entry.clock.timebase(dataset).seconds
        columns = {"start": seconds(starts.astype(float)), "stop": seconds(stops.astype(float))}
        columns |= {key: _decoded(values) for key, values in stored.items()}
        table = np.empty(len(rows), [(k, v.dtype, v.shape[1:]) for k, v in columns.items()])
        for key, values in columns.items():
            table[key] = values
        ordered: NDArray[np.void] = table[np.argsort(table["start"], kind="stable")]
        return ordered

    def __repr__(self) -> str:
        return f"<events: {', '.join(self._datasets) or 'none'}>"


def _decoded(values: NDArray[Any]) -> NDArray[Any]:
    if values.dtype.kind in "SO" and all(isinstance(each, bytes | str) for each in values.flat):
        return np.array([text(each) for each in values.flat], str).reshape(values.shape)
    return values


class EntryView:
    """One entry: an unbroken stretch of recording, with its channels, events and metadata.

    Attributes:
        name: The entry's name, such as `box1_000003`.
        time: When it began, in UTC. None if the program that wrote it stored no time.
        duration: Its length, in seconds.
        metadata: Its metadata, such as `{"animal": "bu38"}`.
        channels: Its channels, by name. The columns of two-dimensional data from other programs
            are named `pcm_001`, `pcm_002` and so on.
        events: Its tables of events, by name. Each is a NumPy structured array in order of time.
            The fields `start` and `stop` are seconds from the entry's start, and are equal for a
            point event. Any other stored fields follow, such as `name`.
    """

    def __init__(self, arf: ArfReader, entry: Entry) -> None:
        self.name: str = entry.name
        self.time: datetime | None = entry.time
        self.duration: float = entry.duration
        self.metadata: dict[str, Any] = entry.metadata
        self.channels: dict[str, ChannelView] = {
            channel.name: ChannelView(arf, entry.name, channel) for channel in entry.channels
        }
        self.events: Mapping[str, NDArray[np.void]] = EventTables(arf, entry)

    def __repr__(self) -> str:
        return f"<entry {self.name}: {self.duration:.3f} s of {', '.join(self.channels)}>"


class FileView:
    """An open ARF file.

    A loop over the file gives its closed entries in the order of recording, and `len(file)` counts
    them. The loop skips unfinished entries, with a warning. `file["box1_000003"]` gives any entry
    by its name, or raises `KeyError`. `file[0]` and `file[-1]` give the first and last closed
    entry.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        if not (path := Path(path).expanduser()).exists():
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path))
        self._arf = ArfReader(path, lazily=True)

    @cached_property
    def _order(self) -> list[str]:
        """The names of the closed entries, in the order of recording.

        That is the order of their timestamps, unless the clock was set back. So the entries that
        arfd recorded keep the order in which they are stored.
        """

        times, latest = {}, -math.inf
        for name in self._arf.entry_names:
            entry = self._arf.entry_attrs(name, ("timestamp", spec.RUN))
            times[name] = math.inf if entry.timestamp is None else entry.timestamp
            if spec.RUN in entry.attrs:
                times[name] = latest = max(latest, times[name])
        return sorted(times, key=times.__getitem__)

    def __iter__(self) -> Iterator[EntryView]:
        for name in self._arf.open_entries:
            message = f'Entry "{name}" is not closed, and is left out. `file.unfinished` has it.'
            warnings.warn(message, stacklevel=2)
        return map(self.__getitem__, self._order)

    def __len__(self) -> int:
        return len(self._arf.entry_names)

    def __contains__(self, name: object) -> bool:
        arf = self._arf
        return isinstance(name, str) and (arf.has_entry(name) or arf.has_open_entry(name))

    def __getitem__(self, name: str | int) -> EntryView:
        try:
            name = name if isinstance(name, str) else self._order[name]
            return EntryView(self._arf, self._arf.entry(name, allow_open=True))
        except UsageError as error:
            raise KeyError(str(error)) from None

    @property
    def unfinished(self) -> list[EntryView]:
        """The entries that are still being recorded, or were cut off by a crash.

        Each has the samples that have been stored so far.
        """
        return [self[name] for name in self._arf.open_entries]

    @property
    def gaps(self) -> list[dict[str, Any]]:
        """A dictionary for each gap, which is a stretch of frames that were lost.

        The keys are `device`, `frame`, `lost_frames`, `exact`, `cause` and `run`. `sec` and `usec`
        give the Unix time at which the gap began.
        """
        return self._arf.table(spec.GAPS)

    def close(self) -> None:
        """Close the file. Its samples and events cannot be read afterwards."""
        self._arf.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<ARF file {self._arf.path}>"
