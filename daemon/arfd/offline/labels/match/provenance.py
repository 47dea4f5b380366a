"""Find which samples were sorted, from the records that `arfd extract` and SpikeInterface write."""

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain
from pathlib import Path, PureWindowsPath
from typing import Annotated, Any, NamedTuple

import msgspec

from arfd.arf.model.entry import Entry, StoredChannel
from arfd.arf.read.events import entry_id
from arfd.arf.read.probe import probe_parts, unbroken
from arfd.arf.read.reader import ArfReader
from arfd.errors import ArfdError, UsageError
from arfd.offline.labels.match.entries import EntryFinder
from arfd.support.text import read_text

RECORD = "spikeinterface_recording.json"
ADD_A_RECORD = (
    "put the .json of `arfd extract --format dat` in that folder, or from SpikeInterface, "
    f'recording.dump_to_json("FOLDER/{RECORD}").'
)
WAY_OUT = f"Name its --entry, or {ADD_A_RECORD}"

_MOST_JSON_BYTES = 64 << 20
_STREAM = re.compile(r'"stream_(?:id|name)": *"([^"]+)"')


class SortedStretch(NamedTuple):
    """A stretch of one entry's samples that was part of the sorter's input."""

    frames: int
    entry: Entry | None  # None if it is in another file
    channels: list[StoredChannel]
    first: int = 0  # in the entry
    chosen: frozenset[str] = frozenset()  # among the channels, if only some were, such as a shank's


Segments = list[list[SortedStretch]]
_Step = dict[str, Any]


class _Joined(msgspec.Struct):
    uuid: str
    frames: Annotated[int, msgspec.Meta(ge=0, le=1 << 48)]


class _Sidecar(msgspec.Struct):
    channels: list[str]
    entries: list[_Joined]


def by_sidecar(path: Path, entries: EntryFinder) -> list[SortedStretch]:
    """Return the stretches in an extracted binary's `.json`, or none if it is not such a file."""
    try:
        sidecar = msgspec.json.decode(read_text(path, _MOST_JSON_BYTES), type=_Sidecar)
    except (UsageError, msgspec.DecodeError, RecursionError):
        return []
    found = []
    for joined in sidecar.entries:
        entry = entries.with_id(joined.uuid)
        by_name = {each.name: each for each in entry.channels} if entry else {}
        channels = [by_name[name] for name in sidecar.channels if name in by_name]
        is_here = channels and len(channels) == len(sidecar.channels)
        found.append(SortedStretch(joined.frames, entry if is_here else None, channels))
    return found


def by_first_sidecar(
    stem: str, folders: Iterable[Path], entries: EntryFinder
) -> list[SortedStretch]:
    """Return the stretches in a binary's `.json`, from the first of `folders` that has one."""
    found = (by_sidecar(folder / f"{stem}.json", entries) for folder in folders)
    return next(filter(None, found), [])


def records_in(folder: Path) -> Iterator[Path]:
    """Return the folder's SpikeInterface records of a recording, from a run or an analyzer."""
    is_analyzer = (folder / "spikeinterface_info.json").is_file()
    names = (RECORD, "recording.json") if is_analyzer else (RECORD,)
    return filter(Path.is_file, (folder / name for name in names))


def recorded_streams(folders: Iterable[Path]) -> set[str]:
    """Return the names of the streams that SpikeInterface read from other programs' files.

    The names come from SpikeInterface's records in these folders.
    """
    records = chain.from_iterable(map(records_in, folders))
    return {name for path in records for name in _STREAM.findall(read_text(path, _MOST_JSON_BYTES))}


def by_record(path: Path, entries: EntryFinder) -> Segments:
    """Return the segments in a SpikeInterface record, or none if its source is not from arfd."""
    try:
        return _Record(path, entries).segments()
    except (
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        RecursionError,
        OverflowError,
        OSError,
    ):
        raise UsageError(f"{path} is damaged. {WAY_OUT}") from None


