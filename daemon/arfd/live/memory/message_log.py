"""A ring of messages: one producer that never waits, and readers that keep their own place."""

from collections.abc import Iterator
from pathlib import Path
from typing import TypeVar

import msgspec

from arfd.live.memory.mapped import Lapped, Mapped, create, fence

T = TypeVar("T")

_END, _RESERVED, _NUMBER = range(3)
_HEADER_WORDS = 8


class MessageLog(Mapped):
    """A message has its length on both sides, so the last one can be found from the end."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, _HEADER_WORDS)
        self.capacity = len(self._body)
        self.kept_bytes = self.capacity * 15 // 16  # of the newest; the rest may go at any moment

    @staticmethod
    def create(path: Path, capacity: int) -> None:
        create(path, _HEADER_WORDS * 8 + capacity)

    @property
    def end(self) -> int:
        end = self._words[_END]
        fence()
        return end

    def append(self, message: bytes) -> None:
        if len(message) + 8 > self.capacity // 2:
            raise ValueError("the message is too long for its log")
        length = len(message).to_bytes(4, "little")
        start = self._words[_END]
        stop = start + len(message) + 8
        self._words[_RESERVED] = max(stop, self._words[_RESERVED])
        fence()
        self._copy_in(start, length + message + length)
        fence()
        self._words[_END] = stop

    def _bytes(self, offset: int, count: int) -> bytes:
        at = offset % self.capacity
        data = bytes(self._body[at : at + count])
        data += self._body[: count - len(data)]
        # Check after the copy: the producer may have lapped us while we read.
        fence()
        if not self.holds(offset):
            raise Lapped
        return data

    def holds(self, offset: int) -> bool:
        return offset >= self._words[_RESERVED] - self.capacity

    def _length(self, offset: int) -> int:
        return int.from_bytes(self._bytes(offset, 4), "little")

    def read(self, offset: int) -> Iterator[tuple[int, bytes]]:
        """The messages from `offset` on, each with the offset of the next."""
        end = self.end
        while offset < end:
            length = self._length(offset)
            message = self._bytes(offset + 4, length)
            offset += length + 8
            yield offset, message

    def oldest(self, most_bytes: int) -> int:
        """The offset of the first message among the newest `most_bytes`, or of the last one."""
        while True:
            end = offset = self.end
            try:
                while offset and (offset == end or end - offset < most_bytes):
                    start = offset - self._length(offset - 4) - 8
                    if offset < end and end - start > most_bytes:
                        break
                    offset = start
                return offset
            except Lapped:
                most_bytes //= 2

    def last(self) -> bytes | None:
        while True:
            try:
                return next((message for _, message in self.read(self.oldest(0))), None)
            except Lapped:
                continue


def read_log(log: MessageLog, offset: int, kind: type[T]) -> Iterator[tuple[int, T]]:
    """Each message with the offset after it. A reader that was lapped goes on with the newest."""
    try:
        for after, message in log.read(offset):
            yield after, msgspec.msgpack.decode(message, type=kind)
    except Lapped:
        yield from read_log(log, log.oldest(log.capacity // 2), kind)


class LogNumber:
    """The one number in a log's header. Whoever sees it also sees the messages from before it.

    Its meaning depends on the log, so get it by name: from `Run`, or as `FrameLog.settled`.
    """

    def __init__(self, log: MessageLog) -> None:
        self._log = log

    def get(self) -> int:
        number = self._log._words[_NUMBER]
        fence()
        return number

    def set(self, number: int) -> None:
        fence()
        self._log._words[_NUMBER] = number


class FrameLog(MessageLog):
    """A log of messages about a device's frames."""

    @property
    def settled(self) -> int:
        """Every message about an earlier frame is on the log."""
        return LogNumber(self).get()

    @settled.setter
    def settled(self, frame: int) -> None:
        LogNumber(self).set(frame)
