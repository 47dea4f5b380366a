"""Choose the dataset for a channel's labels, and store them through the journal."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from arfd.arf.model.dataset import Dataset
from arfd.arf.model.entry import Entry, StoredChannel
from arfd.arf.model.layouts import EventLayout, event_layout
from arfd.arf.model.spec import LABELS, SPARE_LABELS, SPIKE_LABELS, UNITS
from arfd.arf.model.times import timebase_attrs
from arfd.arf.read.reader import HDF5_ERRORS
from arfd.arf.write.store import ArfFile
from arfd.errors import ArfdError

LabelRow = tuple[int, int, str]  # start and stop in the channel's own samples, and the name


@dataclass(frozen=True)
class LabelChange:
    """An event dataset to store, replacing any dataset of the same name."""

    entry: str
    dataset: str
    layout: EventLayout
    rows: NDArray[Any]
    labelled: int
    old: Dataset | None
    keeps_all: bool = False  # whether it has every label of the dataset that it replaces
    moves_to: str = ""  # the new name for existing labels whose name these units take

    @property
    def loses_labels(self) -> bool:
        return bool(self.old and self.old.length and not self.keeps_all)


def default_channel(entry: Entry) -> StoredChannel:
    """Return the channel that labels belong to if they do not name one."""
    if not entry.channels:
        raise ArfdError(f'Entry "{entry.name}" has no sampled channel to label.')
    return next((channel for channel in entry.channels if channel.is_acoustic), entry.channels[0])


class EntryLabels:
    """An entry's label datasets: `labels`, or `<channel>_labels` once there are several.

    A channel has one dataset for its sorted units, and one for all other labels. An instance
    handles one of the two kinds, chosen by `for_units`.
    """

    def __init__(self, entry: Entry, for_units: bool = False) -> None:
        self._entry, self._for_units = entry, for_units
        found = entry.event_datasets(LABELS)
        alike = [e for e in found if (e.may_hold_units if for_units else not e.holds_units)]
        self._stored = {self.owner(each): each.name for each in alike}
        self._others = {each.name for each in found} - {each.name for each in alike}

    def owner(self, labels: Dataset) -> str | None:
        entry = self._entry
        return entry.owner(labels) or (default_channel(entry).name if entry.channels else None)

    def dataset_name(self, channel: str, several: bool = False) -> str:
        """Return the dataset name for a channel's labels, which no other channel's labels use.

        Set `several` if other channels are getting labels too.
        """
        name = f"{channel}_{LABELS}" if several or self._stored or self._others else LABELS
        if name in self._others and not self._for_units:
            name = f"{channel}_{SPARE_LABELS}" if LABELS in self._entry.datasets else LABELS
        return self._stored.get(channel, name)

    def change(
        self,
        channel: StoredChannel,
        rows: Iterable[LabelRow],
        several: bool = False,
        stated: bool = True,
    ) -> LabelChange:
        """Return the change that stores `rows` as all of a channel's labels.

        If `stated` is false, a dataset called `labels` is stored without naming its channel.
        """
        entry, name = self._entry, self.dataset_name(channel.name, several)
        ordered = sorted(rows, key=lambda row: row[:2])
        named = len(entry.channels) > 1 and (stated or several or name != LABELS)
        attrs = (channel.attrs if named else {}) | timebase_attrs(channel.dataset)
        if ordered and channel.is_neural and all(row[0] == row[1] for row in ordered):
            attrs[SPIKE_LABELS] = 1
        if SPIKE_LABELS in attrs or self._for_units:
            attrs[UNITS] = int(self._for_units)
        layout = replace(event_layout(LABELS, channel.rate), attrs=attrs)
        array = np.array(ordered, layout.dtype)
        change = LabelChange(entry.name, name, layout, array, len(array), entry.datasets.get(name))
        if name in self._others:  # scripts look for units under this name
            return replace(change, old=None, moves_to=f"{channel.name}_{SPARE_LABELS}")
        return change


def store_labels(store: ArfFile, change: LabelChange) -> None:
    """Store a change to labels, within the file's transaction.

    `change` must be based on what was read while the file was locked.
    """
    with adding(store, "labels"):
        group = store.entry(change.entry)
        if change.moves_to:
            group.rename(change.dataset, change.moves_to)
        if change.dataset in group:
            if not (change.old and change.old.is_events):
                raise ArfdError(
                    f'{store.path}: "{change.dataset}" of entry "{change.entry}" exists, and '
                    "holds no events. Nothing was changed."
                )
            group.delete(change.dataset)
        group.events(change.dataset, change.layout).append(change.rows)
    store.check_disk()


@contextmanager
def adding(store: ArfFile, what: str) -> Iterator[None]:
    """Replace HDF5's errors with the disk's error if that is the cause, or else with ArfdError."""
    try:
        yield
    except HDF5_ERRORS as error:
        store.check_disk()
        raise ArfdError(f"Cannot add {what} to {store.path}: {error}. Try `arfd check`.") from None
