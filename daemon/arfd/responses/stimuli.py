"""Read stimulus presentations, whichever program stored them, and join any that span entries."""

import math
import re
from bisect import bisect_right
from collections import Counter
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from arfd.arf.model.dataset import Dataset
from arfd.arf.model.entry import Entry
from arfd.arf.model.neighbours import EntryKey, Neighbours, device_of
from arfd.arf.model.spec import LABELS, PLAYED, STIMULI, Datatype
from arfd.arf.read.events import read_events, read_names, read_rows, texts_of, trial_columns
from arfd.arf.read.reader import ArfReader

# JILL's status bytes. On other MIDI channels than 0 they mark trials and conditions, not sounds.
_JILL_ON, _JILL_OFF = 0x00, 0x10
_SLACK_S = 0.002  # how much a sound's length can vary when timed on another device's clock
_UNHEARD = {"catch": "withheld for a catch trial", "missed": "marked missed"}


@dataclass(frozen=True, slots=True)
class Presentation:
    """One presentation of a stimulus. Times are in seconds from the start of its entry."""

    id: str
    name: str
    start_s: float
    stop_s: float  # NaN if only the onset is known
    fields: Mapping[str, str]  # those asked for, and `outcome` and `hash` if an output played it
    is_cut: bool
    at_start: bool  # whether it touches the entry's start
    end_s: float | None  # the entry's end, if it touches that
    dataset: str
    time: float  # its start in Unix seconds, or NaN
    columns: Mapping[str, str | float]  # its gain if an output played it, and all of its trial's


def _is_jills(dataset: Dataset) -> bool:
    fields = dataset.fields
    has_fields = "message" in fields and "status" in fields and not dataset.is_trials
    return has_fields and dataset.dtype["status"].kind in "iu"


def line_group(name: str) -> str:
    """Return the group of an imported digital line: `TTL` for `TTL_001`.

    Any other name is returned unchanged.
    """
    return re.sub(r"_[0-9]{3}$", "", name)


def stimulus_datasets(entry: Entry, name: str | None) -> list[Dataset]:
    """Return the datasets of that name or group, or all datasets of stimuli if `name` is None."""
    if name is not None:  # `played` alone would not show which rows are clipped
        named = entry.event_datasets(STIMULI if name == PLAYED else name)
        named = [each for each in named if name != LABELS or not each.holds_units]
        return named or [each for each in entry.event_datasets() if line_group(each.name) == name]
    return [
        dataset
        for dataset in entry.event_datasets()
        if dataset.name == STIMULI or dataset.datatype == Datatype.STIMI or _is_jills(dataset)
    ]


def read_presentations(
    arf: ArfReader, entry: Entry, name: str | None, fields: Sequence[str], left_out: Counter[str]
) -> list[Presentation]:
    """Return an entry's presentations, sorted by time. Each covers only its part in this entry."""
    details: dict[tuple[str, float], Presentation] = {}
    if name in (None, STIMULI, PLAYED):
        for dataset in entry.event_datasets(PLAYED):
            for row in _read(arf, entry, dataset, [*fields, "outcome", "hash"], Counter()):
                if reason := _UNHEARD.get(row.fields.get("outcome", "")):
                    left_out[reason] += 1
                else:
                    details[row.name, row.start_s] = row
    found: list[Presentation] = []
    for dataset in stimulus_datasets(entry, name):
        known = {(row.name, row.start_s) for row in found}  # JILL can store a message twice
        for row in _read(arf, entry, dataset, fields, left_out):
            if (key := (row.name, row.start_s)) not in known:
                more = details.get(key, row)
                found.append(
                    replace(row, fields={**more.fields, **row.fields}, columns=more.columns)
                )
    return sorted(found, key=lambda row: row.start_s)


def _read(
    arf: ArfReader, entry: Entry, dataset: Dataset, fields: Sequence[str], left_out: Counter[str]
) -> list[Presentation]:
    events = read_events(arf, entry, dataset)
    left_out["with a time that is not a number, or runs backwards"] += events.unusable
    if not len(events.rows):
        return []
    rows = read_rows(arf, entry.name, dataset.name, events.rows)
    names, ids = read_names(arf, entry, events), events.ids(entry)
    own = {f: texts_of(dataset, rows, f) for f in fields if f != "name" and f in dataset.fields}
    columns = trial_columns(dataset, rows) if dataset.is_trials else {}
    if dataset.is_played:
        columns = {"gain": rows["gain"].tolist()}
    starts = events.seconds(events.starts).tolist()
    stops = [math.nan] * len(ids) if events.stops is None else events.seconds(events.stops).tolist()
    onsets: Sequence[int] = range(len(ids))
    if _is_jills(dataset):
        ends = _pair(rows["status"].tolist(), names)
        onsets = list(ends)
        stops = [math.nan if (end := ends.get(i)) is None else starts[end] for i in range(len(ids))]
    end_s = _end_s(entry, dataset)
    return [
        Presentation(
            ids[i],
            names[i] or dataset.name,
            starts[i],
            stops[i],
            {field: texts[i] for field, texts in own.items()},
            bool(events.cut[i]),
            bool(events.starts[i] <= 0),
            end_s if stops[i] >= end_s - 1e-9 else None,
            dataset.name,
            entry.clock.unix_time(starts[i]),
            {name: values[i] for name, values in columns.items()},
        )
        for i in onsets
    ]


