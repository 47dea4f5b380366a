"""Find which entries were sorted, and where each one was in the sorter's joined input."""

import os
import re
from itertools import chain
from pathlib import Path

from arfd.arf.model import spec
from arfd.arf.model.entry import Entry
from arfd.arf.model.times import crystal_of
from arfd.arf.read.probe import Parts, parts_tag, probe_parts
from arfd.arf.read.reader import ArfReader
from arfd.errors import UsageError
from arfd.offline.labels.formats.sorting import Sorting
from arfd.offline.labels.match.entries import EntryFinder
from arfd.offline.labels.match.provenance import (
    ADD_A_RECORD,
    WAY_OUT,
    Segments,
    SortedStretch,
    by_first_sidecar,
    by_record,
    by_sidecar,
    recorded_streams,
    records_in,
)
from arfd.support.notices import Notices
from arfd.support.text import count

PADDING = 1 << 17  # frames. Kilosort fills up its last batch, and can find spikes there

_OUR_BINARY = re.compile(r"_([0-9a-f]{12})\.dat$")


def sorted_segments(
    sorting: Sorting, entries: EntryFinder, entry: str | None, channel: str | None, notices: Notices
) -> Segments:
    """Return the segments that were sorted, from a record if there is one, or else by a guess.

    `entry` and `channel` are the options --entry and --channel.
    """
    if not (segments := _by_records(sorting, entries)):
        return _guess(sorting, entries.arf, entry, channel, notices)
    found = list(chain.from_iterable(segments))
    here = [each.entry.name for each in found if each.entry]
    if not here:
        raise UsageError(f"{sorting.folder} is from a recording that is not in {entries.arf.path}.")
    if len(set(here)) < len(here):
        raise UsageError(
            f"{sorting.folder} is from several parts of one entry. Sort it in one piece."
        )
    if entry and here != [entry]:
        raise UsageError(
            f'{sorting.folder} is from entries other than "{entry}". Leave out --entry.'
        )
    # SpikeInterface's export may be near another recording's record. Sorters pad their copies.
    if sorting.channel_ids and _size_fits(sorting, sum(each.frames for each in found)) is False:
        raise UsageError(
            f"The binary of {sorting.folder} has another length than the recording whose .json is "
            "in or above that folder. Move the folder away from that .json."
        )
    if len(here) < len(found):
        notices.add(f"Left out {count(len(found) - len(here), 'entry', 'entries')} of other files.")
    return segments


def _by_records(sorting: Sorting, entries: EntryFinder) -> Segments:
    """Return the segments that the most reliable record lists, or none if there is no record.

    The binary's own `.json` is tried first, then SpikeInterface's records, and last any other
    `.json` nearby.
    """
    segments = [
        by_first_sidecar(binary.stem, (binary.parent, *sorting.near), entries)
        for binary in sorting.binaries
    ]
    if any(segments):
        if not all(segments):
            raise UsageError(
                f"Some of the binaries that were sorted in {sorting.folder} lack their .json."
            )
        return segments
    for path in chain.from_iterable(map(records_in, sorting.near)):
        if segments := by_record(path, entries):
            return segments
    if any(_OUR_BINARY.search(each.name) for each in sorting.binaries):
        return []
    for folder in sorting.near:  # a sorter may name only a filtered copy of its own
        segments = [found for path in folder.glob("*.json") if (found := by_sidecar(path, entries))]
        if len(segments) > 1:
            raise UsageError(f"{sorting.folder} may be from any of several binaries. {WAY_OUT}")
        if segments:
            return segments
    return []


def _guess(
    sorting: Sorting, arf: ArfReader, entry: str | None, channel: str | None, notices: Notices
) -> Segments:
    names = [entry] if entry else _imported_from(sorting, arf)
    first = names[0] if names else arf.first_entry()
    likely = _likely_channels(sorting, arf.entry(first)) if first else []
    parts = probe_parts(arf, names, [channel] if channel else likely)
    _check_guess(sorting, parts, arf.path, notices)
    if len(parts) > 1:
        notices.add(
            f"Assumed that the sorting covers all {len(parts)} entries, joined in their order."
        )
    return [[SortedStretch(own[0].dataset.length, each, own)] for each, own in parts]


