"""The types of a detector's settings. Each carries its check, as in `Annotated[float, check]`."""

import math
from collections.abc import Callable
from typing import Annotated, Any

from arfd.errors import UsageError

Band = tuple[float, float]
Check = Callable[[str, object, float], Any]  # the key, its value, and the sampling rate

TOP = 0.45  # the highest band edge, as a share of the sampling rate, that a default uses


def _finite(value: object) -> float | None:
    if isinstance(value, bool) or not isinstance(value, int | float):
        return None
    limit = 2**63 if isinstance(value, int) else 1e300  # what a message or a file can hold
    return float(value) if abs(value) < limit and math.isfinite(value) else None


def number(low: float, high: float, unit: str) -> Check:
    def check(key: str, value: object, rate: float) -> float:
        found = _finite(value)
        if found is None:
            raise UsageError(f"{key} is {value!r}, but must be a finite number ({unit}).")
        if not low <= found <= high:
            raise UsageError(f"{key} is {found:g}, but must be from {low:g} to {high:g} ({unit}).")
        return found

    return check


def band_from(lowest: float) -> Check:
    return lambda key, value, rate: _band(value, lowest, rate)


def _band(value: object, lowest: float, rate: float) -> Band:
    edges = [_finite(edge) for edge in value] if isinstance(value, list | tuple) else []
    if len(edges) != 2 or edges[0] is None or edges[1] is None:
        raise UsageError(f"band is {value!r}, but must be two frequencies, such as [500, 8000].")
    low, high = edges[0], edges[1]
    if not lowest <= low < high:
        raise UsageError(
            f"band is [{low:g}, {high:g}], but must go from low to high, "
            f"and start at {lowest:g} Hz or more."
        )
    if high >= rate / 2:
        raise UsageError(
            f"band ends at {high:g} Hz, but must end below {rate / 2:g} Hz, half the sampling rate."
        )
    return low, high


def one_of(*choices: str) -> Check:
    def check(key: str, value: object, rate: float) -> object:
        if value not in choices:
            raise UsageError(f"{key} is {value!r}, but must be one of: {', '.join(choices)}.")
        return value

    return check


Threshold = Annotated[float | None, number(1.0, 1e6, "times the noise level")]
Level = Annotated[float | None, number(-1e30, 1e30, "in the channel's units")]
Brief = Annotated[float | None, number(0.0, 1.0, "seconds")]


def check_level(level: float | None, threshold: float | None, is_a_size: bool) -> None:
    if level is not None and threshold is not None:
        raise UsageError("level and threshold are both set. Remove one of them.")
    if is_a_size and level == 0:
        raise UsageError("level is 0, which every sample reaches. Raise it, or use threshold.")
