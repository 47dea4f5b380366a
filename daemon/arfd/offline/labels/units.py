"""A sorter's units as labels: points named by their cluster, on each one's best channel."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from arfd.arf.dataset import SPIKE_LABELS
from arfd.arf.entry import SORTED
from arfd.arf.labels import EntryLabels, LabelChange
from arfd.errors import UsageError
from arfd.offline.labels.phy import Sorting
from arfd.offline.labels.sorted_entries import Note, SortedStretch
from arfd.support.text import count


def unit_changes(
    sorting: Sorting, stretches: list[SortedStretch], note: Note
) -> Iterator[LabelChange]:
    probe = next(each.channels for each in stretches if each.entry)
    _check(sorting, probe[0].rate, total := sum(each.frames for each in stretches))
    units, indices = np.unique(sorting.units, return_inverse=True)
    is_noise = np.array([sorting.groups.get(unit) == "noise" for unit in units.tolist()], bool)
    if is_noise.any():
        note(f"Left out {count(int(is_noise.sum()), 'cluster')} marked as noise.")
    if outside := int(np.sum((sorting.frames < 0) | (sorting.frames >= total))):
        note(f"Left out {count(outside, 'spike')} just beyond the recording's ends.")
    is_whole = sorting.params.get("n_channels_dat", len(probe)) == len(probe)
    columns = np.array(
        [sorting.columns.get(unit, -1) if is_whole else -1 for unit in units.tolist()], int
    )
    if (unknown := (columns < 0) | (columns >= len(probe))).any() and len(probe) > 1:
        note(
            f'{count(int(unknown.sum()), "unit")} went on "{probe[0].name}", for want of a channel.'
        )
    columns = np.where(is_noise, -1, np.where(unknown, 0, columns))
    names, first = np.array([str(unit) for unit in units.tolist()], object), 0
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
