"""All the system calls that change a recording, in one place so that tests can cut the power."""

import errno
import fcntl
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from arfd.support import mounts


def _sync(call: Callable[[int], None], fd: int) -> None:
    """Sync a file with `call`, ignoring the error if its file system cannot sync.

    Some shared folders cannot be synced at all. Recording there is better than not recording.
    """
    try:
        call(fd)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOSYS, errno.EOPNOTSUPP):
            raise


def _sync_on_a_mac(fd: int) -> None:
    """Sync a file on macOS, and also flush the drive's cache where that is possible.

    On macOS, fsync() leaves the data in the drive's cache, but a share may offer nothing more.
    """
    os.fsync(fd)
    if full_sync := getattr(fcntl, "F_FULLFSYNC", None):
        with suppress(OSError):
            fcntl.fcntl(fd, full_sync)


def drop_cached(fd: int) -> None:
    """Drop a synced file from the page cache, so that the next read comes from its disk.

    This does nothing on macOS, which has no such call.
    """
    if hasattr(os, "posix_fadvise"):
        os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)


class Disk:
    def open(self, path: Path, flags: int, mode: int = 0o666) -> int:
        return os.open(path, flags, mode)

    def write(self, fd: int, data: bytes | memoryview, offset: int) -> None:
        done = 0
        while done < len(data):
            done += os.pwrite(fd, data[done:], offset + done)

    def suits_direct_writes(self, fd: int) -> bool:
        """Return whether direct writes are safe on the file's file system.

        A server or a FUSE program may not keep direct and cached writes in order.
        """
        unsuited = ("nfs", "cifs", "smb", "fuse", "9p", "ceph")
        return hasattr(os, "O_DIRECT") and not mounts.kind_of(fd).startswith(unsuited)

    def write_direct(self, fd: int, pages: memoryview, offset: int) -> None:
        """Write whole pages from aligned memory, bypassing the page cache.

        Like other writes, they are durable only after a sync.
        """
        flags = fcntl.fcntl(fd, fcntl.F_GETFL)
        fcntl.fcntl(fd, fcntl.F_SETFL, flags | os.O_DIRECT)
        try:
            self.write(fd, pages, offset)
        finally:
            fcntl.fcntl(fd, fcntl.F_SETFL, flags)

    def truncate(self, fd: int, size: int) -> None:
        os.ftruncate(fd, size)

    def sync(self, fd: int) -> None:
        _sync(getattr(os, "fdatasync", _sync_on_a_mac), fd)

    def rename(self, source: Path, target: Path) -> None:
        source.rename(target)

    def remove(self, path: Path) -> None:
        path.unlink(missing_ok=True)

    def sync_folder(self, folder: Path) -> None:
        fd = os.open(folder, os.O_RDONLY)
        try:
            _sync(os.fsync, fd)
        finally:
            os.close(fd)

    def make_folder(self, folder: Path) -> None:
        if not folder.is_dir():
            self.make_folder(folder.parent)
            folder.mkdir(exist_ok=True)
            self.sync_folder(folder.parent)


DISK = Disk()
