"""The requests and replies that the daemon and its clients share. This loads nothing heavy."""

import os
import tempfile
from pathlib import Path
from typing import Annotated, Any, TypedDict

import msgspec

PROTOCOL = 1
MAX_REQUEST_BYTES = 65_536
MAX_SOUNDS = 10_000  # in one `play`
REPLY_MEMORY_S = 600.0

Recorders = str | Annotated[list[str], msgspec.Meta(min_length=1)] | None
Metadata = dict[str, str | int | float | bool | None]


class Request(
    msgspec.Struct, tag_field="op", tag=str.lower, forbid_unknown_fields=True, kw_only=True
):
    id: Annotated[str, msgspec.Meta(max_length=200)] | int | None = None
    recorder: Recorders = None


class StatusRequest(Request, tag="status"):
    pass


class HistoryRequest(Request, tag="history"):
    hours: Annotated[float, msgspec.Meta(gt=0)] = 24.0


class Start(Request):
    metadata: Metadata = {}


class Stop(Request):
    pass


class Split(Request):
    new_file: bool = False


class Timed(Request):
    name: Annotated[str, msgspec.Meta(min_length=1)]
    time: float | None = None


class Mark(Timed):
    pass


class Begin(Timed):
    pass


class End(Timed):
    pass


class Set(Request):
    metadata: Metadata


class Tune(Request):
    detector: str
    settings: dict[str, Any]
    channel: str | None = None


_Gain = Annotated[float, msgspec.Meta(ge=-200, le=200)]
_Gap = Annotated[float, msgspec.Meta(ge=0, le=86_400)]


class Play(Request):
    names: Annotated[list[str], msgspec.Meta(min_length=1)]
    output: str | None = None
    gain: _Gain | Annotated[list[_Gain], msgspec.Meta(min_length=1, max_length=100)] = 0.0
    repeats: Annotated[int, msgspec.Meta(ge=1, le=MAX_SOUNDS)] = 1
    shuffle: bool = False
    seed: Annotated[int, msgspec.Meta(ge=0, le=2**62)] | None = None
    gap: _Gap | Annotated[list[_Gap], msgspec.Meta(min_length=2, max_length=2)] = 0.0


class Interrupt(Request):
    output: str | None = None


class Reload(Request):
    pass


class Shutdown(Request):
    pass


AnyRequest = (
    StatusRequest
    | HistoryRequest
    | Start
    | Stop
    | Split
    | Mark
    | Begin
    | End
    | Set
    | Tune
    | Play
    | Interrupt
    | Reload
    | Shutdown
)


# The reply to `status`. Clients decode these too, so a new field needs a default, and a state is
# a plain string: a client and its daemon may be of different releases.


class Process(msgspec.Struct, frozen=True):
    pid: int | None
    restarts: int


class Device(msgspec.Struct, frozen=True):
    state: str
    frame: int
    lost_frames: int
    rate: float
    measured_rate: float
    format: str
    channels: list[str]


class DetectorInfo(msgspec.Struct, frozen=True):
    kind: str
    channels: list[str]
    settings: dict[str, Any]
    lag: float
    channel_settings: dict[str, dict[str, Any]] = {}
    channel_in_force: dict[str, dict[str, Any]] = {}  # all the settings of those same channels


class SongToday(msgspec.Struct, frozen=True):
    """The sounds that one detector has found in a recorder's entries."""

    detector: str
    by_hour: list[int]  # 24 counts, from local midnight
    during_stimuli: int  # further sounds that began during a stimulus, and may be playback
    last: float | None  # in Unix seconds. It can be on an earlier day


class RuleToday(msgspec.Struct, frozen=True):
    """The renditions that one feedback rule has judged."""

    outcomes: dict[str, int]
    pitches: list[float]  # the latest, in Hz, the oldest first


class Today(msgspec.Struct, frozen=True):
    """What a recorder has done on this local day, in all runs."""

    entries: int = 0
    recorded_s: float = 0.0
    listened_s: float = 0.0
    lost_s: float = 0.0
    last_entry: float | None = None  # when it began, in Unix seconds
    animal: str = ""  # `song` and `feedback` count only what was recorded under this name
    song: SongToday | None = None
    feedback: dict[str, RuleToday] = {}


class Recorder(msgspec.Struct, frozen=True):
    state: str
    mode: str
    file: str | None
    entry: str | None
    lag: float
    free_bytes: int | None
    seconds_left: float | None
    channels: list[str]
    metadata: dict[str, str]
    stimuli: list[str]
    outputs: list[str] = []
    today: Today | None = None
    problems: list[str] = []  # those of the rig's problems that can affect this recorder


class Output(msgspec.Struct, frozen=True):
    device: str
    playing: str | None
    waiting: int
    done: int
    incomplete: list[int]
    delay: float
    exact: bool
    gain: float
    sounds: list[str]


class Feedback(msgspec.Struct, frozen=True):
    detector: str
    channel: str
    output: str
    settings: dict[str, Any]
    state: str = "on"
    played_today: int = 0


class Sync(msgspec.Struct, frozen=True):
    detector: str
    device: str
    reference: str
    state: str
    pairs: int
    residual: float | None
    clock_error: float | None


class Status(msgspec.Struct, frozen=True):
    """The state of a rig. Its parts have the fields of the protocol's reply to `status`.

    For example, `status.recorders["box1"].state` is `"recording"` while that box records.

    Attributes:
        rig: The rig's name.
        run: A UUID that is new at each start of the daemon.
        healthy: True if there are no `problems`.
        problems: A sentence for each thing that is wrong now.
        publish: The address of the socket that publishes events and samples.
        processes: The daemon's processes, by name.
        devices: The devices, by name.
        detectors: The detectors, by name.
        recorders: The recorders, by name.
        outputs: The outputs, by name.
        feedback: The feedback rules, by name.
        sync: An item for each two devices that a sync line aligns.
    """

    rig: str
    run: str
    healthy: bool
    problems: list[str]
    publish: str
    processes: dict[str, Process]
    devices: dict[str, Device]
    detectors: dict[str, DetectorInfo]
    recorders: dict[str, Recorder]
    outputs: dict[str, Output] = {}
    feedback: dict[str, Feedback] = {}
    sync: list[Sync] = []


class PastProblem(TypedDict):
    """An item of the reply to `history`. Its times are Unix seconds."""

    start: float
    stop: float | None  # None while it lasts
    subject: str
    message: str


def runtime_folders() -> list[Path]:
    """Return the default socket folders: a system service's, this login's, and a fallback.

    The fallback is private to this user.
    """
    login = os.environ.get("XDG_RUNTIME_DIR")
    return [
        Path("/run/arfd"),
        *([Path(login) / "arfd"] if login else []),
        Path(tempfile.gettempdir()) / f"arfd-{os.getuid()}",
    ]
