"""Which entries a sorter saw, and where each lay in what was joined for it."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import msgspec

from arfd.arf.model.entry import Entry, StoredChannel
from arfd.arf.read.probe import Parts, parts_tag, probe_parts
from arfd.errors import UsageError
from arfd.offline.labels.formats.phy import Sorting
from arfd.offline.labels.match.entries import EntryFinder
from arfd.support.notices import Notices
from arfd.support.text import count, read_text

_MOST_JSON_BYTES = 64 << 20
_OUR_BINARY = re.compile(r"_([0-9a-f]{12})\.dat$")
_FOR_A_CHECK = (
    "For a check, put the .json of `arfd extract --format dat` in that folder, or from "
    'SpikeInterface, recording.dump_to_json("FOLDER/spikeinterface_recording.json").'
)
_WAY_OUT = "Put the .json of `arfd extract --format dat` in that folder, or name its --entry."


class SortedStretch(NamedTuple):
    frames: int
    entry: Entry | None  # None if it is in another file
    channels: list[StoredChannel]


class _Joined(msgspec.Struct):
    uuid: str
    frames: Annotated[int, msgspec.Meta(ge=0, le=1 << 48)]


class _Sidecar(msgspec.Struct):
    channels: list[str]
    entries: list[_Joined]


def stretches(
    sorting: Sorting, entries: EntryFinder, entry: str | None, channel: str | None, notices: Notices
) -> list[SortedStretch]:
    """By a record of what was sorted, if there is one. `entry` and `channel` are the options."""
    found = _by_sidecars(sorting, entries) or _by_spikeinterface(sorting, entries)
    if not found:
        parts = probe_parts(entries.arf, [entry] if entry else (), [channel] if channel else ())
        found = [SortedStretch(own[0].dataset.length, each, own) for each, own in parts]
        _check_guess(sorting, parts, entries.arf.path, notices)
        if len(parts) > 1:
            notices.add(
                f"Took the sorting to be of all {len(parts)} entries, joined in their order."
            )
        return found
    here = [each.entry.name for each in found if each.entry]
    if not here:
        raise UsageError(f"{sorting.folder} is of a recording that is not in {entries.arf.path}.")
    if entry and here != [entry]:
        raise UsageError(f'{sorting.folder} is of other entries than "{entry}". Leave out --entry.')
    # SpikeInterface's export may lie near the record of something else. Sorters pad their copies.
    if sorting.channel_ids and _size_fits(sorting, sum(each.frames for each in found)) is False:
        raise UsageError(
            f"The binary of {sorting.folder} has another length than the recording whose .json "
            "lies in or above it. Move the folder away from that .json."
        )
    if len(here) < len(found):
        notices.add(f"Left out {count(len(found) - len(here), 'entry', 'entries')} of other files.")
    return found


def _binaries(sorting: Sorting) -> list[Path]:
    stated = sorting.params.get("dat_path") or []
    names = stated if isinstance(stated, list | tuple) else [stated]
    return [sorting.folder / name for name in names if isinstance(name, str) and "\0" not in name]


def _near(sorting: Sorting) -> list[Path]:
    return [sorting.folder, sorting.folder.absolute().parent]


def _sidecar(path: Path) -> _Sidecar | None:
    try:
        return msgspec.json.decode(read_text(path, _MOST_JSON_BYTES), type=_Sidecar)
    except (UsageError, msgspec.DecodeError, RecursionError):
        return None


def _by_sidecars(sorting: Sorting, entries: EntryFinder) -> list[SortedStretch]:
    sidecars, binaries = [], _binaries(sorting)
    for binary in binaries:
        places = (folder / f"{binary.stem}.json" for folder in (binary.parent, *_near(sorting)))
        sidecars.append(next(filter(None, map(_sidecar, places)), None))
    # A sorter may name only a filtered copy of its own.
    if not any(sidecars) and not any(_OUR_BINARY.search(each.name) for each in binaries):
        near = (list(filter(None, map(_sidecar, f.glob("*.json")))) for f in _near(sorting))
        sidecars = [*next(filter(None, near), [])]
        if len(sidecars) > 1:
            raise UsageError(f"{sorting.folder} may be of several binaries. {_WAY_OUT}")
    if any(sidecars) and not all(sidecars):
        raise UsageError(f"Some of the binaries that {sorting.folder} is of lack their .json.")
    found = []
    for sidecar in filter(None, sidecars):
        for joined in sidecar.entries:
            entry = entries.with_id(joined.uuid)
            by_name = {each.name: each for each in entry.channels} if entry else {}
            channels = [by_name[name] for name in sidecar.channels if name in by_name]
            is_here = channels and len(channels) == len(sidecar.channels)
            found.append(SortedStretch(joined.frames, entry if is_here else None, channels))
    return found


def _steps(node: Any) -> Iterator[dict[str, Any]]:
    """Of a recording that SpikeInterface saved, from the last one back to the files."""
    if isinstance(node, dict) and {"class", "kwargs"} <= node.keys():
        yield node
    children = node.values() if isinstance(node, dict) else node if isinstance(node, list) else ()
    for child in children:
        yield from _steps(child)


def _by_spikeinterface(sorting: Sorting, entries: EntryFinder) -> list[SortedStretch]:
    saved = (folder / "spikeinterface_recording.json" for folder in _near(sorting))
    if (path := next(filter(Path.is_file, saved), None)) is None:
        return []
    try:
        steps = list(_steps(json.loads(read_text(path, _MOST_JSON_BYTES))))
        ours = [step["kwargs"] for step in steps if step["class"].endswith(".ArfRecording")]
        if ours and any(re.search("FrameSlice|Select.*Segment", step["class"]) for step in steps):
            raise UsageError(
                f"{path} is of a part of a recording. Use read_arf's `entries` instead."
            )
        if len(ours) != 1:
            return []
        if not all(found := [entries.with_id(uuid) for uuid in ours[0]["uuids"]]):
            return [SortedStretch(0, None, [])]
        parts = probe_parts(entries.arf, [each.name for each in found if each], ours[0]["channels"])
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise UsageError(f"{path} is damaged. {_WAY_OUT}") from None
    return [SortedStretch(channels[0].dataset.length, entry, channels) for entry, channels in parts]


def _size_fits(sorting: Sorting, frames: int) -> bool | None:
    """None if there is no binary to measure."""
    binaries = _binaries(sorting)
    width, dtype = sorting.params.get("n_channels_dat"), str(sorting.params.get("dtype"))
    bits = re.fullmatch(r"(?:u?int|float)(8|16|32|64)", dtype)
    if not (binaries and bits and isinstance(width, int) and all(map(Path.is_file, binaries))):
        return None
    size, frame_bytes = sum(each.stat().st_size for each in binaries), width * int(bits[1]) // 8
    # Kilosort pads its own filtered copy to whole batches.
    padding = 1 << 17 if binaries[0].name == "temp_wh.dat" else 0
    return 0 <= size - frames * frame_bytes <= padding * frame_bytes


def _check_guess(sorting: Sorting, parts: Parts, target: Path, notices: Notices) -> None:
    """With no record, the binary's name or size, or else the last spike, must bear it out."""
    binaries, lengths = _binaries(sorting), [channels[0].dataset.length for _, channels in parts]
    tags = [match[1] for each in binaries if (match := _OUR_BINARY.search(each.name))]
    sized, last = _size_fits(sorting, sum(lengths)), int(sorting.frames.max(initial=0))
    if tags:
        fits = tags == [parts_tag(parts)]
    else:
        fits = last >= sum(lengths[:-1]) if sized is None else sized
    if not fits:
        what = f'entry "{parts[0][0].name}"' if len(parts) == 1 else "all the entries"
        raise UsageError(f"{sorting.folder} does not seem to be of {what} of {target}. {_WAY_OUT}")
    if not tags:
        rate, but = parts[0][1][0].rate, " but its binary's size" if sized else ""
        notices.add(
            f"Nothing{but} ties {sorting.folder} to {target}, so be sure that this is the file "
            f"that was sorted. The last spike is at {last / rate:.1f} s of "
            f"{sum(lengths) / rate:.1f} s. {_FOR_A_CHECK}"
        )
