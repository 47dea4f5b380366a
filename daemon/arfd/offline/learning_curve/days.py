"""Read the renditions that feedback rules have judged, and add them up by day."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from arfd.arf.isolate import isolated
from arfd.arf.model import spec
from arfd.arf.read.events import entry_id, read_events, read_rows
from arfd.arf.read.feedback import unstored_notices
from arfd.arf.read.reader import ArfReader, text
from arfd.support.progress import Progress
from arfd.support.text import count

PERCENTILES = (10, 25, 50, 75, 90)
_ROW = np.dtype([(key, "f8") for key in ("time", "pitch", "low", "high")] + [("outcome", "S10")])


class Curve(NamedTuple):
    """The key of one learning curve. Renditions are pooled only if all these fields agree."""

    animal: str
    rule: str
    name: str


class _EntryRows(NamedTuple):
    identity: object  # the same in a copy of its file
    curve: Curve
    rows: Any


@dataclass(frozen=True)
class Day:
    date: date
    outcomes: Counter[str]
    percentiles: list[float]  # none if no pitch was measured
    ranges: list[str]  # the pitch ranges that applied, in order


Curves = dict[Curve, list[Day]]


def _read(path: Path) -> tuple[list[_EntryRows], list[str]]:
    """Return the renditions in one file, and notices of what was left out.

    Open entries are included, so that today's curve can be seen while it is recorded.
    """
    found, undated = [], 0
    with ArfReader(path) as arf:
        for name in (*arf.entry_names, *arf.open_entries):
            entry = arf.entry(name, allow_open=True)
            for dataset in (d for d in entry.event_datasets() if d.is_feedback and d.length):
                events = read_events(arf, entry, dataset)
                if entry.timestamp is None or not len(events.rows):
                    undated += dataset.length
                    continue
                stored = read_rows(arf, name, dataset.name, events.rows)
                rows = np.zeros(len(stored), _ROW)
                rows["time"] = entry.clock.unix_time(events.seconds(events.starts))
                rows["pitch"], rows["outcome"] = stored["pitch"], stored["outcome"]
                rows["low"], rows["high"] = stored["pitch_low"], stored["pitch_high"]
                animal = spec.animal_in(entry.text_metadata) or name.rpartition("_")[0]
                curves = [Curve(animal, text(r["rule"]), text(r["name"])) for r in stored]
                for curve in dict.fromkeys(curves):
                    own = rows[[each == curve for each in curves]]
                    found.append(_EntryRows((entry_id(entry), curve), curve, own))
        notices = unstored_notices(arf)
    if undated:
        notices.append(f"{path}: left out {count(undated, 'rendition')} with no time.")
    return found, notices


def read_curves(paths: Sequence[Path], progress: Progress) -> tuple[dict[Curve, Any], list[str]]:
    """Return each curve's rows in the order of time, and notices of what was left out."""
    entries: dict[object, _EntryRows] = {}
    notices = []
    for done, path in enumerate(paths):
        progress("Reading", done, len(paths))
        found, said = isolated(_read, path)
        notices += said
        for each in found:  # of an entry and its copy, keep the one with more rows
            known = entries.setdefault(each.identity, each)
            entries[each.identity] = max(known, each, key=lambda one: len(one.rows))
    parts = defaultdict(list)
    for each in entries.values():
        parts[each.curve].append(each.rows)
    return {c: np.sort(np.concatenate(parts[c]), order="time") for c in sorted(parts)}, notices


def by_day(rows: Any) -> list[Day]:
    """Return the totals of each local day. The rows are in the order of time."""
    days, first = [], 0
    while first < len(rows):
        day = datetime.fromtimestamp(rows["time"][first]).date()
        midnight = datetime.combine(day + timedelta(1), time()).timestamp()
        last = max(int(np.searchsorted(rows["time"], midnight)), first + 1)
        own, first = rows[first:last], last
        pitches = own["pitch"][np.isfinite(own["pitch"])]
        percentiles = np.percentile(pitches, PERCENTILES).tolist() if len(pitches) else []
        spelled = ("-" if np.isnan(a) else f"{a:g}-{b:g}" for a, b in own[["low", "high"]].tolist())
        ranges = [each for each, _ in groupby(spelled)]
        days.append(Day(day, Counter(map(text, own["outcome"])), percentiles, ranges))
    return days


def with_empty_days(curves: Curves) -> Curves:
    """Give each curve all of its animal's days, so that a syllable no longer sung shows as zero."""
    filled = {}
    for curve, days in curves.items():
        own = {day.date: day for day in days}
        dates = {day.date for c, each in curves.items() if c.animal == curve.animal for day in each}
        filled[curve] = [own.get(at) or Day(at, Counter(), [], []) for at in sorted(dates)]
    return filled


def daily_shares(curves: Curves) -> dict[Curve, list[float]]:
    """Return each curve's share of its animal's renditions, on each of its days."""
    totals = Counter[tuple[str, date]]()
    for curve, days in curves.items():
        totals.update({(curve.animal, day.date): day.outcomes.total() for day in days})
    return {
        curve: [day.outcomes.total() / totals[curve.animal, day.date] for day in days]
        for curve, days in curves.items()
    }