class _Record:
    """Traces a recording that SpikeInterface saved back to its entries.

    SpikeInterface saves a recording as its last processing step, whose arguments contain the
    earlier steps.
    """

    def __init__(self, path: Path, entries: EntryFinder) -> None:
        self._path, self._entries = path, entries

    def segments(self) -> Segments:
        return self._follow(json.loads(read_text(self._path, _MOST_JSON_BYTES)))

    def _follow(self, step: _Step) -> Segments:
        kind, given = step["class"].rpartition(".")[2], step["kwargs"]
        if kind == "ArfRecording":
            return self._of_arf(given)
        if kind == "BinaryRecordingExtractor":
            found = [self._of_binary(name) for name in given["file_paths"]]
            return found if all(found) else []
        if kind == "BinaryFolderRecording":
            earlier = self._path.parent / given["folder_path"] / "provenance.json"
            return _Record(earlier, self._entries).segments() if earlier.is_file() else []
        inputs = [self._follow(each) for each in _steps_in(given)]
        is_known = bool(inputs) and all(inputs)
        is_moved = given.get("start_frame") or kind == "SelectSegmentRecording"
        if (is_moved and not is_known) or kind == "TracePaddedRecording":
            raise UsageError(
                f"{self._path} describes a part of a recording that arfd cannot trace. Sort the "
                "whole of it, or take the part from read_arf."
            )
        if not is_known:
            return []
        match kind:
            case "ConcatenateSegmentRecording":
                return [list(chain.from_iterable(chain.from_iterable(inputs)))]
            case "AppendSegmentRecording":
                return list(chain.from_iterable(inputs))
            case "SelectSegmentRecording":
                return [inputs[0][index] for index in given["segment_indices"]]
            case "ChannelSliceRecording":
                ids = frozenset(map(str, given["channel_ids"]))
                return [[_with_chosen(each, ids) for each in own] for own in inputs[0]]
            case "FrameSliceRecording":
                return [list(_sliced(inputs[0][0], given["start_frame"] or 0, given["end_frame"]))]
        return [list(map(_merged, zip(*own, strict=True))) for own in zip(*inputs, strict=True)]

    def _of_binary(self, name: str) -> list[SortedStretch]:
        folder = self._path.parent
        places = ((folder / name).parent, folder, folder.absolute().parent)
        return by_first_sidecar(PureWindowsPath(name).stem, places, self._entries)

    def _of_arf(self, given: _Step) -> Segments:
        own = [self._entries.with_id(uuid) for uuid in given["uuids"]]
        if is_here := all(own):
            names = [entry.name for entry in own if entry]
            parts = probe_parts(self._entries.arf, names, given["channels"])
        else:  # only its lengths matter, in case this file's entries were joined to it
            parts = []
            with suppress(ArfdError), ArfReader(self._path.parent / given["file_path"]) as arf:
                parts = probe_parts(arf, given["entries"], given["channels"])
            if [entry_id(entry) for entry, _ in parts] != given["uuids"]:
                raise UsageError(
                    f"{self._path} describes a recording that is not in {self._entries.arf.path}, "
                    f"and is no longer in {given['file_path']}."
                )
        return [
            [SortedStretch(c[0].dataset.length, entry if is_here else None, c) for entry, c in run]
            for run in (unbroken(parts) if given.get("join") else [[part] for part in parts])
        ]


def _steps_in(node: Any) -> Iterator[_Step]:
    if isinstance(node, dict) and {"class", "kwargs"} <= node.keys():
        yield node
    elif isinstance(node, dict | list):
        for child in node.values() if isinstance(node, dict) else node:
            yield from _steps_in(child)


def _sliced(
    stretches: list[SortedStretch], start: int, stop: int | None
) -> Iterator[SortedStretch]:
    at = 0
    for each in stretches:
        first = max(int(start) - at, 0)
        last = each.frames if stop is None else min(int(stop) - at, each.frames)
        if first < last:
            yield each._replace(frames=last - first, first=each.first + first)
        at += each.frames


def _with_chosen(stretch: SortedStretch, ids: frozenset[str]) -> SortedStretch:
    """Return the stretch with the channels in `ids` marked as chosen.

    An ID is a channel's name, or its number in a bare binary. Renamed channels cannot be
    identified, so the choice stays as it was if no ID matches.
    """
    names = [channel.name for channel in stretch.channels]
    return stretch._replace(
        chosen=frozenset(n for i, n in enumerate(names) if {n, str(i)} & ids) or stretch.chosen
    )


def _merged(stretches: tuple[SortedStretch, ...]) -> SortedStretch:
    """Return the stretch that results from a processing step, given the step's inputs.

    Several inputs must cover the same samples, and their channels are combined.
    """
    if len({(each.entry and each.entry.name, each.first, each.frames) for each in stretches}) > 1:
        raise ValueError
    channels = {channel.name: channel for each in stretches for channel in each.channels}
    chosen = frozenset(
        name for each in stretches for name in each.chosen or (c.name for c in each.channels)
    )
    return stretches[0]._replace(channels=list(channels.values()), chosen=chosen)
