"""The ring: a device's recent samples, gaps and clock, in a file that outlives every process.

Readers address the ring by absolute frame. A gap takes frames but no space, so a long outage
overwrites nothing. A table of segments maps frames to *positions*, which count only stored frames.

The process that holds the file's lock is the only producer. That is the capture process, or the
supervisor while it counts the frames of a device that is down.

A ring can grow while it is in use. The producer then continues straight on where it would have
wrapped around, so every frame that is still in the ring stays in its place.
"""

import fcntl
from bisect import bisect_right
from enum import IntEnum
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from arfd.config.rig import DeviceConfig
from arfd.live.memory.clock import Anchor
from arfd.live.memory.mapped import Lapped, Mapped, create, extend, fence

NEVER = 1 << 62

_POSITION, _RESERVED, _SEGMENTS, _ANCHORS, _ENDED, _PULSE, _WANTED, _SHAPE = range(8)
_WRITER_NEEDS, _DETECT_NEEDS, _AWAITED = range(8, 11)  # written by readers; own cache line
_HAS_BEGUN, _FIRST, _ORIGIN, _LIMIT = range(16, 20)
_SHAPES = 20  # two slots, used in turn. Each has the position at the body's start, and the capacity
_ROWS, _ROW_WORDS = 4096, 4
_SEGMENT_TABLE = 512
_ANCHOR_TABLE = _SEGMENT_TABLE + _ROWS * _ROW_WORDS
_HEADER_WORDS = _ANCHOR_TABLE + _ROWS * _ROW_WORDS


class Cause(IntEnum):
    OVERFLOW = 1
    SUSPECTED_OVERFLOW = 2
    DEVICE_LOST = 3
    RING_OVERRUN = 4

    @property
    def text(self) -> str:
        return self.name.lower().replace("_", " ")


class RingStretch(NamedTuple):
    """A range of frames, up to `stop`, that are either all stored or all lost for one cause."""

    stop: int
    cause: Cause | None = None
    exact: bool = True


class _RowTable:
    """The newest rows of an ever-growing table whose first columns ascend."""

    def __init__(self, words: memoryview, count_word: int, first_word: int) -> None:
        self._words, self._count_word, self._first_word = words, count_word, first_word

    def __len__(self) -> int:
        count = self._words[self._count_word]
        fence()
        return count

    def word(self, index: int) -> int:
        return self._first_word + index % _ROWS * _ROW_WORDS

    def row(self, index: int) -> list[int]:
        at = self.word(index)
        return self._words[at : at + _ROW_WORDS].tolist()

    def append(self, *row: int) -> None:
        count = len(self)
        for column, value in enumerate(row):
            self._words[self.word(count) + column] = value
        fence()
        self._words[self._count_word] = count + 1

    def find(self, value: int, count: int, column: int = 0) -> int:
        """Return the index of the last row whose `column` is at most `value`.

        If that row is too old, return the oldest row that the producer is not about to overwrite.
        """
        if self._words[self.word(count - 1) + column] <= value:
            return count - 1
        rows = range(max(count - _ROWS + 64, 0), count)
        found = bisect_right(rows, value, key=lambda row: self._words[self.word(row) + column])
        return rows[max(found - 1, 0)]


