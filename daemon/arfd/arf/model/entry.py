"""A stored entry with its channels and events, in one form whichever program wrote it."""

import math
import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from functools import cached_property
from typing import Any
from uuid import UUID

from arfd.arf.model import spec
from arfd.arf.model.dataset import Dataset
from arfd.arf.model.geometry import Contact, decode_contact
from arfd.arf.model.spec import Datatype
from arfd.arf.model.sync import SyncPairs
from arfd.arf.model.times import AlignedBy, EntryClock, Timebase
from arfd.errors import UsageError, escaped, suggest

ENTRY_LABEL = "label"  # the attribute that labels a whole entry

_OPEN_EPHYS_SETS = ("CH", "ADC", "AUX")  # arfx-oephys keeps their names, as in CH1
_YEAR_2 = -62_104_060_800
_SPARE_NAMES = {spec.SPARE_LABELS: spec.LABELS, spec.SPARE_TRIALS: spec.TRIALS}
_NEURAL = (Datatype.EXTRAC_HP, Datatype.EXTRAC_RAW, Datatype.INTRAC_CC, Datatype.INTRAC_VC)


def _means(name: str, channel: str) -> bool:
    """Return whether `name` selects a channel.

    As in a configuration, `probe` also selects `probe_001` and so on.
    """
    number = r"(_\d{3,}|\d+)?" if name in _OPEN_EPHYS_SETS else r"(_\d{3,})?"
    return bool(re.fullmatch(re.escape(name) + number, channel))


def require_channels(
    names: Iterable[str], known: Collection[str], lack: str = "There is no channel"
) -> None:
    for name in names:
        if not any(_means(name, channel) for channel in known):
            raise UsageError(f'{lack} "{escaped(name)}". {suggest(name, known)}')


def channel_names(entries: Iterable["Entry"]) -> list[str]:
    return list({channel.name: None for entry in entries for channel in entry.channels})


@dataclass(frozen=True)
class StoredChannel:
    """A sampled dataset, or one column of it. `pcm_002` is the second column of `pcm`."""

    name: str
    dataset: Dataset
    timebase: Timebase
    column: int = 0

    @property
    def rate(self) -> float:
        return self.dataset.rate or 0.0

    @property
    def device(self) -> str:
        return self.dataset.device

    @property
    def contact(self) -> Contact | None:
        """The channel's contact on a probe, or None if the file does not give one."""
        line = "".join(self.dataset.contact_lines[self.column : self.column + 1])
        return decode_contact(line) if line else None

    @property
    def calibration(self) -> tuple[float, str]:
        """The value of one stored step, and its unit. Raw counts have no unit."""
        scale = self.dataset.attrs.get(spec.SCALE)
        if isinstance(scale, int | float) and 0 < abs(scale) < 1e100:
            return scale, str(self.dataset.attrs.get(spec.SCALE_UNITS) or "")
        return 1.0, self.dataset.units

    @property
    def decibel_reference(self) -> tuple[float, str]:
        """The factor that scales a sample at 0 dB to 1, and the name of that decibel scale."""
        scale, units = self.calibration
        if units or scale != 1:
            return scale, f"dB re 1 {units or 'calibrated unit'}"
        return 1 / self.dataset.full_scale, "dB full scale"

    @property
    def attrs(self) -> dict[str, str | int]:
        """The attributes that mark an event dataset as belonging to this channel."""
        column = {} if self.name == self.dataset.name else {spec.COLUMN: self.column}
        return {spec.CHANNEL: self.dataset.name, **column}

    @property
    def is_neural(self) -> bool:
        return self.dataset.datatype in _NEURAL

    @property
    def is_acoustic(self) -> bool:
        return self.dataset.datatype == Datatype.ACOUSTIC

    def elapsed_s(self, sample: float) -> float:
        """Return the seconds from the entry's timestamp to a sample, ignoring any sync pairs."""
        return self.dataset.offset / self.rate + sample / (self.dataset.measured_rate or self.rate)

    def is_named(self, name: str) -> bool:
        return _means(name, self.name)


