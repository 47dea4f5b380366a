"""The planner's input, which describes the frames ahead, and the actions that it yields.

Frames are those of the primary device. An entry is identified by its first frame.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

from arfd.live.memory.playback import Rendition
from arfd.live.record.decide.state import Listened

Metadata = dict[str, str]
Table = Literal["marks", "stimuli", "played", "feedback"]  # the kinds that a recorder stores
Row = tuple[float | str, ...]  # the fields of its kind, with times from the entry's start


@dataclass(frozen=True, slots=True, kw_only=True)
class Outlook:
    """The state of the clock and the devices at the planner's cursor, and how far it extends."""

    date: str
    in_hours: bool
    utc_offset_ns: int
    steady_until: int  # the three values above are valid up to this frame
    horizon: int  # no order for an earlier frame is still on its way
    stop: int  # where the first device next changes between delivering and not
    delivering: frozenset[str]
    lost: frozenset[str]  # a device in neither set has ended, or is awaited
    is_awaited: bool  # some device has not come this far yet
    has_events: bool  # the detectors have reported all that the open entry will get
    first: int  # the primary device's first frame that is not stored yet
    paused: Sequence[str] = ()  # devices of the open entry whose time jumps here, with no gap


@dataclass(frozen=True, slots=True)
class OpenFile:
    metadata: Metadata
    date: str


@dataclass(frozen=True, slots=True)
class CloseFile:
    for_good: bool = False  # if False, a later OpenFile may add to the same file


@dataclass(frozen=True, slots=True)
class OpenEntry:
    start: int
    metadata: Metadata
    devices: frozenset[str]


@dataclass(frozen=True, slots=True)
class Flush:
    """Write all that was kept, because the entry is about to close."""


@dataclass(frozen=True, slots=True)
class CloseEntry:
    frames: int


@dataclass(frozen=True, slots=True)
class Advance:
    """Move the cursor over a range of frames.

    If `keep` is true, the frames are stored, and any lost frames among them are counted. Otherwise
    the frames are skipped.
    """

    start: int
    stop: int
    keep: bool


@dataclass(frozen=True, slots=True)
class CountMissed:
    """Count frames as lost, because their stimulus was announced after they had been skipped."""

    start: int
    stop: int


@dataclass(frozen=True, slots=True)
class InsertRows:
    """Add finished rows to an entry's table, which stays in the order of `start`."""

    entry: int
    table: Table
    rows: list[Row]


@dataclass(frozen=True, slots=True)
class PutRow:
    """Write one row of an entry's table, for an event that can still grow or be corrected."""

    entry: int
    table: Table
    index: int
    row: Row


@dataclass(frozen=True, slots=True)
class LogAnnotation:
    """Write a mark or a stimulus to the file's log, because it is in no entry."""

    kind: str
    name: str
    start: int
    stop: int | None


@dataclass(frozen=True, slots=True)
class LogRendition:
    """Write a row of `feedback` to the file's log, because it is in no entry."""

    rendition: Rendition


@dataclass(frozen=True, slots=True)
class StoreListened:
    spans: list[Listened]


@dataclass(frozen=True, slots=True)
class Log:
    message: str
    is_warning: bool = False


Action = (
    OpenFile
    | CloseFile
    | OpenEntry
    | Flush
    | CloseEntry
    | Advance
    | CountMissed
    | InsertRows
    | PutRow
    | LogAnnotation
    | LogRendition
    | StoreListened
    | Log
)
Actions = Iterator[Action]
