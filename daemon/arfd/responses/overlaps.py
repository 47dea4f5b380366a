"""Find the sounds that overlap a stimulus, and so may come from the speaker and not the animal."""

from collections import Counter

import numpy as np
from numpy.typing import NDArray

from arfd.arf.errors import Damaged
from arfd.arf.model import spec
from arfd.arf.model.dataset import Dataset
from arfd.arf.model.entry import Entry
from arfd.arf.read.events import StoredEvents, read_rows
from arfd.arf.read.reader import ArfReader
from arfd.errors import ArfdError
from arfd.responses.stimuli import read_presentations, stimulus_datasets

Doubles = NDArray[np.float64]

_SLACK_S = 1e-7  # two spans that only touch do not overlap, however their times were rounded


def holds_sounds(entry: Entry, events: Dataset) -> bool:
    """Return whether these events are intervals of sound, and not spikes, pulses or stimuli."""
    if "stop" not in events.fields or events.says_spikes or events.is_trials:
        return False
    if events.name in (spec.PLAYED, spec.SKIPPED) or events.attrs.get(spec.DETECTOR) == "edges":
        return False
    if any(events is each for each in stimulus_datasets(entry, None)):
        return False
    channels = entry.channels_named([owner] if (owner := entry.owner(events)) else [])
    if events.attrs.get(spec.DETECTOR) or events.is_feedback or not channels:
        return True
    # Another program's intervals, or labels: they are sounds if they can be from a microphone.
    types = (spec.Datatype.ACOUSTIC, spec.Datatype.UNDEFINED)
    return any(channel.dataset.datatype in types for channel in channels)


class StimulusSpans:
    """The stimuli of one entry, in seconds from its start."""

    def __init__(self, arf: ArfReader, entry: Entry) -> None:
        self._arf, self._entry = arf, entry
        try:
            found = read_presentations(arf, entry, None, (), Counter())
        except Damaged:
            raise
        except ArfdError:  # another program's stimuli, which cannot be placed in time
            found = []
        self.spans = [(e.start_s, e.stop_s, e.name) for e in found if e.stop_s > e.start_s]

    def names_over(self, starts: Doubles, stops: Doubles) -> NDArray[np.object_]:
        """Return the name of the stimulus that overlaps each sound, or "".

        If several stimuli overlap a sound, the last to begin is used. The sounds must be sorted by
        start.
        """
        names, reached = np.full(len(starts), "", object), np.maximum.accumulate(stops)
        for start, stop, name in self.spans:
            first = np.searchsorted(reached, start + _SLACK_S)
            near = slice(first, np.searchsorted(starts, stop - _SLACK_S))
            names[near][stops[near] > start + _SLACK_S] = name
        return names

    def names_of(self, events: StoredEvents) -> NDArray[np.object_] | None:
        """Return `names_over` for stored events, or None if none can overlap."""
        if not self.spans or events.stops is None or not holds_sounds(self._entry, events.dataset):
            return None
        names = self.names_over(events.seconds(events.starts), events.seconds(events.stops))
        if events.dataset.is_feedback and len(names):  # a row with no pitch cannot be affected
            rows = read_rows(self._arf, self._entry.name, events.dataset.name, events.rows)
            names[np.isnan(rows["pitch"])] = ""
        return names

    def overlapping(self, events: StoredEvents) -> NDArray[np.bool_]:
        """Return which of the events are sounds that overlap a stimulus."""
        names = self.names_of(events)
        return np.zeros(len(events.rows), bool) if names is None else names.astype(bool)
