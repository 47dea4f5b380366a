"""Store all of an entry's sync pairs at once."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from arfd.arf.model import spec
from arfd.arf.model.sync import PAIR_ROW, residual_s, sync_layout
from arfd.arf.write.store import EntryGroup


def store_pairs(
    group: EntryGroup, primary: str, rate: float, device: str, pairs: Sequence[tuple[int, int]]
) -> None:
    """Store a device's sync pairs with the primary device, replacing any that it has.

    `rate` is the primary device's sampling rate.
    """
    name, rows = spec.SYNC_PREFIX + device, np.array(pairs, PAIR_ROW)
    layout, residual = sync_layout(rate, device), residual_s(rows, rate)
    attrs = {
        spec.REFERENCE_DEVICE: primary,
        spec.RESIDUAL: np.nan if residual is None else residual,
    }
    if name in group:
        group.delete(name)
    group.events(name, replace(layout, attrs={**layout.attrs, **attrs})).append(rows)
