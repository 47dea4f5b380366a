"""What the daemon says, as types. Fields that a newer daemon adds are ignored."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from msgspec import Struct

from arfd.protocol import (
    DetectorInfo,
    Device,
    Feedback,
    Output,
    PastProblem,
    Process,
    Recorder,
    RuleToday,
    SongToday,
    Status,
    Sync,
    Today,
)

if TYPE_CHECKING:
    from numpy.typing import NDArray

__all__ = [
    "DetectorInfo",
    "Device",
    "Event",
    "Feedback",
    "Message",
    "Output",
    "PastProblem",
    "Process",
    "Recorder",
    "RuleToday",
    "Samples",
    "SongToday",
    "Status",
    "Sync",
    "Today",
]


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
