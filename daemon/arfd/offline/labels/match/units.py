"""A sorter's units as labels: points named by their cluster, on each one's best channel."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from arfd.arf.model.spec import SORTED, SOURCE, SPIKE_LABELS
from arfd.arf.write.labels import EntryLabels, LabelChange
from arfd.errors import UsageError
from arfd.offline.labels.formats.phy import CHANNEL_IDS, Sorting
from arfd.offline.labels.match.sorted_entries import SortedStretch
from arfd.support.notices import Notices
from arfd.support.text import count


def unit_changes(
    sorting: Sorting, stretches: list[SortedStretch], notices: Notices
) -> Iterator[LabelChange]:
    here = next(each for each in stretches if each.entry)
    probe = here.channels
    _check(sorting, probe[0].rate, total := sum(each.frames for each in stretches))
    units, indices = np.unique(sorting.units, return_inverse=True)
    is_noise = np.array([sorting.groups.get(unit) == "noise" for unit in units.tolist()], bool)
    if is_noise.any():
        notices.add(f"Left out {count(int(is_noise.sum()), 'cluster')} marked as noise.")
    if outside := int(np.sum((sorting.frames < 0) | (sorting.frames >= total))):
        notices.add(f"Left out {count(outside, 'spike')} just beyond the recording's ends.")
    in_probe = _probe_columns(sorting, here)
    best = (sorting.columns.get(unit, -1) for unit in units.tolist())
    columns = np.array([in_probe.get(column, -1) for column in best], int)
    if (unknown := (columns < 0) & ~is_noise).any() and len(probe) > 1:
        remedy = (
            "Keep the sorter's templates.npy or phy's cluster_info.tsv in the folder"
            if in_probe
            else f"The sorter saw other channels than these {len(probe)}. Name its group with "
            "--channel, sort all that `arfd extract` wrote, or keep the names that read_arf gives"
        )
        notices.add(
            f'{count(int(unknown.sum()), "unit")} went on "{probe[0].name}", for want of a '
            f"channel. {remedy}; then label again with --replace."
        )
    columns = np.where(is_noise, -1, np.where(unknown, 0, columns))
    names, first = np.array(_names(sorting, units.tolist(), notices), object), 0
    for stretch in stretches:
        own = slice(*np.searchsorted(sorting.frames, [first, first + stretch.frames]))
        frames, which, first = sorting.frames[own] - first, indices[own], first + stretch.frames
        if stretch.entry is None:
            continue
        labels, places = EntryLabels(stretch.entry), columns[which]
        for column, channel in enumerate(stretch.channels):
            change = labels.change(channel, [], several=len(stretch.entry.channels) > 1)
            # An earlier sorting's units go too, also from a channel that now has none.
            if column in columns or (change.old and SPIKE_LABELS in change.old.attrs):
                rows = np.zeros(int((chosen := places == column).sum()), change.layout.dtype)
                rows["start"] = rows["stop"] = frames[chosen]
                rows["name"] = names[which[chosen]]
                attrs = {**change.layout.attrs, SPIKE_LABELS: 1, SORTED: 1}
                layout = replace(change.layout, attrs=attrs)
                yield replace(change, layout=layout, rows=rows, labelled=len(rows))


def _probe_columns(sorting: Sorting, stretch: SortedStretch) -> dict[int, int]:
    """Which of the channels each of the sorter's columns is. Empty if that is not known."""
    own = {channel.name: index for index, channel in enumerate(stretch.channels)}
    ids = sorting.channel_ids
    missing = [name for name in ids if name not in own]
    if ids and not missing:
        return {column: own[name] for column, name in enumerate(ids)}
    # A bare binary's channels are numbered, and an import's source has names of its own.
    is_imported = stretch.entry is not None and SOURCE in stretch.entry.attrs
    if not (all(map(str.isdecimal, ids)) or (is_imported and missing == ids)):
        raise UsageError(
            f'{sorting.folder} is of a channel "{missing[0][:100]}", which is not among these, '
            f'from "{stretch.channels[0].name}" on. Give the file that was sorted, or choose with '
            f"--channel. If you renamed the channels, delete {CHANNEL_IDS}."
        )
    is_whole = sorting.params.get("n_channels_dat", len(own)) == len(own)
    return {index: index for index in own.values()} if is_whole else {}


def _names(sorting: Sorting, clusters: list[int], notices: Notices) -> list[str]:
    """phy gives a merge or a split a new number, so a listed cluster is still the listed unit."""
    ids, numbers = sorting.unit_ids, [str(cluster) for cluster in clusters]
    if all(name == str(cluster) for cluster, name in ids.items()):
        return numbers
    names = [ids.get(cluster, f"phy{cluster}") for cluster in clusters]
    if len(set(names)) < len(names):
        notices.add("The units have phy's numbers, since SpikeInterface's IDs repeat.")
        return numbers
    new = [f"phy{cluster}" for cluster in clusters if cluster not in ids]
    made = f' Those that phy made are named like "{new[0]}".' if new else ""
    notices.add(f"The units have SpikeInterface's IDs, and not phy's numbers.{made}")
    return names


def _check(sorting: Sorting, rate: float, total: int) -> None:
    stated, frames = sorting.params.get("sample_rate", rate), sorting.frames
    if not isinstance(stated, int | float) or not 0.999 * rate <= stated <= 1.001 * rate:
        raise UsageError(
            f"{sorting.folder} was sorted at {stated!r:.30} Hz, but these channels have "
            f"{rate:g} Hz. Choose with --channel."
        )
    if not len(frames):
        raise UsageError(f"{sorting.folder} holds no spikes.")
    slack = 0.01 * rate  # Kilosort shifts a spike to its peak, which can take it past an end
    if frames[0] < -slack or frames[-1] >= total + slack:
        raise UsageError(
            f"{sorting.folder} has spikes from sample {frames[0]:,} to {frames[-1]:,}, but the "
            f"recording has {total:,}. Is it of another one?"
        )
