"""The array of events that a detector returns, and its conversion to stored rows."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from arfd.arf.model.layouts import EventLayout

Found = NDArray[np.void]
Block = NDArray[Any]

# Absolute frames, `stop` exclusive. A kind may add a `waveform`, or a `name` in UTF-8.
FOUND_FIELDS: list[Any] = [("channel", "<i4"), ("start", "<i8"), ("stop", "<i8"), ("cut", "u1")]


def rows_by_channel(
    found: Found, layout: EventLayout, first_frame: int, stop_frame: int
) -> Iterator[tuple[int, Found]]:
    """Yield each channel's events that overlap a range of frames, as rows to store.

    Times in the rows are relative to `first_frame`.
    """
    start = np.maximum(found["start"], first_frame)
    stop = np.minimum(found["stop"], stop_frame)
    inside = np.flatnonzero(start < stop)
    order = inside[np.argsort(found["channel"][inside], kind="stable")]
    found, start, stop = found.take(order), start[order], stop[order]
    rows: Found = np.zeros(len(found), layout.dtype)
    rows["start"] = start - first_frame
    if "waveform" in (rows.dtype.names or ()):
        rows["waveform"] = found["waveform"]
    else:
        rows["stop"] = stop - first_frame
        rows["cut"] = (found["cut"] != 0) | (start != found["start"]) | (stop != found["stop"])
    if "name" in (rows.dtype.names or ()):
        rows["name"] = [name.decode() for name in found["name"].tolist()]
    channels, firsts = np.unique(found["channel"], return_index=True)
    for channel, (first, last) in zip(channels, pairwise([*firsts, len(rows)]), strict=True):
        yield int(channel), rows[first:last]
