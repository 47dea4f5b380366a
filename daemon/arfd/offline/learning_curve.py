"""The learning curve: what feedback rules have judged, day by day, as a picture and a table."""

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
from arfd.errors import ArfdError, UsageError
from arfd.support.figures import COLOURS, date_axis, png_figure, printable
from arfd.support.progress import Progress
from arfd.support.text import aligned, count

PERCENTILES = (10, 25, 50, 75, 90)
_MOST_CURVES = 16
_MOST_POINTS = 50_000  # in one panel
_OUTCOMES = {
    "played": COLOURS[0],
    "escape": COLOURS[1],
    "catch": COLOURS[2],
    "missed": COLOURS[3],
    "refractory": "0.6",
    "quota": COLOURS[4],
}
_ROW = np.dtype([(key, "f8") for key in ("time", "pitch", "low", "high")] + [("outcome", "S10")])


class _Curve(NamedTuple):
    """Renditions are pooled only if all of these agree."""

    animal: str
    rule: str
    name: str


class _EntryRows(NamedTuple):
    identity: object  # the same in a copy of its file
    curve: _Curve
    rows: Any


@dataclass(frozen=True)
class _Day:
    date: date
    outcomes: Counter[str]
    percentiles: list[float]  # none if no pitch was measured
    ranges: list[tuple[float, float]]  # those that were in force, in turn


def _read(path: Path) -> tuple[list[_EntryRows], list[str]]:
    """Open entries count too, so that today's curve can be seen while it is recorded."""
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
                curves = [_Curve(animal, text(r["rule"]), text(r["name"])) for r in stored]
                for curve in dict.fromkeys(curves):
                    own = rows[[each == curve for each in curves]]
                    found.append(_EntryRows((entry_id(entry), curve), curve, own))
        notices = unstored_notices(arf)
    if undated:
        notices.append(f"{path}: left out {count(undated, 'rendition')} with no time.")
    return found, notices


def _days(rows: Any) -> list[_Day]:
    """Return the totals of each local day. The rows are in the order of time."""
    days, first = [], 0
    while first < len(rows):
        day = datetime.fromtimestamp(rows["time"][first]).date()
        midnight = datetime.combine(day + timedelta(1), time()).timestamp()
        last = max(int(np.searchsorted(rows["time"], midnight)), first + 1)
        own, first = rows[first:last], last
        pitches = own["pitch"][np.isfinite(own["pitch"])]
        percentiles = np.percentile(pitches, PERCENTILES).tolist() if len(pitches) else []
        ranges = [
            each for each, _ in groupby(own[np.isfinite(own["low"])][["low", "high"]].tolist())
        ]
        days.append(_Day(day, Counter(map(text, own["outcome"])), percentiles, ranges))
    return days


def _table(curves: dict[_Curve, list[_Day]]) -> list[str]:
    seen = {key for days in curves.values() for day in days for key in day.outcomes}
    outcomes = [key for key in _OUTCOMES if key in seen or key == "played"]
    header = ["animal", "rule", "name", "day", "renditions", *outcomes]
    rows = [[*header, *(f"{each}%" for each in PERCENTILES), "range"]]
    for curve, days in curves.items():
        for day in days:
            counts = (day.outcomes.total(), *(day.outcomes[key] for key in outcomes))
            pitches = [f"{hz:.1f}" for hz in day.percentiles] or ["-"] * len(PERCENTILES)
            ranges = [f"{low:g}-{high:g}" for low, high in day.ranges]
            ranges[1:-1] = ["..."] * (len(ranges) > 2)
            names = [printable(each, 60) for each in curve]
            cells = [*(f"{n:,}" for n in counts), *pitches, " then ".join(ranges) or "-"]
            rows.append([*names, day.date.isoformat(), *cells])
    return list(aligned(rows, texts=4))


def _local(times: Any) -> list[datetime]:
    return [datetime.fromtimestamp(each) for each in times.tolist()]


