"""Add up the files' tallies by animal and local day or hour, without numpy or HDF5."""

import pickle
import time
import zlib
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple

from arfd.arf.model.clock_tally import ClockTally

UNDATED = "no date"
PERIOD_FORMATS = {"day": "%Y-%m-%d", "hour": "%Y-%m-%d %H:00"}
IDENTITY_BYTES = 16

_YEARS_S = (0, 2e10)
_LONGEST_S = 10 * 365 * 86400


class Share(NamedTuple):
    """The part of an entry that falls in one period."""

    period: str
    seconds: float
    events: int
    during_stimuli: int = 0  # sounds that are not among the events


class EntryTally(NamedTuple):
    identity: bytes  # the same in a copy of its file
    animal: str
    began: float
    shares: list[Share]
    run: str  # empty unless arfd recorded it

    @property
    def seconds(self) -> float:
        return sum(share.seconds for share in self.shares)


class Span(NamedTuple):
    """An interval of one animal's time, in Unix seconds."""

    animal: str
    start: float
    stop: float


@dataclass
class Totals:
    recorded_s: float = 0.0
    entries: int = 0
    events: int = 0
    gaps: int = 0
    lost_s: float = 0.0
    unmeasured_gaps: int = 0  # whose length nobody knows
    listened_s: float | None = 0.0  # None if some file does not show it
    during_stimuli: int = 0


Row = tuple[str, str]  # an animal and a period
Rows = dict[Row, Totals]


