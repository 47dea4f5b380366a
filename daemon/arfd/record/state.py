"""All that a recorder knows. A checkpoint of it and the rings are enough to go on after a crash."""

from typing import Any

import msgspec

from arfd.record.gate import GateState
from arfd.shared.messages import Order


class Lane(msgspec.Struct):
    """A recorder's place on one device, in that device's frames."""

    cursor: int = 0  # everything before it is decided: kept, skipped or lost
    written: int = 0  # kept frames from here to the cursor wait in the ring to fill a chunk
    overrun: int = 0  # how many frames were lost to the ring so far


class FeedState(msgspec.Struct):
    offset: int = 0  # on the tape of events
    stored_to: int = 0  # events that stop at or before this have been dealt with
    gated_to: int = 0


class Extent(msgspec.Struct):
    """An entry, in frames of the primary device."""

    name: str
    start: int
    stop: int


class Note(msgspec.Struct):
    """A mark, or a stimulus, whose `stop` is None until it ends."""

    name: str
    start: int
    stop: int | None = None
    logged: bool = False
    gated: bool = False
    rows: dict[str, tuple[int, int]] = {}  # by entry: its row there, and the stop last written


class OpenEntry(msgspec.Struct):
    name: str
    start: int
    firsts: dict[str, int]  # the first frame of each device in it
    offsets: dict[str, float]


class State(msgspec.Struct):
    running: bool
    metadata: dict[str, str]
    tuned: dict[str, dict[str, Any]]
    lanes: dict[str, Lane]
    feeds: dict[str, FeedState]
    cursor: int = 0  # in frames of the primary device
    gate: GateState = msgspec.field(default_factory=GateState)
    commands: int = 0  # offset on the tape of commands
    orders: list[Order] = []
    marks: list[Note] = []
    stimuli: list[Note] = []
    utc_offset_ns: int | None = None
    last_trigger: int = 0
    quiet_frames: int = 0  # since then, counting only those within `hours`
    done: bool = False

    path: str | None = None  # of the open file
    last_path: str | None = None
    wanted_path: str = ""  # what the pattern gave when that was opened, but for {time}
    wants_new_file: bool = False
    number: int = 0  # of the file's last entry
    entries: int = 0  # closed in this run
    entry: OpenEntry | None = None
    recent: list[Extent] = []  # closed entries that can still take a late mark
    messages: list[tuple[int, str]] = []  # for the log, once there is a file
    token: int = 0
