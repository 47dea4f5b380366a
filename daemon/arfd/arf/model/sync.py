"""The stored form of sync pairs: pulses that reached both the primary device and another."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from arfd.arf.model import spec
from arfd.arf.model.dataset import Dataset, number
from arfd.arf.model.layouts import EventLayout
from arfd.arf.model.spec import Datatype

PAIR_ROW = np.dtype([("start", "<i8"), ("sample", "<i8")])
PAIRS_AROUND = 16  # pairs from before an entry, or in all: enough to estimate the rate
REACH_S = 60.0  # a pulse that is further from an entry says little about it


@dataclass(frozen=True, eq=False)
class SyncPairs:
    """The start of each pulse on two devices, counted from the entry's first sample on each."""

    primary_s: NDArray[np.float64]
    samples: NDArray[np.float64]
    residual_s: float | None
    reference: str | None = None  # the primary device, where the pairs name it


def sync_layout(primary_rate: float, device: str) -> EventLayout:
    attrs = {spec.DEVICE: device, spec.RESIDUAL: np.nan}
    return EventLayout(PAIR_ROW, ("samples", ""), Datatype.EVENT, primary_rate, attrs)


def is_sync(dataset: Dataset) -> bool:
    is_table = dataset.dtype == PAIR_ROW and len(dataset.shape) == 1
    return dataset.name.startswith(spec.SYNC_PREFIX) and is_table and dataset.rate is not None


def sync_pairs(dataset: Dataset, rows: NDArray[Any]) -> SyncPairs:
    starts, samples = rows["start"].astype(float), rows["sample"].astype(float)
    if (np.diff(starts) <= 0).any() or (np.diff(samples) <= 0).any():
        raise ValueError(f"the pairs in {dataset.name} are out of order")
    assert dataset.rate
    residual = number(dataset.attrs.get(spec.RESIDUAL))
    reference = dataset.attrs.get(spec.REFERENCE_DEVICE)
    return SyncPairs(starts / dataset.rate, samples, residual, reference)


def residual_s(rows: NDArray[Any], primary_rate: float) -> float | None:
    """Return the RMS distance, in seconds, of each pair from the line through its neighbours."""
    if len(rows) < 3:
        return None
    starts, samples = np.diff(rows["start"]).astype(float), np.diff(rows["sample"]).astype(float)
    shares = samples[:-1] / (samples[:-1] + samples[1:])
    errors = starts[:-1] - shares * (starts[:-1] + starts[1:])
    return float(np.sqrt(np.mean(errors**2))) / primary_rate
