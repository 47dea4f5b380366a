"""Read the entries of ARF recordings end to end, as the source of a `file` device."""

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import accumulate
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from arfd.arf.isolate import isolated
from arfd.arf.model.entry import Entry, StoredChannel
from arfd.arf.read.events import entry_id
from arfd.arf.read.find import arf_files
from arfd.arf.read.reader import ArfReader
from arfd.arf.read.samples import ChannelReader
from arfd.config.rig import DeviceConfig
from arfd.errors import ArfdError
from arfd.support.formats import FULL_SCALE, STORED_AS


class _Form(NamedTuple):
    """A sampling rate and a sample format, which must be the same in all entries."""

    rate: float
    format: str

    def __str__(self) -> str:
        return f"{self.format} at {self.rate:g} Hz"


class _Found(NamedTuple):
    """One entry. The lists have an item for each of its channels."""

    time: float
    identity: str
    path: str
    name: str
    channels: list[str]
    forms: list[_Form]
    lengths: list[int]


def _form(channel: StoredChannel) -> _Form:
    dataset = channel.dataset
    formats = [name for name, code in STORED_AS.items() if dataset.dtype.newbyteorder("<") == code]
    fitting = [name for name in formats if FULL_SCALE[name] == dataset.full_scale]
    return _Form(channel.rate, (fitting or formats or [str(dataset.dtype)])[-1])


def _describe(path: Path, entry: Entry) -> _Found:
    channels = entry.channels
    return _Found(
        *(entry.timestamp or 0, entry_id(entry), str(path), entry.name),
        [channel.name for channel in channels],
        [_form(channel) for channel in channels],
        [channel.dataset.length for channel in channels],
    )


def _entries_in(path: Path) -> tuple[list[_Found], int]:
    """Return a file's closed entries, and the number of its open ones."""
    with ArfReader(path) as arf:
        return [_describe(path, arf.entry(name)) for name in arf.entry_names], len(arf.open_entries)


def _sources(found: list[_Found], inputs: Mapping[str, int]) -> dict[int, str | int]:
    """Return, for each input that is used, its stored channel: a name, or else a position."""
    stored = list(dict.fromkeys(name for each in found for name in each.channels))
    if inputs and all(name in stored for name in inputs):
        return {column: name for name, column in inputs.items()}
    for name, column in inputs.items():
        if column >= max(len(each.channels) for each in found) or (
            name in stored and stored.index(name) != column
        ):
            lacking = next(each for each in inputs if each not in stored)
            raise ArfdError(
                f'the recordings have no channel "{lacking}", but only {", ".join(stored[:20])}. '
                "Remove that channel from this configuration, or give it a stored channel's name."
            )
    return {column: column for column in inputs.values() or [0]}


def _places(channels: Sequence[str], sources: Sequence[str | int]) -> list[int] | None:
    """Return where the sources are among an entry's channels, or None if one is not there."""
    known: dict[str | int, int] = {key: n for n, name in enumerate(channels) for key in (n, name)}
    return [known[each] for each in sources] if all(each in known for each in sources) else None


def survey(path: Path, inputs: Mapping[str, int]) -> dict[str, Any]:
    """Return the settings of a device that replays a file's or folder's closed entries in order."""
    files = [isolated(_entries_in, file) for file in arf_files([path.resolve()])]
    every = (each for closed, _ in files for each in closed)
    unique = {(each.identity, each.time): each for each in every if each.channels}
    if not (found := sorted(unique.values(), key=lambda each: each.time)):
        raise ArfdError(f"{path} has no closed entry with samples.")
    sources, forms = _sources(found, inputs), dict[_Form, str]()
    entries, lengths = [], []
    for each in found:
        if places := _places(each.channels, list(sources.values())):
            for at in places:
                forms.setdefault(each.forms[at], f"{each.path}: {each.name}/{each.channels[at]}")
            entries.append([each.path, each.name])
            lengths.append(min(each.lengths[at] for at in places))
    if not any(lengths):
        raise ArfdError(f"no entry of {path} has samples of all of {', '.join(inputs)}.")
    if len(forms) > 1:
        both = " and ".join(f"{where} is {form}" for form, where in list(forms.items())[:2])
        raise ArfdError(f"a device has one rate and format, but {both}. Replay them separately.")
    ((form, where),) = forms.items()
    if form.format not in STORED_AS:
        raise ArfdError(
            f"{where} is {form.format}, but a device's format must be one of "
            f"{', '.join(STORED_AS)}."
        )
    return form._asdict() | {
        "channels": max(sources) + 1,
        "entries": entries,
        "open_entries": sum(number for _, number in files),
        "lengths": lengths,
        "sources": list(map(list, sources.items())),
    }


class StoredEntries:
    """Reads the entries that `survey` has listed, as if they were one audio file."""

    def __init__(self, device: DeviceConfig) -> None:
        self._device, self._sources = device, dict(device.settings["sources"])
        self._entries = device.replayed_entries
        self._firsts = list(accumulate(device.settings["lengths"], initial=0))
        self.frames: int = self._firsts[-1]
        self._at, self._number = 0, -1
        self._arf: ArfReader | None = None
        self._readers: list[ChannelReader] = []

    def seek(self, frame: int) -> None:
        self._at = frame

    def read(self, frames: int) -> NDArray[Any]:
        """Return the next frames. It stops at the end of an entry."""
        if self._at >= self.frames:
            return np.zeros((0, self._device.channels), self._device.dtype)
        if (number := bisect_right(self._firsts, self._at) - 1) != self._number:
            self._open(number)
        first, last = self._firsts[number : number + 2]
        start, frames = self._at - first, min(frames, last - self._at)
        block = np.zeros((frames, self._device.channels), self._device.dtype)
        for column, reader in zip(self._sources, self._readers, strict=True):
            block[:, column] = reader.stored(start, start + frames)
        self._at += frames
        return block

    def _open(self, number: int) -> None:
        path, name = self._entries[number]
        if self._arf is None or self._arf.path != Path(path):
            if self._arf:
                self._arf.close()
            self._arf = ArfReader(Path(path), lazily=True)
        channels = self._arf.entry(name).channels
        places = _places([each.name for each in channels], list(self._sources.values()))
        reader_of = partial(ChannelReader, self._arf, name)
        self._readers, self._number = [reader_of(channels[at]) for at in places or ()], number
        if (
            not places
            or min(r.length for r in self._readers) < self._device.settings["lengths"][number]
        ):
            raise ArfdError(f"{path} has changed since the daemon started. Restart it.")
