"""Lock a file that is being changed against other writers, and against other programs' readers."""

import errno
import fcntl
import hashlib
import os
import socket
import struct
import time
from pathlib import Path

from arfd.errors import ArfdError
from arfd.support import mounts
from arfd.support.system import is_linux

_TRIES = 5
_HELD = (errno.EAGAIN, errno.EACCES, errno.EADDRINUSE)
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EINVAL)
_PAST_THE_END = struct.pack("hhqqi4x", fcntl.F_WRLCK, os.SEEK_SET, 1 << 62, 1, 0)


class FileBusy(ArfdError):
    def __init__(self, path: Path) -> None:
        super().__init__(f"{path} is open in another program, or being recorded. Close it first.")


def lock(fd: int, path: Path) -> socket.socket | None:
    """Take the lock that HDF5 takes on the files that it opens. Closing `fd` releases it.

    If the file system has no locks, return a socket that acts as the lock until it is closed. That
    socket keeps out only arfd, and only on this computer.
    """
    for _ in range(_TRIES):
        try:
            return _try(fd, path)
        except OSError as error:
            if error.errno not in _HELD:
                raise
            time.sleep(0.02)
    raise FileBusy(path)


def _try(fd: int, path: Path) -> socket.socket | None:
    try:
        if mounts.kind_of(fd) in ("cifs", "smb3"):
            # On SMB, flock() also blocks reads, including our own readers'. Locking one byte far
            # past the end blocks no read, and still conflicts with HDF5's lock on the whole file.
            fcntl.fcntl(fd, fcntl.F_OFD_SETLK, _PAST_THE_END)
        else:
            fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
        return None
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
    if not is_linux():  # only Linux has abstract sockets, which need no file
        raise ArfdError(
            f"{path} is on a file system where files cannot be locked. "
            "Copy it to a local disk, and change it there."
        )
    holder = socket.socket(socket.AF_UNIX)
    try:
        holder.bind(f"\0arfd-{hashlib.sha256(os.fsencode(path.resolve())).hexdigest()}")
    except OSError:
        holder.close()
        raise
    return holder
