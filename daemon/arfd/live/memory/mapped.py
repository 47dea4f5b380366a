"""A file that several processes map, and the ordering of their accesses to it."""

import mmap
import os
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from arfd.errors import ArfdError

_MADV_POPULATE_WRITE = 23


class Lapped(Exception):
    """The producer has overwritten what a reader wanted."""


def _lock_and_unlock() -> None:
    """Act as a memory barrier on any processor, including ARM.

    Releasing a lock and then acquiring it is such a barrier. The lock is new, so the caller never
    waits.
    """
    lock = threading.Lock()
    lock.acquire()
    lock.release()
    lock.acquire()


# Keeps earlier stores ahead of later stores, and earlier loads ahead of later accesses. Python has
# no barrier of its own; x86 needs none for that, and gets a call that does nothing.
fence: Callable[[], object] = int if os.uname().machine == "x86_64" else _lock_and_unlock


def create(path: Path, size: int) -> None:
    """Create a file and allocate all of its memory.

    If a page could not be allocated later, the process would get a SIGBUS.
    """
    _reserve(path, size, os.O_CREAT | os.O_EXCL)


def extend(path: Path, size: int) -> None:
    _reserve(path, size, 0)


def _reserve(path: Path, size: int, flags: int) -> None:
    fd = os.open(path, os.O_RDWR | flags, 0o600)
    try:
        room = os.fstatvfs(fd)
        if room.f_blocks and size - os.fstat(fd).st_size > room.f_bavail * room.f_frsize:
            raise ArfdError(
                f"{path.parents[2]} has no room for a buffer of {size / 1e6:,.0f} MB. "
                "Shorten the device's `buffer`, or enlarge that file system."
            )
        os.posix_fallocate(fd, 0, size)
    finally:
        os.close(fd)


class Mapped:
    """A memory-mapped file with a header of 64-bit words, followed by a body.

    Each word is written whole, and by only one process.
    """

    def __init__(self, path: Path, header_words: int) -> None:
        with path.open("r+b", buffering=0) as file:
            self._map_file(file.fileno(), header_words)

    def _map_file(self, fd: int, header_words: int) -> None:
        self._map = mmap.mmap(fd, 0)
        memory = memoryview(self._map)
        self._words = memory[: header_words * 8].cast("q")
        self._body = memory[header_words * 8 :]

    def prefault(self) -> None:
        """Map every page now, so that the first write to a page does not cause a page fault."""
        with suppress(OSError):  # Linux before 5.14
            self._map.madvise(_MADV_POPULATE_WRITE)

    @property
    def body(self) -> memoryview:
        return self._body

    def _copy_in(self, offset: int, data: bytes | memoryview) -> None:
        """Write to the body, which wraps around."""
        body = self._body
        at = offset % len(body)
        if (room := len(body) - at) >= len(data):
            body[at : at + len(data)] = data
        else:
            body[at:], body[: len(data) - room] = data[:room], data[room:]
