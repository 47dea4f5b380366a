"""Read the times in an audio file's tags and name, and choose which one to trust."""

import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from pathlib import Path

from arfd.offline.importing.recorders import guano_number
from arfd.support.evtaf import Rec
from arfd.support.notices import Notices
from arfd.support.tags import Tags

NAME = "name"

_SAP_EPOCH = datetime(1899, 12, 30)
_AGREE_S = 2
_DAY_S = 86400
_OFFSET = re.compile(r"(?:UTC|GMT|Z)?(?:([+-])(\d\d?)(?::?([0-5]\d))?)?", re.IGNORECASE)
_DATE = r"(19[7-9]\d|2[01]\d\d)[-_.:/]?(\d\d)[-_.:/]?(\d\d)"
_CLOCK = r"(\d\d)[-_.:h]?(\d\d)[-_.:m]?(\d\d)"
_TAGGED = re.compile(rf"{_DATE}[T ]*{_CLOCK}(?:[.,](\d+))? *(.*)", re.IGNORECASE)
_NAMED = re.compile(
    rf"(?<!\d){_DATE}(?:[-_T $]{{0,3}}|-birdnet-| at ){_CLOCK}"
    r"(?:[.,](\d+)|_(\d{3})(?=Z?$))?(?!\d)"
    r"([_ ]?(?:UTC|GMT)(?:[+-]\d\d?(?::?[0-5]\d)?)?(?![A-Za-z\d])|Z(?![A-Za-z])"
    r"|(?:_?\()?[+-](?:0\d|1[0-4]):?(?:00|30|45)(?!\d)|\+(?:0\d|1[0-4])(?!\d))?"
)
_SAP = re.compile(r"(?<!\d)(\d{5})[-._](\d{1,8})" + r"_(\d\d?)" * 5 + r"(?!\d)")
_AUDIOMOTH = re.compile(
    r"Recorded at (\d\d:\d\d:\d\d(?:\.\d+)?) (\d\d)/(\d\d)/(\d{4}) \((UTC[^)]*)\)"
)
_AUDIOMOTH_HEX = re.compile(r"(?=.*[A-F])[56][0-9A-F]{7}")
_EVTAF = re.compile(r"_(\d{6})_(\d{4}|\d{6})\.-?\d+\.cbin$", re.IGNORECASE)
# BirdNET's segments and OpenSoundscape's clips end in their span of the file that they are from.
_CLIP = re.compile(r"_(\d{1,7}(?:\.\d+)?)s_(\d{1,7}(?:\.\d+)?)s$")
_CLIP_SLACK_S = 0.1
_OPSO, _OPSO_MARK = "OpenSoundscape", "opso_metadata"
_OPSO_TIME = re.compile(r'"recording_start_time":\s*"([^"]*)"')


def best_time(
    path: Path, tags: Tags, duration_s: float, notices: Notices
) -> tuple[str, datetime] | None:
    """Return the origin and the value of the most trusted time of the first sample, or None.

    Add a notice for each other stated time that disagrees with it.
    """
    if tags.rec:
        return _evtaf_time(path, tags.rec, duration_s, notices)
    found, is_placed = _tagged_times(tags, notices), False
    if named := time_in_name(path):
        found[NAME] = named
        if is_placed := (cut_s := _clip_start_s(path, duration_s)) is not None:
            # A tag with exactly the name's time was carried over from the longer file too.
            cut = timedelta(seconds=cut_s or 0)
            found = {key: t + cut * (_apart_s(t, named) == 0) for key, t in found.items()}
    if not found:
        return None
    origin, time = next(iter(found.items()))
    for rival, other in found.items():
        if _apart_s(time, other) >= _AGREE_S:
            notices.add(_rivalry(origin, time, rival, other))
    if origin != _OPSO and not is_placed:
        if sign := _sign_of_cutting(path, tags, origin, duration_s):
            notices.add(f"{sign} If it was cut from a longer file, its time may be that file's.")
        end = time + timedelta(seconds=duration_s)
        for other in _year_first_times(path) if origin == NAME else ():
            if min(_apart_s(other, time), _apart_s(other, end)) >= _AGREE_S:
                notices.add(f"its name says {time}, which was used, but also {other}.")
    for other in found.values():  # another time that agrees may state the zone
        if not time.tzinfo and abs(_clock_difference_s(time, other)) < _AGREE_S:
            time = time.replace(tzinfo=other.tzinfo)
    return origin, time


def _rivalry(origin: str, time: datetime, rival: str, other: datetime) -> str:
    advice = " To use the name's time, add --time name." if rival == NAME else ""
    return f"{origin} says {time}, which was used, but its {rival} says {other}.{advice}"


def _sign_of_cutting(path: Path, tags: Tags, origin: str, duration_s: float) -> str | None:
    """Return a sentence on why the file seems to be cut from a longer one, or None.

    Such a file may state the longer file's time.
    """
    stated_s = guano_number(tags, "length")
    if origin == "GUANO" and stated_s > 1.05 * duration_s + _CLIP_SLACK_S:
        return f"GUANO says that it lasts {stated_s:g} s, and not {duration_s:,.3f} s."
    if (clip := _CLIP.search(path.stem)) and float(clip[1]):
        return f"its name has the span from {clip[1]} to {clip[2]} s."
    if any(text.startswith(_OPSO_MARK) for text in tags.text.values()):
        return f"{_OPSO} saved it with no time of its own."
    return None


def name_lead_s(path: Path, tags: Tags, duration_s: float) -> float:
    """Return the seconds from the time in a file's name to its first sample."""
    if tags.rec:  # EvTAF names a file when the sound begins
        return -tags.rec.before_s
    return _clip_start_s(path, duration_s) or 0


