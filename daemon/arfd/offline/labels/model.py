"""The contents of a label file, before they are matched to a recording."""

import unicodedata
from dataclasses import dataclass, field
from pathlib import Path

from arfd.arf.model import spec
from arfd.errors import ArfdError

# Files whose times were rounded, or that end on the last sample, overshoot a little.
SLACK_S = 0.01


@dataclass(frozen=True, slots=True)
class Label:
    line: int
    start: float
    stop: float
    name: str
    in_samples: bool = False  # else in seconds
    recording: str | None = None  # the audio file or entry, where the table has a column for it
    channel: str | None = None  # a number from 1, or a name
    entry: str | None = None  # its name or UUID
    unix_time: float | None = None  # of the start, in a table that `arfd export` wrote


@dataclass(frozen=True, slots=True)
class Prediction:
    line: int
    row_id: str
    name: str  # empty if the row has none
    coded: bool = False  # whether the name may be a HARFF class
    whole: bool = False  # whether it surely is one, and so lists all of the example's classes
    level: int = -1  # the level of the class that is the name
    # An export may hold the name in these cells too, and either may have been edited.
    class_cell: str = ""
    label_cell: str = ""
    start: float | None = None  # in seconds from the entry's start
    stop: float | None = None


@dataclass(frozen=True)
class LabelFile:
    path: Path
    labels: list[Label] = field(default_factory=list)
    predictions: list[Prediction] = field(default_factory=list)
    notices: tuple[str, ...] = ()
    is_blank: bool = False  # not even a header: as likely a failed export as a silent recording
    duration: float | None = None  # of the recording, where the file says
    may_run_on: bool = False  # whether the times may count through a sequence of recordings
    of_spikes: bool = False
    counts_from_zero: bool = False  # the file's channels do, but `Label.channel` counts from 1
    in_windows: bool = False  # labels are fixed windows, so the last may end after the recording


class BadLine(Exception):
    def __init__(self, line: int, message: str) -> None:
        self.line, self.message = line, message

    def at(self, path: Path) -> ArfdError:
        return ArfdError(f"{path}, line {self.line}: {self.message} Nothing was changed.")


def checked_name(line: int, text: str) -> str:
    if "\ufffd" in text:
        raise BadLine(line, "the label is in an old code page. Save the file as UTF-8.")
    if "\0" in text or len(text) > spec.MAX_TEXT:
        raise BadLine(line, f"a label must have no NUL, and at most {spec.MAX_TEXT} characters.")
    # macOS writes an accent as a character of its own, which would make a second class.
    return unicodedata.normalize("NFC", text)
