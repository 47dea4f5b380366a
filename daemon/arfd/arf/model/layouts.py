"""The layouts of the datasets that arfd writes."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from arfd.arf.model.spec import EVENT_KINDS

# What h5py.string_dtype() gives, without loading h5py.
TEXT = np.dtype("O", metadata={"vlen": str})

GAP_ROW = np.dtype(
    [
        ("run", "S36"),
        ("device", TEXT),
        ("frame", "<i8"),
        ("lost_frames", "<i8"),
        ("exact", "u1"),
        ("cause", TEXT),
        ("sec", "<i8"),
        ("usec", "<i8"),
    ]
)
LOG_ROW = np.dtype([("sec", "<i8"), ("usec", "<i8"), ("message", TEXT)])
LISTENED_ROW = np.dtype(
    [("run", "S36"), ("recorder", TEXT), ("metadata", TEXT), ("start", "<f8"), ("stop", "<f8")]
)


class DatasetForm(NamedTuple):
    dtype: np.dtype[Any]
    chunk: int
    compress: bool = False


@dataclass(frozen=True)
class EventLayout:
    """The layout of an event dataset: its fields, the unit of each, and its attributes."""

    dtype: np.dtype[Any]
    units: tuple[str, ...]
    datatype: int
    rate: float
    attrs: Mapping[str, Any] = field(default_factory=dict)


def event_layout(name: str, rate: float) -> EventLayout:
    """Return the layout of one of EVENT_KINDS, for times that count samples at `rate`."""
    kind = EVENT_KINDS[name]
    types = [(key, TEXT if code == "text" else code) for key, (code, _) in kind.fields.items()]
    units = tuple(unit for _, unit in kind.fields.values())
    return EventLayout(np.dtype(types), units, kind.datatype, rate)