def _clip_start_s(path: Path, duration_s: float) -> float | None:
    """Return a clip's start within the file that it was cut from, or None.

    The clip's name must end in a span of time that matches the clip's duration.
    """
    if found := _CLIP.search(path.stem):
        start_s, stop_s = map(float, found.groups())
        if abs(stop_s - start_s - duration_s) <= _CLIP_SLACK_S:
            return start_s
    return None


def time_in_name(path: Path) -> datetime | None:
    """Return the first time in a file's name, if it is in a form that arfd knows."""
    if found := _SAP.search(path.stem):
        days, milliseconds, month, day, hour, minute, second = map(int, found.groups())
        date = _SAP_EPOCH + timedelta(days)
        if (date.month, date.day) == (month, day) and hour < 24 and max(minute, second) < 60:
            clock_ms = ((hour * 60 + minute) * 60 + second) * 1000
            agrees = abs(milliseconds - clock_ms) < _AGREE_S * 1000
            return date + timedelta(milliseconds=milliseconds if agrees else clock_ms)
    if time := next(_year_first_times(path), None):
        return time
    if found := _EVTAF.search(path.name):
        with suppress(ValueError):
            return datetime.strptime(found[1] + found[2].ljust(6, "0"), "%d%m%y%H%M%S")
    if _AUDIOMOTH_HEX.fullmatch(path.stem):
        return datetime.fromtimestamp(int(path.stem, 16), UTC)
    return None


def _year_first_times(path: Path) -> Iterator[datetime]:
    for found in _NAMED.finditer(path.stem):
        with suppress(ValueError):
            yield _assemble(found.groups()[:6], found[7] or found[8], found[9])


def _evtaf_time(
    path: Path, rec: Rec, duration_s: float, notices: Notices
) -> tuple[str, datetime] | None:
    """Return the origin and the value of an EvTAF recording's start time, or None.

    EvTAF writes the `.rec` when the recording ends, so its "File created" is the time of the end.
    """
    named, before = time_in_name(path), timedelta(seconds=rec.before_s)
    if named:
        named = named.replace(tzinfo=None)
    if rec.created is None or rec.created.year < _SAP_EPOCH.year:
        notices.add("its .rec has no time that can be read.")
        return (NAME, named - before) if named else None
    start = rec.created - timedelta(seconds=rec.frames / rec.rate if rec.frames else duration_s)
    if named is None:
        return ".rec", start
    # Other programs write a .rec with the time of the name, which may have only whole minutes.
    step_s = 1 if named.second else 60
    for time in (start, rec.created - before):
        if -_AGREE_S < (time + before - named).total_seconds() < step_s + _AGREE_S:
            return ".rec", time
    notices.add(_rivalry("its .rec", start, NAME, named - before))
    return ".rec", start


def _tagged_times(tags: Tags, notices: Notices) -> dict[str, datetime]:
    """Return the tags' times by origin, the most trusted first."""
    comments = "\n".join(tags.text.values())  # converters rename the tag
    opso = _OPSO_TIME.search(comments) if _OPSO_MARK in comments else None
    # OpenSoundscape carries the recorder's comment along unchanged, into every clip.
    moth = None if opso else _AUDIOMOTH.search(comments)
    texts = {
        _OPSO: opso and opso[1],
        "GUANO": tags.guano_field("timestamp"),
        "wamd": tags.wamd.get("timestamp"),
        "BWF": f"{tags.bwf.get('date', '')} {tags.bwf.get('time', '')}".strip(),
        "AudioMoth comment": moth and f"{moth[4]}-{moth[3]}-{moth[2]} {moth[1]}{moth[5]}",
    }
    times = {}
    for origin, text in texts.items():
        if text:
            with suppress(ValueError):
                if found := _TAGGED.fullmatch(text):
                    times[origin] = _assemble(found.groups()[:6], found[7], found[8])
            if origin not in times:
                notices.add(f"its {origin} time, {text[:40]!r}, cannot be read.")
    if time := times.get("BWF"):
        # This count is exact to the sample, but may as well be a timecode or a place in a project.
        # An editor that cuts a file moves it, and keeps the date and time or writes its own.
        seconds = float(tags.bwf["seconds_since_midnight"])
        midnight = time.replace(hour=0, minute=0, second=0)
        if abs((time - midnight).total_seconds() - seconds) < _AGREE_S:
            times["BWF"] = midnight + timedelta(seconds=seconds)
        elif 0 < seconds < _DAY_S:
            times["BWF time reference"] = midnight + timedelta(seconds=seconds)
    return times


def _assemble(numbers: tuple[str, ...], fraction: str | None, zone: str | None) -> datetime:
    time = datetime.fromisoformat("{}-{}-{}T{}:{}:{}.{}".format(*numbers, fraction or 0))
    return time.replace(tzinfo=fixed_zone(zone.lstrip("_ (")) if zone else None)


def _clock_difference_s(one: datetime, other: datetime) -> float:
    return (one.replace(tzinfo=None) - other.replace(tzinfo=None)).total_seconds()


def _apart_s(one: datetime, other: datetime) -> float:
    """Return the seconds between two times, as clock readings or as instants, whichever is less."""
    apart = one.replace(tzinfo=one.tzinfo or UTC) - other.replace(tzinfo=other.tzinfo or UTC)
    return min(abs(_clock_difference_s(one, other)), abs(apart.total_seconds()))


def fixed_zone(text: str) -> tzinfo:
    """Return the zone of an offset such as `UTC+2`, or raise ValueError."""
    if not text or not (found := _OFFSET.fullmatch(text)):
        raise ValueError(text)
    offset = timedelta(hours=int(found[2] or 0), minutes=int(found[3] or 0))
    return timezone(-offset if found[1] == "-" else offset)
