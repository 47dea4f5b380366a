"""Split a program's output, which arrives in pieces of any size, into frames.

This module uses no pipe or ring.
"""

import struct
from collections.abc import Iterator
from typing import NamedTuple

from arfd.errors import ArfdError

_HEADER = struct.Struct("<QI")  # the number of the block's first frame, and how many follow
_MOST_RECOUNTS = 3  # in a row
_ADVICE = "Check `channels`, `format` and `framed`, and that it prints no text to stdout."


class Jump(NamedTuple):
    """A jump in the program's frame numbers. A negative jump means that it restarted its count."""

    frames: int


class FrameSplitter:
    def __init__(self, frame_bytes: int, framed: bool, most_frames: int) -> None:
        """Create a splitter that rejects any block or jump of more than `most_frames` frames."""
        self._frame_bytes, self._framed, self._most_frames = frame_bytes, framed, most_frames
        self._part = b""  # of a frame or a header
        self._left = 0  # frames of the current block
        self._next: int | None = None
        self._recounts = 0

    @property
    def is_within_frame(self) -> bool:
        return bool(self._part)

    def split(self, data: memoryview) -> Iterator[memoryview | Jump]:
        """Yield runs of whole frames, and the jumps between them. Raise at an invalid header."""
        while data:
            is_header = self._framed and not self._left
            unit = _HEADER.size if is_header else self._frame_bytes
            if self._part or len(data) < unit:
                size = unit - len(self._part)
                self._part += data[:size]
                if len(self._part) < unit:
                    return
                whole, self._part = memoryview(self._part), b""
            else:
                units = len(data) // unit
                size = unit * (min(units, self._left or 1) if self._framed else units)
                whole = data[:size]
            data = data[size:]
            if not is_header:
                self._left -= self._framed * len(whole) // unit
                yield whole
            elif jump := self._begin_block(*_HEADER.unpack(whole)):
                yield Jump(jump)

    def _begin_block(self, number: int, count: int) -> int:
        if not count:  # as from a program that polled its hardware and got nothing
            return 0
        if count > self._most_frames:
            raise ArfdError(f"wrote nonsense: a block of {count} frames. {_ADVICE}")
        jump = 0 if self._next is None else number - self._next
        if jump > self._most_frames:
            raise ArfdError(f"wrote nonsense: frame {number} where {self._next} was due. {_ADVICE}")
        self._recounts = self._recounts + 1 if jump < 0 else 0
        if self._recounts >= _MOST_RECOUNTS:
            raise ArfdError(
                "wrote nonsense: the numbers in its block headers keep going back. "
                "They must count frames."
            )
        self._next, self._left = number + count, count
        return jump
