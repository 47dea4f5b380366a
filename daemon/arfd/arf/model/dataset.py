"""Interpret a dataset's shape, type and attributes, whichever program stored it."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from arfd.arf.model import spec


def number(value: Any) -> float | None:
    """Return an attribute's value if it is a single finite number, and otherwise None."""
    if isinstance(value, list) and len(value) == 1:
        value = value[0]
    return value if isinstance(value, int | float) and math.isfinite(value) else None


@dataclass(frozen=True)
class Dataset:
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    attrs: dict[str, Any]

    @property
    def length(self) -> int:
        return self.shape[0] if self.shape else 0

    @property
    def fields(self) -> tuple[str, ...]:
        return self.dtype.names or ()

    @property
    def name_field(self) -> str | None:
        """The field that names an event. JILL calls it `message`, and arfx-oephys also `ttl`."""
        usual = ["name", "message", "ttl"]
        known = [self.attrs.get(spec.NAME_FIELD)] if self.is_trials else usual
        return next((field for field in known if field in self.fields), None)

    @property
    def rate(self) -> float | None:
        rate = number(self.attrs.get("sampling_rate"))
        return rate if rate and rate > 0 else None

    @property
    def measured_rate(self) -> float | None:
        return number(self.attrs.get(spec.MEASURED_RATE))

    @property
    def device(self) -> str:
        """The name of the dataset's device, or "" if the file does not say."""
        return str(self.attrs.get(spec.DEVICE, ""))

    @property
    def datatype(self) -> int:
        return int(number(self.attrs.get("datatype")) or 0)

    @property
    def full_scale(self) -> float:
        """The full-scale value in stored steps. The type alone cannot tell 24 bits from 32."""
        by_type = 2 ** (8 * self.dtype.itemsize - 1) if self.dtype.kind in "iu" else 1
        return number(self.attrs.get(spec.FULL_SCALE)) or by_type

    @property
    def contact_lines(self) -> list[str]:
        return str(self.attrs.get(spec.CONTACT, "")).split("\n")

    @property
    def offset(self) -> float:
        """The dataset's offset: in seconds if `units` is "s", and otherwise in samples."""
        return number(self.attrs.get("offset")) or 0

    @property
    def units(self) -> str:
        """The units of the samples, or of the events' start times."""
        return self.field_units("start")

    def field_units(self, field: str) -> str:
        """Return the units of one field. Some programs store one unit for all the fields."""
        units = self.attrs.get("units")
        if isinstance(units, list):
            names = self.fields
            index = names.index(field) if field in names and len(units) == len(names) else 0
            units = units[index] if units else ""
        return units if isinstance(units, str) else ""

    @property
    def stop_units(self) -> str:
        """The units of `stop`, which are those of `start` unless it states its own."""
        stated = "stop" in self.fields and self.field_units("stop")
        return stated or self.units

    @property
    def stops_convert(self) -> bool:
        """Whether `convert_stops` can convert `stop` to the units of `start`."""
        both = {self.units, self.stop_units}
        return len(both) == 1 or (both == set(spec.EVENT_UNITS) and self.rate is not None)

    def convert_stops(self, stops: NDArray[Any]) -> NDArray[Any]:
        """Return values of `stop` in the units of `start`."""
        if self.stop_units == self.units:
            return stops
        assert self.rate and self.stops_convert
        if self.units == "s":
            return np.asarray(stops, np.float64) / self.rate
        # Without rounding, the product's last bit could put a stop just before its start.
        return np.round(np.asarray(stops, np.float64) * self.rate, 6)

    @property
    def is_events(self) -> bool:
        return self.dtype.names is not None or self.units in spec.EVENT_UNITS

    @property
    def says_spikes(self) -> bool:
        is_typed = self.datatype == spec.Datatype.SPIKET
        has_waveforms = "waveform" in self.fields and not self.is_trials
        return is_typed or has_waveforms or spec.SPIKE_LABELS in self.attrs

    @property
    def holds_units(self) -> bool:
        """Whether these labels say that they are sorted units."""
        return spec.SORTED in self.attrs or bool(self.attrs.get(spec.UNITS))

    @property
    def may_hold_units(self) -> bool:
        """Whether these labels are sorted units, or spikes from an older arfd that may be."""
        is_silent = spec.SPIKE_LABELS in self.attrs and spec.UNITS not in self.attrs
        return self.holds_units or is_silent

    @cached_property
    def qualities(self) -> dict[str, str]:
        """Each sorted unit's curation label, such as `good` or `mua`, or "" if it has none."""
        try:
            return msgspec.json.decode(str(self.attrs.get(spec.QUALITY)), type=dict[str, str])
        except msgspec.DecodeError:
            return {}

    def is_of_other_sorting(self, unit: str) -> bool:
        """Return whether these are sorted units from a sorting that does not include `unit`."""
        return spec.QUALITY in self.attrs and unit not in self.qualities

    @property
    def sorted_span(self) -> tuple[int, int] | None:
        """The start and stop of the samples that a sorter saw, or None if it saw them all."""
        match self.attrs.get(spec.SORTED_SPAN):
            case [int() as first, int() as stop]:
                return first, stop
        return None

    @property
    def is_trials(self) -> bool:
        """Whether it is a table of trials. An older file may use that name for something else."""
        return spec.TRIALS_FROM in self.attrs

    @property
    def is_feedback(self) -> bool:
        """Whether it is a `feedback` table. An older file may use that name for something else."""
        return self.fields == tuple(spec.EVENT_KINDS[spec.FEEDBACK].fields)

    @property
    def is_played(self) -> bool:
        """Whether it is a `played` table, by its fields."""
        return self.fields == tuple(spec.EVENT_KINDS[spec.PLAYED].fields)

    @property
    def is_derived(self) -> bool:
        """Whether it only describes other events, so that a command uses it only on request."""
        return self.is_feedback or self.is_trials or spec.GROUPED in self.attrs

    @property
    def is_sampled(self) -> bool:
        numbers = bool(self.shape) and self.dtype.kind in "iuf"
        return numbers and not self.is_events and self.rate is not None
