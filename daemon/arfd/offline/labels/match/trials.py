"""Find the entry of each trial, and build each entry's table of trials."""

import json
import math
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from arfd.arf.model import spec
from arfd.arf.model.entry import Entry, StoredChannel, require_channels
from arfd.arf.model.layouts import TEXT, EventLayout
from arfd.arf.model.times import timebase_attrs
from arfd.arf.write.labels import LabelChange
from arfd.errors import ArfdError, UsageError
from arfd.offline.labels.formats.numbers import typed
from arfd.offline.labels.formats.trials import Trial, TrialTable
from arfd.offline.labels.match.entries import EntryFinder
from arfd.offline.labels.model import SLACK_S, BadLine
from arfd.support.notices import Notices
from arfd.support.text import count, first_few

_OVERLAP_S = 3.0  # how far clock error can make consecutive entries seem to overlap


class _Span(NamedTuple):
    """An entry's start and stop, in Unix seconds or in seconds from an earlier entry's start."""

    start: float
    stop: float
    entry: str
    pace: float = 1.0  # the length of one second of the entry, in those seconds


class _Placed(NamedTuple):
    table: TrialTable
    trial: Trial
    seconds: NDArray[np.float64]  # its start and stop in its entry


class TrialPlacer:
    """Places the trials of tables in entries.

    `entry` and `channel` are the options --entry and --channel. `log` collects lines that list the
    trials that were left out.
    """

    def __init__(
        self, entries: EntryFinder, entry: str | None, channel: str | None, notices: Notices
    ) -> None:
        self._entries, self._entry, self._channel, self._notices = entries, entry, channel, notices
        self._spans_from = cache(self._spans_of_run)
        self.log: list[str] = []

    def place(self, tables: Sequence[TrialTable]) -> Iterator[LabelChange]:
        placed: dict[str, list[_Placed]] = {}
        for table in tables:
            self._notices.add(*table.notices)
            outside = []
            for trial in table.trials:
                if not math.isnan(trial.start) and (found := self._find(table, trial)):
                    placed.setdefault(found[0], []).append(_Placed(table, trial, found[1]))
                else:
                    outside.append(trial)
            self._leave_out(table, outside)
        if not placed:
            raise ArfdError(
                f"No trial of {tables[0].path} is in an entry of {self._entries.arf.path}. Check "
                "the day, the time zone and the unit. Nothing was changed."
            )
        every = [each.trial for own in placed.values() for each in own]
        # Choose types over all the trials, so that a column has one type in every entry.
        fields = dict.fromkeys(field for table in tables for field in table.fields)
        columns = {field: typed([t.cells.get(field, "") for t in every]) for field in fields}
        first = 0
        for name, own in placed.items():
            part = {field: values[first : first + len(own)] for field, values in columns.items()}
            yield self._change(self._entries.entry(name), own, part)
            first += len(own)

    def _leave_out(self, table: TrialTable, trials: list[Trial]) -> None:
        def named(trial: Trial) -> str:
            name = trial.cells.get(table.name_field)
            return f"line {trial.line}" + (f" ({name[:30]})" if name else "")

        outside = [trial for trial in trials if not math.isnan(trial.start)]
        timeless = [trial for trial in trials if math.isnan(trial.start)]
        for why, own in (("outside every entry", outside), ("with no start", timeless)):
            if own:
                self._notices.add(
                    f"Left out {count(len(own), 'trial')} of {table.path} {why}: "
                    f"{first_few(list(map(named, own)), 20)}. The file's log lists them all."
                )
                lines = ", ".join(str(trial.line) for trial in own)
                self.log.append(f"Left out the trials of {table.path} {why}, on lines {lines}.")

    def _find(self, table: TrialTable, trial: Trial) -> tuple[str, NDArray[np.float64]] | None:
        """Return a trial's entry and its start and stop within that entry, or None.

        The entry is the one in which the trial starts, or else the first one that the trial
        reaches.
        """
        times = np.array([trial.start, trial.start if math.isnan(trial.stop) else trial.stop])
        if trial.is_unix:
            spans = self._dated_spans
            self._notices.add(
                "Trials with times of day are placed by the computers' clocks, which can be some "
                "milliseconds off. For exact responses, align on a recorded pulse or stimulus."
            )
        elif (name := self._named_entry(table, trial)) is None:
            return None
        else:
            rate, spans = self._spans_from(name, not (trial.entry or self._channel))
            times = times / (rate if table.in_samples else 1)
        start, stop = times.tolist()
        at = bisect_right(spans, start, key=lambda span: span.start)
        holding = [span for span in spans[max(at - 8, 0) : at] if start < span.stop]
        if any(span.stop - holding[-1].start > _OVERLAP_S for span in holding[:-1]):
            both = f'entries "{holding[0].entry}" and "{holding[-1].entry}"'
            fault = BadLine(trial.line, f"{both} both hold this trial. Choose with --entry.")
            raise fault.at(table.path)
        reached = holding[-1:] or [s for s in spans[at : at + 1] if s.start < stop + SLACK_S]
        if not reached:
            return None
        if not trial.is_unix and reached[0] != spans[0]:
            self._notices.add(f'The times continue from "{spans[0].entry}" into later entries.')
        return reached[0].entry, (times - reached[0].start) / reached[0].pace

    @cached_property
    def _dated_spans(self) -> list[_Span]:
        arf = self._entries.arf
        entries = (
            arf.entry(n, brief=True) for n in ([self._entry] if self._entry else arf.entry_names)
        )
        dated = ((each.clock, each.name) for each in entries if each.timestamp is not None)
        return sorted(
            _Span(clock.unix_time(0), clock.unix_time(clock.duration), name, clock.elapsed(1.0))
            for clock, name in dated
        )

    def _spans_of_run(self, name: str, runs_on: bool) -> tuple[float, list[_Span]]:
        """Return an entry's rate and span, and with `runs_on` the spans of its run's later entries.

        The spans are measured in the primary device's frames, whose count continues through gaps
        and splits.
        """
        first, arf = self._entries.entry(name), self._entries.arf
        rate, spans = self._counted_on(first).rate, [_Span(0.0, first.duration, name)]
        run, frame = first.attrs.get(spec.RUN), first.attrs.get(spec.FRAME, 0)
        for other in arf.entry_names if runs_on and run and first.clock.primary is not None else ():
            attrs = arf.entry_attrs(other, (spec.RUN, spec.FRAME)).attrs
            start = (attrs.get(spec.FRAME, frame) - frame) / rate
            if attrs.get(spec.RUN) == run and start > 0:
                spans.append(_Span(start, start + arf.entry(other, brief=True).duration, other))
        return rate, sorted(spans)

    def _named_entry(self, table: TrialTable, trial: Trial) -> str | None:
        if trial.entry:
            found = self._entries.named(trial.entry)
            if self._entry and found and found.entry != self._entry:
                raise UsageError(f"{table.path} names the entries itself. Leave out --entry.")
            return found.entry if found else None
        names = self._entries.arf.entry_names
        if self._entry or len(names) == 1:
            return self._entry or names[0]
        if found := self._entries.find(str(table.path.absolute())):
            return found.entry
        raise UsageError(
            f"The times in {table.path} count from an entry's start, but {self._entries.arf.path} "
            f'has {len(names)} entries. Name the entry with --entry, or in a column "entry".'
        )

    def _counted_on(self, entry: Entry) -> StoredChannel:
        """Return the channel of --channel, or else one of the primary device."""
        if not entry.channels:
            raise ArfdError(f'Entry "{entry.name}" has no sampled channel to count trials on.')
        if self._channel:
            names = [channel.name for channel in entry.channels]
            require_channels([self._channel], names, f'Entry "{entry.name}" has no channel')
            return entry.channels_named([self._channel])[0]
        own = (each for each in entry.channels if each.device == entry.clock.primary)
        return next(own, entry.channels[0])

    def _change(
        self, entry: Entry, placed: list[_Placed], columns: dict[str, NDArray[np.generic]]
    ) -> LabelChange:
        """Return the change that stores an entry's table of trials.

        A trial is one row, so it is not clipped if it continues past the end of its entry.
        """
        channel = self._counted_on(entry)
        samples = [
            channel.timebase.position(seconds)
            if self._channel and trial.is_unix
            else seconds * channel.rate
            for _, trial, seconds in placed
        ]
        starts, stops = np.rint(samples).clip(-(2.0**62), 2.0**62).T
        tables = list({id(each.table): each.table for each in placed}.values())
        times = {"start": starts} | ({"stop": stops} if any(t.has_stops for t in tables) else {})
        types = [(key, TEXT if own.dtype == object else own.dtype) for key, own in columns.items()]
        rows = np.zeros(len(placed), [*((key, "<i8") for key in times), *types])
        for key, values in {**times, **columns}.items():
            rows[key] = values
        attrs = {
            spec.TRIALS_FROM: json.dumps([table.path.name for table in tables]),
            spec.NAME_FIELD: tables[0].name_field,
            **(timebase_attrs(channel.dataset) if self._channel else {}),
        }
        units = ("samples",) * len(times) + ("",) * len(columns)
        layout = EventLayout(rows.dtype, units, spec.Datatype.BEHAVET, channel.rate, attrs)
        old = next((each for each in entry.datasets.values() if each.is_trials), None)
        name = spec.SPARE_TRIALS if spec.TRIALS in entry.datasets else spec.TRIALS
        rows = rows[np.argsort(rows["start"], kind="stable")]
        return LabelChange(entry.name, old.name if old else name, layout, rows, len(rows), old)
