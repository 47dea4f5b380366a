"""The messages that a run's processes send each other. `setup.FORMAT` versions their layouts."""

from typing import Any, Literal, NamedTuple

import msgspec

from arfd.config.rig import Mode
from arfd.config.tuning import Tuned
from arfd.live.memory.day_totals import DayTotals
from arfd.live.memory.playback import Played, Rendition

Op = Literal["start", "stop", "split", "set", "release", "mark", "begin", "end", "played", "judged"]
CaptureState = Literal["ready", "running", "waiting", "failed"]  # waiting: for its device to return
WarningKind = Literal["rate", "gain", "output", "program", "stamps", "markers", "twin"]
RecorderActivity = Literal["starting", "recording", "waiting", "off_hours", "failed"]
SyncState = Literal["waiting", "aligned", "silent", "ambiguous", "inverted", "unmatched"]
Tunings = list[tuple[int, Tuned]]  # each applies from its frame on

LINGER_S = 5.0  # how long a momentary fault counts as a problem


class Order(msgspec.Struct, frozen=True, array_like=True):
    """What a request means for one recorder, at a frame of its primary device."""

    op: Op
    frame: int
    name: str = ""
    metadata: dict[str, str] | None = None  # the complete metadata from then on
    new_file: bool = False
    played: Played | None = None  # with the op "played", which comes from no request
    rendition: Rendition | None = None  # with the op "judged", likewise


class Override(msgspec.Struct, frozen=True, array_like=True):
    """A value set by a request, and the configured value that it replaced. None means absent."""

    value: Any
    configured: Any


class RecorderChanges(msgspec.Struct, frozen=True):
    mode: Mode
    running: bool
    overrides: dict[str, Override] = {}
    until_stop: dict[str, str | None] = {}  # the metadata of `start`
    inputs: list[str] = []  # these identify the recorder if it is renamed


class Reply(msgspec.Struct, frozen=True, array_like=True):
    body: bytes
    time: float


class AcceptedRequest(msgspec.Struct, frozen=True, omit_defaults=True):
    """An accepted request with all of its effects, so that one append to the log commits it."""

    orders: dict[str, Order] = {}
    recorders: dict[str, RecorderChanges] = {}
    detectors: dict[str, dict[str, Override]] = {}
    tuned: dict[str, dict[str, Any]] = {}  # all of a detector's settings from now on
    replies: dict[bytes, Reply] = {}  # by the digest of the request
    frames: dict[str, int] = {}  # by detector part or rule: where this takes effect
    generation: int = 0  # set by a reload, whose `recorders` and `detectors` replace all others


class EventBatch(msgspec.Struct, frozen=True, array_like=True):
    """What a detector has found since its last batch."""

    settled: int
    onsets: list[int]
    found: bytes
    blind: tuple[int, int] | None = None  # frames that it could not examine


class SyncReport(msgspec.Struct, frozen=True, array_like=True):
    """New pairs of frames on a sync link, or why there are none."""

    state: SyncState = "waiting"
    problem: str = ""
    pairs: list[tuple[int, int]] = []
    count: int = 0  # of all pairs in this run
    residual_s: float | None = None
    clock_error_s: float | None = None


class Announcement(msgspec.Struct, frozen=True, array_like=True):
    """A message for the publish socket."""

    topic: str
    body: dict[str, Any]


class CaptureStatus(msgspec.Struct, frozen=True):
    pid: int
    state: CaptureState
    message: str = ""
    identity: str = ""
    warnings: dict[WarningKind, str] = {}
    serial: int = 0  # counts up, which shows that a waiting process has not hung


class StreamChannel(msgspec.Struct, frozen=True, array_like=True):
    """One channel, as its LSL stream describes it."""

    label: str = ""
    units: str = ""
    scale: float = 1.0


class DeviceFacts(msgspec.Struct, frozen=True):
    """What a device reports about itself: mixer settings, stream, channels and warnings."""

    mixer: dict[str, str] = {}
    stream: dict[str, str] = {}
    channels: list[StreamChannel] = []
    warnings: dict[WarningKind, str] = {}


class DeviceNote(msgspec.Struct, frozen=True, array_like=True):
    """A line for the files' logs, which may be empty, and the device's facts from `frame` on."""

    frame: int
    utc_ns: int
    message: str
    facts: DeviceFacts


class Marker(msgspec.Struct, frozen=True, array_like=True):
    """A mark that came through a device."""

    steady_ns: int
    name: str


class RecorderStatus(msgspec.Struct, frozen=True):
    state: RecorderActivity = "starting"
    file: str | None = None
    last_file: str | None = None  # also once it is closed
    entry: str | None = None
    entries: int = 0
    frame: int = 0  # everything before it is decided
    commands: int = 0  # the offset of the first request that is not yet safe in a checkpoint
    orders: int = 0  # how many starts, stops and splits before that offset are still to be done
    free_bytes: int | None = None
    seconds_left: float | None = None
    lost_frames: dict[str, int] = {}  # by device: those that the ring overran
    problems: dict[str, str] = {}  # by kind
    generation: int = 0
    days: dict[str, DayTotals] = {}  # the last few, by date; in this run alone


class RecorderWarning(msgspec.Struct, frozen=True, array_like=True):
    """A recorder's report of a momentary fault, as opposed to a lasting problem."""

    time: float  # in Unix seconds
    recorder: str
    message: str


class WriterStatus(msgspec.Struct, frozen=True):
    recorders: dict[str, RecorderStatus] = {}  # by key
    oldest: int = 0  # no recorder, of any writer, needs an earlier generation
    warnings: list[RecorderWarning] = []  # the latest


class DetectStatus(msgspec.Struct, frozen=True):
    problems: dict[str, str] = {}  # by kind; or by kind, a dot and the device
    generation: int = 0


class TuningState(msgspec.Struct, array_like=True):
    """The settings that result from the accepted requests up to an offset in their log."""

    offset: int
    tuned: Tuned
    parts: dict[str, Tunings] = {}
    stopped: set[str] = set()  # recorders


class SavedCheckpoint(NamedTuple):
    """A recorder's encoded state, and the next one while its file is being committed."""

    committed: bytes
    pending: bytes | None = None
