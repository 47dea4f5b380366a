"""Turn a sorter's units into labels: points named by their cluster, on the unit's best channel."""

import json
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import accumulate, chain
from typing import NamedTuple

import numpy as np

from arfd.arf.model import spec
from arfd.arf.model.entry import Entry
from arfd.arf.read.reader import ArfReader
from arfd.arf.write.labels import EntryLabels, LabelChange
from arfd.errors import UsageError, escaped
from arfd.offline.labels.formats.phy import CHANNEL_IDS
from arfd.offline.labels.formats.sorting import Sorting, Whole
from arfd.offline.labels.match.provenance import Segments, SortedStretch
from arfd.offline.labels.match.sorted_entries import PADDING
from arfd.offline.labels.match.waveforms import StretchSpikes, largest_channels
from arfd.support.notices import Notices
from arfd.support.progress import Progress
from arfd.support.text import count, first_few

_SHIFT_S = 0.01  # Kilosort moves a spike to its peak, which can take it past an end
_FEW_STRAYS, _STRAY_SHARE = 10, 0.05  # more spikes in the padding imply a longer recording


class _Units(NamedTuple):
    """A sorting's units by number, as they are to be stored."""

    names: Sequence[str]
    qualities: Sequence[str]
    columns: Whole  # each one's channel
    seen: set[int]  # the channels that were sorted
    folder: str


def unit_changes(
    arf: ArfReader, sorting: Sorting, segments: Segments, notices: Notices, progress: Progress
) -> Iterator[LabelChange]:
    stretches = list(chain.from_iterable(segments))
    here = next(each for each in stretches if each.entry)
    frames = _joined_frames(sorting, segments, here.channels[0].rate, notices)
    found = np.unique(sorting.units).tolist()
    clusters = [each for each in found if sorting.groups.get(each) != "noise"]
    if noisy := len(found) - len(clusters):
        notices.add(f"Left out {count(noisy, 'cluster')} marked as noise.")
    kept = np.flatnonzero(np.isin(sorting.units, clusters))
    kept = kept[np.argsort(frames[kept], kind="stable")]
    numbers = np.searchsorted(clusters, sorting.units[kept])
    spikes = list(_by_stretch(stretches, frames[kept], numbers))

    names, in_probe = _names(sorting, clusters, notices), _probe_columns(sorting, here)
    stated = np.array([in_probe.get(sorting.columns.get(each, -1), -1) for each in clusters], int)
    columns = np.zeros(len(clusters), int)
    if len(here.channels) > 1:
        shown = largest_channels(arf, spikes, stated, progress)
        notices.add(*_placing_notices(sorting, here, names, stated, shown))
        columns = np.where(shown >= 0, shown, stated.clip(0))
    qualities = [sorting.groups.get(each, "") for each in clusters]
    if tally := Counter(filter(None, qualities)):
        notices.add(f"Kept the curation: {', '.join(f'{n} {q}' for q, n in tally.most_common(5))}.")

    seen = {*_seen_channels(sorting, here, in_probe), *columns.tolist()}
    units = _Units(names, qualities, columns, seen, escaped(str(sorting.folder.resolve())))
    for each in spikes:
        yield from _changes(each, units)
    notices.add(*_earlier_notices(arf, spikes, {here.channels[column].name for column in seen}))


def _seen_channels(sorting: Sorting, stretch: SortedStretch, in_probe: dict[int, int]) -> list[int]:
    """Return the indices of the channels that were sorted, which may be those of one shank."""
    names = [channel.name for channel in stretch.channels]
    seen = [index for index, name in enumerate(names) if name in (stretch.chosen or names)]
    mapped = {in_probe.get(column) for column in sorting.channel_map if not sorting.is_of_copy}
    return [index for index in seen if index in mapped] or seen


