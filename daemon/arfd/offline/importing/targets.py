"""Choose the ARF files for an import: one file, or a pattern such as {animal}/{date}.arf."""

import glob
from collections import defaultdict
from collections.abc import Iterable, Sequence
from datetime import datetime
from pathlib import Path

from arfd.arf.model import spec
from arfd.config import pattern
from arfd.config.schema import expand
from arfd.offline.importing.request import ImportRequest, Item

_ADVICE = "Give it one with --meta. Only {date} and {time} are built in, and {{ is a plain brace."
_ANY_TIME, _ANY_DATE = "<time>", "<any date>"  # as long as the real ones
_GLOBS = {_ANY_TIME: "[0-9]" * 6, _ANY_DATE: "[0-9]" * 4 + "-[0-9][0-9]" * 2}


class Targets:
    def __init__(self, out: Path, request: ImportRequest) -> None:
        self._request = request
        braced = [each for each in (out, *out.parents) if {"{", "}"} & set(each.name)]
        self._is_plain = not braced or ("{date}" not in str(out) and braced[0].exists())
        self._out = out if self._is_plain else Path(expand(str(out)))
        if not out.exists():
            spec.check_file_name(out.name)

    def existing(self, recordings: Sequence[Item]) -> tuple[list[Path], list[Path]]:
        """Return two lists of existing files: for these recordings' days, and for other days."""
        if self._is_plain:
            return _with_data({self._out}), []
        own = _matching({self._path(each, _ANY_TIME) for each in recordings})
        every = _matching({self._path(each, _ANY_TIME, _ANY_DATE) for each in recordings})
        return _with_data(own), _with_data(every - own)

    def sort(self, recordings: Sequence[Item]) -> dict[Path, list[Item]]:
        """Return the recordings grouped by target file. With a pattern, they are in time order."""
        if self._is_plain:
            return {self._out: list(recordings)} if recordings else {}
        files = defaultdict(list)
        for each in sorted(recordings, key=lambda each: each.start.time_ns):
            files[self._path(each, _ANY_TIME)].append(each)
        # As for a recorder, {time} is that of a file's first entry, and starts no new file.
        return {self._path(own[0], f"{self._local(own[0]):%H%M%S}"): own for own in files.values()}

    def _local(self, recording: Item) -> datetime:
        return datetime.fromtimestamp(recording.start.time_ns // 10**9, self._request.rule.zone)

    def _path(self, recording: Item, time: str, date: str | None = None) -> Path:
        date = date or self._local(recording).date().isoformat()
        tagged = {k: v for k, v in recording.attrs.items() if not k.startswith(spec.PREFIX)}
        values = {**tagged, **self._request.metadata, "date": date, "time": time}
        return pattern.filled(str(self._out), values, _ADVICE)


def _matching(paths: Iterable[Path]) -> set[Path]:
    """Return the existing files that match the paths, with any date or time for a placeholder."""
    found: set[Path] = set()
    for path in paths:
        text = glob.escape(str(path.relative_to(path.anchor)))
        for stand_in, digits in _GLOBS.items():
            text = text.replace(stand_in, digits)
        found.update(Path(path.anchor).glob(text))
    return found


def _with_data(paths: Iterable[Path]) -> list[Path]:
    return sorted(path for path in paths if path.is_file() and path.stat().st_size)
