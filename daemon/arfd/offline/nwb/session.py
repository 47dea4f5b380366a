"""Gather the entries of all the files into one session, in order and on one clock."""

import re
from bisect import bisect_right
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cached_property
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

from arfd.arf.errors import left_open
from arfd.arf.model import spec
from arfd.arf.model.entry import Entry
from arfd.arf.model.times import Timebase
from arfd.arf.read.events import entry_id
from arfd.arf.read.reader import ArfReader
from arfd.errors import ArfdError
from arfd.support.notices import Notices
from arfd.support.progress import Progress


class ProbeClock(NamedTuple):
    """The timing of a probe's samples in one entry, used as that entry's clock."""

    timebase: Timebase
    first_s: float  # its first sample, after the entry's timestamp
    rate: float


@dataclass(frozen=True, eq=False)
class SessionEntry:
    path: Path
    entry: Entry
    name: str  # no other entry of the session has it
    dated_s: float  # its timestamp
    probe: ProbeClock | None = None

    def _at(self, seconds: Any) -> Any:
        if (probe := self.probe) is None:
            return self.dated_s + self.entry.clock.elapsed(seconds)
        return self.dated_s + probe.first_s + probe.timebase.position(seconds) / probe.rate

    def times(self, timebase: Timebase, positions: Any) -> Any:
        """Return the session's seconds at those positions in a dataset."""
        return self._at(timebase.seconds(positions))

    @cached_property
    def start_s(self) -> float:
        return float(self._at(0.0))

    @property
    def first_sample_s(self) -> float:
        """The time of the first sample on any device, which can be before the entry's start."""
        firsts = (self.times(channel.timebase, 0) for channel in self.entry.channels)
        return float(min(firsts, default=self.start_s))

    @property
    def stop_s(self) -> float:
        return float(self._at(self.entry.duration))


@dataclass(frozen=True)
class NwbSession:
    start: datetime
    entries: list[SessionEntry]
    gaps: list[dict[str, Any]]
    strays: list[dict[str, Any]]  # the log's marks and stimuli, which fell in no entry

    def seconds(self, row: dict[str, Any]) -> float:
        """Return the time of a row of the gap table or the log, in the session's seconds."""
        whole = int(self.start.replace(microsecond=0).timestamp())
        dated_s = float(row["sec"] - whole + (row["usec"] - self.start.microsecond) / 1e6)
        # If a probe's clock has moved the entry that the row is in, move the row with it.
        if not (at := bisect_right(self.entries, dated_s + 1e-6, key=lambda each: each.dated_s)):
            return dated_s
        source = self.entries[at - 1]
        return dated_s + (source.start_s - source.dated_s)

    def opened(self) -> Iterator[tuple[ArfReader, SessionEntry]]:
        for path, entries in groupby(self.entries, lambda each: each.path):
            with ArfReader(path, lazily=True) as arf:
                yield from ((arf, each) for each in entries)


def free_name(wanted: str, taken: Container[str]) -> str:
    """Return a name like `wanted` that NWB allows and that is not in `taken`."""
    name = base = re.sub(r"[/\\:]|^\.?$", "_", wanted)
    number = 1
    while name in taken:
        name = f"{base}_{(number := number + 1)}"
    return name


def file_name(path: Path) -> str:
    """Return a file's name in a form that HDF5 can store, even if the name is not UTF-8."""
    return path.name.encode(errors="replace").decode()


def read_session(paths: Sequence[Path], notices: Notices, progress: Progress) -> NwbSession:
    found: dict[object, tuple[datetime, Path, Entry]] = {}
    gaps: dict[object, dict[str, Any]] = {}
    strays: dict[object, dict[str, Any]] = {}
    for path in paths:
        with ArfReader(path) as arf:
            if arf.open_entries:
                notices.add(f"{path}: left out {left_open(arf.open_entries)}")
            for done, name in enumerate(arf.entry_names):
                progress(f"Reading {path.name}", done, len(arf.entry_names))
                entry = arf.entry(name)
                if entry.time is None:
                    raise ArfdError(f'{path}: entry "{name}" has no timestamp, and NWB needs one.')
                key = (entry_id(entry), name, entry.time)
                first = found.setdefault(key, (entry.time, path, entry))[1]
                if first != path:
                    notices.add(f"{path}: left out the entries that are also in {first}.")
            gaps |= {
                (r["run"], r["device"], r["frame"], r["cause"]): r for r in arf.table(spec.GAPS)
            }
            log = (row for row in arf.table(spec.LOG) if row["message"].endswith(spec.NO_ENTRY))
            strays |= {tuple(row.values()): row for row in log}
    if not found:
        raise ArfdError("\n".join([*notices, "There are no finished entries to export."]))

    ordered = sorted(found.values(), key=lambda each: each[0])
    start = min(time - _lead(entry) for time, _, entry in ordered)
    several = len({path for _, path, _ in ordered}) > 1
    entries: dict[str, SessionEntry] = {}
    for time, path, entry in ordered:
        stem = f"{Path(file_name(path)).stem}_" if several else ""
        name = free_name(stem + entry.name, entries)
        entries[name] = SessionEntry(path, entry, name, (time - start).total_seconds())
    return NwbSession(start, list(entries.values()), list(gaps.values()), list(strays.values()))


def _lead(entry: Entry) -> timedelta:
    """Return how long before its timestamp an entry's first sample is, or zero.

    A second device can begin before its entry does, and NWB needs times that are not negative.
    """
    first_s = min((channel.timebase.seconds(0) for channel in entry.channels), default=0)
    return timedelta(seconds=1e-6 - entry.clock.elapsed(first_s)) if first_s < 0 else timedelta()
