"""A recorder's whole state. A checkpoint of it and the rings suffice to continue after a crash."""

from typing import Any

import msgspec

from arfd.live.memory.day_totals import DayTotals
from arfd.live.memory.messages import Order
from arfd.live.memory.playback import Played, Rendition
from arfd.live.record.decide.gate import GateState


class Extent(msgspec.Struct):
    """The range of an entry, in frames of the primary device."""

    start: int
    stop: int
    devices: frozenset[str]
    stimuli: int = 0  # how many rows these two tables have
    played: int = 0


class Annotation(msgspec.Struct, eq=False):
    """A mark or a stimulus. A stimulus's `stop` is None until it ends."""

    name: str
    start: int
    stop: int | None = None
    logged: bool = False
    gated: bool = False
    is_late: bool = False  # it came after some of its frames had been skipped
    stored: dict[int, tuple[int, int, bool]] = {}  # by entry: its row there, its stop, and if cut
    played: Played | None = None  # if it came from an output
    played_rows: dict[int, tuple[int, int, int, str, bool]] = {}  # row, span, outcome, exact


class Post(msgspec.Struct):
    """The part of a stopped recording that is still to be kept, because of `post`."""

    stop: int
    metadata: dict[str, str]


class Listened(msgspec.Struct):
    """Frames to which the recorder listened, all on one date and under the same metadata."""

    start: int
    stop: int
    metadata: dict[str, str]
    date: str


class PlannerState(msgspec.Struct):
    """The planner's part of a recorder's state. Only the planner changes it."""

    running: bool
    metadata: dict[str, str]
    cursor: int = 0  # in frames of the primary device; everything before it is decided
    orders: list[Order] = []
    post: Post | None = None
    gate: GateState = msgspec.field(default_factory=GateState)
    file: str | None = None  # the pattern's path for the open file, without {time} filled in
    needs_file: bool = False  # open a file even if there is nothing to record
    entry: Extent | None = None
    closed: list[Extent] = []  # entries of the open file that can still take a late mark
    marks: list[Annotation] = []
    stimuli: list[Annotation] = []
    skipped: list[tuple[int, int]] = []  # frames skipped because there was no stimulus
    date: str = ""
    utc_offset_ns: int | None = None
    last_trigger: int = 0
    quiet_frames: int = 0  # since then, counting only those within `hours`
    done: bool = False
    listened_to: int | None = None  # None in a run whose arfd kept no such record
    listened: list[Listened] = []  # spans that are not yet stored in a file
    renditions: list[Rendition] = []  # those that are yet to be placed


class Position(msgspec.Struct):
    """A recorder's position on one device, in that device's frames."""

    cursor: int = 0  # everything before it is decided: kept, skipped or lost
    written: int = 0  # kept frames from here to the cursor wait in the ring to fill a chunk
    overrun: int = 0  # how many frames the device delivered and this recorder lost
    file_start: int = 0  # where the cursor was when the file was opened


class EventPosition(msgspec.Struct):
    offset: int = 0  # on the log of events
    stored_to: int = 0  # events that stop at or before this have been dealt with
    gated_to: int = 0


class EntryState(msgspec.Struct):
    name: str
    start: int
    firsts: dict[str, int]  # the first frame of each device in it
    began_ns: dict[str, int] = {}  # and its time, since the ring forgets that after two hours
    animal: str = ""


class SyncTable(msgspec.Struct, array_like=True):
    """The progress of an entry's sync pairs for one device, while more pairs may come.

    Frames are those of the primary device.
    """

    entry: str
    device: str
    firsts: tuple[int, int]  # these two: on the primary device, and on this one
    lost: tuple[int, int]
    stop: int | None = None  # once the entry is closed
    last: int = -1  # pairs up to here have been dealt with
    rows: int = 0


class Gap(msgspec.Struct):
    device: str
    start: int
    stop: int
    cause: str
    exact: bool


class RecorderState(msgspec.Struct):
    plan: PlannerState
    tuned: dict[str, dict[str, Any]]
    positions: dict[str, Position]
    feeds: dict[str, EventPosition]
    commands: int = 0  # offset on the log of requests
    path: str | None = None  # of the open file
    last_path: str | None = None
    mount_points: list[str] = []  # of the file systems that this recorder has used
    detour: str = ""  # why the open file is not the one that the pattern names
    wants_new_file: bool = False
    number: int = 0  # of the file's last entry
    entries: int = 0  # closed in this run
    entry: EntryState | None = None
    names: dict[int, str] = {}  # of the latest entries, by their first frames
    messages: list[tuple[int, str]] = []  # these two wait for the next file
    gaps: list[Gap] = []
    played: dict[str, int] = {}  # offset on each output's log
    sync_tables: list[SyncTable] = []  # in the open file
    sync_problems: dict[str, str] = {}  # by device, as the open file's log has them
    token: int = 0
    generation: int = 0  # of the setup that it follows
    tunings: list[tuple[int, dict[str, dict[str, Any]]]] = []  # for entries from a frame on
    wanted: str | None = None  # the pattern's path for the open file, without {time} filled in
    days: dict[str, DayTotals] = {}  # the last few, by date
    last_began: tuple[int, int] | None = None  # the last entry's first frame, and its steady time
    first_misdated: int | None = None  # the open file's first entry from before the clock was set
    device_logs: dict[str, int] = {}  # offset on each log of a device's notes or markers

    @property
    def is_done(self) -> bool:
        return self.plan.done and self.path is None


def decode(data: bytes) -> RecorderState:
    fields = msgspec.msgpack.decode(data)
    if "plan" not in fields:  # Format 1 was flat. Its open entry is closed, and the rest follows.
        fields |= {"plan": fields | {"entry": None}, "positions": fields["lanes"]}
    state = msgspec.convert(fields, RecorderState)
    if state.path and not state.wanted:  # formats 1 and 2 had no such field
        state.wanted = state.plan.file or state.path
    return state
