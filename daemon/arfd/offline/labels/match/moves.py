"""Times that were edited in an exported table."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from arfd.arf.read.events import StoredEvents
from arfd.offline.labels.model import SLACK_S, BadLine, Prediction

_DECIMALS = range(3, 9)


class Mover:
    def __init__(self, events: StoredEvents, duration: float, rows: Sequence[Prediction]) -> None:
        self._events, self._duration = events, duration
        self._stored = {"start": events.seconds(events.starts)}
        if events.stops is not None:
            self._stored["stop"] = events.seconds(events.stops)
        # A program that rounded every time has moved nothing.
        times = np.array([t for row in rows for t in (row.start, row.stop) if t is not None])
        times = times.clip(-1e9, 1e9)
        kept = (n for n in _DECIMALS if np.allclose(times.round(n), times, rtol=0, atol=1e-10))
        self._rounding_s = 0.51 * 10.0 ** -next(kept, _DECIMALS[-1])

    def move(self, row: Prediction, position: int, rows: NDArray[Any], index: int) -> bool:
        """Give `rows[index]`, the event at `position`, the table's times. Says if they differ."""
        times = {key: float(seconds[position]) for key, seconds in self._stored.items()}
        edits = {
            key: time
            for key, time in (("start", row.start), ("stop", row.stop))
            if time is not None and key in times
            if abs(time - times[key]) > self._rounding_s + 1e-11 * abs(time)
        }
        if not edits:
            return False
        start = edits.get("start", times["start"])
        stop = (times | edits).get("stop", start)
        if not -SLACK_S <= start <= stop <= (self._duration or 1e6) + SLACK_S:
            raise BadLine(
                row.line,
                f"{start:g} to {stop:g} s runs backwards, or is outside the entry, which lasts "
                f"{self._duration:g} s. Mend it, or delete the columns start and stop.",
            )
        dataset, moved = self._events.dataset, False
        for key, time in edits.items():
            column = rows[key] if rows.dtype.names else rows
            value = self._events.timebase.position(time)
            if key == "stop":
                value /= dataset.convert_stops(np.ones(1))[0]
            if column.dtype.kind != "f":
                limits = np.iinfo(column.dtype)
                value = min(max(round(value), limits.min), limits.max)
            moved |= bool(column[index] != value)
            column[index] = value
        return moved
