"""Entries from `arfx-oephys`, the Meliza lab's converter of Open Ephys recordings.

It departs from the specification in three ways:

- A channel's `offset` is in seconds, and counts from the start of acquisition, not of the entry.
- Its events count samples from the start of acquisition, and have no `offset`.
- A channel's `units` are those of its attribute `bit_volts`, not of its samples.

The file is never changed. Its datasets are described as the specification would have them.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

from arfd.arf.model import spec
from arfd.arf.model.dataset import Dataset, number
from arfd.arf.model.open_ephys import step_units

KEYS = {"entry_creator", "source_entry"}  # the entry's attributes that say what to correct


def is_converted(entry_attrs: Mapping[str, Any]) -> bool:
    return "arfx-oephys" in str(entry_attrs.get("entry_creator"))


def is_badly_cut(entry_attrs: Mapping[str, Any], datasets: Collection[Dataset]) -> bool:
    """Return whether `arfx-select` cut an entry's samples and its events at different times.

    This applies only to entries from `arfx-oephys`. `arfx-select` assumes that samples and events
    both count from the entry's start, and with `--preserve-marked` it cuts no events.
    """
    if not is_converted(entry_attrs) or "source_entry" not in entry_attrs:
        return False
    cut_s = min((each.offset / _rate(each) for each in datasets if each.is_sampled), default=0)
    events = filter(_is_converters, datasets)
    return any(abs(each.offset - cut_s * _rate(each)) > 1 for each in events)


def corrected(entry_attrs: Mapping[str, Any], datasets: dict[str, Dataset]) -> dict[str, Dataset]:
    """Return the datasets of an `arfx-oephys` entry with their true offsets and calibrations."""
    offsets = _offsets(entry_attrs, list(datasets.values()))
    found = {}
    for name, dataset in datasets.items():
        attrs = dataset.attrs | _calibration(dataset)
        if offset := round(offsets.get(name, 0), 3):
            attrs["offset"] = offset
        elif name in offsets:
            attrs.pop("offset", None)  # which makes it the entry's primary device
        found[name] = replace(dataset, attrs=attrs)
    return found


def _is_converters(events: Dataset) -> bool:
    """Return whether these are the converter's messages or TTL edges, and not later additions."""
    is_alike = events.fields[:2] in (("start", "message"), ("start", "ttl"))
    return is_alike and events.units == "samples" and not events.is_trials and bool(events.rate)


def _offsets(entry_attrs: Mapping[str, Any], datasets: list[Dataset]) -> dict[str, float]:
    """Return the true offset, in samples, of each dataset whose stated offset needs correcting."""
    channels = [each for each in datasets if each.is_sampled and "offset" in each.attrs]
    events = [each for each in datasets if _is_converters(each)]
    # `arfx-select` adds the start of its cut to every offset, in samples.
    cuts_s = [each.offset / _rate(each) for each in events if "offset" in each.attrs]
    if not channels or ("source_entry" in entry_attrs and not cuts_s):
        return {}
    cut_s = cuts_s[0] if cuts_s else 0
    leads_s = {each.name: each.offset - round(cut_s * _rate(each)) for each in channels}
    began_s = min(leads_s.values())
    found = {c.name: (cut_s + leads_s[c.name] - began_s) * _rate(c) for c in channels}
    found |= {each.name: each.offset - began_s * _rate(each) for each in events}
    # An earlier arfd gave its own events their channel's uncorrected offset.
    by_stated = {(each.rate, each.offset): found[each.name] for each in channels if each.offset}
    added = (each for each in datasets if each.name not in found)
    return found | {
        e.name: by_stated[key] for e in added if (key := (e.rate, e.offset)) in by_stated
    }


def _rate(dataset: Dataset) -> float:
    assert dataset.rate
    return dataset.rate


def _calibration(dataset: Dataset) -> dict[str, Any]:
    step = number(dataset.attrs.get("bit_volts"))
    if not step or not dataset.is_sampled or dataset.dtype.kind == "f":
        return {}
    return {spec.SCALE: step, spec.SCALE_UNITS: step_units(dataset.name, step, dataset.units)}
