"""Read files of fixed-size rows, a part at a time."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from arfd.offline.importing.ephys.session import Read, UnreadableSession
from arfd.support.notices import Notices
from arfd.support.npy import NPY_ERRORS
from arfd.support.text import count


class Rows:
    """A file of fixed-size rows.

    The number of rows comes from the file's size, since a count in its header is out of date after
    a crash.
    """

    def __init__(self, path: Path, dtype: DTypeLike, offset: int = 0) -> None:
        self.path, self.dtype, self._offset = path, np.dtype(dtype), offset
        if offset < 0:
            raise ValueError("its header points outside it")
        size = max(path.stat().st_size - offset, 0)
        self.length, self.spare_bytes = divmod(size, self.dtype.itemsize)

    @classmethod
    def of_npy(cls, path: Path) -> "Rows":
        with path.open("rb") as file:
            npy = np.lib.format
            is_first = npy.read_magic(file) == (1, 0)
            try:
                header = (npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0)(
                    file
                )
            except NPY_ERRORS:
                raise ValueError(f"the header of {path.name} makes no sense") from None
            if header[2].hasobject:
                raise ValueError(f"{path.name} holds Python objects")
            return cls(path, header[2], file.tell())

    def read(self, start: int, stop: int) -> NDArray[Any]:
        """Return the rows from `start` to `stop`, as a memory map.

        Mapping makes it cheap to take one signal of many. Each call makes its own short-lived map,
        so memory use does not grow.
        """
        if stop <= start:
            return np.zeros(0, self.dtype)
        offset = self._offset + start * self.dtype.itemsize
        try:
            return np.asarray(np.memmap(self.path, self.dtype, "r", offset, (stop - start,)))
        except (OSError, ValueError) as error:
            raise UnreadableSession(f"{self.path} can no longer be read: {error}.") from None

    def whole(self) -> NDArray[Any]:
        return self.read(0, self.length).copy()

    def check_end(self, notices: Notices, expected: int = 0) -> None:
        if self.length < expected:
            notices.add(
                f"{self.path.name} is cut short: it has {self.length:,} of {expected:,} samples."
            )
        elif self.spare_bytes:
            notices.add(
                f"{self.path.name} is cut short. All is stored but its last "
                f"{count(self.spare_bytes, 'byte')}, which lack some channels."
            )


def unpacked(read_blocks: Read, size: int) -> Read:
    """Return a function that reads any range of frames from a file of blocks.

    `read_blocks` takes a range of blocks and returns their frames. Each block has `size` frames.
    """

    def read(start: int, stop: int) -> NDArray[Any]:
        frames = read_blocks(start // size, -(-stop // size))
        return frames[start % size :][: stop - start]

    return read


def side_by_side(columns: Sequence[Read]) -> Read:
    def read(start: int, stop: int) -> NDArray[Any]:
        # One at a time, since each mapped file takes a descriptor.
        return np.array([column(start, stop).copy() for column in columns]).T

    return read


def grouped(items: Sequence[Any], key: Callable[[Any], Any]) -> dict[Any, list[Any]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return groups