@dataclass
class FileTally:
    """What a summary needs from one file.

    The entries are already added up, so that a month's summary is quick.
    """

    path: Path
    changed_ns: int  # of two files with one entry, the later counts
    gaps: list[dict[str, Any]] = field(default_factory=list)
    listened: list[Span] = field(default_factory=list)
    listening_runs: set[str] = field(default_factory=set)  # an older arfd's runs stored no spans
    rates: dict[str, float] = field(default_factory=dict)  # by device
    families: set[str] = field(default_factory=set)
    clocks: ClockTally = field(default_factory=ClockTally)
    # The rest comes from `add_entries`.
    totals: Rows = field(default_factory=dict)
    unknown_listening: set[Row] = field(default_factory=set)
    animals: list[tuple[float, str]] = field(default_factory=list)  # from each of these times on
    identities: dict[int, bytearray] = field(default_factory=dict)  # by day in UTC
    utc_offsets: dict[int, int] = field(default_factory=dict)  # that gave the periods, by time
    packed_entries: bytes = b""  # for when another file has some of them too

    def add_entries(self, entries: list[EntryTally]) -> None:
        """Add up all the file's entries. Set `listened` and `listening_runs` first."""
        self.totals = _entry_totals(entries)
        self.packed_entries = zlib.compress(pickle.dumps(entries), 1)
        for entry in sorted(entries, key=lambda entry: entry.began):
            began, ended = entry.began, entry.began + entry.seconds
            if not self.animals or self.animals[-1][1] != entry.animal:
                self.animals.append((began, entry.animal))
            self.identities.setdefault(int(began // 86400), bytearray()).extend(entry.identity)
            if entry.shares[0].period != UNDATED:
                hours = range(int(began // 3600) * 3600, int(ended) + 3601, 3600)
                self.utc_offsets |= {at: _utc_offset(at) for at in hours}
            if entry.run in self.listening_runs:  # a power cut can cut the last span short
                self.listened.append(Span(entry.animal, began, ended))
            else:
                self.unknown_listening |= {(entry.animal, each.period) for each in entry.shares}
        if entries:
            self.listened = _joined(self.listened)

    @property
    def is_local(self) -> bool:
        """Whether the tally's days or hours are those of the current time zone."""
        return all(_utc_offset(at) == offset for at, offset in self.utc_offsets.items())

    @property
    def entries(self) -> list[EntryTally]:
        found: list[EntryTally] = pickle.loads(zlib.decompress(self.packed_entries))
        return found


def _utc_offset(seconds: int) -> int:
    return time.localtime(seconds).tm_gmtoff


def periods(start: float, stop: float, per: str) -> Iterator[tuple[str, float, float]]:
    """Split a span of Unix seconds by local day or hour, and yield each name, start and stop."""
    if not (_YEARS_S[0] <= start < _YEARS_S[1] and stop - start < _LONGEST_S):
        yield UNDATED, start, stop
        return
    while True:
        local = datetime.fromtimestamp(whole := int(start))
        if per == "day":
            end = (local.replace(hour=0, minute=0, second=0) + timedelta(1)).timestamp()
        else:
            end = whole - 60 * local.minute - local.second + 3600
        yield local.strftime(PERIOD_FORMATS[per]), start, min(end, stop)
        if (start := max(end, whole + 1)) >= stop - 1e-6:
            return


def add_up(files: list[FileTally], per: str, notices: list[str]) -> Rows:
    """Return the totals by animal and period. Anything that is also in a copy counts once."""
    totals: Rows = defaultdict(Totals)
    for part in _distinct_totals(files, notices):
        for row, each in part.items():
            totals[row].entries += each.entries
            totals[row].recorded_s += each.recorded_s
            totals[row].events += each.events
            totals[row].during_stimuli += each.during_stimuli
    gaps = _gaps(files)
    for animal, start, length_s in gaps:
        first = totals[animal, next(periods(start, start, per))[0]]
        first.gaps += 1
        first.unmeasured_gaps += not length_s
    # Two devices that are lost together cost that time only once.
    lost = [Span(animal, start, start + length_s) for animal, start, length_s in gaps]
    for row, seconds in _covered(lost, per):
        totals[row].lost_s += seconds
    _add_listening(totals, files, per)
    return dict(sorted(totals.items()))


def _entry_totals(entries: Iterable[EntryTally]) -> Rows:
    totals: Rows = defaultdict(Totals)
    for entry in entries:
        totals[entry.animal, entry.shares[0].period].entries += 1
        for share in entry.shares:
            totals[entry.animal, share.period].recorded_s += share.seconds
            totals[entry.animal, share.period].events += share.events
            totals[entry.animal, share.period].during_stimuli += share.during_stimuli
    return dict(totals)


def _distinct_totals(files: list[FileTally], notices: list[str]) -> Iterator[Rows]:
    """Yield totals that count each entry once.

    If several files have an entry, its longest version counts. Of equally long versions, the one in
    the file that changed last counts.
    """
    for group in _sharing_entries(files):
        if len(group) == 1:
            yield group[0].totals
            continue
        group.sort(key=lambda file: file.changed_ns)
        entries = sorted((e for file in group for e in file.entries), key=lambda e: e.seconds)
        counted = {entry.identity: entry for entry in entries}
        if any(entry.animal != counted[entry.identity].animal for entry in entries):
            notices.append(
                f"{' and '.join(str(file.path) for file in group)} give some entries different "
                "animals. Those entries count for the animal in the newer file, but the time "
                "listened counts for both animals. `arfd copy` brings a backup up to date."
            )
        yield _entry_totals(counted.values())


def _sharing_entries(files: list[FileTally]) -> list[list[FileTally]]:
    """Sort the files into groups, so that no entry is in two groups."""
    by_day, groups = defaultdict(list), [{index} for index in range(len(files))]
    for index, file in enumerate(files):
        for day, joined in file.identities.items():
            by_day[day].append((index, bytes(joined)))
    for of_day in (each for each in by_day.values() if len(each) > 1):
        owners: dict[bytes, int] = {}
        for index, data in of_day:
            own = (data[at : at + IDENTITY_BYTES] for at in range(0, len(data), IDENTITY_BYTES))
            for other in {owners.setdefault(identity, index) for identity in own} - groups[index]:
                both = groups[index] | groups[other]
                for member in both:
                    groups[member] = both
    firsts = (group for index, group in enumerate(groups) if index == min(group))
    return [[files[index] for index in sorted(group)] for group in firsts]


def _joined(spans: Iterable[Span]) -> list[Span]:
    """Return the spans in order, with each animal's overlapping spans merged."""
    joined: list[Span] = []
    for span in sorted(spans):
        if joined and joined[-1].animal == span.animal and span.start <= joined[-1].stop:
            joined[-1] = joined[-1]._replace(stop=max(span.stop, joined[-1].stop))
        else:
            joined.append(span)
    return joined


def _covered(spans: Iterable[Span], per: str) -> Iterator[tuple[Row, float]]:
    """Yield the seconds that the spans cover, by animal and period. An overlap counts once."""
    for animal, start, stop in _joined(spans):
        for name, a, b in periods(start, stop, per) if start < stop else ():
            yield (animal, name), b - a


def _add_listening(totals: Rows, files: list[FileTally], per: str) -> None:
    for row, seconds in _covered((span for file in files for span in file.listened), per):
        totals[row].listened_s = (totals[row].listened_s or 0) + seconds
    unknown = {row for file in files for row in file.unknown_listening}
    known_runs = {run for file in files for run in file.listening_runs}
    if any(gap["run"] not in known_runs for file in files for gap in file.gaps):
        unknown |= {row for row, each in totals.items() if each.gaps and not each.listened_s}
    for row in unknown:
        totals[row].listened_s = None


def _gaps(files: list[FileTally]) -> list[tuple[str, float, float]]:
    """Return each gap's animal, start and length.

    A gap belongs to the animal of the entry before it. In a file with no entry, the animal comes
    from the time listened, or else from the other files in the folder.
    """
    found: dict[object, tuple[str, float, float]] = {}
    rates = {key: rate for file in files for key, rate in file.rates.items()}
    for file in (file for file in files if file.gaps):
        siblings = (f for f in files if f.path.parent == file.path.parent)
        near = file.animals or [change for each in siblings for change in each.animals]
        if not file.animals and len({animal for _, animal in near}) > 1:
            near = []
        for gap in file.gaps:
            start = gap["sec"] + gap["usec"] / 1e6
            before = max(bisect_right(near, start, key=lambda change: change[0]) - 1, 0)
            animal = near[before][1] if near else file.path.stem
            if file.listened and not file.animals:
                animal = min(file.listened, key=lambda span: abs(span.stop - start)).animal
            rate = file.rates.get(gap["device"]) or rates.get(gap["device"])
            key = (animal, gap["run"], gap["device"], gap["frame"], gap["cause"])
            length_s = max(gap["lost_frames"] / rate if rate else 0.0, found.get(key, (0, 0, 0))[2])
            found[key] = (animal, start, length_s)
    return sorted(found.values())
