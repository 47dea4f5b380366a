"""The format-independent description of a recording, which each format's reader returns."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from arfd.arf.model.geometry import Contact
from arfd.arf.model.spec import Datatype
from arfd.errors import ArfdError
from arfd.support.notices import Notices

Read = Callable[[int, int], NDArray[Any]]  # from one frame up to another, a column for each signal


class UnreadableSession(ArfdError):
    pass


@dataclass(frozen=True)
class Signal:
    label: str  # as the recording program shows it
    scale: float = 1.0
    units: str = ""
    datatype: int = Datatype.UNDEFINED
    input: str = ""  # the hardware's name for it, if the user gave another
    contact: Contact | None = None


@dataclass(frozen=True)
class DigitalLine:
    """A digital line within one column of a stream.

    With a `mask`, the line is high while any of those bits is set. Without one, it is high while
    the column exceeds `threshold`.
    """

    label: str
    column: int
    mask: int = 0
    threshold: float = 0.0
    is_listed: bool = False  # the user chose to record it, so it is stored even without a pulse


@dataclass(frozen=True)
class GaplessStretch:
    """Frames with no gap between them."""

    index: int  # of the first, in the file
    frames: int
    number: float  # of the first, by the device's count


@dataclass(frozen=True)
class Stream:
    """Signals that are read together.

    The signals are the first columns that `read` returns. Further columns may contain only digital
    lines.
    """

    rate: float
    stretches: Sequence[GaplessStretch]
    read: Read
    signals: Sequence[Signal] = ()
    lines: Sequence[DigitalLine] = ()
    decode: Callable[[NDArray[Any]], NDArray[Any]] = np.asarray  # converts to steps from zero
    device: str = ""  # prefix for its datasets' names, if the recording has several devices
    zero_s: float = 0.0  # when the device counted 0, on the session's clock
    measured_rate: float | None = None  # on that clock

    def seconds(self, number: float) -> float:
        return self.zero_s + number / (self.measured_rate or self.rate)

    @property
    def began_s(self) -> float:
        """The time of the stream's first sample, on the session's clock."""
        return self.seconds(self.stretches[0].number)


@dataclass(frozen=True)
class Pulses:
    """The pulses of one line, in a stream's sample numbers. An unrecorded edge is at infinity."""

    label: str
    stream: Stream
    starts: NDArray[np.float64]
    stops: NDArray[np.float64]


@dataclass(frozen=True)
class Messages:
    stream: Stream
    numbers: NDArray[Any]
    texts: Sequence[str]


@dataclass
class Session:
    format: str
    files: list[Path]  # those that were read; the first is named as the source
    streams: list[Stream] = field(default_factory=list)
    pulses: list[Pulses] = field(default_factory=list)
    messages: Messages | None = None
    stated: tuple[str, datetime] | None = None  # the origin and value of the first sample's time
    named: datetime | None = None  # the time in a name of the format's own style
    lead_s: float = 0.0  # from the stated time to the first sample
    acquisition: Hashable = None  # equal for sessions whose sample numbers may be continuous
    suffix: str = ""  # of the entries' names, where a source has several sessions
    notes: str = ""
    sync_line: str = ""  # the label of a line whose pulses reach every stream
    notices: Notices = field(default_factory=Notices)
    doubts: Notices = field(default_factory=Notices)  # about `stated`, and shown only if it is used
