"""The ARF files that an import writes: one, or those of a pattern such as {animal}/{date}.arf."""

import glob
from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime, timedelta
from pathlib import Path

from arfd.arf.model import spec
from arfd.config import pattern
from arfd.config.schema import expand
from arfd.offline.importing.request import ImportRequest, Item

_ADVICE = "Give it one with --meta, or write {{ and }} for plain braces."
_ANY_TIME = "*time*"  # as long as a time, and in no real name


class Targets:
    def __init__(self, out: Path, request: ImportRequest) -> None:
        self._request = request
        braced = [each for each in (out, *out.parents) if {"{", "}"} & set(each.name)]
        self._is_plain = not braced or ("{date}" not in str(out) and braced[0].exists())
        self._out = out if self._is_plain else Path(expand(str(out)))
        if not out.exists():
            spec.check_file_name(out.name)

    def existing(self, recordings: Sequence[Item]) -> list[Path]:
        """Return the files that may have these recordings already.

        Those include the days before and after, where another --zone would have put them.
        """
        if self._is_plain:
            found = {self._out}
        else:
            found = set()
            for each in {self._path(r, _ANY_TIME, days) for r in recordings for days in (-1, 0, 1)}:
                around = str(each.relative_to(each.anchor)).split(_ANY_TIME)
                found |= set(Path(each.anchor).glob(("[0-9]" * 6).join(map(glob.escape, around))))
        return sorted(path for path in found if path.is_file() and path.stat().st_size)

    def sort(self, recordings: Sequence[Item]) -> dict[Path, list[Item]]:
        """Return the recordings by file. Those of a pattern are in the order of time."""
        if self._is_plain:
            return {self._out: list(recordings)} if recordings else {}
        files = defaultdict(list)
        for each in sorted(recordings, key=lambda each: each.start.time_ns):
            files[self._path(each, _ANY_TIME)].append(each)
        # As for a recorder, {time} is that of a file's first entry, and starts no new file.
        return {self._path(own[0], f"{self._local(own[0]):%H%M%S}"): own for own in files.values()}

    def _local(self, recording: Item) -> datetime:
        return datetime.fromtimestamp(recording.start.time_ns // 10**9, self._request.rule.zone)

    def _path(self, recording: Item, time: str, days_later: int = 0) -> Path:
        date = self._local(recording).date() + timedelta(days_later)
        tagged = {k: v for k, v in recording.attrs.items() if not k.startswith(spec.PREFIX)}
        values = {**tagged, **self._request.metadata, "date": date.isoformat(), "time": time}
        return pattern.filled(str(self._out), values, _ADVICE)
