"""Find the entries that follow each other on a device with no frame missing, even across files."""

from pathlib import Path
from typing import NamedTuple

from arfd.arf.model import spec
from arfd.arf.model.entry import Entry, StoredChannel


class EntryKey(NamedTuple):
    path: Path
    name: str


_Boundary = tuple[str, str, int]  # the run, a channel of the device, and a frame


def device_of(channel: StoredChannel) -> str:
    """Return the name of a channel's device, or "" for the entry's primary device."""
    attrs = channel.dataset.attrs
    return str(attrs.get(spec.DEVICE) or channel.name) if "offset" in attrs else ""


def follows_on(earlier: tuple[Entry, StoredChannel], later: tuple[Entry, StoredChannel]) -> bool:
    """Return whether a channel continues from an earlier entry with no sample missing."""
    (before, old), (entry, new) = earlier, later
    if (old.name, old.device, old.rate) != (new.name, new.device, new.rate):
        return False
    first, length = old.dataset.attrs.get(spec.FRAME), old.dataset.length
    if spec.RUN in entry.attrs:
        is_next = isinstance(first, int) and first + length == new.dataset.attrs.get(spec.FRAME)
        return is_next and entry.attrs[spec.RUN] == before.attrs.get(spec.RUN)
    # An import keeps no frame numbers, but it timestamps a file by counting samples if the file
    # continues another. Sync pairs are ignored here, since each entry's own would blur that count.
    is_counted = str(entry.attrs.get(spec.TIME_FROM)).endswith(spec.COUNTED)
    if not is_counted or before.timestamp is None or entry.timestamp is None:
        return False
    gap_s = entry.timestamp - before.timestamp + new.elapsed_s(0) - old.elapsed_s(length)
    return abs(gap_s) < 0.5 / new.rate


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