def _earlier_notices(
    arf: ArfReader, spikes: Sequence[StretchSpikes], channels: set[str]
) -> Iterator[str]:
    """Yield a warning if entries outside this sorting have earlier units on these channels."""

    def has_units(entry: Entry) -> bool:
        found = (each for each in entry.datasets.values() if each.holds_units)
        return any(each.length and entry.owner(each) in channels for each in found)

    own = {each.stretch.entry.name for each in spikes if each.stretch.entry}
    if kept := [name for name in arf.entry_names if name not in own and has_units(arf.entry(name))]:
        yield (
            f"{count(len(kept), 'other entry keeps', 'other entries keep')} the units of an "
            f"earlier sorting ({first_few(kept)}). Units with one name and channel count as one in "
            "responses and NWB. If they are different units, sort the entries together."
        )


def _joined_frames(sorting: Sorting, segments: Segments, rate: float, notices: Notices) -> Whole:
    """Return each spike's frame in the segments joined end to end, or -1 if it is in none."""
    stated = sorting.params.get("sample_rate", rate)
    if not isinstance(stated, int | float) or not 0.999 * rate <= stated <= 1.001 * rate:
        raise UsageError(
            f"{sorting.folder} was sorted at {stated!r:.30} Hz, but these channels have "
            f"{rate:g} Hz. Choose others with --channel, or sort at their own rate."
        )
    if not len(frames := sorting.frames):
        raise UsageError(f"{sorting.folder} holds no spikes.")
    edges = np.cumsum([0, *(sum(each.frames for each in segment) for segment in segments)])
    first, length = edges[0], edges[-1]
    if (where := sorting.segments) is not None:
        if where.min() < 0 or where.max() >= len(segments):
            raise UsageError(f"{sorting.folder} has more segments than the recording.")
        first, length = edges[where], np.diff(edges)[where]
    beyond = frames - length
    is_many = np.sum(beyond >= _SHIFT_S * rate) > max(_FEW_STRAYS, _STRAY_SHARE * len(frames))
    if frames.min() < -_SHIFT_S * rate or beyond.max() >= PADDING or is_many:
        raise UsageError(
            f"{sorting.folder} has spikes from sample {frames.min():,} to {frames.max():,}, but "
            f"the recording has {np.max(length):,}. Is it from another recording?"
        )
    is_inside = (frames >= 0) & (beyond < 0)
    if strays := int(np.sum(~is_inside)):
        notices.add(
            f"Left out {count(strays, 'spike')} in the sorter's padding, beyond the samples."
        )
    return np.where(is_inside, frames + first, -1)


def _by_stretch(
    stretches: list[SortedStretch], frames: Whole, units: Whole
) -> Iterator[StretchSpikes]:
    firsts = accumulate((each.frames for each in stretches), initial=0)
    for stretch, first in zip(stretches, firsts, strict=False):
        own = slice(*np.searchsorted(frames, [first, first + stretch.frames]))
        if stretch.entry:
            yield StretchSpikes(stretch, frames[own] - first + stretch.first, units[own])


def _changes(spikes: StretchSpikes, units: _Units) -> Iterator[LabelChange]:
    stretch, places = spikes.stretch, units.columns[spikes.units]
    assert stretch.entry
    labels, several = EntryLabels(stretch.entry, for_units=True), len(stretch.entry.channels) > 1
    names = np.array(units.names, object)
    for column, channel in enumerate(stretch.channels):
        change = labels.change(channel, [], several)
        own = np.flatnonzero(units.columns == column).tolist()
        # Remove earlier units from every channel that was sorted, and this folder's earlier units
        # from any channel. Older versions did not store the folder, and often misplaced units.
        origin = change.old and change.old.attrs.get(spec.SORTED_FROM, units.folder)
        if own or (change.old and (column in units.seen or origin == units.folder)):
            rows = np.zeros(int((chosen := places == column).sum()), change.layout.dtype)
            rows["start"] = rows["stop"] = spikes.frames[chosen]
            rows["name"] = names[spikes.units[chosen]]
            attrs = {**change.layout.attrs, spec.SPIKE_LABELS: 1, spec.SORTED: 1}
            attrs[spec.SORTED_FROM] = units.folder
            attrs[spec.QUALITY] = json.dumps({units.names[n]: units.qualities[n] for n in own})
            if stretch.frames < channel.dataset.length:
                attrs[spec.SORTED_SPAN] = [stretch.first, stretch.first + stretch.frames]
            layout = replace(change.layout, attrs=attrs)
            yield replace(change, layout=layout, rows=rows, labelled=len(rows))


