"""Choose the channels for a spike sorter: all of one format, and the same in every entry."""

import hashlib
import json
from collections.abc import Sequence
from itertools import accumulate, groupby, pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from arfd.arf.model.entry import Entry, StoredChannel, channel_names, require_channels
from arfd.arf.model.geometry import Contact, side_by_side
from arfd.arf.model.neighbours import follows_on
from arfd.arf.read.events import entry_id
from arfd.arf.read.reader import ArfReader
from arfd.errors import UsageError
from arfd.support.notices import Notices

Parts = Sequence[tuple[Entry, list[StoredChannel]]]


def sampled_parts(entries: Sequence[Entry], names: Sequence[str]) -> Parts:
    """Return each entry that has samples on the named channels, with those channels.

    With no names, every channel counts.
    """
    found = ([c for c in entry.channels_named(names) if c.dataset.length] for entry in entries)
    return [(entry, own) for entry, own in zip(entries, found, strict=True) if own]


def joinable_parts(path: Path, entries: Sequence[Entry], names: Sequence[str]) -> Parts:
    """Return `sampled_parts`, after checking that the entries can be joined end to end.

    With no names, if any entry has neural channels, only those channels and the entries that have
    them are used.
    """
    parts = sampled_parts(entries, names)
    neural = ((entry, [c for c in own if c.is_neural]) for entry, own in parts if not names)
    parts = [part for part in neural if part[1]] or parts
    _check_parts(path, parts)
    return parts


def probe_parts(arf: ArfReader, entries: Sequence[str], names: Sequence[str]) -> Parts:
    """Return `joinable_parts` for the named entries, or for all. Raise if there are none."""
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
                "cannot be interleaved. Choose the channels: --channel in a command, or "
                "`channels` in read_arf."
            )
        if layout(channels) != layout(parts[0][1]):
            raise UsageError(
                f'{path}: entries "{parts[0][0].name}" and "{entry.name}" have different channels, '
                "so they cannot be joined. Choose the entries or the channels."
            )


def unbroken(parts: Parts) -> list[Parts]:
    """Split the entries into groups within which the samples are contiguous."""
    firsts = [(entry, channels[0]) for entry, channels in parts]
    breaks = [n for n in range(1, len(parts)) if not follows_on(firsts[n - 1], firsts[n])]
    return [parts[first:stop] for first, stop in pairwise([0, *breaks, len(parts)])]


def first_frames(parts: Parts) -> list[int]:
    """Return each entry's first frame when they are joined end to end, then the total length."""
    return list(accumulate((channels[0].dataset.length for _, channels in parts), initial=0))


def shared_geometry(parts: Parts, notices: Notices) -> dict[int, Contact]:
    """Return the contacts by column. Entries with no geometry take that of the others."""
    stored = {tuple(c.contact for c in channels): entry.name for entry, channels in parts}
    stored = {contacts: entry for contacts, entry in stored.items() if any(contacts)}
    if len(stored) > 1:
        one, other = list(stored.values())[:2]
        notices.add(
            f'Entries "{one}" and "{other}" have different geometries, so the probe is left out. '
            "Choose the entries, or correct them with `arfd edit --probe`."
        )
        return {}
    found = {n: contact for contacts in stored for n, contact in enumerate(contacts) if contact}
    if side_by_side(contacts := list(found.values())) != contacts:
        notices.add("The probes' positions overlap, so they are placed side by side, 1 mm apart.")
    return found


def parts_tag(parts: Parts) -> str:
    """Return a tag for a file's name that identifies these entries and channels."""
    identity = [[channel.name for channel in parts[0][1]], [entry_id(entry) for entry, _ in parts]]
    return hashlib.sha256(json.dumps(identity).encode()).hexdigest()[:12]


def read_columns(
    arf: ArfReader, entry: str, channels: Sequence[StoredChannel], start: int, stop: int
) -> NDArray[Any]:
    """Return the channels' samples with one row per frame. Each channel is contiguous in memory."""
    columns = []
    for name, own in groupby(channels, lambda channel: channel.dataset.name):
        rows = arf.read(entry, name, start, stop)
        columns += [rows.reshape(len(rows), -1)[:, channel.column] for channel in own]
    return np.array(columns).T
