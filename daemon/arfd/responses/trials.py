"""Collect the spikes around each presentation, and find which times were recorded and searched."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from arfd.arf.errors import naming
from arfd.arf.model.clock_tally import ClockTally
from arfd.arf.model.dataset import Dataset
from arfd.arf.model.entry import Entry, StoredChannel
from arfd.arf.model.neighbours import EntryKey, device_of
from arfd.arf.model.times import AlignedBy
from arfd.arf.read.reader import ArfReader
from arfd.arf.read.samples import Doubles
from arfd.errors import ArfdError
from arfd.responses.spike_trains import (
    SpikeList,
    channel_span,
    read_trains,
    skipped_spans,
    spike_lists,
)
from arfd.responses.stimuli import Presentation
from arfd.responses.survey import TrialPlan
from arfd.support.progress import Progress
from arfd.support.text import count

_KEPT_ENTRIES = 16
_KEPT_FILES = 4


@dataclass(frozen=True)
class Trials:
    """One entry's presentations, with the spikes of one channel or unit.

    Times are in seconds from the entry's start.
    """

    key: EntryKey
    entry: Entry
    spike_list: SpikeList
    unit: str
    presentations: list[Presentation]
    onsets: Doubles
    spikes: Doubles  # sorted; includes those of the neighbouring entries that a window reaches
    unknown: Doubles  # rows of start and stop, sorted by start, in which the spikes are unknown
    quality: str  # the unit's curation, if it has one
    aligned_by: AlignedBy | None  # None if one device counts both the stimuli and the spikes


@dataclass(frozen=True)
class _EntrySpikes:
    """The spikes of one `SpikeList` in one entry."""

    start_s: float
    stop_s: float
    trains: dict[str, Doubles]
    skipped: Doubles
    device: str | None
    dataset: Dataset | None = None


class _EntryLists:
    def __init__(self, arf: ArfReader, name: str, events: str | None) -> None:
        self.entry = entry = arf.entry(name)
        self.lists = spike_lists(entry, events)
        self.channels: dict[str, StoredChannel] = {c.name: c for c in entry.channels}
        self.skipped = skipped_spans(arf, entry)


class TrialReader:
    """Reads the trials of a plan. `notices` and `failures` are complete once `read` has ended."""

    def __init__(self, plan: TrialPlan, events: str | None, from_s: float, to_s: float) -> None:
        self._plan, self._from_s, self._to_s = plan, from_s, to_s
        self._arf = lru_cache(_KEPT_FILES)(lambda path: ArfReader(path, lazily=True))
        self._open = lru_cache(_KEPT_ENTRIES)(
            lambda key: _EntryLists(self._arf(key.path), key.name, events)
        )
        # Each entry's presentations by number, so that one counts once for all channels and units.
        self._unknown: dict[EntryKey, set[int]] = defaultdict(set)
        self._partial: dict[EntryKey, set[int]] = defaultdict(set)
        self._crowded = 0
        self._clocks = ClockTally()
        self.failures: list[str] = []

    @property
    def notices(self) -> list[str]:
        unknown = sum(map(len, self._unknown.values()))
        partial = sum(map(len, self._partial.values()))
        lines = {
            f"Left out {count(unknown, 'trial')} of channels or units that were not "
            "recorded, searched or sorted at the time.": unknown,
            f"In {count(partial, 'trial')} part of the window was not recorded, "
            "searched or sorted: those bins are missing, not zero.": partial,
            f"Another stimulus begins in {count(self._crowded, 'window')}. "
            "Use --window to shorten the windows.": self._crowded,
        }
        counts = (line for line, number in lines.items() if number)
        return [*self._plan.notices, *counts, *self._clocks.notices()]

    def read(self, progress: Progress) -> Iterator[Trials]:
        entries = self._plan.presentations
        try:
            for done, (key, presentations) in enumerate(entries.items()):
                onsets = np.array([each.start_s for each in presentations])
                firsts, lasts = np.searchsorted(
                    onsets, [onsets + self._from_s, onsets + self._to_s]
                )
                self._crowded += int(np.sum(lasts - firsts > (self._from_s <= 0 < self._to_s)))
                lists = self._plan.units.get(key.path, {})
                for index, (spikes, units) in enumerate(lists.items()):
                    progress("Counting", done + index / len(lists), len(entries))
                    yield from self._trials(key, spikes, units, onsets)
        finally:
            self._arf.cache_clear()  # which closes the files

    def _trials(
        self, key: EntryKey, spikes: SpikeList, units: list[str], onsets: Doubles
    ) -> Iterator[Trials]:
        starts, stops = onsets + self._from_s, onsets + self._to_s
        every = range(len(onsets))
        if (own := self._stretch(key, spikes)) is None:
            self._unknown[key].update(every if units else ())
            return
        earlier = list(self._beyond(key, own, spikes, starts[0], forwards=False))
        later = list(self._beyond(key, own, spikes, stops[-1], forwards=True))
        opened, presentations = self._open(key), self._plan.presentations[key]
        dataset, channel = opened.lists.get(spikes), opened.channels.get(spikes.channel)
        stimuli = (opened.entry.datasets[name] for name in {each.dataset for each in presentations})
        aligned_by = self._clocks.add(
            opened.entry, channel.dataset if channel else dataset, *stimuli
        )
        qualities = self._plan.qualities.get((key.path, spikes), {})
        for unit in units:
            if not self._was_sought(key, own, spikes, unit):
                self._unknown[key].update(every)
                continue
            parts = [
                *reversed(self._with_unit(earlier, spikes, unit)),
                (own, 0.0),
                *self._with_unit(later, spikes, unit),
            ]
            first_s, last_s = parts[0][0].start_s + parts[0][1], parts[-1][0].stop_s + parts[-1][1]
            holes = [part.skipped + shift for part, shift in parts]
            unknown = np.vstack([[-np.inf, first_s], *holes, [last_s, np.inf]])
            is_kept = (stops > first_s) & (starts < last_s)
            kept = np.flatnonzero(is_kept)
            self._unknown[key].update(np.flatnonzero(~is_kept).tolist())
            self._partial[key].update(kept[touches(unknown, starts[kept], stops[kept])].tolist())
            if len(kept):
                trains = [part.trains.get(unit, np.empty(0)) + shift for part, shift in parts]
                family = spikes.family if len(self._plan.families) > 1 else ""
                yield Trials(
                    key,
                    opened.entry,
                    spikes,
                    " ".join(filter(None, (family, unit))),
                    [presentations[index] for index in kept.tolist()],
                    onsets[kept],
                    np.sort(np.concatenate(trains)),
                    unknown,
                    qualities.get(unit, ""),
                    aligned_by,
                )

    def _was_sought(self, key: EntryKey, at: _EntrySpikes, spikes: SpikeList, unit: str) -> bool:
        """Return whether an entry's file has this unit, and the entry is not of another sorting."""
        is_sorted = unit in self._plan.qualities.get((key.path, spikes), ())
        if is_sorted and at.dataset and at.dataset.is_of_other_sorting(unit):
            return False
        return unit in self._plan.units.get(key.path, {}).get(spikes, ())

    def _with_unit(
        self, parts: list[tuple[EntryKey, _EntrySpikes, float]], spikes: SpikeList, unit: str
    ) -> list[tuple[_EntrySpikes, float]]:
        """Return the parts up to the first in which this unit was not searched for."""
        found = []
        for key, stretch, shift_s in parts:
            if not self._was_sought(key, stretch, spikes, unit):
                break
            found.append((stretch, shift_s))
        return found

    def _beyond(
        self, key: EntryKey, at: _EntrySpikes, spikes: SpikeList, reach_s: float, forwards: bool
    ) -> Iterator[tuple[EntryKey, _EntrySpikes, float]]:
        """Yield the contiguous entries before or after `key`, until `reach_s` is covered.

        Each comes with the shift that converts its times to those of the entry `key`.
        """
        neighbours, shift_s = self._plan.neighbours, 0.0
        while at.device is not None:
            if (at.stop_s + shift_s >= reach_s) if forwards else (at.start_s + shift_s <= reach_s):
                return
            beside = (neighbours.after if forwards else neighbours.before)(key, at.device)
            if beside is None or (stretch := self._stretch(beside, spikes)) is None:
                return
            shift_s += at.stop_s - stretch.start_s if forwards else at.start_s - stretch.stop_s
            key, at = beside, stretch
            yield key, at, shift_s

    def _stretch(self, key: EntryKey, spikes: SpikeList) -> _EntrySpikes | None:
        """Return an entry's spikes, or None if they were not searched for or cannot be read."""
        try:
            opened = self._open(key)
            dataset, channel = opened.lists.get(spikes), opened.channels.get(spikes.channel)
            plan = self._plan
            is_sorted = (key.path, spikes) in plan.from_tables and key in plan.sorted_entries
            if dataset is None and not (is_sorted and (channel or not spikes.channel)):
                return None
            trains = read_trains(self._arf(key.path), opened.entry, dataset) if dataset else {}
        except ArfdError as error:
            failure = f'Left out spikes of entry "{key.name}": {naming(key.path, error)}'
            if failure not in self.failures:
                self.failures.append(failure)
            return None
        if channel:
            span, holes = channel_span(channel), opened.skipped
            if dataset and dataset.sorted_span:
                first_s, stop_s = map(channel.timebase.seconds, dataset.sorted_span)
                outside = [
                    each for each in ([span[0], first_s], [stop_s, span[1]]) if each[0] < each[1]
                ]
                holes = np.array(sorted([*holes.tolist(), *outside])).reshape(-1, 2)
            return _EntrySpikes(*span, trains, holes, device_of(channel), dataset)
        # With no samples, only its last event shows how long the entry lasted.
        stops = (each.stop_s for each in self._plan.presentations.get(key, ()))
        ends = [0.0, *stops, *(train[-1] + 1e-6 for train in trains.values() if len(train))]
        return _EntrySpikes(
            0.0, opened.entry.duration or np.nanmax(ends), trains, opened.skipped, None
        )


# This is much less than a sample, and much more than the rounding error of a time in seconds. It
# puts a spike on a bin's starting edge in that bin.
MARGIN_S = 1e-9


def touches(spans: Doubles, starts: Doubles, stops: Doubles) -> NDArray[np.bool_]:
    """Return whether each interval overlaps any span. The first span must start before them all."""
    last_begun = np.searchsorted(spans[:, 0], stops - MARGIN_S) - 1
    return np.asarray(np.maximum.accumulate(spans[:, 1])[last_begun] > starts + MARGIN_S)
