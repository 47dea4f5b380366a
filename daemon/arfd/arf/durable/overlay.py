"""A file object for h5py that shows a file with some of its bytes replaced."""

import os
from bisect import bisect_left, bisect_right


class Overlay:
    """A file whose reads return extents held in memory in place of the bytes on disk.

    The extents never overlap.
    """

    def __init__(self, fd: int) -> None:
        self.fd = fd
        self.size = os.fstat(fd).st_size
        self.error: OSError | None = None
        self._position = 0
        self._starts: list[int] = []
        self._held: list[bytes] = []

    def hold(self, offset: int, data: bytes) -> None:
        starts = self._starts
        if not starts or offset >= starts[-1] + len(self._held[-1]):  # HDF5 flushes in order
            starts.append(offset)
            return self._held.append(data)
        first, last = self._touching(offset, offset + len(data))
        if first < last:
            start = self._starts[first]
            tail = self._held[last - 1][offset + len(data) - self._starts[last - 1] :]
            data = self._held[first][: max(offset - start, 0)] + data + tail
            offset = min(offset, start)
        self._starts[first:last] = [offset]
        self._held[first:last] = [data]

    def release(self) -> list[tuple[int, bytes]]:
        """Remove and return the held extents, in order, with adjacent extents joined."""
        runs: list[tuple[int, list[bytes]]] = []
        end = -1
        for start, data in zip(self._starts, self._held, strict=True):
            if start != end:
                runs.append((start, []))
            runs[-1][1].append(data)
            end = start + len(data)
        self._starts, self._held = [], []
        return [(start, b"".join(parts)) for start, parts in runs]

    def _touching(self, start: int, stop: int) -> tuple[int, int]:
        first = bisect_right(self._starts, start)
        if first and self._starts[first - 1] + len(self._held[first - 1]) > start:
            first -= 1
        return first, bisect_left(self._starts, stop)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + self.size if whence == os.SEEK_END else offset
        return self._position

    def tell(self) -> int:
        return self._position

    def readinto(self, buffer: memoryview) -> int:
        start, count = self._position, len(buffer)
        self._position = stop = start + count
        try:
            got = os.preadv(self.fd, [buffer], start)
        except OSError as error:
            self.error, got = self.error or error, 0
        if got == count and not self._starts:
            return count
        view = memoryview(buffer).cast("B")
        view[got:] = bytes(count - got)
        for index in range(*self._touching(start, stop)):
            offset, data = self._starts[index], self._held[index]
            low, high = max(start, offset), min(stop, offset + len(data))
            view[low - start : high - start] = data[low - offset : high - offset]
        return count

    def read(self, count: int) -> bytes:
        buffer = memoryview(bytearray(count))
        self.readinto(buffer)
        return bytes(buffer)

    def read_at(self, offset: int, count: int) -> bytes:
        """Return `count` bytes from `offset`, at less cost than `seek` and `read`."""
        if self._starts or offset + count > self._on_disk():
            self.seek(offset)
            return self.read(count)
        try:
            return os.pread(self.fd, count, offset)
        except OSError as error:
            self.error = self.error or error
            return b""

    def _on_disk(self) -> int:
        """Return how many of the file's bytes have been passed to the operating system."""
        return self.size
