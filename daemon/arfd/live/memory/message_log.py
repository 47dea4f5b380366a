"""A ring buffer of messages, with one producer that never waits and independent readers."""

from collections.abc import Iterator
from pathlib import Path
from typing import TypeVar

import msgspec

from arfd.live.memory.mapped import Lapped, Mapped, create, fence

T = TypeVar("T")

_END, _RESERVED, _NUMBER = range(3)
_HEADER_WORDS = 8


class MessageLog(Mapped):
    """A ring buffer of messages in a memory-mapped file.

    Each message has its length before and after it, so the last one can be found from the end.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path, _HEADER_WORDS)
        self.capacity = len(self._body)
        self.kept_bytes = self.capacity * 15 // 16  # older bytes may be overwritten at any moment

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
        """Yield the messages from `offset` on, each with the offset of the next."""
        end = self.end
        while offset < end:
            length = self._length(offset)
            message = self._bytes(offset + 4, length)
            offset += length + 8
            yield offset, message

    def oldest(self, most_bytes: int) -> int:
        """Return the offset of the first message that is within the newest `most_bytes`.

        If even the last message is longer than that, return the offset of the last message.
        """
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
    """Yield each decoded message from `offset` on, with the offset that follows it.

    If the producer has overwritten the reader's place, continue with the newest half of the log.
    """
    try:
        for after, message in log.read(offset):
            yield after, msgspec.msgpack.decode(message, type=kind)
    except Lapped:
        yield from read_log(log, log.oldest(log.capacity // 2), kind)


class LogNumber:
    """The one number that is stored in a log's header.

    A reader that sees a value also sees every message that was appended before the value was set.
    The number's meaning depends on the log, so get it by name: from `Run`, or as
    `FrameLog.settled`.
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
        """The frame before which the log is complete: no message about earlier ones will come."""
        return LogNumber(self).get()

    @settled.setter
    def settled(self, frame: int) -> None:
        LogNumber(self).set(frame)
