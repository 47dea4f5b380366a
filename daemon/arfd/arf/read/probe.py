"""The channels that a spike sorter takes: alike, side by side, and the same in every entry."""

import hashlib
import json
from collections.abc import Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from arfd.arf.model.entry import Entry, StoredChannel, channel_names, require_channels
from arfd.arf.read.events import entry_id
from arfd.arf.read.reader import ArfReader
from arfd.errors import UsageError

Parts = Sequence[tuple[Entry, list[StoredChannel]]]


def sampled_parts(entries: Sequence[Entry], names: Sequence[str]) -> Parts:
    """The entries that have samples of those channels, or with no names of any."""
    found = ([c for c in entry.channels_named(names) if c.dataset.length] for entry in entries)
    return [(entry, own) for entry, own in zip(entries, found, strict=True) if own]


def joinable_parts(path: Path, entries: Sequence[Entry], names: Sequence[str]) -> Parts:
    """With no names, the neural channels if there are any, and only the entries that have some."""
    parts = sampled_parts(entries, names)
    neural = ((entry, [c for c in own if c.is_neural]) for entry, own in parts if not names)
    parts = [part for part in neural if part[1]] or parts
    _check_parts(path, parts)
    return parts


def probe_parts(arf: ArfReader, entries: Sequence[str], names: Sequence[str]) -> Parts:
    """Of those entries, or else of all. There is at least one."""
    found = [arf.entry(name) for name in entries or arf.entry_names]
    require_channels(names, channel_names(found), f"{arf.path} has no channel")
    if not (parts := joinable_parts(arf.path, found, names)):
        raise UsageError(f"{arf.path} has no closed entry with samples.")
    return parts


def _check_parts(path: Path, parts: Parts) -> None:
    def layout(channels: list[StoredChannel]) -> list[object]:
        return [(c.name, c.rate, c.dataset.dtype, c.calibration) for c in channels]

    for entry, channels in parts:
        kinds = {(c.rate, c.dataset.dtype, c.dataset.length, c.timebase): c.name for c in channels}
        if len(kinds) > 1:
            one, other = list(kinds.values())[:2]
            raise UsageError(
                f'{path}: "{one}" and "{other}" differ in rate, type, start or length, so they '
                "cannot be interleaved. Choose the channels."
            )
        if layout(channels) != layout(parts[0][1]):
            raise UsageError(
                f'{path}: entries "{parts[0][0].name}" and "{entry.name}" have different channels, '
                "so they cannot be joined. Choose the entries or the channels."
            )


def parts_tag(parts: Parts) -> str:
    """For a file's name. It differs for other entries or channels."""
    identity = [[channel.name for channel in parts[0][1]], [entry_id(entry) for entry, _ in parts]]
    return hashlib.sha256(json.dumps(identity).encode()).hexdigest()[:12]


def read_columns(
    arf: ArfReader, entry: str, channels: Sequence[StoredChannel], start: int, stop: int
) -> NDArray[Any]:
    """A row for each frame, though each channel is contiguous in memory."""
    columns = []
    for name, own in groupby(channels, lambda channel: channel.dataset.name):
        rows = arf.read(entry, name, start, stop)
        columns += [rows.reshape(len(rows), -1)[:, channel.column] for channel in own]
    return np.array(columns).T
