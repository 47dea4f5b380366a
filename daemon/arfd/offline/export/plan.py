"""Split the files into batches of rows, and compute all but the costly features."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from arfd.arf.errors import naming
from arfd.arf.model import arfx_oephys
from arfd.arf.model.entry import ENTRY_LABEL, Entry
from arfd.arf.model.spec import LABELS
from arfd.arf.read.events import (
    StoredEvents,
    entry_id,
    read_events,
    read_rows,
    texts_of,
    trial_columns,
)
from arfd.arf.read.feedback import unstored_notices
from arfd.arf.read.reader import ArfReader, text
from arfd.arf.read.samples import Doubles
from arfd.errors import ArfdError
from arfd.features.timing import interval_timing, point_timing
from arfd.offline.export.choose import ChosenEvents, Selection
from arfd.offline.export.inventory import Inventory, Repeats
from arfd.offline.export.measure import Job, LevelJob, SoundJob, SpikeJob
from arfd.offline.export.per import Per
from arfd.offline.export.request import ExportReport, ExportRequest
from arfd.responses.overlaps import StimulusSpans
from arfd.support.text import count
from arfd.tables.hierarchy import AND

_BATCH_SOUNDS, _BATCH_ROWS = 500, 4000
DURING_STIMULUS = "during_stimulus"
_SOUND_S_PER_SPIKE = 0.002  # for the cost
_SAMPLES_PER_SOUND_S = 400_000


@dataclass(kw_only=True)
class RowBatch:
    """Rows from one entry. `features` names the columns of `values`."""

    place: dict[str, str | None]  # file, entry, events, channel, unit
    metadata: dict[str, str]
    ids: list[str]
    times: Doubles  # of the starts, in Unix seconds
    starts: Doubles
    stops: Doubles | None
    names: list[str]
    classes: list[tuple[str | None, ...]]
    features: Sequence[str]
    values: Doubles
    # Further classes by row ID, since a HARFF example may have several.
    more_classes: dict[str, list[tuple[str | None, ...]]] = field(default_factory=dict)
    # Context columns that differ from row to row.
    texts: dict[str, list[str]] = field(default_factory=dict)
    numbers: dict[str, list[float]] = field(default_factory=dict)

    def add_column(self, name: str, values: Sequence[str | float | None]) -> None:
        """Add a context column: text if any value is a string, else numbers. None is missing."""
        if any(isinstance(each, str) for each in values):
            self.texts[name] = ["" if each is None else str(each) for each in values]
        else:
            self.numbers[name] = [np.nan if each is None else float(each) for each in values]


@dataclass(frozen=True)
class Step:
    """A batch of rows, and the job that computes its remaining features."""

    path: Path
    batch: RowBatch
    job: Job | None
    cost: float  # about as much work as this many seconds of sound
    done: float  # the number of entries that are finished after this step


def _add_trial_fields(
    arf: ArfReader, entry: Entry, events: StoredEvents, kept: NDArray[np.intp], batch: RowBatch
) -> None:
    """Add the stored measurements and outcomes to a batch of `feedback`, `played` or `trials`."""
    dataset = events.dataset
    if dataset.is_feedback or dataset.is_played:
        rows = read_rows(arf, entry.name, dataset.name, events.rows[kept])
        batch.texts = {key: list(map(text, rows[key])) for key in ("rule", "outcome")}
        if dataset.is_feedback:
            batch.values = np.column_stack([rows[key] for key in batch.features])
        else:
            batch.numbers = {key: rows[key].tolist() for key in ("gain", "pitch")}
    elif dataset.is_trials:
        rows = read_rows(arf, entry.name, dataset.name, events.rows[kept])
        for name, values in trial_columns(dataset, rows).items():
            batch.add_column(name, values)


class RowPlanner:
    def __init__(
        self, request: ExportRequest, found: Inventory, chosen: Selection, report: ExportReport
    ) -> None:
        self._request, self._found, self._chosen, self._report = request, found, chosen, report
        self._repeats = Repeats(report)

    def steps(self) -> Iterator[Step]:
        done = 0
        for path, names in self._found.entries.items():
            lacking = 0
            for arf, entry in self._entries(path, names):
                if self._request.per is Per.ENTRY:
                    if self._repeats.is_new(path, entry):
                        yield from self._entry_steps(arf, entry, done)
                elif found := self._chosen.events_of(path, entry):
                    if self._repeats.is_new(path, entry):
                        yield from self._event_steps(arf, entry, found, done)
                else:
                    lacking += 1
                done += 1
            if lacking:
                where = f' on "{self._request.channel}"' if self._request.channel else ""
                entries = count(lacking, "entry has", "entries have")
                self._report.notices.add(
                    f'{path}: {entries} no events "{self._chosen.events}"{where}.'
                )

    def _entries(self, path: Path, names: list[str]) -> Iterator[tuple[ArfReader, Entry]]:
        try:
            with ArfReader(path) as arf:
                for name in names:
                    yield arf, arf.entry(name)
                if self._chosen.what == "renditions":
                    self._report.notices.add(*unstored_notices(arf))
        except ArfdError as error:
            self._report.fail(
                f"Left out the rest of a file that changed during the export: {error}"
            )

    def _entry_steps(self, arf: ArfReader, entry: Entry, done: int) -> Iterator[Step]:
        wanted, channels = self._request.channel, self._chosen.channels_of(entry)
        owners = {None, *(name for c in channels for name in (c.name, c.dataset.name))}
        known = {"duration": entry.duration or np.nan}
        stimuli = StimulusSpans(arf, entry)
        for name in self._chosen.counted:
            total = 0
            for dataset in entry.event_datasets(name):
                if wanted is None or entry.owner(dataset) in owners:
                    try:
                        events = self._tally(read_events(arf, entry, dataset))
                        total += int(self._wanted(events, stimuli.overlapping(events)).sum())
                    except ArfdError as error:
                        self._fail(arf, entry, error)
                        return
            known |= {f"{name}_count": total, f"{name}_rate": total / known["duration"]}
        place = self._place(arf, entry, None, channels[0].name if len(channels) == 1 else None)
        metadata = entry.text_metadata
        name = metadata.get(ENTRY_LABEL) or "entry"
        first, *others = (
            tuple(
                {**place, **metadata, "name": one}.get(key) or None for key in self._chosen.classes
            )
            for one in (name.split(AND) if self._request.form == "harff" else [name])
        )
        batch = RowBatch(
            place=place,
            metadata=metadata,
            ids=[entry_id(entry)],
            times=entry.clock.unix_time(np.zeros(1)),
            starts=np.zeros(1),
            stops=None,
            names=[name],
            classes=[first],
            features=[*known, *self._chosen.levels([channel.name for channel in channels])],
            values=np.array([list(known.values())], float),
            more_classes={entry_id(entry): others},
        )
        cost = sum(channel.dataset.length for channel in channels) / _SAMPLES_PER_SOUND_S
        yield Step(arf.path, batch, LevelJob(entry.name, channels), cost, done + 1)

    def _event_steps(
        self, arf: ArfReader, entry: Entry, sources: list[ChosenEvents], done: int
    ) -> Iterator[Step]:
        for index, source in enumerate(sources):
            if not source.events.length:
                continue
            try:
                for batch, job, cost, share in self._batches(arf, entry, source):
                    yield Step(arf.path, batch, job, cost, done + (index + share) / len(sources))
            except ArfdError as error:
                self._fail(arf, entry, error)

    def _batches(
        self, arf: ArfReader, entry: Entry, source: ChosenEvents
    ) -> Iterator[tuple[RowBatch, Job | None, float, float]]:
        events = self._tally(read_events(arf, entry, source.events))
        if not len(events.rows):
            return
        measured_on = [source.channel.dataset] if source.channel else []
        self._report.clocks.add(entry, None, source.events, *measured_on)
        starts = events.seconds(events.starts)
        stops = None
        if source.kind in ("sounds", "renditions", "trials") and events.stops is not None:
            stops = events.seconds(events.stops)
        leads = self._leads(entry, source, events)
        example = np.cumsum(leads) - 1
        if stops is None or source.kind == "trials":
            timing = point_timing(starts[leads])
        else:
            timing = interval_timing(starts[leads], stops[leads])
        if stops is not None:
            self._tell_of_outside(arf, source, starts, stops)
        channel = source.channel.name if source.channel else entry.owner(source.events)
        place, metadata = self._place(arf, entry, source.events.name, channel), entry.text_metadata

        more: dict[int, list[tuple[str | None, ...]]] = {}
        if len(twins := np.flatnonzero(~leads)):
            fields = self._fields(arf, entry, events, twins, {**place, **metadata})
            for row, number in enumerate(example[twins].tolist()):
                path = tuple(fields[name][row] for name in self._chosen.classes)
                more.setdefault(number, []).append(path)

        stimuli = None if stops is None else StimulusSpans(arf, entry).names_of(events)
        is_overlapping = np.zeros(len(starts), bool) if stimuli is None else stimuli.astype(bool)
        wanted = self._wanted(events, is_overlapping) & leads
        size = _BATCH_SOUNDS if source.kind == "sounds" else _BATCH_ROWS
        for first in range(0, len(starts), size):
            if not len(kept := first + np.flatnonzero(wanted[first : first + size])):
                continue
            ids = events.ids(entry, slice(first, first + size))
            fields = self._fields(arf, entry, events, kept, {**place, **metadata})
            batch = RowBatch(
                place=place,
                metadata=metadata,
                ids=[ids[index - first] for index in kept.tolist()],
                times=entry.clock.unix_time(starts[kept]),
                starts=starts[kept],
                stops=None if stops is None else stops[kept],
                names=[name or "" for name in fields["name"]],
                classes=[
                    tuple(fields[name][row] for name in self._chosen.classes)
                    for row in range(len(kept))
                ],
                features=self._chosen.features,
                values=timing[example[kept]],
                more_classes={
                    ids[i - first]: more[example[i]] for i in kept if more and example[i] in more
                },
            )
            _add_trial_fields(arf, entry, events, kept, batch)
            if stimuli is not None:
                batch.texts[DURING_STIMULUS] = stimuli[kept].tolist()
            job: Job | None = None
            cost = _SOUND_S_PER_SPIKE * len(kept)
            if source.kind == "sounds" and batch.stops is not None:
                job = SoundJob(entry.name, source.channel, batch.starts, batch.stops)
                cost += float(np.sum(batch.stops - batch.starts))
            elif source.kind == "spikes":
                job = SpikeJob(entry.name, source, events.rows[kept], batch.starts)
            yield batch, job, cost, min((first + size) / len(starts), 1)

    def _wanted(self, events: StoredEvents, is_overlapping: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Return which events are exported, and count the sounds that overlap a stimulus."""
        overlapping = int(np.sum(is_overlapping & ~events.cut))
        if not self._request.without_stimuli:
            self._report.during_stimuli += overlapping
            return ~events.cut
        self._report.left_out["during a stimulus"] += overlapping
        return ~events.cut & ~is_overlapping

    def _leads(self, entry: Entry, source: ChosenEvents, events: StoredEvents) -> NDArray[np.bool_]:
        """Return a mask of the events that begin a row.

        In HARFF, labels with exactly the same times make one example, so only the first begins a
        row.
        """
        leads = np.ones(len(events.rows), bool)
        is_labels = entry.family(source.events) == LABELS and source.kind != "spikes"
        if self._request.form == "harff" and is_labels:
            stops = events.starts if events.stops is None else events.stops
            leads[1:] = (np.diff(events.starts) != 0) | (np.diff(stops) != 0)
            leads[1:] |= events.cut[1:] | events.cut[:-1]
        return leads

    def _fields(
        self,
        arf: ArfReader,
        entry: Entry,
        events: StoredEvents,
        kept: NDArray[np.intp],
        shared: dict[str, str | None],
    ) -> dict[str, list[str | None]]:
        """Return the values of `name` and of the class fields, for the `kept` events.

        An event's own field is used if it has one. Otherwise the value comes from `shared`, which
        applies to the whole entry.
        """
        dataset = events.dataset
        wanted = dict.fromkeys(("name", *self._chosen.classes))
        stored = {name: name for name in wanted if name in dataset.fields}
        if dataset.name_field and (dataset.is_trials or arfx_oephys.is_converted(entry.attrs)):
            stored["name"] = dataset.name_field
        fields = {name: [shared.get(name) or None] * len(kept) for name in wanted}
        fields["name"] = [dataset.name] * len(kept)
        if stored:
            rows = read_rows(arf, entry.name, dataset.name, events.rows[kept])
            for name, key in stored.items():
                blank = dataset.name if name == "name" else None
                fields[name] = [value or blank for value in texts_of(dataset, rows, key)]
        return fields

    def _tell_of_outside(
        self, arf: ArfReader, source: ChosenEvents, starts: Doubles, stops: Doubles
    ) -> None:
        if (channel := source.channel) is not None:
            first, last = map(channel.timebase.seconds, (0, channel.dataset.length))
            if starts[0] < first - 0.001 or stops.max() > last + 0.001:
                self._report.notices.add(
                    f'{arf.path}: some events reach outside "{channel.name}". Only the part inside '
                    "is measured."
                )

    def _tally(self, events: StoredEvents) -> StoredEvents:
        self._report.left_out["marked cut"] += int(events.cut.sum())
        self._report.left_out["with a time that is not a number, or runs backwards"] += (
            events.unusable
        )
        return events

    def _fail(self, arf: ArfReader, entry: Entry, error: ArfdError) -> None:
        self._report.fail(f'Left out rows of entry "{entry.name}": {naming(arf.path, error)}')

    @staticmethod
    def _place(
        arf: ArfReader, entry: Entry, events: str | None, channel: str | None
    ) -> dict[str, str | None]:
        return {
            "file": text(str(arf.path)),
            "entry": entry.name,
            "events": events,
            "channel": channel,
        }
