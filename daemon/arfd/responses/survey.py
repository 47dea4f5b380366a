"""Make a first pass through the entries, to find their stimuli and which units have spikes."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from arfd.arf.model import spec
from arfd.arf.model.entry import Entry, require_channels
from arfd.arf.model.neighbours import EntryKey, Neighbours
from arfd.arf.read.reader import ArfReader
from arfd.errors import UsageError, suggest
from arfd.responses.spike_trains import SpikeList, spike_lists, unit_names
from arfd.responses.stimuli import (
    Presentation,
    PresentationJoiner,
    line_group,
    read_presentations,
    stimulus_datasets,
    within_trials,
)
from arfd.support.text import count, natural_order


@dataclass(frozen=True)
class TrialRequest:
    events: str | None = None
    stimuli: str | None = None
    channels: Sequence[str] = ()  # none: all
    fields: Sequence[str] = ()  # of the stimuli, beside their names


@dataclass
class TrialPlan:
    presentations: dict[EntryKey, list[Presentation]]  # of the entries that have any
    units: dict[Path, dict[SpikeList, list[str]]]  # a unit's name is valid only within its file
    families: list[str]
    # A table of times leaves no dataset where its units were silent. These are the lists that may
    # have come from one, and the entries that it covered.
    from_tables: set[tuple[Path, SpikeList]]
    sorted_entries: set[EntryKey]
    neighbours: Neighbours
    qualities: dict[tuple[Path, SpikeList], dict[str, str]]  # each unit's curation
    notices: list[str] = field(default_factory=list)


class TrialSurvey:
    def __init__(self, request: TrialRequest) -> None:
        self._request = request
        self._neighbours = Neighbours()
        self._pieces: dict[EntryKey, list[Presentation]] = {}
        self._trials: dict[EntryKey, list[Presentation]] = {}
        self._devices: dict[EntryKey, int] = {}
        self._left_out: dict[EntryKey, Counter[str]] = {}
        self._units: dict[Path, dict[SpikeList, set[str]]] = {}
        self._qualities: dict[tuple[Path, SpikeList], dict[str, str]] = {}
        self._labelled: set[EntryKey] = set()
        self._from_tables: set[tuple[Path, SpikeList]] = set()
        self._has_units = False  # on any channel, also one that is not asked for
        self._is_sorted = False
        self._with_xrun: set[EntryKey] = set()
        self._detectors: set[str] = set()
        self._all_families: set[str] = set()
        self._channels: set[str] = set()
        self.fields: set[str] = set()  # that the stimuli have

    def add(self, arf: ArfReader, entry: Entry) -> None:
        """Add an entry to the survey. If reading it fails, nothing of it is added."""
        request, key, left_out = self._request, EntryKey(arf.path, entry.name), Counter[str]()
        pieces = read_presentations(arf, entry, request.stimuli, request.fields, left_out)
        tables = [each for each in entry.event_datasets(spec.TRIALS) if each.is_trials]
        trials = [
            row
            for t in tables
            for row in read_presentations(arf, entry, t.name, request.fields, Counter())
        ]
        lists = spike_lists(entry, request.events)
        wanted = {channel.name for channel in entry.channels_named(request.channels)}
        units = {
            spikes: unit_names(arf, entry, dataset)
            for spikes, dataset in lists.items()
            if not request.channels or spikes.channel in wanted
        }
        self._pieces[key], self._left_out[key] = pieces, left_out
        self._trials[key], self._devices[key] = trials, len({c.device for c in entry.channels})
        self._neighbours.add(key, entry)
        for spikes, names in units.items():
            if names:
                self._units.setdefault(arf.path, {}).setdefault(spikes, set()).update(names)
        for spikes, dataset in lists.items():
            self._qualities.setdefault((arf.path, spikes), {}).update(dataset.qualities)
            self._has_units |= spikes.family == spec.LABELS and dataset.length > 0
            self._is_sorted |= dataset.holds_units
            if spikes.family == spec.LABELS and spec.SORTED not in dataset.attrs:
                self._from_tables.add((arf.path, spikes))
                self._labelled.add(key)
        if "jill_error" in entry.attrs:
            self._with_xrun.add(key)
        self._detectors.update(s.family for s, d in lists.items() if spec.DETECTOR in d.attrs)
        self._all_families.update(map(entry.family, entry.event_datasets()))
        self._channels.update(channel.name for channel in entry.channels)
        for dataset in (
            *stimulus_datasets(entry, request.stimuli),
            *entry.event_datasets(spec.PLAYED),
            *tables,
        ):
            self.fields.update(dataset.fields)

    def plan(self, entry: str | None = None) -> TrialPlan:
        """Return the plan for all presentations, or only for those that begin in `entry`."""
        keys = [key for key in self._pieces if entry in (None, key.name)]
        left_out = sum((self._left_out[key] for key in keys), Counter[str]())
        whole = self._presentations(keys, left_out)
        notices = [f"Left out {count(n, 'presentation')} {why}." for why, n in left_out.items()]
        if not (self._request.stimuli or notices or any(self._pieces.values())):
            whole = {key: self._trials[key] for key in keys if self._trials[key]}
            notices += ["No entry has stimuli, so the trials are used instead."] * bool(whole)
        if not whole:
            raise UsageError("\n".join([*notices, self._why_no_stimuli(entry, bool(notices))]))
        families = self._families()
        units = {
            path: {
                spikes: sorted(lists[spikes], key=natural_order)
                for spikes in sorted(lists, key=lambda s: [*map(natural_order, s[::-1])])
                if spikes.family in families
            }
            for path, lists in self._units.items()
        }
        for path in dict.fromkeys(key.path for key in whole if not units.get(key.path)):
            notices.append(f'{path}: left out its stimuli, since it has no events "{families[0]}".')
        if self._has_units and spec.LABELS not in families and self._request.channels:
            notices.append(
                f'No sorted unit is on "{self._request.channels[0]}", though other channels have '
                f'some. Counted the events "{", ".join(families)}" there instead.'
            )
        notices += self._passed_over(families)
        silent = self._between_labelled() if spec.LABELS in families else set()
        if number := len(silent & whole.keys()):
            notices.append(
                f"{count(number, 'entry has', 'entries have')} no spike labels, between entries "
                "that do. Every unit counts as silent there."
            )
        if number := len(self._with_xrun & whole.keys()):
            notices.append(
                f"JILL marked {count(number, 'entry', 'entries')} with jill_error. Samples may be "
                "missing there, at a time that is not stored, so counts may be low."
            )
        covered = self._labelled | silent
        return TrialPlan(
            whole,
            units,
            families,
            self._from_tables,
            covered,
            self._neighbours,
            self._qualities,
            notices,
        )

    def _presentations(
        self, keys: list[EntryKey], left_out: Counter[str]
    ) -> dict[EntryKey, list[Presentation]]:
        most = max(self._devices.values(), default=0)
        outages = {key for key, devices in self._devices.items() if devices < most}
        joiner = PresentationJoiner(self._pieces, self._neighbours, outages)
        trials: dict[Path, list[Presentation]] = {}
        for key, own in self._trials.items():
            trials.setdefault(key.path, []).extend(
                each for each in own if not math.isnan(each.time)
            )
        for own in trials.values():
            own.sort(key=lambda each: each.time)
        whole = {key: list(joiner.whole(key, left_out)) for key in keys}
        if self._request.stimuli not in (spec.TRIALS, spec.SPARE_TRIALS):
            whole = {key: list(within_trials(own, trials[key.path])) for key, own in whole.items()}
        return {key: own for key, own in whole.items() if own}

    def _why_no_stimuli(self, entry: str | None, were_left_out: bool) -> str:
        if were_left_out:
            return "No whole presentation is left."
        if entry is not None and any(self._pieces.values()):
            return f'No stimulus begins in entry "{entry}". Choose another, or leave out --entry.'
        name, known = self._request.stimuli, sorted(self._all_families)
        if name is not None:
            return f'--stimuli: no entry has events "{name}". {suggest(name, known)}'
        groups = ", ".join(dict.fromkeys(map(line_group, known)))
        others = f" To use other events as the stimuli, give --stimuli: {groups}."
        return f"No entry has stimuli.{others if known else ''}"

    def _families(self) -> list[str]:
        request = self._request
        require_channels(request.channels, sorted(self._channels), "No entry has the channel")
        found = {spikes.family for lists in self._units.values() for spikes in lists}
        where = f' on "{request.channels[0]}"' if request.channels else ""
        if not found and request.events is not None:
            hint = suggest(request.events, sorted(self._all_families - {request.events}))
            raise UsageError(f'No entry has events "{request.events}"{where}. {hint}')
        if not found:
            raise UsageError(
                f"There are no spikes{where}. Find them with `arfd detect --kind spikes`, add "
                "sorted units with `arfd label`, or name other events with --events."
            )
        if spec.LABELS in found:
            return [spec.LABELS]
        if len(detectors := sorted(found & self._detectors)) > 1:
            raise UsageError(f"Say which spikes to count, with --events: {', '.join(detectors)}.")
        return detectors or sorted(found)  # other programs keep a dataset for each unit

    def _passed_over(self, families: list[str]) -> list[str]:
        """Return a notice if labels were counted and other channels' detected spikes were not.

        There is no notice if a sorter made the labels, or if the user chose the events.
        """
        if self._request.events or families != [spec.LABELS] or self._is_sorted:
            return []
        lists = {spikes for own in self._units.values() for spikes in own}
        labelled = {each.channel for each in lists if each.family == spec.LABELS}
        others = [e for e in lists if e.family in self._detectors and e.channel not in labelled]
        if not others:
            return []
        channels = count(len({each.channel for each in others}), "channel")
        return [
            f"Counted the spikes in the labels, and left out {channels} with only detected spikes. "
            f"To count the detected ones, use --events {min(each.family for each in others)}."
        ]

    def _between_labelled(self) -> set[EntryKey]:
        between: set[EntryKey] = set()
        waiting: dict[Path, list[EntryKey]] = {}
        for key in self._pieces:
            if key in self._labelled:
                between.update(waiting.get(key.path, ()))
                waiting[key.path] = []
            elif key.path in waiting:
                waiting[key.path].append(key)
        return between
