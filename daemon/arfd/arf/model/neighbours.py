"""Which entries follow each other with no frame between, on one device, in whichever files."""

from pathlib import Path
from typing import NamedTuple

from arfd.arf.model import spec
from arfd.arf.model.entry import Entry, StoredChannel


class EntryKey(NamedTuple):
    path: Path
    name: str


_Boundary = tuple[str, str, int]  # the run, a channel of the device, and a frame


def device_of(channel: StoredChannel) -> str:
    """Empty for the entry's primary device."""
    attrs = channel.dataset.attrs
    return str(attrs.get(spec.DEVICE) or channel.name) if "offset" in attrs else ""


class Neighbours:
    def __init__(self) -> None:
        self._bounds: dict[tuple[EntryKey, str], tuple[_Boundary, _Boundary]] = {}
        self._starting: dict[_Boundary, EntryKey] = {}
        self._ending: dict[_Boundary, EntryKey] = {}

    def add(self, key: EntryKey, entry: Entry) -> None:
        if not isinstance(run := entry.attrs.get(spec.RUN), str):
            return
        for channel in entry.channels:
            device, length = device_of(channel), channel.dataset.length
            first = (channel.dataset if device else entry).attrs.get(spec.FRAME)
            if isinstance(first, int) and length and (key, device) not in self._bounds:
                # The channel's name keeps apart two recorders that share a device.
                start, end = (run, channel.name, first), (run, channel.name, first + length)
                self._bounds[key, device] = start, end
                self._starting[start] = self._ending[end] = key

    def before(self, key: EntryKey, device: str = "") -> EntryKey | None:
        bounds = self._bounds.get((key, device))
        return self._ending.get(bounds[0]) if bounds else None

    def after(self, key: EntryKey, device: str = "") -> EntryKey | None:
        bounds = self._bounds.get((key, device))
        return self._starting.get(bounds[1]) if bounds else None
