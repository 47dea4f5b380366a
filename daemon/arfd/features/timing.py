"""Compute features of the timing of events. Times are in seconds, sorted by start."""

import numpy as np
from numpy.typing import NDArray

Doubles = NDArray[np.float64]

BOUT_GAP_S = 0.5

INTERVAL_TIMING = ("duration", "gap_before", "gap_after", "bout_time", "bout_duration", "bout_size")
POINT_TIMING = ("interval_before", "interval_after")


def interval_timing(starts: Doubles, stops: Doubles) -> Doubles:
    gaps = starts[1:] - stops[:-1]
    reached = np.maximum.accumulate(stops)
    opens_bout = np.r_[True, starts[1:] - reached[:-1] > BOUT_GAP_S]
    bout = np.cumsum(opens_bout) - 1
    firsts = np.flatnonzero(opens_bout)
    sizes = np.diff(np.r_[firsts, len(starts)])
    lengths = reached[firsts + sizes - 1] - starts[firsts]
    since = starts - starts[firsts][bout]
    return np.column_stack([stops - starts, *_either_side(gaps), since, lengths[bout], sizes[bout]])


def point_timing(starts: Doubles) -> Doubles:
    return np.column_stack(_either_side(np.diff(starts)))


def _either_side(between: Doubles) -> tuple[Doubles, Doubles]:
    return np.r_[np.nan, between], np.r_[between, np.nan]
