"""Read the labelled stretches of ARF files as band powers, with their labels in hops."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import compress
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from arfd.arf.model.dataset import Dataset
from arfd.arf.model.entry import Entry, StoredChannel
from arfd.arf.model.spec import LABELS
from arfd.arf.read.events import read_events, read_names
from arfd.arf.read.reader import ArfReader
from arfd.arf.read.samples import ChannelReader
from arfd.arf.write.labels import EntryLabels
from arfd.detectors.bands import HOP_S, BandMeter, Floats
from arfd.detectors.base import DetectorInput, readable
from arfd.detectors.syllable_model import LOWEST_TOP_HZ
from arfd.detectors.syllable_tracker import LONGEST_HOPS, SHORTEST_HOPS
from arfd.detectors.syllables import HIGHEST_RATE
from arfd.detectors.values import TOP
from arfd.errors import ArfdError, UsageError
from arfd.responses.overlaps import StimulusSpans
from arfd.support.progress import Progress

_AROUND_S = 5.0  # sound that is further from every label is not read
_UNNAMED = ("", "?")


class ClipLabel(NamedTuple):
    start: int
    stop: int
    name: str  # "" for a syllable whose name is not to be learnt


@dataclass(frozen=True)
class LabelledChannel:
    entry: str
    channel: StoredChannel
    labels: list[ClipLabel]  # in samples, in order, and not overlapping
    masked: list[tuple[int, int]]  # stimuli, and the labels that overlap them


@dataclass
class Survey:
    """The labels that one file offers for training, and counts of those left out."""

    labelled: list[LabelledChannel] = field(default_factory=list)
    channels: set[str] = field(default_factory=set)
    animals: set[str] = field(default_factory=set)
    unusable: int = 0
    during_stimuli: int = 0


@dataclass(frozen=True, eq=False)
class Clip:
    entry: tuple[Path, str]
    powers: Floats
    labels: list[ClipLabel]
    known: NDArray[np.bool_]  # where a lack of labels is taken to mean that there is no syllable

    def part(self, first: int, last: int) -> "Clip":
        inside = (each for each in self.labels if first <= each.start < last)
        labels = [ClipLabel(start - first, stop - first, name) for start, stop, name in inside]
        span = slice(first, last)
        return replace(self, powers=self.powers[span], labels=labels, known=self.known[span])


def survey(wanted: str | None, path: Path) -> Survey:
    found = Survey()
    with ArfReader(path) as arf:
        for entry in map(arf.entry, arf.entry_names):
            found.channels |= {channel.name for channel in entry.channels}
            sources = list(_sources(entry, wanted))
            if len(names := Counter(channel.name for channel, _ in sources)) > 1:
                raise UsageError(
                    f'{path}: entry "{entry.name}" has labels on {", ".join(names)}. '
                    "A model is for one bird: choose its channel with --channel."
                )
            for channel, dataset in sources[:1]:
                labels = _labels(arf, entry, channel, dataset)
                found.unusable += dataset.length - len(labels)
                own = _without_stimuli(arf, entry, channel, labels)
                found.during_stimuli += len(labels) - len(own.labels)
                if own.labels:
                    _check_rate(path, entry, channel)
                    found.labelled.append(own)
                    found.animals.add(entry.text_metadata.get("animal", ""))
    return found


def _sources(entry: Entry, wanted: str | None) -> Iterator[tuple[StoredChannel, Dataset]]:
    owner = EntryLabels(entry).owner
    datasets = entry.event_datasets(LABELS)
    for dataset in (each for each in datasets if each.length):
        is_anyones = wanted and len(datasets) == 1 and entry.owner(dataset) is None
        channels = entry.channels_named([(wanted if is_anyones else owner(dataset)) or ""])
        if channels and (wanted is None or channels[0].is_named(wanted)):
            yield channels[0], dataset


def _check_rate(path: Path, entry: Entry, channel: StoredChannel) -> None:
    if not LOWEST_TOP_HZ / TOP <= channel.rate <= HIGHEST_RATE:
        raise ArfdError(
            f"{path}: {entry.name}/{channel.name} has a sampling rate of {channel.rate:g} Hz, but "
            f"a model needs {LOWEST_TOP_HZ / TOP:g} to {HIGHEST_RATE:g} Hz. Leave that file out, "
            "or choose another --channel."
        )


def _labels(
    arf: ArfReader, entry: Entry, channel: StoredChannel, dataset: Dataset
) -> list[ClipLabel]:
    events, reader = read_events(arf, entry, dataset), ChannelReader(arf, entry.name, channel)
    if events.stops is None:
        return []
    starts, stops = (
        reader.index(events.seconds(times)).clip(0, reader.length).tolist()
        for times in (events.starts, events.stops)
    )
    hop = HOP_S * channel.rate
    rows = zip(starts, stops, map(str.strip, read_names(arf, entry, events)), strict=True)
    labels: list[ClipLabel] = []
    for start, stop, name in sorted(rows, key=lambda row: (row[0], -row[1])):
        if not SHORTEST_HOPS * hop <= stop - start <= LONGEST_HOPS * hop:
            continue
        while labels and labels[-1].stop >= stop:  # a motif's label around its syllables' labels
            labels.pop()
        if labels and labels[-1].stop > start:
            labels[-1] = labels[-1]._replace(stop=start)
        labels.append(ClipLabel(start, stop, "" if name in _UNNAMED else name))
    return labels


def _without_stimuli(
    arf: ArfReader, entry: Entry, channel: StoredChannel, labels: list[ClipLabel]
) -> LabelledChannel:
    """Mask the stimuli, and the labels that overlap them, since the speaker may have made those.

    Masked sound is learnt neither as song nor as noise.
    """
    stimuli, reader = StimulusSpans(arf, entry), ChannelReader(arf, entry.name, channel)
    spans = np.array([label[:2] for label in labels], int).reshape(-1, 2)
    is_masked = stimuli.names_over(*channel.timebase.seconds(spans.T)).astype(bool)
    played = reader.index(np.array([each[:2] for each in stimuli.spans]).reshape(-1, 2))
    masked = [(start, stop) for start, stop in (*played.tolist(), *spans[is_masked].tolist())]
    return LabelledChannel(entry.name, channel, list(compress(labels, ~is_masked)), masked)


def read_clips(
    labelled: list[LabelledChannel], top_hz: float, path: Path, progress: Progress
) -> list[Clip]:
    clips = []
    with ArfReader(path, lazily=True) as arf:
        for done, each in enumerate(labelled):
            progress(f"Reading {path.name}", done, len(labelled))
            channel, labels = each.channel, each.labels
            reader = ChannelReader(arf, each.entry, channel)
            column, full_scale = np.zeros(1, np.int64), channel.dataset.full_scale
            source = DetectorInput(channel.rate, np.dtype("f4"), column, np.ones(1), full_scale)
            meter, around = BandMeter(source, top_hz), round(_AROUND_S * channel.rate)
            spans = np.array([label[:2] for label in labels])
            breaks = np.flatnonzero(spans[1:, 0] - spans[:-1, 1] > 2 * around) + 1
            for group in np.split(np.arange(len(labels)), breaks):
                first = max(spans[group[0], 0] - around, 0)
                last = min(spans[group[-1], 1] + around, reader.length)
                powers = _measure(reader, meter, int(first), int(last))
                hops = np.round((spans[group] - first - meter.edge(0)) / meter.hop)
                rows = zip(hops.clip(0, len(powers)).astype(int).tolist(), group, strict=True)
                own = [
                    ClipLabel(start, stop, labels[i].name)
                    for (start, stop), i in rows
                    if start < stop
                ]
                known, origin = np.ones(len(powers), bool), first + meter.edge(0)
                for span in each.masked:
                    known[slice(*(max(round((at - origin) / meter.hop), 0) for at in span))] = False
                if own:
                    clips.append(Clip((path, each.entry), powers, own, known))
    return clips


def _measure(reader: ChannelReader, meter: BandMeter, first: int, last: int) -> Floats:
    meter.reset()
    blocks = (
        reader.stored(at, min(at + reader.block, last)).astype(np.float32).reshape(-1, 1)
        for at in range(first, last, reader.block)
    )
    return np.concatenate([meter.measure(readable(block, 1))[0] for block in blocks])
