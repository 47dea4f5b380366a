"""Plan where spikes go: waveforms into a series for each channel, and named spikes into units.

Only counts are kept here, since a probe's spikes would not fit in memory.
"""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from arfd.arf.model import spec
from arfd.arf.model.dataset import Dataset
from arfd.arf.model.entry import StoredChannel
from arfd.arf.model.spec import Datatype
from arfd.arf.read.events import StoredEvents, read_names
from arfd.arf.read.reader import ArfReader
from arfd.offline.nwb.details import Details
from arfd.offline.nwb.session import SessionEntry, free_name
from arfd.offline.nwb.signals import EXTRACELLULAR, INTRACELLULAR, si_calibration


@dataclass
class WaveformSeries:
    name: str
    source: SessionEntry  # its first
    dataset: Dataset
    channel: StoredChannel
    volts: float  # of one step, or NaN
    length: int = 0
    last_s: float = -math.inf


@dataclass
class Unit:
    path: Path
    channel: str
    name: str
    length: int = 0
    quality: str = ""
    is_from_table: bool = False  # a table does not say which entries were searched
    electrode: tuple[SessionEntry, StoredChannel] | None = None


@dataclass
class SpikeDataset:
    """The series and units that one dataset's spikes go to.

    Each destination is paired with the number of spikes that come before this dataset's in it.
    """

    dataset: Dataset
    waveforms: tuple[WaveformSeries, int] | None = None
    units: dict[str, tuple[Unit, int]] = field(default_factory=dict)


def rows_by_name(
    arf: ArfReader, source: SessionEntry, events: StoredEvents
) -> dict[str, list[int]]:
    found = defaultdict(list)
    for row, name in enumerate(read_names(arf, source.entry, events)):
        found[name].append(row)
    return found


def spike_times(source: SessionEntry, events: StoredEvents) -> NDArray[np.float64]:
    return np.asarray(source.times(events.timebase, events.starts.astype(float)))


class SpikePlan:
    def __init__(self, details: Details) -> None:
        self._details = details
        self.series: dict[str, WaveformSeries] = {}
        self.units: dict[tuple[Path, str, str], Unit] = {}
        self.datasets: dict[SessionEntry, list[SpikeDataset]] = defaultdict(list)
        self._labelled: dict[SessionEntry, tuple[float, float]] = {}  # by tables of spikes
        self._sorted: dict[tuple[Path, str], list[tuple[Dataset, float, float]]] = defaultdict(list)
        self.resolution_s = 0.0
        self._current: dict[object, WaveformSeries] = {}

    def add(
        self,
        arf: ArfReader,
        source: SessionEntry,
        events: StoredEvents,
        channel: StoredChannel | None,
    ) -> bool:
        """Plan the waveforms and units of a dataset, and return whether they cover all its fields.

        False means that the events need a table, because they are not spikes or have further
        fields.
        """
        dataset, fields = events.dataset, set(events.dataset.fields)
        if not (spec.SPIKE_LABELS in dataset.attrs or dataset.datatype == Datatype.SPIKET):
            return False
        if source.entry.is_beside_units(dataset):
            return False
        places, times, kept = SpikeDataset(dataset), spike_times(source, events), {"start"}
        if channel and "waveform" in fields and _is_snippet(channel, dataset.dtype["waveform"]):
            places.waveforms = self._place_waveforms(source, dataset, channel, times)
            kept.add("waveform")
        if "name" in fields and (rate := dataset.rate or (channel and channel.rate)):
            is_from_table = not (channel and spec.SORTED in dataset.attrs)
            if is_from_table:
                # A second device's spikes can lie just outside the entry.
                start_s, stop_s = self._labelled.get(source, (source.start_s, source.stop_s))
                self._labelled[source] = min(start_s, times[0]), max(stop_s, times[-1])
            self.resolution_s = max(self.resolution_s, 1 / rate)
            for name, rows in rows_by_name(arf, source, events).items():
                # Files are sorted one by one, so a unit's name is valid only within its file.
                key = source.path, channel.name if channel else dataset.name, name
                unit = self.units.setdefault(key, Unit(*key))
                places.units[name] = unit, unit.length
                unit.length += len(rows)
                unit.quality = dataset.qualities.get(name) or unit.quality
                unit.is_from_table |= is_from_table
                if channel and channel.dataset.datatype in EXTRACELLULAR:
                    unit.electrode = unit.electrode or (source, channel)
            kept |= {"name", "stop"} if spec.SPIKE_LABELS in dataset.attrs else {"name"}
        if places.waveforms or places.units:
            self.datasets[source].append(places)
        return len(kept) > 1 and fields <= kept

    def add_sorted(self, source: SessionEntry, units: Dataset, channel: StoredChannel) -> None:
        """Record the span of time in which a sorter searched a channel for units."""
        samples = np.array(units.sorted_span or (0, channel.dataset.length), float)
        start_s, stop_s = source.times(channel.timebase, samples).tolist()
        self._sorted[source.path, channel.name].append((units, start_s, stop_s))

    def _place_waveforms(
        self, source: SessionEntry, dataset: Dataset, channel: StoredChannel, times: NDArray[Any]
    ) -> tuple[WaveformSeries, int]:
        scale, units = si_calibration(channel)
        # Only arfd's waveforms are known to be in their channel's steps.
        volts = scale if units == "volts" and spec.CHANNEL in dataset.attrs else None
        location = self._details.of_entry(source, "location")
        key = dataset.name, channel.name, location, channel.rate, dataset.dtype["waveform"], volts
        series = self._current.get(key)
        if series is None or times[0] < series.last_s:  # entries can overlap, but times must rise
            name = free_name(dataset.name, self.series)
            series = WaveformSeries(name, source, dataset, channel, volts or math.nan)
            self._current[key] = self.series[name] = series
        before = series.length
        series.length, series.last_s = before + len(times), times[-1]
        return series, before

    def observed(self, unit: Unit) -> list[list[float]]:
        """Return the stretches in which a unit could have fired: those that were searched."""
        every = self._sorted[unit.path, unit.channel]
        is_listed = any(unit.name in units.qualities for units, _, _ in every)
        found = [
            (a, b)
            for units, a, b in every
            if not (is_listed and units.is_of_other_sorting(unit.name))
        ]
        if unit.is_from_table:
            found += [span for source, span in self._labelled.items() if source.path == unit.path]
        spans: list[list[float]] = []
        for start_s, stop_s in sorted(found):
            if spans and start_s <= spans[-1][1] + self.resolution_s / 2:
                spans[-1][1] = max(spans[-1][1], stop_s)
            else:
                spans.append([start_s, stop_s])
        return spans


def _is_snippet(channel: StoredChannel, waveform: np.dtype[Any]) -> bool:
    """Return whether a waveform fits NWB's spike series, which is for extracellular electrodes."""
    is_row = len(waveform.shape) == 1 and waveform.base.kind in "iuf"
    return is_row and channel.dataset.datatype not in INTRACELLULAR
