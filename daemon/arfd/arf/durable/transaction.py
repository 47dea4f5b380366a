"""A file object for h5py on which each commit is atomic.

HDF5 updates its metadata in place, so its own flush is not atomic. Here a write past the committed
end may go to disk at any time, since nothing refers to it yet. A write over committed bytes is held
in memory until `commit` has put it in the journal. A new file gets its name at its first commit.

HDF5 handles I/O errors badly, so it is never shown any. The first error is kept, and `commit`
raises it.
"""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from arfd.arf.durable import journal
from arfd.arf.durable.direct import PendingWrite
from arfd.arf.durable.disk import DISK, Disk, drop_cached
from arfd.arf.durable.lock import FileBusy, lock
from arfd.arf.durable.overlay import Overlay

_RESERVE_BYTES = 1 << 16  # enough journal to close a small recording on a full disk
# An entry with many channels makes thousands of small writes, in no order. Those past the file's
# end are gathered into one write.
_SMALL_BYTES, _GATHERED_BYTES = 64 << 10, 32 << 20
_DELETED_BUT_OPEN = (".nfs", ".fuse_hidden")  # how those file systems rename such a file


class FileReplaced(OSError):
    def __init__(self) -> None:
        super().__init__(errno.ESTALE, "another program deleted, replaced or overwrote it")


def _leads_to(path: Path, fd: int) -> bool:
    try:
        return os.path.samestat(path.stat(), os.fstat(fd))
    except (FileNotFoundError, NotADirectoryError):
        return False


def _present_path(fd: int, opened_as: Path) -> Path:
    """Return the current path of an open file, which may have been moved.

    Only Linux can report this. Other systems give the path that the file was opened with.
    """
    try:
        return Path(f"/proc/self/fd/{fd}").readlink()
    except FileNotFoundError:
        return opened_as


def _has_data(path: Path) -> bool:
    return path.exists() and path.stat().st_size > 0


