"""The types of what the daemon sends. Fields that a newer daemon adds are ignored."""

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
    """Something that a detector has found.

    A sound or a pulse arrives twice: as an `onset` when it begins, and as an `interval` when it has
    ended.

    Attributes:
        kind: `spike`, `onset`, `interval`, or `early` for a syllable that is named while it lasts.
        detector: The detector's name.
        channel: The channel's name.
        start: The frame at which it began. For `early`, the frame after the decision.
        stop: The frame at which an interval ended, or None.
        cut: Whether the event was cut short, as by a gap.
        time: The time of `start`, in Unix seconds.
        rate: The channel's sampling rate, in Hz.
        sequence: Goes up by one for each detector and channel, so a jump shows a missed event.
        name: The syllable's name from a `syllables` detector, or None.
    """

    kind: str
    detector: str
    channel: str
    start: int
    stop: int | None
    cut: bool
    time: float
    rate: float
    sequence: int
    name: str | None = None


@dataclass(frozen=True, slots=True, eq=False)
class Samples:
    """A block of one channel's samples.

    Attributes:
        channel: The channel's name.
        data: The samples, unscaled, as the device gave them.
        frame: The frame of the first sample.
        time: The time of the first sample, in Unix seconds.
        rate: The sampling rate, in Hz.
        full_scale: The value in `data` at which the device clips.
        scale: Multiply `data` by this to get `units`. None if the channel is not calibrated.
        units: The calibrated unit, such as `uV`.
        after_gap: True if samples are missing between the channel's last block and this one.
    """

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
    """Anything that the daemon publishes.

    Attributes:
        topic: The whole topic, such as `entry.box1`.
        body: The fields that the protocol lists for that topic.
        data: The raw samples of a `samples` topic. It is empty for other topics.
    """

    topic: str
    body: dict[str, Any]
    data: bytes = b""
