"""Store a value that survives the process that wrote it, in preallocated shared memory."""

import io
import os
import struct
import zlib
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, TypeVar

import msgspec

T = TypeVar("T")

_HEADER = struct.Struct("<QII")  # a serial number; the value's length; a CRC-32 of both
_SECOND_COPY = 1 << 28  # the file is sparse, so either copy can outgrow what was reserved


class SavedValue:
    """A string of bytes that is stored safely in a file.

    Each write replaces the older of two copies, so a process that dies while it writes leaves the
    other copy intact.
    """

    def __init__(self, path: Path, reserved_bytes: int) -> None:
        self._file = io.FileIO(os.open(path, os.O_RDWR | os.O_CREAT, 0o600), "r+")
        self._fd = self._file.fileno()
        if not os.fstat(self._fd).st_size:
            for offset in (0, _SECOND_COPY):
                os.posix_fallocate(self._fd, offset, reserved_bytes)

    def _newest(self) -> tuple[int, bytes | None]:
        heads = (os.pread(self._fd, _HEADER.size, offset) for offset in (0, _SECOND_COPY))
        for serial, length, checksum in sorted(map(_HEADER.unpack, heads), reverse=True):
            data = os.pread(self._fd, length, serial % 2 * _SECOND_COPY + _HEADER.size)
            if serial and zlib.crc32(data, serial) == checksum:
                return serial, data
        return 0, None

    def read(self) -> bytes | None:
        return self._newest()[1]

    def write(self, data: bytes) -> None:
        serial = self._newest()[0] + 1
        left = _HEADER.pack(serial, len(data), zlib.crc32(data, serial)) + data
        offset = serial % 2 * _SECOND_COPY
        while left:
            done = os.pwrite(self._fd, left, offset)
            left, offset = left[done:], offset + done

    def __del__(self) -> None:
        if hasattr(self, "_file"):
            self._file.close()


@dataclass(frozen=True)
class Cell(Generic[T]):
    """A saved value of one type. Space is reserved for it, in case /dev/shm fills up."""

    saved: SavedValue
    kind: type[T]
    plain_file: Path | None = None  # where a run of format 1 kept the value

    def get(self) -> T | None:
        """Return the value, or None if it was cleared or never set."""
        data = self.saved.read()
        if data is None and self.plain_file:
            with suppress(FileNotFoundError):
                data = self.plain_file.read_bytes()
        value = None if data is None else msgspec.msgpack.decode(data)
        return None if value is None else msgspec.convert(value, self.kind)

    def set(self, value: T) -> None:
        self.saved.write(msgspec.msgpack.encode(value))

    def clear(self) -> None:
        self.saved.write(msgspec.msgpack.encode(None))
