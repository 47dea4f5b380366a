"""Test whether a folder can be written, before a recorder gives up its file to record there."""

import errno
import os
from collections.abc import Iterable
from pathlib import Path

from arfd.arf.durable.disk import DISK
from arfd.config import pattern
from arfd.support import mounts

_LEAST_FREE_BYTES = 1 << 20


def write_error(folder: Path, mount_points: Iterable[str]) -> int:
    """Return the errno of a small write in the folder, or 0 if it works. Leave nothing behind.

    If the folder does not exist yet, its nearest existing parent is tested.
    """
    name = f".arfd-{os.getpid()}.probe"
    try:
        mounts.require_mounted(folder / name, mount_points)
        path = pattern.existing_folder(folder / name) / name
        fd = DISK.open(path, os.O_WRONLY | os.O_CREAT | os.O_NOFOLLOW)
        try:
            DISK.remove(path)
            DISK.write(fd, bytes(4096), 0)
            DISK.sync(fd)
            room = os.fstatvfs(fd)
        finally:
            os.close(fd)
    except OSError as error:
        return error.errno or errno.EIO
    free = room.f_bfree if os.geteuid() == 0 else room.f_bavail
    return errno.ENOSPC if room.f_blocks and free * room.f_frsize < _LEAST_FREE_BYTES else 0
