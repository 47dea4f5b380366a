"""Decide when a recording started, from its tags, its name or the user's options."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from pathlib import Path
from zoneinfo import ZoneInfo, available_timezones

from arfd.errors import UsageError, suggest
from arfd.offline.importing.stated_times import (
    NAME,
    best_time,
    fixed_zone,
    name_lead_s,
    time_in_name,
)
from arfd.support.notices import Notices
from arfd.support.tags import Tags

MTIME, GIVEN = "mtime", "--time"

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_DIRECTIVES = {
    "Y": r"\d{4}",
    "y": r"\d\d",
    "j": r"\d{3}",
    "f": r"\d{1,6}",
    "%": "%",
    **dict.fromkeys("aAbBp", "[A-Za-z]+"),
    "z": r"(?:Z|[+-]\d\d:?\d\d)",
}


@dataclass(frozen=True)
class StartTime:
    time_ns: int
    origin: str
    assumes_zone: bool = False
    notices: tuple[str, ...] = ()

    def later(self, seconds: float) -> "StartTime":
        return replace(self, time_ns=self.time_ns + round(seconds * 1e9))


class TimeRule:
    """Decides the start times of recordings, following --time, --time-format and --zone."""

    def __init__(self, when: str | None, pattern: str | None, zone: str | None) -> None:
        self.zone = None if zone is None else _zone(zone)  # None is this computer's
        self._pattern = pattern
        self._when = when if when in (None, NAME, MTIME) else GIVEN
        if pattern is not None:
            if self._when not in (None, NAME):
                raise UsageError("--time-format reads the name, so leave --time out.")
            self._when, self._finder = NAME, _finder(pattern)
        if self._when == GIVEN:
            try:
                self._given = datetime.fromisoformat(str(when))
            except ValueError:
                raise UsageError(
                    f'--time takes name, mtime or a time such as 2024-05-03T05:15:00, not "{when}".'
                ) from None

    def start(self, path: Path, tags: Tags, duration_s: float) -> StartTime:
        """Return the start of an audio file."""
        if self._when == GIVEN:
            return self._place(path, self._given, GIVEN)
        if self._when == NAME:
            named = self._place(path, self._required_name(path), NAME)
            return named.later(name_lead_s(path, tags, duration_s))
        notices = Notices()
        if self._when is None and (found := best_time(path, tags, duration_s, notices)):
            return replace(self._place(path, found[1], found[0]), notices=tuple(notices))
        return StartTime(_changed_ns(path, duration_s), MTIME, notices=tuple(notices))

    def session_start(
        self,
        names: Sequence[Path],
        stated: tuple[str, datetime] | None,
        named: datetime | None,
        file: Path,
        duration_s: float,
        lead_s: float,
    ) -> StartTime:
        """Return the start of an electrophysiology session.

        `stated` is the origin and the time that the format's reader found in the files. `named` is
        the time from a name in the format's own style.
        """
        if self._when == GIVEN:
            return self._place(file, self._given, GIVEN)
        if self._when is None and stated:
            return self._place(file, stated[1], stated[0]).later(lead_s)
        if self._when != MTIME:
            if named and self._pattern is None:
                return self._place(file, named, NAME)
            for name in names:
                try:
                    time = self._required_name(name)
                except UsageError:
                    if self._when == NAME and name is names[-1]:
                        raise
                else:
                    return self._place(file, time, NAME)
        return StartTime(_changed_ns(file, duration_s), MTIME)

    def _required_name(self, path: Path) -> datetime:
        if self._pattern is None:
            if named := time_in_name(path):
                return named
            raise UsageError(
                f"The name of {path} holds no time in a form that arfd knows. "
                "Describe it with --time-format, such as %d%m%y_%H%M."
            )
        text = str(path.absolute()) if "/" in self._pattern else path.name
        for found in self._finder.finditer(text):
            with suppress(ValueError):
                return datetime.strptime(found[1], self._pattern)
        raise UsageError(f'The name of {path} does not fit --time-format "{self._pattern}".')

    def _place(self, path: Path, time: datetime, origin: str) -> StartTime:
        assumes_zone = not time.tzinfo and not self.zone
        if not 1900 <= time.year < 3000:
            raise UsageError(
                f"{path}: {time} is not a plausible time for a recording. Check {origin}."
            )
        if not time.tzinfo:
            time = time.replace(tzinfo=self.zone)
            first, second = (time.replace(fold=fold).timestamp() for fold in (0, 1))
            if first != second:
                wall = time.replace(tzinfo=None)
                zones = (_offset(wall, first), _offset(wall, second))
                raise UsageError(
                    f"{path}: {wall} {'came twice' if first < second else 'never came'} in "
                    f"{self.zone or 'the local zone'}, as the clocks changed. Give the recorder's "
                    f"offset: --zone {zones[0]} or --zone {zones[1]}."
                )
        microseconds = (time.astimezone(UTC) - _EPOCH) // timedelta(microseconds=1)
        return StartTime(microseconds * 1000, origin, assumes_zone)


def _changed_ns(path: Path, duration_s: float) -> int:
    """Return the start time that a file's mtime implies, since it was last written at its end."""
    return path.stat().st_mtime_ns - round(duration_s * 1e9)


def _offset(wall: datetime, unix_s: float) -> str:
    return str(timezone(timedelta(seconds=round(wall.replace(tzinfo=UTC).timestamp() - unix_s))))


def _zone(text: str) -> tzinfo:
    with suppress(ValueError):
        return fixed_zone(text)
    with suppress(ValueError, KeyError, OSError):
        return ZoneInfo(text)
    known = {name.lower(): name for name in sorted(available_timezones())}
    if text.lower() in known:
        return ZoneInfo(known[text.lower()])
    hint = suggest(text, known.values())
    raise UsageError(f'--zone takes a name or an offset such as +02:00, not "{text}". {hint}')


def _finder(pattern: str) -> re.Pattern[str]:
    """Return a regular expression that finds a --time-format pattern within a name.

    strptime alone would read 0515 as 05:01:05.
    """
    parts = re.findall(r"%.?|[^%]+", pattern)
    codes = [part[1:] for part in parts if part[0] == "%" and part != "%%"]
    if unknown := set(codes) - {*_DIRECTIVES, *"mdHIMS"}:
        raise UsageError(f"--time-format does not know %{min(unknown)}.")
    has_day = "j" in codes or ("d" in codes and {*"mbB"} & {*codes})
    if not ({*"Yy"} & {*codes} and has_day) or len(set(codes)) < len(codes):
        raise UsageError("--time-format needs the year, month and day once each, as in %Y%m%d.")
    regex = ""
    for index, part in enumerate(parts):
        is_packed = sum(near[0] == "%" for near in parts[max(index - 1, 0) : index + 2]) > 1
        digits = r"\d\d" if is_packed else r"\d\d?"
        regex += _DIRECTIVES.get(part[1], digits) if part[0] == "%" else re.escape(part)
    before = r"(?<!\d)" if pattern[0] == "%" else ""
    after = r"(?!\d)" if parts[-1][0] == "%" else ""
    return re.compile(f"{before}(?=({regex}){after})", re.IGNORECASE)
