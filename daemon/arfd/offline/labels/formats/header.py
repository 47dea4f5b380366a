"""Work out from their headings what the columns of a label table mean."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from arfd.errors import shown
from arfd.offline.labels.formats.column import LONGEST_HEADING, NAMES, PREDICTED, plain, words
from arfd.offline.labels.model import BadLine

_PER_SECOND = {"s": 1, "sec": 1, "secs": 1, "second": 1, "seconds": 1}
_PER_SECOND |= dict.fromkeys(("ms", "msec", "millisecond", "milliseconds"), 1000)
_PER_SECOND |= dict.fromkeys(("us", "\u03bcs", "usec", "\u03bcsec", "microseconds"), 1_000_000)
_OTHER_UNITS = {"min", "mins", "minutes", "h", "hr", "hours", "ns", "nsec", "nanoseconds", "ticks"}
# Whatever the code page, the only prefix of seconds that is outside ASCII is micro.
_LOST_MICRO = re.compile(r"(?<=[ (\[_])\ufffd(?=s(ec)?\b)", re.IGNORECASE)
# `words` drops a sign, though it may be the unit or a part of it.
_SIGN = re.compile(r"[^\w\s()\[\]{}.,:;/#=*-]")
_SAMPLES = ("sample", "samples", "samp", "frame", "frames", "ind", "index", "idx")
_FILLER = ("time", "times", "in", "t")

# Headings without their units and filler, in order of preference.
_START = ("onset", "onsets", "begin", "start", "starts", "tmin", "on", "from")
_STOP = ("offset", "offsets", "end", "stop", "ends", "stops", "tmax", "off", "to")
_DURATION = ("duration", "dur", "length", "delta")
_STAMPS = ("timestamp", "timestamps", "stamp", "stamps")
_POINT = ("", "spike", *(f"spike {word}" for word in _STAMPS), *_STAMPS)
_POINT_WORDS = {"time", "times", "sample", "samples", "frame", "frames"}
_STARTS = {"onset", "start", "begin"}
_TENSES = {"started": "start", "began": "begin", "stopped": "stop", "ended": "end"}
_TIME_WORDS = {*_POINT_WORDS, *_STAMPS, "datetime", "unix", "unixtime"}
_TRIAL_FILLER = {*_TIME_WORDS, "trial", "at", "date", "posix", "iso", "utc"}
_RECORDING = (
    *("begin path", "begin file", "path", "file path", "filepath", "audio path", "notated path"),
    *("file", "files", "filename", "file name", "audio file", "sound files", "sound file"),
    *("source file", "in file", "recording"),
)
_CHANNEL = ("channel", "channels", "chan", "ch", "channel name", "channel number")
_ELECTRODE = (
    *("electrode", "electrodes", "elec", "electrode number", "electrode name"),
    *("best channel", "peak channel", "main channel"),
)
CONFIDENCES = "example id confidence for a label"  # the hierarchy pipeline's first heading
_ID = ("id", "row id", "example id", CONFIDENCES)


@dataclass(frozen=True)
class TimeColumn:
    index: int
    per_second: int | None = 1  # None for samples


@dataclass(frozen=True)
class Times:
    """The meanings of the columns in a table of intervals or points."""

    start: TimeColumn
    stop: TimeColumn | None = None
    duration: TimeColumn | None = None
    recordings: tuple[int, ...] = ()  # in order of preference
    entries: tuple[int, ...] = ()
    channels: tuple[int, ...] = ()  # Rraven writes two
    selection: int | None = None  # this and `file_offset` are Raven's
    file_offset: TimeColumn | None = None
    counts_from_zero: bool = False  # whether its channel numbers start at 0

    @property
    def times(self) -> list[TimeColumn]:
        return [c for c in (self.start, self.stop, self.duration, self.file_offset) if c]


@dataclass(frozen=True)
class Ids:
    """The position of the ID column in a table of row IDs and labels."""

    row_id: int


def _find(headings: Sequence[str], choices: Sequence[str]) -> tuple[int, ...]:
    return tuple(i for choice in choices for i, heading in enumerate(headings) if heading == choice)


def _spelled(cell: str) -> str:
    return _LOST_MICRO.sub("u", unicodedata.normalize("NFKC", cell[:LONGEST_HEADING]))


def _stem_and_unit(cell: str) -> tuple[str, str]:
    """Return a heading's parts before and after its first bracket.

    If the heading has no bracket, both parts are the whole heading.
    """
    parts = re.split(r"[(\[]", _spelled(cell), maxsplit=1)
    return parts[0], parts[-1]


def _time_columns(cells: Sequence[str]) -> list[tuple[str, TimeColumn]]:
    """Return each heading without its unit and filler words, and its column taken as times."""
    found = []
    for index, parts in enumerate(map(words, map(_spelled, cells))):
        units = [word for word in parts if word in _PER_SECOND or word in _SAMPLES]
        bare = " ".join(word for word in parts if word not in units and word not in _FILLER)
        if bare or _POINT_WORDS & set(parts):
            found.append((bare, TimeColumn(index, _PER_SECOND.get(units[-1]) if units else 1)))
    return found


def about_times(cells: Sequence[str]) -> set[int]:
    """Return the indices of all columns of times.

    This includes columns that are not read, such as a duration beside an onset and an offset.
    """
    known = (*_START, *_STOP, *_DURATION, *_POINT)
    return {column.index for bare, column in _time_columns(cells) if bare in known}


def _time(line: int, cells: Sequence[str], choices: Sequence[str]) -> TimeColumn | None:
    """Return the column of times whose heading is the earliest of `choices`, or None.

    If that heading occurs in several units, the column in seconds is preferred.
    """
    found = [
        ((choices.index(bare), column.per_second or 1e9), column)
        for bare, column in _time_columns(cells)
        if bare in choices and not _SIGN.search(_stem_and_unit(cells[column.index])[1])
    ]
    found.sort(key=lambda ranked: ranked[0])
    if len(found) > 1 and found[0][0] == found[1][0]:
        raise BadLine(line, f"two columns are headed {shown(cells[found[0][1].index])}. Keep one.")
    return found[0][1] if found else None


def _refuse_unknown_units(line: int, cells: Sequence[str], choices: Sequence[str]) -> None:
    """Raise BadLine if a heading would match one of `choices` except for its unknown unit.

    Call this when no column matched, so that such a column is not silently ignored.
    """
    stems = (words(_stem_and_unit(cell)[0]) for cell in cells)
    unitless = [" ".join(word for word in stem if word not in _OTHER_UNITS) for stem in stems]
    for bare, column in _time_columns(unitless):
        if bare in choices:
            raise BadLine(
                line,
                f"the unit of {shown(cells[column.index])} is not known. "
                "Give the times in s, ms, us or samples, and say which in the heading.",
            )


def read_header(
    line: int, cells: Sequence[str], id_column: int | None, label_column: str | None
) -> Times | Ids | None:
    """Return what a header's columns mean, or None if the row is not a header.

    `id_column` is the column in which the rows have IDs from `arfd export`, if they have any.
    """
    headings = [plain(cell) for cell in cells]
    names = (*NAMES, plain(label_column)) if label_column else NAMES
    entries = _find(headings, ("uuid", "entry uuid", "entry"))
    if id_column is not None and id_column not in entries:
        is_header = id_column in _find(headings, _ID) or _find(headings, (*PREDICTED, *names))
        return Ids(id_column) if is_header else None

    start, stop = _time(line, cells, _START), _time(line, cells, _STOP)
    duration = None if start and stop else _time(line, cells, _DURATION)
    has_names = bool(_find(headings, names))
    if start is None and stop and duration and headings[stop.index] == "offset":
        start, stop = stop, None  # Kaleidoscope's offset is from the start of the file
    if start is None and id_column is None and (stop or has_names):
        _refuse_unknown_units(line, cells, _START)
    if start is None and has_names:
        start = _time(line, cells, _POINT)
        if start is None and id_column is None:
            _refuse_unknown_units(line, cells, _POINT)
    if start and has_names and not (stop or duration):
        _refuse_unknown_units(line, cells, (*_STOP, "duration", "dur"))
    if start is None or not (stop or duration or has_names):
        return Ids(id_column) if id_column is not None and has_names else None
    return Times(
        start,
        stop,
        duration,
        _find(headings, _RECORDING),
        entries,
        _find(headings, _CHANNEL) or (_find(headings, _ELECTRODE)[:1] if has_names else ()),
        next(iter(_find(headings, ("selection",))), None),
        _time(line, cells, ("file offset",)),
    )


def read_trial_header(line: int, cells: Sequence[str]) -> Times | None:
    """Return the time columns of a table of trials, or None if no column can be the start.

    A heading such as `start` or `trial_onset` is preferred. Otherwise there must be exactly one
    heading such as `time` or `stim_onset`.
    """
    found = []
    for bare, column in _time_columns(cells):
        parts = [word for word in bare.split() if word not in _TRIAL_FILLER]
        if parts or _TIME_WORDS & set(words(cells[column.index])):
            found.append((" ".join(_TENSES.get(word, word) for word in parts), column))

    def headed(*choices: str) -> TimeColumn | None:
        return next((column for bare, column in found if bare in choices), None)

    start, stop, whose = headed(*_START), headed(*_STOP), ""
    if start is None:
        likely = [(b, c) for b, c in found if not b or _STARTS & set(b.split())]
        if len(likely) > 1:
            choices = " or ".join(shown(cells[column.index]) for _, column in likely[:5])
            raise BadLine(line, f'a trial may start at {choices}. Head that column "start".')
        if not likely:
            return None
        bare, start = likely[0]
        whose = " ".join(word for word in bare.split() if word not in _STARTS)
        stop = headed(*(f"{whose} {word}".strip() for word in _STOP))
    spelled = _spelled(cells[start.index])
    if _OTHER_UNITS & set(words(spelled)) or _SIGN.search(_stem_and_unit(spelled)[1]):
        raise BadLine(line, f"the unit of {shown(spelled)} is not known. Use s, ms, us or samples.")
    duration = None if stop else headed(*(f"{whose} {word}".strip() for word in _DURATION[:2]))
    return Times(start, stop, duration, entries=_find(list(map(plain, cells)), ("entry",)))
