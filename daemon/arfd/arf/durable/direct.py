"""Append to a file without the copy into the page cache, which is most of a write's cost.

HDF5 passes each chunk to the file straight from our buffer. If the chunks follow each other in the
file as they do in the buffer, and begin at the same offset within a page, their whole pages go to
the disk in one direct write. The partial page at each end goes through the cache, like everything
else. As a result no page is written both ways, and HDF5's metadata, which every commit patches,
stays cached.
"""

import ctypes
import errno
import mmap
from contextlib import suppress

from arfd.arf.durable.disk import Disk

PAGE_BYTES = max(mmap.PAGESIZE, 4096)
_LEAST_BYTES = 64 << 10  # the writer waits for the disk at each direct write
_REFUSALS = (errno.EINVAL, errno.EOPNOTSUPP, errno.ENOSYS, errno.EFAULT)


def aligned_buffer(size: int) -> memoryview:
    memory = mmap.mmap(-1, size, mmap.MAP_PRIVATE)
    with suppress(OSError, AttributeError):  # a kernel without huge pages, or another system
        memory.madvise(mmap.MADV_HUGEPAGE)  # fewer pages to pin for each write
    return memoryview(memory)


def _address(data: memoryview) -> int:
    return 0 if data.readonly or not data else ctypes.addressof(ctypes.c_char.from_buffer(data))


class PendingWrite:
    """The part of an aligned buffer that belongs in a file from `start` to `stop`."""

    def __init__(self, buffer: memoryview, start: int) -> None:
        self.start = self.stop = start
        self._buffer = buffer[start % PAGE_BYTES :]
        self._shift = _address(self._buffer) - start

    @property
    def data(self) -> memoryview:
        return self._buffer[: self.stop - self.start]

    @property
    def is_long(self) -> bool:
        """Whether there are enough whole pages for a direct write to be worthwhile."""
        pages = self.stop // PAGE_BYTES + self.start // -PAGE_BYTES
        return pages * PAGE_BYTES >= _LEAST_BYTES

    def extend(self, data: memoryview, offset: int) -> bool:
        """Include a write in this one if it continues both the buffer and the file.

        Return whether it was included.
        """
        if offset != self.stop or _address(data) != offset + self._shift:
            return False
        self.stop += len(data)
        return True

    def write(self, disk: Disk, fd: int) -> bool:
        """Write the data, and return False if the file system refused the direct write.

        In that case the data was written in the ordinary way.
        """
        data, head, tail = self.data, -self.start % PAGE_BYTES, self.stop % PAGE_BYTES
        disk.write(fd, data[:head], self.start)
        try:
            disk.write_direct(fd, data[head : len(data) - tail], self.start + head)
        except OSError as error:
            if error.errno not in _REFUSALS:
                raise
            disk.write(fd, data[head:], self.start + head)
            return False
        disk.write(fd, data[len(data) - tail :], self.stop - tail)
        return True
