"""Delete a recording once its copy is verified. This is the only place where arfd deletes one."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from arfd.arf.durable.disk import DISK
from arfd.arf.durable.journal import journal_path
from arfd.arf.durable.lock import lock
from arfd.arf.errors import Unfinished
from arfd.arf.verify.compare import Verified
from arfd.errors import ArfdError


def is_due(source: Path, days: float) -> bool:
    """Return whether the file was last changed at least `days` days ago."""
    return time.time() - source.stat().st_mtime >= days * 86400


def require_removable(source: Path, target: Path) -> None:
    """Raise if the source would be unsafe to delete even with a verified copy."""
    if journal_path(source).exists():
        raise Unfinished(source)
    if source.is_symlink():
        raise ArfdError("it is only a link. Name the file itself.")
    if not source.stat().st_mode & 0o222:  # checked by mode, since root could write anyway
        raise ArfdError("it is read-only.")
    if source.stat().st_dev == target.stat().st_dev:
        raise ArfdError(
            f"its copy in {target.parent} is on the same file system. "
            "Is the backup disk mounted? If so, choose a folder on it."
        )


def remove_source(source: Path, target: Path, verified: Verified) -> None:
    """Delete the source, unless either file has changed since its verification began.

    Both files are locked during this. No writer can then open the source, and a command that copies
    in the other direction cannot delete the copy.
    """
    if not verified.is_final:
        raise ArfdError("it has an open entry, or has just changed. Try `arfd recover` on it.")
    with _locked(source), _locked(target):
        require_removable(source, target)
        now = _state(source.stat()), _state(target.stat())
        if now != (_state(verified.source), _state(verified.copy)):
            raise ArfdError("it or its copy changed while they were verified. Try again.")
        DISK.sync_folder(target.resolve().parent)
        DISK.remove(source)
        DISK.sync_folder(source.parent)


def _state(found: os.stat_result) -> tuple[int, ...]:
    return found.st_dev, found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    with path.open("r+b") as file:  # NFS locks only a file that is open for writing
        holder = lock(file.fileno(), path)
        try:
            yield
        finally:
            if holder:
                holder.close()