@dataclass(frozen=True)
class Entry:
    name: str
    attrs: dict[str, Any]
    datasets: dict[str, Dataset]
    sync: dict[str, SyncPairs] = field(default_factory=dict)  # by device; not among the datasets

    @property
    def timestamp(self) -> float | None:
        """The start in Unix seconds, or None if the file breaks the specification."""
        match self.attrs.get("timestamp"):
            case [int() | float() as sec, int() | float() as usec] if abs(sec + usec / 1e6) < 1e11:
                return sec + usec / 1e6
        return None

    @property
    def time(self) -> datetime | None:
        """The start in UTC, exact to the microsecond, which a float is not always."""
        if self.timestamp is None or self.timestamp < _YEAR_2:
            return None
        seconds, microseconds = self.attrs["timestamp"]
        return datetime.fromtimestamp(0, UTC) + timedelta(0, seconds, microseconds)

    def time_at(self, seconds: float) -> datetime | None:
        """Return the date and time at `seconds` from the entry's start."""
        return self.time and self.time + timedelta(seconds=self.clock.elapsed(seconds))

    @property
    def uuid(self) -> str | None:
        value = self.attrs.get("uuid")
        if isinstance(value, int):
            return str(UUID(int=value % (1 << 128)))
        return value if isinstance(value, str) else None

    @property
    def metadata(self) -> dict[str, Any]:
        return {
            key: value
            for key, value in self.attrs.items()
            if key not in ("timestamp", "uuid") and not key.startswith(spec.PREFIX)
        }

    @property
    def text_metadata(self) -> dict[str, str]:
        return {key: str(value) for key, value in self.metadata.items() if value is not None}

    @cached_property
    def clock(self) -> EntryClock:
        return EntryClock(self.timestamp, self.datasets, self.sync)

    @property
    def duration(self) -> float:
        return self.clock.duration

    def aligned_by(self, *datasets: Dataset | None) -> AlignedBy | None:
        """Return what aligns the times of these datasets, as `EntryClock.aligned_by` does.

        An imported entry has measured rates only if it was synchronised. If all its channels have
        them, the result is therefore "sync".
        """
        found = self.clock.aligned_by(*datasets)
        if found and spec.SOURCE_FORMAT in self.attrs:
            return "sync" if all(each.dataset.measured_rate for each in self.channels) else found
        return found

    @cached_property
    def channels(self) -> list[StoredChannel]:
        found = []
        for dataset in (d for d in self.datasets.values() if d.is_sampled):
            width, timebase = math.prod(dataset.shape[1:]), self.clock.timebase(dataset)
            for column in range(width):
                name = dataset.name if width == 1 else f"{dataset.name}_{column + 1:03}"
                found.append(StoredChannel(name, dataset, timebase, column))
        return found

    def channels_named(self, names: Sequence[str]) -> list[StoredChannel]:
        """Return the named channels in the order asked for, or all if there are no names."""
        found = {c.name: c for name in names for c in self.channels if c.is_named(name)}
        return list(found.values()) if names else self.channels

    def event_datasets(self, name: str | None = None) -> list[Dataset]:
        """Return the event datasets with that name or family, or all if `name` is None."""
        found = (dataset for dataset in self.datasets.values() if dataset.is_events)
        return [events for events in found if name in (None, events.name, self.family(events))]

    def owner(self, events: Dataset) -> str | None:
        """Return the name of the channel that the events were found on, or None if unknown."""
        if isinstance(stated := events.attrs.get(spec.CHANNEL), str):
            column = events.attrs.get(spec.COLUMN)
            return f"{stated}_{column + 1:03}" if isinstance(column, int) else stated
        prefixes = (events.name[: m.start()] for m in re.finditer("_", events.name))
        sampled = [p for p in prefixes if p in self.datasets and self.datasets[p].is_sampled]
        return sampled[-1] if sampled else None

    def family(self, events: Dataset) -> str:
        """Return the name that a detector's datasets share, such as `song` for `mic1_song`."""
        channel = self.owner(events)
        name = events.name.removeprefix(f"{channel}_") if channel else events.name
        return _SPARE_NAMES.get(name, name)

    @cached_property
    def has_units(self) -> bool:
        return any(each.holds_units for each in self.datasets.values())

    def is_beside_units(self, events: Dataset) -> bool:
        """Return whether these are point labels, not units, in an entry that has sorted units.

        Such points on an electrode must not be mistaken for more units.
        """
        return events.attrs.get(spec.UNITS) == 0 and self.has_units