def _imported_from(sorting: Sorting, arf: ArfReader) -> list[str]:
    """Return the entries imported from the SpikeGLX binaries that were sorted, if there are any."""
    triggers = [
        each.name.partition(".imec")[0] for each in sorting.binaries if ".imec" in each.name
    ]
    names = arf.entry_names if triggers else []
    sources = {name: arf.entry_attrs(name, [spec.SOURCE]).attrs.get(spec.SOURCE) for name in names}
    found = [[n for n in names if str(sources[n]).startswith(f"{each}.")] for each in triggers]
    return [own[0] for own in found] if all(len(own) == 1 for own in found) else []


def _likely_channels(sorting: Sorting, entry: Entry) -> list[str]:
    """Return the electrodes of the imported stream that was probably sorted, or none if unclear.

    The stream's name is looked for in SpikeInterface's records, the binary's path and the folder's
    path.
    """
    streams: dict[str, list[str]] = {}
    for channel in (each for each in entry.channels if each.is_neural and each.device):
        streams.setdefault(str(crystal_of(channel.device)), []).append(channel.name)
    if len(streams) > 1 and spec.SOURCE_FORMAT in entry.attrs:
        recorded = " ".join(recorded_streams(sorting.near))
        for clue in (recorded, sorting.params.get("dat_path"), sorting.folder.absolute()):
            named = [name for name in streams if re.search(re.escape(name) + r"(?!\d)", str(clue))]
            if len(named) == 1:
                return streams[named[0]]
    return []


def _size_fits(sorting: Sorting, frames: int) -> bool | None:
    """Return whether the sorted binary's size matches `frames`, or None if that is unknown."""
    binaries = sorting.binaries
    width, dtype = sorting.params.get("n_channels_dat"), str(sorting.params.get("dtype"))
    bits = re.fullmatch(r"(?:u?int|float)(8|16|32|64)", dtype)
    if not (binaries and bits and isinstance(width, int) and all(map(os.path.isfile, binaries))):
        return None
    size, frame_bytes = sum(each.stat().st_size for each in binaries), width * int(bits[1]) // 8
    return 0 <= size - frames * frame_bytes <= PADDING * sorting.is_of_copy * frame_bytes


def _check_guess(sorting: Sorting, parts: Parts, target: Path, notices: Notices) -> None:
    """Raise UsageError unless the sorting is consistent with the guessed entries.

    The evidence is the tag in the binary's name if it has one. Otherwise it is the number of
    segments, the binary's size or the last spike, in that order.
    """
    lengths = [channels[0].dataset.length for _, channels in parts]
    tags = [match[1] for each in sorting.binaries if (match := _OUR_BINARY.search(each.name))]
    sized, last = _size_fits(sorting, sum(lengths)), int(sorting.frames.max(initial=0))
    if tags:
        fits = tags == [parts_tag(parts)]
    elif sorting.segments is not None:
        fits = sorting.segments.max(initial=0) == len(parts) - 1
    else:
        fits = last >= sum(lengths[:-1]) if sized is None else sized
    if not fits:
        what = f'entry "{parts[0][0].name}"' if len(parts) == 1 else "all the entries"
        raise UsageError(f"{sorting.folder} does not seem to be from {what} of {target}. {WAY_OUT}")
    if not tags:
        rate, but = parts[0][1][0].rate, " but its binary's size" if sized else ""
        notices.add(
            f"Nothing{but} ties {sorting.folder} to {target}, so be sure that this is the file "
            f"that was sorted. The last spike is at {last / rate:.1f} s of "
            f"{sum(lengths) / rate:.1f} s. For a check, {ADD_A_RECORD}"
        )
