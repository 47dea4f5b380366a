"""What the planner is told about the frames ahead, and what it answers.

Frames are the primary device's, and an entry is known by its first one.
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
    """What lies at the cursor."""

    date: str
    in_hours: bool
    utc_offset_ns: int
    steady_until: int  # those three hold up to here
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
    for_good: bool = False  # else a later OpenFile may add to the same one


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
    """These frames are passed over; or else stored, and counted where they are lost."""

    start: int
    stop: int
    keep: bool


@dataclass(frozen=True, slots=True)
class CountMissed:
    """A stimulus wanted these, but was announced after they had been passed over."""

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
    """A mark or a stimulus that no entry holds."""

    kind: str
    name: str
    start: int
    stop: int | None


@dataclass(frozen=True, slots=True)
class LogRendition:
    """A row of `feedback` that no entry holds."""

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
