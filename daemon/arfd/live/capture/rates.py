"""Notice that a device's sampling rate differs from the rate at which it was opened.

This module uses no clock or device.
"""

import math
from collections import deque
from itertools import pairwise

COMMON_RATES = (8000, 16000, 22050, 32000, 44100, 48000, 88200, 96000, 192000, 250000, 384000)
LEAST_CHANGE = 0.012  # of a rate. The fit of the clock follows a smaller one by itself

_STRETCH_S, _STRETCHES = 0.5, 4
_EVEN = 1.5  # the most by which the stretches' errors may differ, as a factor
_WIDEST_FACTOR = 25  # no card is further off than this; only an unpaced device can be
_WRONG, _RIGHT_AGAIN = 0.0055, 0.004  # far more than a crystal's error
_SURELY_WRONG, _UNSURE_S = 0.02, 20.0


class RateMeter:
    """Distinguishes a wrong sampling rate from lost frames.

    A wrong rate makes the blocks drift evenly, and raises no overflow flag.
    """

    def __init__(self) -> None:
        self._points: deque[tuple[int, float]] = deque(maxlen=_STRETCHES + 1)
        self._frames = self._first = 0
        self._earliest, self._lead_s, self._ends_s = (0, 0.0), math.inf, -math.inf

    def add(self, frames: int, arrived_s: float, flagged: bool, rate: float) -> float | None:
        """Take a block. Return the true rate, if the last seconds show that `rate` is far off."""
        self._frames += frames
        if flagged:
            self._points.clear()
            self._lead_s = math.inf
        if (lead_s := arrived_s - (self._frames - self._first) / rate) < self._lead_s:
            self._lead_s, self._earliest = lead_s, (self._frames, arrived_s)
        if arrived_s < self._ends_s:
            return None
        if self._ends_s > -math.inf:
            self._points.append(self._earliest)
        self._first, self._lead_s, self._ends_s = self._frames, math.inf, arrived_s + _STRETCH_S
        return self._even_rate(rate) if len(self._points) > _STRETCHES else None

    def _even_rate(self, rate: float) -> float | None:
        points = self._points
        errors = [(t1 - t0) * rate / (n1 - n0) - 1 for (n0, t0), (n1, t1) in pairwise(points)]
        least, most = sorted((min(errors), max(errors)), key=abs)
        if abs(least) < LEAST_CHANGE or not 0 < most / least < _EVEN:
            return None
        if not 1 / _WIDEST_FACTOR < 1 + most < _WIDEST_FACTOR:
            return None
        (first, began_s), (last, ended_s) = points[0], points[-1]
        points.clear()
        return (last - first) / (ended_s - began_s)


class WrongRate:
    """Decides when the measured rate is a problem, and gives a stable value to report for it."""

    def __init__(self, nominal: float) -> None:
        self._nominal, self._off_since = nominal, math.inf
        self._named: float | None = None

    def true_rate(self, measured: float, now_s: float) -> float | None:
        """Return the rate to report, or None while the nominal rate is close enough."""
        error = abs(measured / self._nominal - 1)
        self._off_since = min(self._off_since, now_s) if error > _WRONG else math.inf
        if error < _RIGHT_AGAIN:
            self._named = None
        is_wrong = error > _SURELY_WRONG or now_s - self._off_since > _UNSURE_S
        if is_wrong and (self._named is None or abs(measured / self._named - 1) > _WRONG):
            near = (rate for rate in COMMON_RATES if abs(measured / rate - 1) < _RIGHT_AGAIN)
            self._named = next(near, float(f"{measured:.4g}"))
        return self._named
