"""Read EvTAF's `.rec`, the text file that describes the `.cbin` beside it and what was played."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

from arfd.errors import UsageError
from arfd.support.text import count, month_number, read_text

_MOST_BYTES = 1 << 20
_MOST_CHANNELS, _MOST_RATE, _LONGEST_S = 1024, 1e7, 1e6
_DIGITS = r"\d{1,12}(?:[.,]\d{0,20})?"
_NUMBER = re.compile(rf"({_DIGITS}(?:e[+-]?\d{{1,3}})?)(?: *ms)?", re.IGNORECASE)
# One version writes a second number straight after the time, as in 4.65E+31.48E+6 for 4,650 ms.
_TRIGGER = re.compile(
    rf"(?:({_DIGITS}e[+-]\d){_DIGITS}e[+-]\d+|({_DIGITS}(?:e[+-]?\d{{1,3}})?))\s*msec\s*:\s*(.*)",
    re.IGNORECASE,
)
_DETAILS = re.compile(r"(?:#(.*?))?(?::\s*templ\s*=\s*(\d+))?$", re.IGNORECASE)
_CREATED = re.compile(
    r"([^\W\d]+)\.? +(\d\d?), +(\d{4}), +(\d\d?):(\d\d):(\d\d(?:[.,]\d+)?) *([AP]M)?",
    re.IGNORECASE,
)
_TABLE_HEADINGS = ("feedback information", "trigger times")
_LONGEST_LINE = 1000


class Trigger(NamedTuple):
    """A moment at which a template matched."""

    seconds: float  # from the first sample
    is_catch: bool  # whether the feedback was withheld
    sound: str = ""
    template: str = ""


@dataclass(frozen=True)
class Rec:
    rate: float
    channels: int
    frames: int | None
    created: datetime | None  # by the recording computer's clock
    before_s: float  # from the first sample to the sound that started the recording
    triggers: list[Trigger]
    fields: dict[str, str]  # all as written, by their keys in lower case
    notices: list[str]


def companion(path: Path, ending: str) -> Path | None:
    """Return the file with that ending beside this one, in either letter case."""
    return next(filter(Path.is_file, map(path.with_suffix, (ending, ending.upper()))), None)


def read_rec(path: Path) -> Rec:
    """Parse a `.rec` file. Raise UsageError unless it gives the rate and the number of channels."""
    text = read_text(path, _MOST_BYTES).replace("\0", "")
    lines = [" ".join(line[:_LONGEST_LINE].split()) for line in text.split("\n")]
    headings = (n for n, line in enumerate(lines) if line.lower().startswith(_TABLE_HEADINGS))
    table = next(headings, len(lines))
    pairs = (re.split("[=:]", line, maxsplit=1) for line in lines[:table])
    fields = {pair[0].strip().lower(): pair[1].strip() for pair in pairs if len(pair) == 2}
    rate, channels, frames = (_number(fields.get(key)) for key in ("adfreq", "chans", "samples"))
    if not rate or not 1 <= rate <= _MOST_RATE:
        raise UsageError(f"{path} gives no sampling rate, as in ADFREQ = 32000.")
    if not channels or not 1 <= channels <= _MOST_CHANNELS or channels % 1:
        raise UsageError(f"{path} gives no number of channels, as in Chans = 1.")
    frames = int(frames) if frames is not None and frames / rate < _LONGEST_S else None
    rows = list(filter(None, lines[table + 1 :]))
    triggers = list(_triggers(rows, fields))
    notices = []
    if unread := len(rows) - len(triggers):
        notices.append(f"{count(unread, 'line')} of feedback in {path.name} cannot be read.")
    before_s = min((_number(fields.get("trig time")) or 0) / 1000, _LONGEST_S)
    created = _created(fields.get("file created", ""))
    return Rec(rate, int(channels), frames, created, before_s, triggers, fields, notices)


def _number(text: str | None) -> float | None:
    found = _NUMBER.fullmatch(text or "")
    return float(found[1].replace(",", ".")) if found else None


def _created(text: str) -> datetime | None:
    """Parse a time such as `Fri, May 03, 2024, 05:15:00.25`, or return None."""
    with suppress(ValueError, OverflowError):
        if found := _CREATED.search(text):
            day, year, hour, minute = map(int, found.group(2, 3, 4, 5))
            hour = hour % 12 + 12 * (found[7].upper() == "PM") if found[7] else hour
            seconds = timedelta(seconds=float(found[6].replace(",", ".")))
            return datetime(year, month_number(found[1]), day, hour, minute) + seconds
    return None


def _triggers(rows: list[str], fields: dict[str, str]) -> Iterator[Trigger]:
    # Nothing is played in a catch song, whatever its lines say.
    is_catch_song = any(_number(fields.get(key)) for key in ("catch", "catch song"))
    for row in rows:
        if found := _TRIGGER.fullmatch(row):
            seconds, rest = (_number(found[1] or found[2]) or 0) / 1000, found[3]
        elif (bare := _number(row)) is not None:  # the first versions list only seconds
            seconds, rest = bare, ""
        else:
            continue
        details = _DETAILS.search(rest)
        assert details
        word = rest[: details.start()].strip()  # FB, catch, or in some versions the sound
        is_catch = is_catch_song or word.lower().startswith("catch")
        named = "" if word.lower() in ("fb", "catch") else word
        sound = PureWindowsPath(details[1] or named or fields.get("output sound file", "")).name
        if seconds < _LONGEST_S:
            yield Trigger(seconds, is_catch, sound.strip(), details[2] or "")
