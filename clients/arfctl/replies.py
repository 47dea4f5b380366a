"""What the daemon says, as types. Fields that a newer daemon adds are ignored."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from msgspec import Struct

if TYPE_CHECKING:
    from numpy.typing import NDArray


class Process(Struct, frozen=True):
    pid: int | None
    restarts: int


class Device(Struct, frozen=True):
    state: str
    frame: int
    lost_frames: int
    rate: float
    measured_rate: float
    format: str
    channels: list[str]


class DetectorInfo(Struct, frozen=True):
    kind: str
    channels: list[str]
    settings: dict[str, Any]
    lag: float
    channel_settings: dict[str, dict[str, Any]] = {}


class Recorder(Struct, frozen=True):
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


class Output(Struct, frozen=True):
    device: str
    playing: str | None
    waiting: int
    done: int
    incomplete: list[int]
    delay: float
    exact: bool
    gain: float
    sounds: list[str]


class Feedback(Struct, frozen=True):
    detector: str
    channel: str
    output: str
    settings: dict[str, Any]


class Sync(Struct, frozen=True):
    detector: str
    device: str
    reference: str
    state: str
    pairs: int
    residual: float | None
    clock_error: float | None


class Status(Struct, frozen=True):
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


class Event(Struct, frozen=True):
    """A `spike`, an `onset`, an `early` call, or an `interval` that has ended. Counts frames."""

    kind: str
    detector: str
    channel: str
    start: int
    stop: int | None
    cut: bool
    time: float
    rate: float
    sequence: int  # goes up by one for each detector and channel, so a jump shows a loss
    name: str | None = None  # of a syllable


@dataclass(frozen=True, slots=True, eq=False)
class Samples:
    """A block of one channel, as the device gave it. `frame` and `time` are its first sample's."""

    channel: str
    data: "NDArray[Any]"
    frame: int
    time: float
    rate: float
    full_scale: float
    scale: float | None
    units: str
    after_gap: bool


class Message(Struct, frozen=True):
    """Anything that the daemon publishes. Only `samples` topics have `data`."""

    topic: str
    body: dict[str, Any]
    data: bytes = b""
