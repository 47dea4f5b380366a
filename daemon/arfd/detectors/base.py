"""What a detector promises, its input's description, and how a block meets a kernel."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from arfd.detectors.events import Block, Found


class Detector(Protocol):
    """Turns a stream of frames into events. Knows no clock, socket or file.

    One that names sounds while they last also has `early()`, which gives the calls made by the last
    `feed`: `channel`, `frame` (the first after the deciding sample), `name` (UTF-8) and `onset`.
    `runs_on` says that no gap parted the sound from the one before, which has no name yet.
    """

    @property
    def settled(self) -> int:
        """Every onset, offset and spike at a frame before this has been reported."""

    def feed(self, block: Block, frame: int) -> Found:
        """Take C-contiguous (frames, all device channels) samples that start at `frame`.

        A block follows on from the last one unless `finish` came between. The result holds the
        events completed so far, in order within each channel, and is the caller's to keep.
        """

    def finish(self) -> Found:
        """The stream ends or a gap follows: flush, and close open intervals with `cut` set."""

    def onsets(self) -> NDArray[np.int64]:
        """For each channel, the start of the interval now open, or -1.

        An onset given here always ends as an event with that very start.
        """

    def levels(self) -> NDArray[np.float64]:
        """For each channel, the threshold now in force, in stored steps."""

    def tune(self, settings: Any) -> None:
        """Go on with other settings of the same kind."""


@dataclass(frozen=True, slots=True)
class DetectorInput:
    rate: float
    dtype: np.dtype[Any]
    columns: NDArray[np.int64]
    scales: NDArray[np.float64]
    full_scale: float

    def blank(self, frames: int) -> Block:
        """Zeros that are just wide enough to be a block."""
        return np.zeros((frames, int(self.columns.max()) + 1), self.dtype)

    @property
    def step(self) -> float:
        """The finest difference that a converter can have recorded, in stored steps."""
        return 1.0 if self.dtype.kind in "iu" else self.full_scale * 2.0**-24


def readable(block: Block, width: int) -> Block:
    """The block as a kernel takes it, that reads so many columns."""
    if block.shape[1] < width:  # The kernels check no bounds.
        raise ValueError(f"The block has {block.shape[1]} columns; the detector reads {width}.")
    if block.flags.writeable:  # To numba that is another type, which it would compile anew.
        block = block.view()
        block.setflags(write=False)
    return block


class KernelDetector(ABC):
    """Hands a kernel pieces so short that their events always fit in `_out`."""

    def __init__(self, source: DetectorInput, dtype: np.dtype[np.void]) -> None:
        self._source = source
        self._width = int(source.columns.max()) + 1
        self._piece_frames = max(256, 2**17 // len(source.columns))
        self._none: Found = np.empty(0, dtype)
        self._out = self._none

    @abstractmethod
    def _run(self, block: Block, frame: int) -> int:
        """Take one piece, put its events in `_out`, and return their number."""

    def _reserve(self, events_per_channel: int) -> None:
        self._out = np.empty(events_per_channel * len(self._source.columns), self._none.dtype)

    def _take(self, count: int) -> Found:
        return self._out[:count].copy() if count else self._none

    def feed(self, block: Block, frame: int) -> Found:
        block, frames, size = readable(block, self._width), len(block), self._piece_frames
        if frames <= size:
            return self._take(self._run(block, frame))
        pieces = range(0, frames, size)
        return np.concatenate(
            [self._take(self._run(block[i : i + size], frame + i)) for i in pieces]
        )
