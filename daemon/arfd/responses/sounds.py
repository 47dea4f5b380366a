"""Read an animal's own sounds: one channel's stored intervals, except those during a stimulus."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from arfd.arf.isolate import isolated
from arfd.arf.model import spec
from arfd.arf.model.dataset import Dataset
from arfd.arf.model.entry import Entry, StoredChannel
from arfd.arf.read.events import read_events, read_names
from arfd.arf.read.reader import ArfReader
from arfd.arf.read.samples import ChannelReader
from arfd.arf.write.labels import default_channel
from arfd.errors import ArfdError, UsageError
from arfd.responses.overlaps import StimulusSpans, holds_sounds
from arfd.support.text import count


@dataclass(frozen=True)
class OwnSounds:
    """The sounds of one dataset, sorted by time."""

    channel: StoredChannel
    spans: NDArray[np.int64]  # a start and a stop each, in the channel's samples
    names: list[str]  # "" where there is none
    stimuli: NDArray[np.int64]  # the same for the stimuli that were played


def sound_datasets(
    entry: Entry, events: str | None, channels: Sequence[str] = ()
) -> Iterator[tuple[StoredChannel, Dataset]]:
    """Yield an entry's datasets of sounds, each with its channel. With no name, yield all."""
    for dataset in entry.event_datasets(events):
        if not (entry.channels and holds_sounds(entry, dataset)) or dataset.is_feedback:
            continue
        own = entry.owner(dataset)
        if own is None and (not channels or len(entry.event_datasets(spec.LABELS)) > 1):
            own = default_channel(entry).name
        for channel in entry.channels_named([own] if own else channels)[:1]:
            if not channels or any(map(channel.is_named, channels)):
                yield channel, dataset


def read_own_sounds(
    arf: ArfReader, entry: Entry, channel: StoredChannel, dataset: Dataset, left_out: Counter[str]
) -> OwnSounds:
    """Read a dataset of sounds. Count those that are left out, by reason."""
    events, reader = read_events(arf, entry, dataset), ChannelReader(arf, entry.name, channel)
    assert events.stops is not None
    seconds = np.column_stack([events.seconds(events.starts), events.seconds(events.stops)])
    spans, stimuli = reader.index(seconds).clip(0, reader.length), StimulusSpans(arf, entry)
    is_whole = ~events.cut & (spans[:, 1] > spans[:, 0])
    kept = is_whole & ~stimuli.overlapping(events)
    left_out["that are cut, or have no samples"] += int(np.sum(~is_whole)) + events.unusable
    left_out["during a stimulus"] += int(np.sum(is_whole & ~kept))
    names = np.array(read_names(arf, entry, events), object)[kept].tolist()
    played = reader.index(np.array([each[:2] for each in stimuli.spans]).reshape(-1, 2))
    return OwnSounds(channel, spans[kept], names, played)


def omissions(left_out: Counter[str]) -> list[str]:
    """Return a notice for each reason for which sounds were left out."""
    return [f"Left out {count(n, 'sound')} {reason}." for reason, n in (+left_out).items()]


class _Listed(NamedTuple):
    entry: str
    family: str
    dataset: Dataset
    animal: str


def _list_sounds(path: Path) -> list[_Listed]:
    with ArfReader(path) as arf:
        return [
            _Listed(f"{path}: {entry.name}", entry.family(dataset), dataset, animal)
            for entry in map(arf.entry, arf.entry_names)
            for animal in [spec.animal_in(entry.text_metadata)]
            for _, dataset in sound_datasets(entry, None)
        ]


def choose_sounds(
    paths: Sequence[Path], wanted: str | None, may_be_groups: bool, most_sounds: float = math.inf
) -> str:
    """Return the name of the events to use as one animal's sounds, and check that they suit.

    The default is the events of the only detector, or else the labels.
    """
    listed = [each for path in paths for each in isolated(_list_sounds, path)]
    listed = [each for each in listed if may_be_groups or not each.dataset.is_derived]
    if not (families := sorted({each.family for each in listed})):
        raise ArfdError("These files have no sounds. Find them with `arfd detect --kind song`.")
    if wanted is None:
        usual = {each.family for each in listed if not each.dataset.is_derived}
        if len(candidates := (usual - {spec.LABELS}) or usual) != 1:
            raise UsageError(f"Say which sounds to use, with --events: {', '.join(families)}.")
        (wanted,) = candidates
    if not (own := [each for each in listed if wanted in (each.family, each.dataset.name)]):
        raise UsageError(f'No entry has sounds "{wanted}". Choose from: {", ".join(families)}.')
    ((entry, most),) = Counter(each.entry for each in own).most_common(1)
    if most > 1:
        both = ", ".join(each.dataset.name for each in own if each.entry == entry)
        raise UsageError(f"{entry} has sounds on several channels. Give --events one of: {both}.")
    if (total := sum(each.dataset.length for each in own)) > most_sounds:
        raise UsageError(
            f"There are {total:,} sounds, but the limit is {most_sounds:,}. Give fewer files."
        )
    if len(animals := sorted({each.animal for each in own} - {""})) > 1:
        shown = ", ".join(map(repr, animals[:10]))
        raise UsageError(
            f"These entries are of several animals ({shown}). Give the files of one animal."
        )
    if len({each.dataset.attrs.get(spec.GROUPING) for each in own}) > 1:
        raise UsageError(
            "These files were grouped separately, so the same name can mean different groups. "
            "Run `arfd group` on all of them together."
        )
    return wanted
