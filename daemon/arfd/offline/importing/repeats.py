"""Find the recordings that an earlier import has already stored."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

from arfd.arf.model.entry import Entry
from arfd.arf.model.spec import (
    COUNTED,
    SOURCE,
    SOURCE_DIGEST,
    SOURCE_HASH,
    SOURCE_PATH,
    SOURCE_STAT,
    TIME_FROM,
)
from arfd.arf.read.reader import ArfReader
from arfd.arf.write.store import timestamp
from arfd.errors import ArfdError
from arfd.offline.importing.ephys.segments import Segment
from arfd.offline.importing.ephys.store import datatypes
from arfd.offline.importing.request import ImportReport, ImportRequest, Item
from arfd.offline.importing.times import GIVEN, MTIME, StartTime
from arfd.support.progress import Progress

_KEYS = (SOURCE, SOURCE_PATH, SOURCE_STAT, SOURCE_HASH, SOURCE_DIGEST, TIME_FROM, "timestamp")
_COUNTED_SLACK_NS = 60 * 10**9  # how far a counted time can drift from a name's in days


class _Stored(NamedTuple):
    file: Path
    name: str
    attrs: dict[str, Any]


class StoredSources:
    """The source files that existing entries were imported from.

    An entry matches at most one audio file, which must have the name and the bytes of the entry's
    source. If the import includes a file at the entry's stored path, only that file can match.
    """

    def __init__(self, request: ImportRequest) -> None:
        self._request = request
        self._names: dict[Path, set[str]] = {}  # of everything in each file's root
        self._audio: dict[str, list[_Stored]] = defaultdict(list)  # by the source's name
        self._segments: dict[tuple[str, str], _Stored] = {}

    def read(self, file: Path, only: set[str] | None = None) -> None:
        """Read the sources of a file's entries. Reading just the names in `only` is far faster."""
        with ArfReader(file, lazily=True) as arf:
            if only is None:
                self._names[file] = set(arf.root_names())
                names = [name for name in arf.entry_names if name.startswith(self._request.prefix)]
            else:
                names = [name for name in arf.root_names() if name in only and arf.has_entry(name)]
            for name in names:
                self._add(_Stored(file, name, arf.entry_attrs(name, _KEYS).attrs))

    def _add(self, stored: _Stored) -> None:
        attrs = stored.attrs
        if SOURCE_HASH in attrs:
            self._audio[str(attrs.get(SOURCE))].append(stored)
        elif SOURCE_DIGEST in attrs:
            self._segments[str(attrs.get(SOURCE)), str(attrs[SOURCE_DIGEST])] = stored

    def new_among(
        self, recordings: list[Item], report: ImportReport, progress: Progress
    ) -> list[Item]:
        """Return the recordings that are not yet stored, and count the others in the report."""
        paths = {recording.attrs[SOURCE_PATH] for recording in recordings}
        new, repeats = [], defaultdict(list)
        for done, recording in enumerate(recordings):
            progress("Comparing", done, len(recordings))
            if stored := self._claim(recording, paths):
                repeats[stored.file].append((stored, recording))
            else:
                new.append(recording)
        for file, pairs in repeats.items():
            report.present[file] = len(pairs)
            with ArfReader(file, lazily=True) as arf:
                for stored, recording in pairs:
                    self._check(stored, arf.entry(stored.name, brief=True), recording, report)
        return new

    def require_free_names(self, file: Path, recordings: Sequence[Item]) -> None:
        for source in (each.source for each in recordings):
            if source.name in self._names.get(file, ()):
                raise ArfdError(
                    f'{file} already has an entry "{source.name}", which is not known to be from '
                    f"{source.path}, so nothing was imported. Leave that file out, or use --prefix."
                )

    def _claim(self, recording: Item, paths: set[str]) -> _Stored | None:
        """Return the entry that already contains the recording, or None.

        `paths` has the paths of all recordings in this import.
        """
        own = recording.attrs
        if isinstance(recording, Segment):
            return self._segments.get((own[SOURCE], own[SOURCE_DIGEST]))
        entries = self._audio[own[SOURCE]]
        here = [each for each in entries if each.attrs.get(SOURCE_PATH) == own[SOURCE_PATH]]
        moved = (each for each in entries if each.attrs.get(SOURCE_PATH) not in paths)
        for each in chain(here, moved):
            is_untouched = each in here and each.attrs.get(SOURCE_STAT) == own[SOURCE_STAT]
            if is_untouched or each.attrs[SOURCE_HASH] == recording.sha256:
                entries.remove(each)
                return each
        return None

    def _check(self, stored: _Stored, entry: Entry, recording: Item, report: ImportReport) -> None:
        """Report a stored recording whose time, datatype or metadata differs from the request.

        Otherwise the user would think that the options had been applied. Raise ArfdError if the
        user named the file, and add a line to the report if it was found in a folder.
        """
        request, source = self._request, recording.source
        kinds = {"ch1": request.audio_datatype}
        if isinstance(recording, Segment):
            kinds = datatypes(recording, request.datatype)
        stored_kinds = {name: each.datatype for name, each in entry.datasets.items()}
        differs = {
            "time": _is_other_time(stored.attrs, recording.start),
            "datatype": not kinds.items() <= stored_kinds.items(),
            "metadata": any(entry.attrs.get(key) != text for key, text in request.metadata.items()),
        }
        if what := " and ".join(key for key, is_other in differs.items() if is_other):
            text = (
                f'{stored.file} already has {source.path} as "{entry.name}", '
                f"but its {what} would differ"
            )
            if not source.is_from_folder:
                raise ArfdError(
                    f"{text}, so nothing was imported. "
                    "Leave that file out, or import into a new file."
                )
            report.left_out.append(f"{text}. To change that, import into a new file.")


def _is_other_time(attrs: dict[str, Any], start: StartTime) -> bool:
    stored = attrs["timestamp"]
    if start.origin.startswith(MTIME) or stored == [*timestamp(start.time_ns)]:
        return False
    # A file gets a slightly different time when it is imported with the file before it.
    is_counted = COUNTED in start.origin + str(attrs.get(TIME_FROM))
    if is_counted and not start.origin.startswith(GIVEN):
        return bool(abs(stored[0] * 10**9 - start.time_ns) > _COUNTED_SLACK_NS)
    return True
