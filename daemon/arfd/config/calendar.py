"""Local dates, and the daily windows of the `hours` setting.

Midnight, the ends of `hours` and changes of daylight saving all fall on whole minutes. A recorder
therefore asks about each minute as it comes, and never has to compute when a local time will occur.
"""

import re
import time
from functools import lru_cache
from typing import NamedTuple

from arfd.errors import UsageError

_MINUTE_NS = 60_000_000_000
_DAY_MINUTES = 1440
_WINDOW = re.compile(r"\s*(\d\d?):([0-5]\d)\s*[-\u2013]\s*(\d\d?):([0-5]\d)\s*")


def parse_hours(where: str, given: list[str] | str) -> tuple[int, ...] | None:
    """Return the start and stop of each window in `hours`, in minutes since midnight.

    Return None if one window covers the whole day.
    """
    texts = re.split("[,;]", given if isinstance(given, str) else ",".join(given))
    windows = sorted({_window(where, text) for text in texts})
    return None if (0, _DAY_MINUTES) in windows else tuple(n for each in windows for n in each)


def _window(where: str, text: str) -> tuple[int, int]:
    if match := _WINDOW.fullmatch(text):
        start, stop = (int(match[n]) * 60 + int(match[n + 1]) for n in (1, 3))
        if start < _DAY_MINUTES and stop <= _DAY_MINUTES and start != stop:
            return start, stop
    raise UsageError(
        f'{where} is "{text}", but must be two different times, as in "06:00-20:00", '
        "or a list of such ranges."
    )


class Minute(NamedTuple):
    date: str
    in_hours: bool
    ends_ns: int
    hour: int


@lru_cache(maxsize=1)
def _read_zone(_second: int) -> None:
    """Reread the computer's time zone, at most once a second.

    The C library notices a change of time zone only when it is told to check.
    """
    time.tzset()


def _local(seconds: int) -> time.struct_time:
    _read_zone(int(time.monotonic()))
    return time.localtime(seconds)


def minute_at(utc_ns: int, hours: tuple[int, ...] | None) -> Minute:
    number = (utc_ns + 2) // _MINUTE_NS  # a frame's time is rounded to the nanosecond
    local = _local(number * 60)
    now = local.tm_hour * 60 + local.tm_min
    in_hours = not hours or any(
        start <= now < stop if start < stop else now >= start or now < stop
        for start, stop in zip(hours[::2], hours[1::2], strict=True)
    )
    date = time.strftime("%Y-%m-%d", local)
    return Minute(date, in_hours, (number + 1) * _MINUTE_NS, local.tm_hour)


def time_of_day(utc_ns: int) -> str:
    return time.strftime("%H%M%S", _local((utc_ns + 2) // 1_000_000_000))
