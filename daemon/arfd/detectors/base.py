"""The interface of a detector, the description of its input, and a base for compiled detectors."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from arfd.detectors.events import Block, Found


class Detector(Protocol):
    """Turns a stream of frames into events. Uses no clock, socket or file.

    A detector that names sounds while they last also has `early()`, which returns the early calls
    made by the last `feed`. Their fields are `channel`, `frame` (the first after the deciding
    sample), `name` (UTF-8), `onset` and `runs_on`. `runs_on` is true if no pause separated the
    sound from the previous sound, which has no name yet.
    """

    @property
    def settled(self) -> int:
        """The frame before which every onset, offset and spike has been reported."""

    def feed(self, block: Block, frame: int) -> Found:
        """Search a block that starts at `frame`, and return the events that it completes.

        The block is C-contiguous, with the shape (frames, all device channels). It continues the
        previous block, unless `finish` was called in between. The events are in order within each
        channel, and the caller may keep the array.
        """

    def finish(self) -> Found:
        """Return the remaining events, at the end of the stream or before a gap.

        Open intervals are closed, with `cut` set.
        """

    def onsets(self) -> NDArray[np.int64]:
        """Return the start of each channel's open interval, or -1 if it has none.

        An onset returned here always becomes an event with exactly that start.
        """

    def levels(self) -> NDArray[np.float64]:
        """Return each channel's current threshold, in stored steps."""

    def tune(self, settings: Any) -> None:
        """Continue with new settings of the same kind."""


@dataclass(frozen=True, slots=True)
class DetectorInput:
    rate: float
    dtype: np.dtype[Any]
    columns: NDArray[np.int64]
    scales: NDArray[np.float64]
    full_scale: float

    def blank(self, frames: int) -> Block:
        """Return a block of zeros with just enough columns for the detector."""
        return np.zeros((frames, int(self.columns.max()) + 1), self.dtype)

    @property
    def step(self) -> float:
        """The finest difference that a converter can have recorded, in stored steps."""
        return 1.0 if self.dtype.kind in "iu" else self.full_scale * 2.0**-24


def readable(block: Block, width: int) -> Block:
    """Return a read-only block for a kernel, or raise if it has fewer than `width` columns."""
    if block.shape[1] < width:  # The kernels check no bounds.
        raise ValueError(f"The block has {block.shape[1]} columns; the detector reads {width}.")
    if block.flags.writeable:  # numba would compile the kernel again for a writable array.
        block = block.view()
        block.setflags(write=False)
    return block


class KernelDetector(ABC):
    """A detector that feeds its kernel pieces short enough for their events to fit in `_out`."""

    def __init__(self, source: DetectorInput, dtype: np.dtype[np.void]) -> None:
        self._source = source
        self._width = int(source.columns.max()) + 1
        self._piece_frames = max(256, 2**17 // len(source.columns))
        self._none: Found = np.empty(0, dtype)
        self._out = self._none

    @abstractmethod
    def _run(self, block: Block, frame: int) -> int:
        """Search one piece, put its events in `_out`, and return their number."""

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
