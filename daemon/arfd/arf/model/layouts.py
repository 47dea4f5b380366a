"""The layouts of the datasets that arfd writes."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from arfd.arf.model.spec import Datatype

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


class DatasetForm(NamedTuple):
    dtype: np.dtype[Any]
    chunk: int
    compress: bool = False


@dataclass(frozen=True)
class EventLayout:
    """An event dataset: its fields, the unit of each, and its attributes."""

    dtype: np.dtype[Any]
    units: tuple[str, ...]
    datatype: int
    rate: float
    attrs: Mapping[str, Any] = field(default_factory=dict)


def marks_layout(rate: float) -> EventLayout:
    dtype = np.dtype([("start", "<i8"), ("name", TEXT)])
    return EventLayout(dtype, ("samples", ""), Datatype.EVENT, rate)


def stimuli_layout(rate: float) -> EventLayout:
    dtype = np.dtype([("start", "<i8"), ("stop", "<i8"), ("name", TEXT), ("cut", "u1")])
    return EventLayout(dtype, ("samples", "samples", "", ""), Datatype.STIMI, rate)


def played_layout(rate: float) -> EventLayout:
    fields: list[tuple[str, Any]] = [("start", "<i8"), ("stop", "<i8"), ("name", TEXT)]
    fields += [("output", TEXT), ("gain", "<f8"), ("exact", "u1"), ("outcome", TEXT)]
    fields += [("rule", TEXT), ("pitch", "<f8"), ("hash", TEXT), ("seed", "<i8")]
    units = ("samples", "samples", "", "", "dB", "", "", "", "Hz", "", "")
    # Not STIMI, since a catch trial was never heard.
    return EventLayout(np.dtype(fields), units, Datatype.INTERVAL, rate)


def labels_layout(rate: float) -> EventLayout:
    dtype = np.dtype([("start", "<i8"), ("stop", "<i8"), ("name", TEXT)])
    return EventLayout(dtype, ("samples", "samples", ""), Datatype.COMPONENTL, rate)