def _pair(statuses: Sequence[int], names: Sequence[str]) -> dict[int, int | None]:
    """Return the index of each JILL onset's matching offset, or None where it has none."""
    ends: dict[int, int | None] = {}
    sounding: dict[str, int] = {}
    for index, (status, name) in enumerate(zip(statuses, names, strict=True)):
        if status == _JILL_ON:
            ends[index], sounding[name] = None, index
        elif status == _JILL_OFF and name in sounding:
            ends[sounding.pop(name)] = index
    return ends


def _end_s(entry: Entry, events: Dataset) -> float:
    """Return the end of the channel whose samples the events count, in the entry's seconds."""
    owner = entry.owner(events)
    own = (c for c in entry.channels if (c.name == owner if owner else not device_of(c)))
    return next((float(c.timebase.seconds(c.dataset.length)) for c in own), np.inf)


class PresentationJoiner:
    """Joins the pieces of stimuli that cross from one entry to the next.

    Such a stimulus is stored as a piece marked `cut` in each entry.
    """

    def __init__(
        self,
        pieces: Mapping[EntryKey, Sequence[Presentation]],
        neighbours: Neighbours,
        outages: Container[EntryKey],
    ) -> None:
        """Prepare to join `pieces`, whose entries must be in the order of recording.

        `outages` contains the entries in which a device was absent.
        """
        self._pieces, self._neighbours = pieces, neighbours
        # Each piece of a played sound is `cut`, so only its length shows that it was interrupted.
        self._lengths: dict[tuple[str, str | None], float] = {
            (each.name, each.fields.get("hash")): each.stop_s - each.start_s
            for found in pieces.values()
            for each in found
            if each.fields.get("outcome") == "played" and not each.is_cut
        }
        self._resumed = set(self._after_gaps(outages))

    def _after_gaps(self, outages: Container[EntryKey]) -> Iterator[str]:
        """Yield the IDs of the pieces that continue an earlier piece, even across a gap."""
        began: dict[str, Presentation] = {}  # the first piece of each stimulus still playing
        for key, pieces in self._pieces.items():
            earlier, began = began, dict(began) if key in outages and not pieces else {}
            for piece in (each for each in pieces if each.is_cut):
                first = earlier.get(piece.name, piece) if piece.at_start else piece
                whole_s = self._lengths.get((first.name, first.fields.get("hash")), math.inf)
                if first is not piece and not piece.time - first.time > whole_s:
                    yield piece.id
                else:
                    first = piece
                if piece.end_s is not None or key in outages:
                    began[piece.name] = first

    def whole(self, key: EntryKey, left_out: Counter[str]) -> Iterator[Presentation]:
        """Yield the presentations that began in this entry and were stored from onset to end."""
        before = self._neighbours.before(key)
        going_on = {piece.name for piece in self._cut_in(before) if piece.end_s is not None}
        for piece in self._pieces[key]:
            if not piece.is_cut:
                yield piece
            elif piece.at_start and (piece.name in going_on or piece.stop_s == piece.start_s):
                continue
            elif (before or not piece.at_start) and (joined := self._join(key, piece)):
                yield joined
            elif piece.id not in self._resumed:
                left_out["marked cut"] += 1

    def _cut_in(self, key: EntryKey | None) -> list[Presentation]:
        return [piece for piece in self._pieces.get(key, ()) if piece.is_cut] if key else []

    def _join(self, key: EntryKey, first: Presentation) -> Presentation | None:
        last, shift_s = first, 0.0
        while (end_s := last.end_s) is not None:
            if (after := self._neighbours.after(key)) is None:
                return None
            rest = [p for p in self._cut_in(after) if p.at_start and p.name == first.name]
            if not rest:
                break
            key, last, shift_s = after, rest[0], shift_s + end_s - rest[0].start_s
        stop_s, fields = shift_s + last.stop_s, first.fields
        whole_s = self._lengths.get((first.name, fields.get("hash")), 0.0)
        if last is first or stop_s - first.start_s < whole_s - _SLACK_S:
            return None
        fields = {**fields, "outcome": "played"} if "outcome" in fields else fields
        return replace(first, stop_s=stop_s, fields=fields, is_cut=False)


def within_trials(
    found: Sequence[Presentation], trials: Sequence[Presentation]
) -> Iterator[Presentation]:
    """Yield the presentations, each with the columns of the trial in which it begins.

    The trials must be sorted by time. A trial with no end lasts until the next. A trial's column,
    such as `outcome`, replaces the presentation's field of the same name. For a presentation that
    is in no trial, that field becomes empty.
    """
    blank = dict.fromkeys(trials[0].fields if trials else (), "")
    for each in found:
        at = bisect_right(trials, each.time + _SLACK_S, key=lambda trial: trial.time)
        trial = trials[at - 1] if at and not math.isnan(each.time) else None
        if trial and not each.time - trial.time > trial.stop_s - trial.start_s:
            columns = {**each.columns, **trial.columns}
            yield replace(each, fields={**each.fields, **trial.fields}, columns=columns)
        else:
            yield replace(each, fields={**each.fields, **blank}) if blank else each
