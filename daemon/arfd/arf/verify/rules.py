"""The rules of the ARF 2.1 specification for one entry and its datasets."""

import re
from collections.abc import Iterator
from typing import Any

import h5py
import numpy as np

from arfd.arf.model import arfx_oephys, spec
from arfd.arf.model.dataset import Dataset, number
from arfd.arf.model.entry import Entry
from arfd.arf.read.attrs import read_exactly

_TEXT_ATTRS = ("animal", "experimenter", "protocol", "recuri")
_UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}", re.IGNORECASE)


def entry_problems(entry: Entry, root: Any) -> list[str]:
    """Return an entry's departures from the specification, each starting with a path.

    `root` is needed because some rules are about HDF5's types.
    """
    group = root[entry.name]
    found = [f"{entry.name}: {text}" for text in _group_problems(group, entry.attrs)]
    for name, dataset in entry.datasets.items():
        texts = [*_type_problems(group[name], dataset.attrs), *dataset_problems(dataset)]
        found += [f"{entry.name}/{name}: {text}" for text in texts]
    if arfx_oephys.is_badly_cut(entry.attrs, entry.datasets.values()):
        found.append(
            f"{entry.name}: arfx-select cut its samples and its events at different times, so "
            "events are missing or misplaced. Use the file that it was cut from"
        )
    return found


def _stored_type(node: Any, name: str) -> Any:
    return node.attrs.get_id(name).get_type()


def _group_problems(group: Any, attrs: dict[str, Any]) -> Iterator[str]:
    match attrs.get("timestamp"):
        case _ if "timestamp" not in attrs:
            yield "has no timestamp"
        case [int(), int() as usec] if _stored_type(group, "timestamp").get_size() >= 8:
            if not 0 <= usec < 1_000_000:
                yield "timestamp's microseconds must be from 0 to 999999"
        case _:
            yield "timestamp must be two 64-bit integers"
    yield from _uuid_problems(group, attrs["uuid"]) if "uuid" in attrs else ["has no uuid"]
    for key in _TEXT_ATTRS:
        if key in attrs:
            yield from _text_problems(group, key)


def _text_problems(node: Any, key: str) -> Iterator[str]:
    stored = _stored_type(node, key)
    if not isinstance(stored, h5py.h5t.TypeStringID):
        yield f"{key} must be a string"
        return
    charset = "UTF-8" if stored.get_cset() == h5py.h5t.CSET_UTF8 else "ASCII"
    value, _ = read_exactly(node, key)
    try:
        for item in () if value is None else np.ravel(value).tolist():
            (item or b"").partition(b"\0")[0].decode(charset)
    except UnicodeDecodeError:
        yield f"{key} is declared as {charset}, but its text is in another character set"


def _uuid_problems(node: Any, value: Any) -> Iterator[str]:
    stored = _stored_type(node, "uuid")
    if isinstance(stored, h5py.h5t.TypeIntegerID) and stored.get_size() == 16:
        return
    if not (isinstance(value, str) and _UUID.fullmatch(value)):
        yield "uuid is neither a 128-bit integer nor a UUID's text of 36 characters"
    elif not stored.is_variable_str() and stored.get_size() != 36:
        yield f"uuid takes {stored.get_size()} bytes, not 36"


def _type_problems(node: Any, attrs: dict[str, Any]) -> Iterator[str]:
    if "uuid" in attrs:
        yield from _uuid_problems(node, attrs["uuid"])
    if isinstance(attrs.get("datatype"), int) and _stored_type(node, "datatype").get_size() < 2:
        yield f"datatype has 8 bits, too few for the codes up to {max(spec.Datatype)}"


def dataset_problems(dataset: Dataset) -> Iterator[str]:
    """Yield the problems of a dataset that can be found without its HDF5 types."""
    yield from _attribute_problems(dataset)
    if not dataset.shape:
        yield "is not an array"
    if dataset.is_events:
        yield from _event_problems(dataset)
        return
    if dataset.dtype.kind not in "iufb":
        yield "samples must be plain numbers"
    if dataset.datatype >= spec.Datatype.EVENT:
        yield 'has an event datatype, but its units are not "s" or "samples"'


def _attribute_problems(dataset: Dataset) -> Iterator[str]:
    attrs, fields = dataset.attrs, dataset.dtype.names
    units = attrs.get("units")
    if "datatype" not in attrs:
        yield "has no datatype"
    elif not isinstance(attrs["datatype"], int) or attrs["datatype"] < 0:
        yield "datatype must be an unsigned integer"
    if "units" not in attrs:
        yield "has no units"
    elif not fields:
        if not isinstance(units, str):
            yield "units must be a string"
    elif not (isinstance(units, list) and len(units) == len(fields)):
        yield f"units must be an array with one element for each of its {len(fields)} fields"
    elif not all(isinstance(unit, str) for unit in units):
        yield "units must be strings"
    if "offset" in attrs and number(attrs["offset"]) is None:
        yield "offset must be one finite number"
    if dataset.units != "s" or dataset.stop_units == "samples":
        if dataset.rate is None:
            yield "needs a sampling_rate above zero"
    elif "sampling_rate" in attrs and dataset.rate is None:
        yield "sampling_rate must be a number above zero, or be left out"


def _event_problems(events: Dataset) -> Iterator[str]:
    if spec.Datatype.UNDEFINED < events.datatype < spec.Datatype.EVENT:
        yield f"has the form or the units of events, but datatype {events.datatype} is for samples"
    if not (fields := events.dtype.names):
        if len(events.shape) != 1:
            yield "simple events must be a 1-D array"
        if events.dtype.kind not in "iuf":
            yield "event times must be numbers"
        return
    if "start" not in fields:
        yield "compound events have no start field"
    for field in (field for field in ("start", "stop") if field in fields):
        units = events.field_units(field)
        if events.dtype[field].kind not in "iuf":
            yield f"the {field} field must be a number"
        elif "units" in events.attrs and units not in spec.EVENT_UNITS:
            yield f'the {field} field must be in "s" or "samples", not "{units}"'