class Ring(Mapped):
    def __init__(self, path: Path, device: DeviceConfig, limit: int = NEVER) -> None:
        """Open an existing ring. It accepts no frames from frame `limit` on."""
        self._file = path.open("r+b", buffering=0)  # it stays open, for the lock and for growing
        self._map_file(self._file.fileno(), _HEADER_WORDS)
        self.device = device
        self.limit = self._words[_LIMIT] or limit
        self._frame_bytes = device.frame_bytes
        self._shape = 0  # as in format 1, whose rings cannot grow
        if self._words[_SHAPE]:
            self._follow_growth()
        else:
            self._use_body(0, device.ring_frames)
        # A segment is (frame, position, cause, exact); the last two describe the gap before it.
        self._segments = _RowTable(self._words, _SEGMENTS, _SEGMENT_TABLE)
        self._anchors = _RowTable(self._words, _ANCHORS, _ANCHOR_TABLE)

    def __del__(self) -> None:
        if hasattr(self, "_file"):
            self._file.close()

    @staticmethod
    def create(path: Path, device: DeviceConfig) -> None:
        create(path, _HEADER_WORDS * 8 + device.ring_frames * device.frame_bytes)
        ring = Ring(path, device)
        ring._segments.append(0, 0, 0, 0)
        ring._publish_shape(0, device.ring_frames)

    def _use_body(self, base: int, capacity: int) -> None:
        if len(self._body) < capacity * self._frame_bytes:
            self._map_file(self._file.fileno(), _HEADER_WORDS)
        self._base, self.capacity = base, capacity
        self._body = self._body[: capacity * self._frame_bytes]
        samples = np.frombuffer(self._body, self.device.dtype)
        self._samples = samples.reshape(-1, self.device.channels)
        self._samples.flags.writeable = False

    def _follow_growth(self) -> None:
        while (number := self._words[_SHAPE]) != self._shape:
            fence()
            self._use_body(*self._words[_SHAPES + number % 2 * 2 :][:2])
            self._shape = number
            fence()

    def _publish_shape(self, base: int, capacity: int) -> None:
        words, number = self._words, self._shape + 1
        words[_SHAPES + number % 2 * 2], words[_SHAPES + number % 2 * 2 + 1] = base, capacity
        fence()
        words[_SHAPE] = number
        self._follow_growth()

    @property
    def _oldest_position(self) -> int:
        reserved = self._words[_RESERVED]
        self._follow_growth()
        return max(reserved - self.capacity, self._base)

    # The supervisor's side

    def reserve(self, frames: int) -> None:
        extend(Path(self._file.name), _HEADER_WORDS * 8 + frames * self._frame_bytes)

    def grow(self, frames: int) -> None:
        """Ask the producer to enlarge the ring to `frames`. Call `reserve` first.

        The ring grows before any frame that is written from now on would be overwritten.
        """
        self._words[_WANTED] = frames

    def begin(self, first_frame: int, origin_ns: int, limit: int) -> None:
        """Set the ring's first frame, origin and limit. Call this before the producer starts.

        A reopened device's frames continue from those of its previous ring.
        """
        words, self.limit = self._words, limit
        words[_FIRST], words[_ORIGIN], words[_LIMIT] = first_frame, origin_ns, limit
        fence()
        words[self._segments.word(0)] = first_frame
        fence()
        words[_HAS_BEGUN] = 1

    @property
    def first_frame(self) -> int:
        """The number of the ring's first frame, which is final once the ring has a clock."""
        return self._words[_FIRST]

    @property
    def origin_ns(self) -> int | None:
        """The steady time at which a replay's frame 0 was due, or None until the ring begins."""
        has_begun = self._words[_HAS_BEGUN]
        fence()
        return self._words[_ORIGIN] if has_begun else None

    # The producer's side

    def claim(self) -> None:
        fcntl.flock(self._file, fcntl.LOCK_EX)
        self.limit = self._words[_LIMIT] or self.limit
        self._follow_growth()

    def try_claim(self) -> bool:
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        return True

    def release(self) -> None:
        fcntl.flock(self._file, fcntl.LOCK_UN)

    def write(self, data: bytes | memoryview) -> None:
        """Append interleaved frames. There must be no more of them than the ring's capacity."""
        words = self._words
        position, frames = words[_POSITION], len(data) // self._frame_bytes
        if self.limit != NEVER and frames >= (room := self.limit - self.head):
            frames, data = room, data[: room * self._frame_bytes]
        if position + frames > words[_RESERVED]:
            words[_RESERVED] = position + frames
        if words[_WANTED] > self.capacity:
            at = (position - self._base) % self.capacity
            if at + frames >= self.capacity:
                self._publish_shape(position - at, words[_WANTED])
        fence()
        self._copy_in((position - self._base) * self._frame_bytes, data)
        fence()
        words[_POSITION] = position + frames

    def skip(self, frames: int, cause: Cause, exact: bool = False) -> None:
        """Count frames as lost."""
        head = self.head
        stop = min(head + frames, self.limit)
        if stop <= head:
            return
        last = len(self._segments) - 1
        row = [self._words[_POSITION], cause, exact]
        if self._segments.row(last)[1:] == row:
            self._words[self._segments.word(last)] = stop
        else:
            self._segments.append(stop, *row)

    def add_pause(self) -> None:
        """Record that time passed before the next frame, though no frame is known to be lost."""
        self._segments.append(self.head, self._words[_POSITION], 0, 0)

    def add_anchor(self, anchor: Anchor) -> None:
        """Add an anchor to the ring's clock.

        Call this before writing the frames that the anchor covers, so that no frame's time ever
        changes.
        """
        frame, steady_ns, rate, utc_offset_ns = anchor
        self._anchors.append(frame, steady_ns, round(rate * 1e9), utc_offset_ns)

    def beat(self, steady_ns: int) -> None:
        """Show that the device is delivering, even while its blocks are held back."""
        self._words[_PULSE] = steady_ns

    def end(self) -> None:
        fence()
        self._words[_ENDED] = 1

    @property
    def room(self) -> int:
        """The number of frames that a replay can add without overtaking a reader."""
        needed = min(self._words[_WRITER_NEEDS], self._words[_DETECT_NEEDS])
        return min(needed + self.capacity - self.head, self.capacity)

    # The readers' side

    def writer_needs(self, frame: int) -> None:
        self._words[_WRITER_NEEDS] = frame

    def detect_needs(self, frame: int) -> None:
        self._words[_DETECT_NEEDS] = frame

    @property
    def is_awaited(self) -> bool:
        """Whether a reader needs to be woken as soon as each block arrives."""
        return bool(self._words[_AWAITED])

    @is_awaited.setter
    def is_awaited(self, awaited: bool) -> None:
        self._words[_AWAITED] = awaited

    @property
    def pulse(self) -> int:
        """The steady time at which the last block arrived, in nanoseconds."""
        return self._words[_PULSE]

    @property
    def ended(self) -> bool:
        """Whether the ring has ended. If so, a `head` that is read afterwards is final."""
        ended = self._words[_ENDED]
        fence()
        return bool(ended)

    @property
    def stored_frames(self) -> int:
        return self._words[_POSITION]

    @property
    def head(self) -> int:
        """The frame after the last one that was stored or counted as lost."""
        words = self._words
        position = words[_POSITION]
        at = self._segments.word(len(self._segments) - 1)
        return words[at] + max(position - words[at + 1], 0)

    @property
    def lost_frames(self) -> int:
        frame, position, *_ = self._segments.row(len(self._segments) - 1)
        return max(frame - position - self.first_frame, 0)

    def lost_before(self, frame: int) -> int:
        """Return the number of frames before `frame` that were not stored in this ring.

        Two stored frames give the same number if there is no gap between them.
        """
        return frame - self._position(frame)

    def stretch(self, frame: int) -> RingStretch | None:
        """Return the stored or lost stretch that contains `frame`, or None if it is yet to come."""
        position = self._words[_POSITION]
        count = len(self._segments)
        index = self._segments.find(frame, count)
        first, start, *_ = self._segments.row(index)
        if frame < first:
            return RingStretch(first, Cause.RING_OVERRUN)
        following = self._segments.row(index + 1) if index + 1 < count else None
        stop = first + max((following[1] if following else position) - start, 0)
        if frame >= stop:
            if following is None:
                return None
            return RingStretch(following[0], Cause(following[2]), bool(following[3]))
        oldest = first + self._oldest_position - start
        if frame < oldest:
            # Give up a little more, or the producer would overtake the reader again at once.
            margin = min(self.capacity // 4, round(self.device.rate))
            return RingStretch(min(oldest + margin, stop), Cause.RING_OVERRUN)
        return RingStretch(stop)

    def follows_pause(self, frame: int) -> bool:
        first, _, cause, _ = self._segments.row(self._segments.find(frame, len(self._segments)))
        return first == frame and not cause

    def _position(self, frame: int) -> int:
        first, start, *_ = self._segments.row(self._segments.find(frame, len(self._segments)))
        return start + frame - first if frame >= first else -NEVER

    def views(self, start: int, stop: int) -> list[NDArray[Any]]:
        """Return one or two views of frames within one stretch. Call `verify` after using them."""
        self._follow_growth()
        at = (self._position(start) - self._base) % self.capacity
        over = at + stop - start - self.capacity
        if over <= 0:
            return [self._samples[at : at + stop - start]]
        return [self._samples[at:], self._samples[:over]]

    def verify(self, start: int) -> None:
        """Raise `Lapped` if the producer has overwritten frame `start`, as it can during a read."""
        position = self._position(start)
        if position < self._oldest_position:
            raise Lapped

    def read(self, start: int, stop: int) -> NDArray[Any]:
        block = np.concatenate(self.views(start, stop))
        self.verify(start)
        return block

    # The clock

    @property
    def has_clock(self) -> bool:
        return len(self._anchors) > 0

    def _anchor(self, index: int) -> Anchor:
        frame, steady_ns, rate, utc_offset_ns = self._anchors.row(index)
        return Anchor(frame, steady_ns, rate / 1e9, utc_offset_ns)

    def anchor(self, frame: int = NEVER) -> Anchor:
        """Return the anchor that applies at `frame`. The default is the newest anchor."""
        return self._anchor(self._anchors.find(frame, len(self._anchors)))

    def next_anchor_frame(self, frame: int) -> int:
        count = len(self._anchors)
        index = self._anchors.find(frame, count) + 1
        return self._anchor(index).frame if index < count else NEVER

    def steady_at(self, frame: int) -> int:
        return self.anchor(frame).steady_at(frame)

    def utc_at(self, frame: int) -> int:
        return self.anchor(frame).utc_at(frame)

    def frame_at(self, steady_ns: int) -> float:
        index = self._anchors.find(steady_ns, len(self._anchors), column=1)
        return self._anchor(index).frame_at(steady_ns)

    def frame_of(self, other: "Ring", frame: int) -> int:
        """Return this device's frame at the time of `frame` on the device `other`."""
        if other is self or frame >= NEVER:
            return frame
        return round(self.frame_at(other.steady_at(frame)))