def _draw_pitch(axes: Any, rows: Any, days: list[_Day]) -> None:
    measured = rows[np.isfinite(rows["pitch"])]
    points = measured[:: -(-len(measured) // _MOST_POINTS)]
    size = float(np.clip(200 / np.sqrt(len(points)), 1, 4))
    for outcome, colour in _OUTCOMES.items():
        own = points[points["outcome"] == outcome.encode()]
        axes.plot(_local(own["time"]), own["pitch"], ".", color=colour, ms=size, alpha=0.6, mew=0)
    # The edge of a range that lies far from every pitch, such as 0, is no threshold.
    low, high = np.percentile(measured["pitch"], [0.5, 99.5])
    reach, shown = max(high - low, 0.1 * high), [low, high]
    for number, key in enumerate(("low", "high")):
        edge = np.where((low - reach <= rows[key]) & (rows[key] <= high + reach), rows[key], np.nan)
        moves = np.flatnonzero(np.diff(np.nan_to_num(edge, nan=-1)))
        at = np.unique([0, *moves, *(moves + 1), len(rows) - 1])
        label = "threshold" if number and np.isfinite(rows["high"]).any() else None
        axes.step(_local(rows["time"][at]), edge[at], "k--", where="post", lw=1.2, label=label)
        shown += edge[np.isfinite(edge)].tolist()
    dates = np.array([each.date() for each in _local(measured["time"])])
    days = [day for day in days if day.percentiles]
    middles = _local(np.array([np.median(measured["time"][dates == day.date]) for day in days]))
    _, lower, median, upper, _ = np.array([day.percentiles for day in days]).T
    spread = (median - lower, upper - median)
    axes.errorbar(middles, median, spread, fmt="ko-", capsize=3, label="median and quartiles")
    margin = 0.08 * (max(shown) - min(shown)) + 1
    axes.set(ylim=(min(shown) - margin, max(shown) + margin), ylabel="pitch, Hz")
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    date_axis(axes)


def _draw_counts(axes: Any, days: list[_Day]) -> None:
    below, places = np.zeros(len(days)), np.arange(len(days))
    for outcome, colour in _OUTCOMES.items():
        if any(heights := [day.outcomes[outcome] for day in days]):
            axes.bar(places, heights, 0.8, below, color=colour, label=outcome)
            below += heights
    ticks = places[:: -(-len(days) // 10)]
    axes.set_xticks(ticks, [days[at].date.isoformat() for at in ticks])
    axes.set(xlim=(-1, len(days)), ylabel="renditions a day")
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def plot_learning_curve(paths: Sequence[Path], out: Path, progress: Progress) -> list[str]:
    """Write a PNG with a curve for each animal, rule and name. Return the lines to print."""
    entries: dict[object, _EntryRows] = {}
    notices = []
    for done, path in enumerate(paths):
        progress("Reading", done, len(paths))
        found, said = isolated(_read, path)
        notices += said
        for each in found:  # of an entry and its copy, the one that goes further
            known = entries.setdefault(each.identity, each)
            entries[each.identity] = max(known, each, key=lambda one: len(one.rows))
    parts = defaultdict(list)
    for each in entries.values():
        parts[each.curve].append(each.rows)
    if not parts:
        raise ArfdError("\n".join(["These files have no `feedback` table with a row.", *notices]))
    if len(parts) > _MOST_CURVES:
        raise UsageError(
            f"There are {len(parts)} pairs of an animal and a syllable, but a picture shows "
            f"{_MOST_CURVES}. Give one animal's files, or export the table."
        )
    rows = {c: np.sort(np.concatenate(parts[c]), order="time") for c in sorted(parts)}
    curves = {curve: _days(own) for curve, own in rows.items()}
    with png_figure(out) as figure:
        has_pitch = {c: any(day.percentiles for day in days) for c, days in curves.items()}
        heights = [h for curve in curves for h in ([3.6, 1.6] if has_pitch[curve] else [3])]
        figure.set_size_inches(12, sum(heights) + 0.4)
        panels = iter(figure.subplots(len(heights), squeeze=False, height_ratios=heights)[:, 0])
        for curve, days in curves.items():
            (axes := next(panels)).set_title("   ".join(map(printable, curve)))
            if has_pitch[curve]:
                _draw_pitch(axes, rows[curve], days)
                axes = next(panels)
            _draw_counts(axes, days)
    return [*_table(curves), *notices]
