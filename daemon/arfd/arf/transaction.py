"""A file object for h5py on which each commit happens wholly or not at all.

HDF5 updates its metadata in place, so its own flush is not atomic. Here a write past the committed
end goes straight to disk, where nothing refers to it yet, and a write over committed bytes is held
until `commit` has put it in the journal. A new file takes its name at its first commit.

HDF5 handles I/O errors badly, so it never sees one: the first is kept, and `commit` raises it.
"""

import fcntl
import os
import time
from contextlib import suppress
from pathlib import Path

from arfd.arf import journal
from arfd.arf.disk import DISK, Disk
from arfd.arf.overlay import Overlay
from arfd.errors import ArfdError

_RESERVE_BYTES = 1 << 16  # enough journal to close a small recording on a full disk
_LOCK_TRIES = 5


class FileBusy(ArfdError):
    def __init__(self, path: Path) -> None:
        super().__init__(f"{path} is open in another program, or being recorded. Close it first.")


def _lock(fd: int, path: Path) -> None:
    """Take the lock that HDF5 takes on files that it opens itself."""
    for _ in range(_LOCK_TRIES):
        try:
            return fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            time.sleep(0.02)
    raise FileBusy(path)


def _has_data(path: Path) -> bool:
    return path.exists() and path.stat().st_size > 0


class JournalledFile(Overlay):
    """Opening one locks the file and finishes any commit that a crash interrupted."""

    def __init__(self, path: Path, disk: Disk = DISK) -> None:
        self._disk = disk
        self._path = path.resolve()
        self._journal_path = journal.journal_path(path)
        self._journal_fd = -1
        self._applied = False  # whether the file is known to need nothing from the journal
        self.is_new = not _has_data(self._path)
        self._draft = self._path.with_name(f".{self._path.name}.new")
        if self.is_new:
            disk.make_folder(self._path.parent)
            fd = disk.open(self._draft, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW)
        else:
            fd = disk.open(self._path, os.O_RDWR)
        try:
            _lock(fd, path)
            if self.is_new and _has_data(self._path):
                raise FileBusy(path)
        except BaseException:
            os.close(fd)
            raise
        super().__init__(fd)
        self._written = self._committed = self._safe_size = self.size
        try:
            if self.is_new:
                disk.truncate(fd, 0)
                self.size = self._written = self._committed = 0
            self._open_journal()
        except BaseException:
            self.abort()
            raise

    def _open_journal(self) -> None:
        flags = os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW
        self._journal_fd = self._disk.open(self._journal_path, flags, 0o600)
        found = self._journal_path.read_bytes()
        if patches := journal.pending(found, self.fd):
            self._disk.sync(self._journal_fd)
            self._apply(patches)
            self._disk.sync(self.fd)
        self._applied = True
        if len(found) < _RESERVE_BYTES:
            with suppress(OSError):
                self._disk.write(self._journal_fd, bytes(_RESERVE_BYTES - len(found)), len(found))
        self._disk.sync_folder(self._path.parent)

    def write(self, buffer: memoryview) -> int:
        data = memoryview(buffer)
        offset, count = self._position, len(data)
        held = count if self.error else min(self._committed - offset, count)
        if held > 0:
            self.hold(offset, bytes(data[:held]))
            offset, data = offset + held, data[held:]
        if held < count:
            try:
                if offset > self._written:
                    self._fill(offset)
                self._disk.write(self.fd, data, offset)
                self._written = max(self._written, offset + len(data))
            except OSError as error:
                self.error = error
                self.hold(offset, bytes(data))
        self._position += count
        self.size = max(self.size, self._position)
        return count

    def _fill(self, size: int) -> None:
        """Leave no hole in the file: patching one would need space that a full disk lacks."""
        while self._written < size:
            count = min(size - self._written, 1 << 20)
            self._disk.write(self.fd, bytes(count), self._written)
            self._written += count

    def truncate(self, size: int) -> int:
        self.size = size
        return size

    def flush(self) -> None:
        """HDF5 flushes when it likes; only `commit` counts."""

    def commit(self) -> None:
        if self.error:
            raise self.error
        patches = []
        for offset, held in self.release():
            new = held[: max(self.size - offset, 0)]
            if (old := os.pread(self.fd, len(new), offset)) != new:
                patches.append(journal.Patch(offset, old, new))
        if not patches and self.size == self._committed:
            return
        self._fill(self.size)
        # This also makes the last commit's patches durable, before their journal is overwritten.
        self._disk.sync(self.fd)
        self._safe_size = self._written
        if self.is_new:
            self._disk.rename(self._draft, self._path)
            self.is_new = False
            self._disk.sync_folder(self._path.parent)
        else:
            tail_bytes = max(min(self.size - self._committed, journal.TAIL_BYTES), 0)
            tail = os.pread(self.fd, tail_bytes, self.size - tail_bytes)
            header, body = journal.encode(self.size, tail, patches)
            # The header goes last: a live reader takes its change as the sign of a commit.
            self._disk.write(self._journal_fd, body, journal.HEADER_BYTES)
            self._applied = False
            self._disk.write(self._journal_fd, header, 0)
            self._disk.sync(self._journal_fd)
            self._apply(patches)
            self._applied = True
        self._committed = self._safe_size = self.size

    def _apply(self, patches: list[journal.Patch]) -> None:
        for patch in patches:
            self._disk.write(self.fd, patch.new, patch.offset)

    def close(self) -> None:
        """Commit, and leave a plain file with no journal."""
        try:
            self.commit()
            self._settle()
        except BaseException:
            self.abort(keep_journal=True)
            raise
        self._let_go()

    def abort(self, keep_journal: bool = False) -> None:
        """Drop whatever was written since the last commit."""
        if self.fd < 0:
            return
        with suppress(OSError):
            if self.is_new:
                self._disk.remove(self._draft)
                self._disk.remove(self._journal_path)
            elif self._applied and not keep_journal:
                self._settle()
            else:
                self._trim()
        self._let_go()

    def _trim(self) -> None:
        if os.fstat(self.fd).st_size > self._safe_size:
            self._disk.truncate(self.fd, self._safe_size)

    def _settle(self) -> None:
        self._trim()
        self._disk.sync(self.fd)
        self._disk.remove(self._journal_path)
        self._disk.sync_folder(self._path.parent)

    def _let_go(self) -> None:
        if self._journal_fd >= 0:
            os.close(self._journal_fd)
        os.close(self.fd)
        self.fd = self._journal_fd = -1
