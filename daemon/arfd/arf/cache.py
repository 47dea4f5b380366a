"""Cache results that were computed from a whole ARF file, until the file changes.

Results are kept in the user's cache folder. A result is used only if the file and arfd's own code
are unchanged. The cache is never required: if anything goes wrong with it, the result is computed
again.
"""

import hashlib
import os
import pickle
import time
import zlib
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Generic, TypeVar

from arfd.arf.durable.journal import journal_path
from arfd.errors import ArfdError
from arfd.support.folders import cache_folder

T = TypeVar("T")

MOST_BYTES = 256 << 20
_BLOCK_BYTES = 4096
# A file's times have limited resolution, so a change just after another can leave them the same.
_STEP_NS, _COARSE_STEP_NS = 20_000_000, 2_100_000_000


def _folder() -> Path:
    return cache_folder() / "index"


@cache
def _code_version() -> int:
    """Return a number that changes whenever arfd's code does, even if its version does not."""
    version = 0
    for folder, _, names in os.walk(Path(__file__).parents[1]):
        for found in (Path(folder, name).stat() for name in names if name.endswith(".py")):
            version += hash((found.st_size, found.st_mtime_ns))
    return version


def _stamp(path: Path) -> tuple[int, ...] | None:
    """Return a stamp that changes whenever the file does.

    Return None if the file has a journal, or changed too recently for its times to be reliable.
    """
    # Opening it also makes a network file system ask its server.
    fd = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    try:
        found, head = os.fstat(fd), os.pread(fd, _BLOCK_BYTES, 0)
    finally:
        os.close(fd)
    step_ns = _STEP_NS if found.st_ctime_ns % 10**9 else _COARSE_STEP_NS
    if journal_path(path).exists() or time.time_ns() - found.st_ctime_ns < step_ns:
        return None
    times = found.st_mtime_ns, found.st_ctime_ns
    return found.st_ino, found.st_size, *times, zlib.crc32(head), _code_version()


class CachedResult(Generic[T]):
    """The cached answer to one question about one file. Create it before reading the file."""

    def __init__(self, path: Path, question: str) -> None:
        self._path, self._stamp = path, None
        with suppress(OSError, ArfdError):
            key = hashlib.sha256(ascii((path.resolve(), question)).encode()).hexdigest()
            self._place = _folder() / key[:32]
            self._stamp = _stamp(path)

    def _seal(self, body: bytes) -> bytes:
        return hashlib.sha256(f"{self._stamp} {zlib.crc32(body)}".encode()).digest()

    def load(self) -> T | None:
        """Return the saved result, or None if there is none for the file's current state."""
        with suppress(OSError):
            if self._stamp and (data := self._place.read_bytes())[:32] == self._seal(data[32:]):
                with suppress(OSError):
                    self._place.touch()  # so that `prune` keeps it
                result: T = pickle.loads(data[32:])
                return result
        return None

    def save(self, result: T) -> None:
        """Save the result, unless the file has changed. Call `prune` after the last save."""
        with suppress(OSError):
            if self._stamp and self._stamp == _stamp(self._path):
                self._place.parent.mkdir(mode=0o700, exist_ok=True)
                body = pickle.dumps(result)
                self._place.write_bytes(self._seal(body) + body)  # a partial write fails the seal


def prune() -> None:
    """Delete the results that were used longest ago, until the rest fit in MOST_BYTES."""
    with suppress(OSError, ArfdError):
        total, found = 0, [(path.stat(), path) for path in _folder().iterdir()]
        for status, path in sorted(found, key=lambda each: -each[0].st_mtime_ns):
            if (total := total + status.st_size + _BLOCK_BYTES) > MOST_BYTES:
                path.unlink(missing_ok=True)
