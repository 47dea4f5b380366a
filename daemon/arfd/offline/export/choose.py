"""Choose what to export: the events, the channel to measure them on, and their classes.

The choices are tried on one entry of each layout, so that a wrong request fails at once.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from arfd.arf.model import spec
from arfd.arf.model.dataset import Dataset
from arfd.arf.model.entry import ENTRY_LABEL, Entry, StoredChannel, require_channels
from arfd.arf.model.spec import Datatype
from arfd.arf.write.labels import default_channel
from arfd.errors import ArfdError, UsageError, suggest
from arfd.features.frames import MAX_RATE_HZ, MIN_RATE_HZ
from arfd.features.sound import SOUND_FEATURES
from arfd.features.spikes import SPIKE_FEATURES
from arfd.features.timing import INTERVAL_TIMING, POINT_TIMING
from arfd.offline.export.inventory import Inventory
from arfd.offline.export.per import Per
from arfd.offline.export.request import ExportReport, ExportRequest

Kind = Literal["sounds", "spikes", "points", "renditions", "trials"]

UNITS = "units"  # for --events: the sorted units among the labels

_BUILT_IN_FIELDS = ("name", "entry", "channel")
_MOST_DETECTORS = 20
_FEATURES: dict[Kind, tuple[str, ...]] = {
    "sounds": (*INTERVAL_TIMING, *SOUND_FEATURES),
    "spikes": (*POINT_TIMING, *SPIKE_FEATURES),
    "points": POINT_TIMING,
    "trials": POINT_TIMING,
    "renditions": ("pitch", "pitch_low", "pitch_high"),
}


@dataclass(frozen=True)
class ChosenEvents:
    events: Dataset
    kind: Kind
    channel: StoredChannel | None


class Selection:
    """The events, channels, features and classes that an export uses.

    `units` and `detectors` are complete only after every entry has been passed to `events_of` or
    `channels_of`.
    """

    def __init__(self, request: ExportRequest, found: Inventory, report: ExportReport) -> None:
        _check_names(request, found)
        self._request, self._found, self._report = request, found, report
        self.units: dict[str, None] = {}
        self._unit_of: dict[str, str] = {}
        self.detectors: dict[str, None] = {}  # their settings, in words
        self.features: Sequence[str] = ()
        self.what = "entries"
        self.events = request.events
        self.classes = chosen_classes(request, found)
        if request.per is Per.ENTRY:
            self.counted = sorted({self.events} if self.events else found.families - found.derived)
            counts = (f"{name}_{kind}" for name in self.counted for kind in ("count", "rate"))
            self.features = ("duration", *counts, *dict.fromkeys(self.levels(found.channels)))
        elif self.events is None:
            self.events = _default_events(found)
        for path, entry in found.examples.values():
            self._try(path, entry)

    def events_of(self, path: Path, entry: Entry) -> list[ChosenEvents]:
        name, kinds = self.events or "", self._found.label_kinds
        datasets = entry.event_datasets(name)
        if name == UNITS and name not in self._found.families:
            name = spec.LABELS
            datasets = [each for each in entry.event_datasets(name) if each.holds_units]
        elif name == spec.LABELS and len(kinds) > 1:
            datasets = [each for each in datasets if not each.holds_units]
            self._report.notices.add(f"Left out the sorted units. --events {UNITS} exports those.")
        found = list(_events_named(entry, name, datasets, self._request.channel))
        for source in found:
            if source.events.length:
                self._admit(path, entry, source)
        return found

    def channels_of(self, entry: Entry) -> list[StoredChannel]:
        wanted = self._request.channel
        channels = [channel for channel in entry.channels if not wanted or channel.is_named(wanted)]
        for channel in channels:
            self._use_unit(self.levels([channel.name])[0], channel.decibel_reference[1])
        return channels

    def levels(self, channels: Iterable[str]) -> list[str]:
        """Return the names of the level columns for these channels.

        If no entry has more than one channel, all entries share their columns, whatever the channel
        is called.
        """
        prefixes = (f"{name}_" if self._found.most_channels > 1 else "" for name in channels)
        return [prefix + kind for prefix in prefixes for kind in ("level", "peak_level")]

    def _try(self, path: Path, entry: Entry) -> None:
        request = self._request
        every = [] if request.per is Per.ENTRY else self.events_of(path, entry)
        sources = [source for source in every if source.events.length]
        if request.form == "harff" and (sources or request.per is Per.ENTRY):
            fields = (name for source in sources for name in source.events.fields)
            known = {*_BUILT_IN_FIELDS, *fields, *entry.text_metadata}
            for name in self.classes:
                if name not in known:
                    raise unknown_class(path, entry.name, name)

    def _admit(self, path: Path, entry: Entry, source: ChosenEvents) -> None:
        if self.features and source.kind != self.what:
            raise UsageError(
                f'"{source.events.name}" of entry "{entry.name}" in {path} holds {source.kind}, '
                f"which cannot share a table with {self.what}. Export them separately."
            )
        self.what, self.features = source.kind, _FEATURES[source.kind]
        attrs = source.events.attrs
        if spec.DETECTOR in attrs and len(self.detectors) < _MOST_DETECTORS:
            keys = sorted(
                key for key in attrs if key.startswith(spec.PREFIX) and key != spec.CHANNEL
            )
            settings = ", ".join(f"{key.removeprefix(spec.PREFIX)} {attrs[key]}" for key in keys)
            self.detectors[settings] = None
        channel, notices = source.channel, self._report.notices
        if channel is None:
            if source.kind in ("sounds", "spikes"):
                notices.add(
                    f'{path}: "{source.events.name}" has no channel: some features are missing.'
                )
            return
        stated = (channel.dataset.name, self._request.channel, entry.owner(source.events))
        if channel.name not in stated:
            name = channel.dataset.name
            notices.add(
                f'Measured the first column of "{name}". --channel {name}_002 takes the second.'
            )
        if source.kind == "spikes":
            self._use_unit("amplitude", channel.calibration[1] or "stored steps")
        elif MIN_RATE_HZ <= channel.rate <= MAX_RATE_HZ:
            self._use_unit("amplitude", channel.decibel_reference[1])
        else:
            notices.add(
                f'"{channel.name}" is sampled at {channel.rate:g} Hz: only timing is measured.'
            )

    def _use_unit(self, column: str, unit: str) -> None:
        self.units[unit] = None
        if (first := self._unit_of.setdefault(column, unit)) != unit:
            self._report.notices.add(
                f"The {column} is in {first} in some rows, and in {unit} in others."
            )


def chosen_classes(request: ExportRequest, found: Inventory) -> tuple[str, ...]:
    has_animal = "animal" in found.metadata
    if request.like or request.classes:
        return () if request.like else request.classes or ()
    if request.form != "harff":
        by_animal = request.per is Per.ENTRY and ENTRY_LABEL not in found.metadata
        return ("animal",) if by_animal and has_animal else ("name",)
    if not has_animal:
        raise UsageError(
            'The hierarchy is animal,name by default, but no entry has an "animal". Use '
            "--classes name, or record or import with --meta animal=NAME."
        )
    return ("animal", "name")


def _check_names(request: ExportRequest, found: Inventory) -> None:
    if request.channel is not None:
        require_channels(
            [request.channel], sorted(found.other_channels), "No entry has the channel"
        )
    has_units = True in found.label_kinds and request.per is not Per.ENTRY
    if request.events not in (None, *found.families, *found.datasets, *[UNITS] * has_units):
        hint = f"Choose from: {', '.join(sorted(found.families))}."
        none = "Add some with `arfd detect` or `arfd label`."
        raise UsageError(
            f'No entry has events "{request.events}". {hint if found.families else none}'
        )
    check_classes(request, found, () if request.per is Per.ENTRY else found.fields)


def check_classes(request: ExportRequest, found: Inventory, fields: Iterable[str]) -> None:
    known = {*_BUILT_IN_FIELDS, *found.metadata, *fields}
    for name in request.classes or ():
        if name not in known:
            hint = suggest(name, sorted(known))
            raise UsageError(f'--classes: no entry attribute or event field is "{name}". {hint}')


def unknown_class(path: object, entry: object, field: str) -> ArfdError:
    return ArfdError(
        f'Entry "{entry}" of {path} has no "{field}", and HARFF cannot mix known and unknown '
        "classes. Leave that file out, choose other --classes, or write .arff."
    )


def _default_events(found: Inventory) -> str:
    families, detectors = found.families - {spec.SKIPPED}, found.detectors
    if spec.LABELS in families:
        return spec.LABELS
    candidates = sorted(detectors or families - spec.RESERVED_NAMES - found.derived)
    if len(candidates) == 1:
        return candidates[0]
    if not families:
        raise UsageError(
            "There are no events to export. Add some with `arfd detect` or `arfd label`, "
            "or use --per entry."
        )
    raise UsageError(f"Say which events to export, with --events: {', '.join(sorted(families))}.")


def _events_named(
    entry: Entry, name: str, datasets: list[Dataset], wanted: str | None
) -> Iterator[ChosenEvents]:
    """Yield each dataset of events with its kind and the channel to measure it on.

    `wanted` is --channel. For a detector that ran on several channels, it selects among them. For
    other events, it is the channel to measure them on.
    """
    available = entry.channels
    by_name = {channel.name: channel for channel in available}
    found = entry.event_datasets(name)
    for events in datasets:
        own = entry.owner(events)
        if own is None and name == spec.LABELS and len(found) > 1 and available:
            own = default_channel(entry).name
        if own in by_name:
            options = [by_name[own]]
        else:
            options = [channel for channel in available if own in (None, channel.dataset.name)]
        if wanted is not None:
            among = available if events.name == name and len(found) == 1 else options
            if not (options := [channel for channel in among if channel.is_named(wanted)]):
                continue
        kind = _kind(events, options)
        yield ChosenEvents(events, kind, _one_channel(entry, events, kind, options))


def _kind(events: Dataset, options: list[StoredChannel]) -> Kind:
    if events.is_feedback:
        return "renditions"
    if events.is_trials:
        return "trials"
    if events.says_spikes:
        return "spikes"
    if "stop" in events.fields:
        return "sounds"
    untyped = events.datatype == Datatype.UNDEFINED
    return "spikes" if untyped and any(c.is_neural for c in options) else "points"


def _one_channel(
    entry: Entry, events: Dataset, kind: Kind, options: list[StoredChannel]
) -> StoredChannel | None:
    if kind in ("points", "renditions", "trials") or not options:
        return None
    likely = [c for c in options if (c.is_acoustic if kind == "sounds" else c.is_neural)] or options
    names = dict.fromkeys(channel.dataset.name for channel in likely)
    if len(names) == 1:
        return likely[0]
    raise UsageError(
        f'Say with --channel where to measure "{events.name}" of entry "{entry.name}". '
        + suggest("", names)
    )
