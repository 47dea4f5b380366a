"""Work out the time at which each of a device's frames was sampled.

Frames are fitted against a steady clock, which is mapped to UTC separately. A step or a slew of the
system clock therefore moves the timestamps that follow, but never looks like a loss.
"""

import math
import time
from collections import deque
from collections.abc import Iterable
from itertools import takewhile
from typing import NamedTuple

STEP_NS = 500_000_000  # a smaller move of the system clock is only a correction
_LEAST_BUCKETS_FOR_RATE = 5

Point = tuple[float, float]

_slept_ns = 0


def steady_ns() -> int:
    """Return the time by the computer's crystal, including the time spent asleep.

    No time service corrects this clock.
    """
    global _slept_ns
    read = time.clock_gettime_ns
    # Read in this order, the difference is never too large, so the largest so far is the best.
    if (slept_ns := read(time.CLOCK_BOOTTIME) - read(time.CLOCK_MONOTONIC)) > _slept_ns:
        _slept_ns = slept_ns
    return read(time.CLOCK_MONOTONIC_RAW) + _slept_ns


def utc_offset_ns() -> int:
    """Return UTC minus the steady clock, from the quickest of a few readings."""
    readings = []
    for _ in range(3):
        before, utc, after = steady_ns(), time.time_ns(), steady_ns()
        readings.append((after - before, utc - (before + after) // 2))
    return min(readings)[1]


class Anchor(NamedTuple):
    """The mapping between frames and times, valid from `frame` until the next anchor."""

    frame: int
    steady_ns: int
    rate: float
    utc_offset_ns: int

    def steady_at(self, frame: int) -> int:
        return self.steady_ns + round((frame - self.frame) * 1e9 / self.rate)

    def utc_at(self, frame: int) -> int:
        return self.steady_at(frame) + self.utc_offset_ns

    def frame_at(self, steady_ns: int) -> float:
        return self.frame + (steady_ns - self.steady_ns) * self.rate / 1e9

    def first_frame_from(self, utc_ns: int) -> int:
        # A nanosecond of slack keeps a frame that falls right on the time on the right side of it.
        return self.frame + math.ceil(
            (utc_ns - 1 - self.utc_offset_ns - self.steady_ns) * self.rate / 1e9
        )


class ClockDoubt(NamedTuple):
    """A record that the computer's clock was not set while UTC had this offset from steady time."""

    utc_offset_ns: int
    until_ns: int | None = None  # by the steady clock

    def covers(self, anchor: Anchor) -> bool:
        is_same = abs(anchor.utc_offset_ns - self.utc_offset_ns) < STEP_NS
        return is_same and (self.until_ns is None or anchor.steady_ns <= self.until_ns)


def _extend_hull(hull: list[Point], points: Iterable[Point]) -> list[Point]:
    """Extend a lower convex hull in place with points to its right, and return it."""
    for x, y in points:
        while len(hull) > 1:
            (x0, y0), (x1, y1) = hull[-2], hull[-1]
            if (y1 - y0) * (x - x0) < (y - y0) * (x1 - x0):
                break
            hull.pop()
        hull.append((x, y))
    return hull


class ClockFit:
    """A fit of frames to times: the line under the times at which blocks arrived.

    A block can be late but never early, so the true time is the lower edge of the scatter, not its
    middle. The fit keeps the earliest arrival in each recent bucket of time, and uses the edge of
    their lower convex hull that spans their middle. No late outlier can move that edge.
    """

    def __init__(
        self,
        nominal_rate: float,
        bucket_s: float = 2.0,
        buckets: int = 150,
        worst_error: float = 0.02,
    ) -> None:
        self.rate = self._nominal = nominal_rate
        self._bucket_s, self._buckets, self._worst_error = bucket_s, buckets, worst_error
        self.restart(0, 0)

    def restart(self, frame: int, at_ns: int) -> None:
        """Restart the fit after a gap, from a frame whose time is known. The rate is kept."""
        self._frame, self._origin_ns = frame, at_ns
        self._points: deque[Point] = deque()
        self._hull: list[Point] = []
        self._best = (0.0, math.inf)
        self._bucket_end_s = self._bucket_s
        self._lead_s = 0.0

    def add(self, frame: int, arrived_ns: int) -> int | None:
        """Record that all frames before `frame` had arrived by `arrived_ns`.

        Return the new time of `frame` if this updated the fit, and otherwise None.
        """
        x = (frame - self._frame) / self._nominal
        y = (arrived_ns - self._origin_ns) / 1e9 - x
        if y < self._best[1]:
            self._best = (x, y)
        if x < self._bucket_end_s:
            return None
        self._keep(self._best)
        self._best = (0.0, math.inf)
        self._bucket_end_s = x + self._bucket_s
        self._refit()
        return self.steady_at(frame)

    def _keep(self, point: Point) -> None:
        self._points.append(point)
        hull = _extend_hull(self._hull, [point])
        if len(self._points) > self._buckets:  # without the oldest, only the first edge changes
            self._points.popleft()
            above = takewhile(lambda each: each != hull[1], self._points)
            hull[:2] = _extend_hull([], [*above, hull[1]])

    def _refit(self) -> None:
        points, hull = self._points, self._hull
        slope = self._nominal / self.rate - 1
        if len(points) >= _LEAST_BUCKETS_FOR_RATE:
            middle = (points[0][0] + points[-1][0]) / 2
            right = next(index for index, (x, _) in enumerate(hull) if x > middle)
            (x0, y0), (x1, y1) = hull[right - 1], hull[right]
            slope = max(-self._worst_error, min((y1 - y0) / (x1 - x0), self._worst_error))
            self.rate = self._nominal / (1 + slope)
        self._lead_s = min(y - slope * x for x, y in hull)

    def steady_at(self, frame: int) -> int:
        return self._origin_ns + round((self._lead_s + (frame - self._frame) / self.rate) * 1e9)

    def frame_at(self, steady_ns: int) -> float:
        return self._frame + ((steady_ns - self._origin_ns) / 1e9 - self._lead_s) * self.rate