class JournalledFile(Overlay):
    """A file whose changes are committed atomically through a journal.

    Opening it locks the file and finishes any commit that a crash interrupted.
    """

    def __init__(self, path: Path, disk: Disk = DISK) -> None:
        self._disk = disk
        self._path = path.resolve()
        self._journal_path = journal.journal_path(path)
        self._journal_fd = -1
        self.had_journal = self._journal_path.exists()
        self._applied = False  # whether the file is known to need nothing from the journal
        self.is_new = not _has_data(self._path)
        self._draft = self._path.with_name(f".{self._path.name}.new")
        if self.is_new:
            disk.make_folder(self._path.parent)
            fd = disk.open(self._draft, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW)
        else:
            fd = disk.open(self._path, os.O_RDWR)
        self._lock = None
        self._permissions = (0, 0)
        self._witness = (0, b"")  # bytes that the last commit changed, and where
        try:
            self._lock = lock(fd, path)
            # Another program may have made it, or deleted it, while we waited for the lock.
            if _has_data(self._path) if self.is_new else not _leads_to(self._path, fd):
                raise FileBusy(path)
        except BaseException:
            self.fd = fd
            self._let_go()
            raise
        super().__init__(fd)
        self._pending: PendingWrite | None = None
        self._gathered = bytearray()  # what follows the `_written` bytes
        self._allows_direct = disk.suits_direct_writes(fd)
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
        self._share_permissions(os.fstat(self.fd))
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

    def _share_permissions(self, found: os.stat_result) -> None:
        """Give the journal the file's owner, group and permissions.

        Anyone who may read or recover the file needs its journal to do so.
        """
        if self._permissions != (found.st_gid, found.st_mode):
            self._permissions = (found.st_gid, found.st_mode)
            for owner in (-1, found.st_uid):  # only root can give a file away
                with suppress(OSError):
                    os.fchown(self._journal_fd, owner, found.st_gid)
            with suppress(OSError):
                os.fchmod(self._journal_fd, found.st_mode & 0o666)

    def moved_to(self) -> Path | None:
        """Return the file's new path if it has been moved, and otherwise None.

        Raise FileReplaced if the file has been deleted, replaced or overwritten.
        """
        if self.is_new:
            return None
        if _leads_to(self._path, self.fd):
            self._check_contents()
            if not _leads_to(self._journal_path, self._journal_fd):
                raise FileReplaced
            return None
        present = _present_path(self.fd, self._path)
        if not os.fstat(self.fd).st_nlink or present.name.startswith(_DELETED_BUT_OPEN):
            raise FileReplaced
        return present

    def _check_contents(self) -> None:
        """Raise FileReplaced if another program has overwritten the file.

        Copying a backup over the file keeps its inode and ignores the lock, so the contents are
        checked.
        """
        found, (offset, changed) = os.fstat(self.fd), self._witness
        if found.st_size < self._written or os.pread(self.fd, len(changed), offset) != changed:
            self._safe_size = 1 << 62  # not ours to trim
            raise FileReplaced
        self._share_permissions(found)

    @contextmanager
    def writing_from(self, buffer: memoryview, offset: int) -> Iterator[None]:
        """Within this context, let appends from the aligned `buffer` bypass the page cache."""
        if self._allows_direct and offset >= self._written + len(self._gathered) and not self.error:
            self._pending = PendingWrite(buffer, offset)
        try:
            yield
        finally:
            self._write_pending()

    def _write_pending(self) -> None:
        pending, self._pending = self._pending, None
        if pending is None or pending.start == pending.stop:
            return None
        if not pending.is_long:
            return self._write_past_commit(pending.data, pending.start)
        self._write_gathered()
        try:
            self._fill(pending.start)
            self._allows_direct = pending.write(self._disk, self.fd)
            self._written = pending.stop
        except OSError as error:
            self.error = error
            self.hold(pending.start, pending.data.tobytes())

    def readinto(self, buffer: memoryview) -> int:
        if self._pending and self._position + len(buffer) > self._pending.start:
            self._write_pending()
        if self._position + len(buffer) > self._written:
            self._write_gathered()
        return super().readinto(buffer)

    def _on_disk(self) -> int:
        return self._written

    def write(self, buffer: memoryview) -> int:
        data, offset = memoryview(buffer), self._position
        self._position = stop = offset + len(data)
        if stop <= self._committed:
            self.hold(offset, data.tobytes())
        elif not (self._pending and self._pending.extend(data, offset)):
            self._write_past_commit(data, offset)
        if stop > self.size:
            self.size = stop
        return stop - offset

    def _write_past_commit(self, data: memoryview, offset: int) -> None:
        if self._pending and offset + len(data) > self._pending.start:
            self._write_pending()
        if (held := self._committed - offset) > 0:
            self.hold(offset, data[:held].tobytes())
            offset, data = offset + held, data[held:]
        at, count, gathered = offset - self._written, len(data), self._gathered
        if count <= _SMALL_BYTES and 0 <= at < _GATHERED_BYTES and not self.error:
            if at > len(gathered):
                gathered += bytes(at - len(gathered))
            gathered[at : at + count] = data
            return
        if at + count > 0 or self.error:
            self._write_gathered()
        self._write_now(data, offset)

    def _write_gathered(self) -> None:
        if gathered := self._gathered:
            self._gathered = bytearray()
            self._write_now(memoryview(gathered), self._written)

    def _write_now(self, data: memoryview, offset: int) -> None:
        if not self.error:
            try:
                self._fill(offset)
                self._disk.write(self.fd, data, offset)
                self._written = max(self._written, offset + len(data))
                return
            except OSError as error:
                self.error = error
        self.hold(offset, data.tobytes())

    def _fill(self, size: int) -> None:
        """Extend the file with zeros up to `size`, so that it has no holes.

        Patching a hole later would need space that a full disk does not have.
        """
        while self._written < size:
            count = min(size - self._written, 1 << 20)
            self._disk.write(self.fd, bytes(count), self._written)
            self._written += count

    def drop_cache(self) -> None:
        """Sync the file and drop it from the page cache, so that reading back tests the disk."""
        self._write_gathered()
        if self.error:
            raise self.error
        self._disk.sync(self.fd)
        drop_cached(self.fd)

    def truncate(self, size: int) -> int:
        self.size = size
        return size

    def flush(self) -> None:
        """Do nothing. HDF5 flushes at arbitrary times, and only `commit` makes data durable."""

    def commit(self) -> None:
        self._write_gathered()
        if self.error:
            raise self.error
        self._check_contents()
        patches = []
        for offset, held in self.release():
            new = held[: max(self.size - offset, 0)]
            patches += journal.changes(offset, os.pread(self.fd, len(new), offset), new)
        if not patches and self.size == self._committed:
            return
        self._fill(self.size)
        # This also makes the last commit's patches durable, before their journal is overwritten.
        self._disk.sync(self.fd)
        self._safe_size = self._written
        if self.is_new:
            self._disk.rename(self._draft, self._path)
            self.is_new = False
            self._witness = (0, os.pread(self.fd, 512, 0))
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
            self._witness = (patches[0].offset, patches[0].new) if patches else self._witness
        self._committed = self._safe_size = self.size

    def _apply(self, patches: list[journal.Patch]) -> None:
        for patch in patches:
            self._disk.write(self.fd, patch.new, patch.offset)

    def close(self, keep_journal: bool = False) -> None:
        """Commit and close the file. Remove its journal unless `keep_journal` is set."""
        try:
            self.commit()
            if keep_journal:
                self._disk.sync(self.fd)
            else:
                self._settle()
        except BaseException:
            self.abort(keep_journal=True)
            raise
        self._let_go()

    def abort(self, keep_journal: bool = False) -> None:
        """Discard whatever was written since the last commit, and close the file."""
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
        for path in (self._journal_path, _present_path(self._journal_fd, self._journal_path)):
            if _leads_to(path, self._journal_fd):
                self._disk.remove(path)
                self._disk.sync_folder(path.parent)

    def _let_go(self) -> None:
        if self._lock:
            self._lock.close()
        if self._journal_fd >= 0:
            os.close(self._journal_fd)
        os.close(self.fd)
        self.fd = self._journal_fd = -1