def _placing_notices(
    sorting: Sorting, stretch: SortedStretch, names: Sequence[str], stated: Whole, shown: Whole
) -> Iterator[str]:
    def units(chosen: Whole) -> str:
        return f"{count(len(chosen), 'unit')} ({first_few([names[unit] for unit in chosen])})"

    if placed := int(np.sum(shown >= 0)):
        yield f"Placed {count(placed, 'unit')} of {sorting.folder} by their mean waveforms."
    if len(moved := np.flatnonzero((shown >= 0) & (stated >= 0) & (shown != stated))):
        yield f"The sorter's folder had {units(moved)} on other channels."
    if len(trusted := np.flatnonzero((shown < 0) & (stated >= 0))):
        doubt = " It lists them in the order of its own probe map." * sorting.is_of_copy
        yield (
            f"The samples show no waveform for {units(trusted)}. Their channels are from the "
            f"sorter's folder, and may be wrong.{doubt}"
        )
    if len(unknown := np.flatnonzero((shown < 0) & (stated < 0))):
        yield (
            f'{units(unknown)} went on "{stretch.channels[0].name}", for want of a channel. The '
            "samples show no waveform, and the sorter's folder names none of these channels."
        )
    if len(names) and not placed:
        yield "No unit shows in the samples. Check that these are the channels that were sorted."


def _probe_columns(sorting: Sorting, stretch: SortedStretch) -> dict[int, int]:
    """Return the channel index of each of the sorter's columns, or nothing if that is unknown."""
    assert stretch.entry
    own = {channel.name: index for index, channel in enumerate(stretch.channels)}
    ids = sorting.channel_ids
    missing = [name for name in ids if name not in own]
    if ids and not missing:
        return {column: own[name] for column, name in enumerate(ids)}
    # A bare binary's channels are numbered, and an import's source has names of its own.
    is_imported = spec.SOURCE in stretch.entry.attrs
    if not (all(map(str.isdecimal, ids)) or (is_imported and missing == ids)):
        raise UsageError(
            f'{sorting.folder} was sorted on a channel "{missing[0][:100]}", which is not among '
            f'the chosen channels (the first is "{stretch.channels[0].name}"). Give the file that '
            "was sorted, or choose with --channel. If you renamed the channels, delete "
            f"{CHANNEL_IDS}."
        )
    # The source's own binary has more columns, such as SpikeGLX's sync word.
    first, width = stretch.channels[0], sorting.params.get("n_channels_dat", len(own))
    stream = [
        c.name for c in stretch.entry.channels if (c.device, c.rate) == (first.device, first.rate)
    ]
    columns = list(own) if width == len(own) else stream if is_imported else []
    found = {column: own[name] for column, name in enumerate(columns) if name in own}
    return found if width == len(columns) else {}


def _names(sorting: Sorting, clusters: list[int], notices: Notices) -> list[str]:
    """Return each cluster's name: SpikeInterface's unit ID if there are IDs, or else its number.

    phy gives a merged or split cluster a new number, so a cluster that SpikeInterface listed is
    still the same unit.
    """
    ids, numbers = sorting.unit_ids, [str(cluster) for cluster in clusters]
    if all(name == str(cluster) for cluster, name in ids.items()):
        return numbers
    names = [ids.get(cluster, f"phy{cluster}") for cluster in clusters]
    if len(set(names)) < len(names):
        notices.add("The units have phy's numbers, since SpikeInterface's IDs repeat.")
        return numbers
    new = [f"phy{cluster}" for cluster in clusters if cluster not in ids]
    made = f' Those that phy made are named like "{new[0]}".' if new else ""
    if sorting.is_phy:
        notices.add(f"The units have SpikeInterface's IDs, and not phy's numbers.{made}")
    return names
