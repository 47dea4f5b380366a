"""Finish the files that recorders had to abandon, once their disk works again."""

import errno
import time
from collections.abc import Container
from concurrent.futures import Future, wait
from contextlib import suppress
from pathlib import Path
from threading import Thread

from arfd.arf.write.recover import recover_file
from arfd.errors import ArfdError
from arfd.live.memory.saved_value import Cell
from arfd.live.record.probe import write_error
from arfd.support.logs import log
from arfd.support.mounts import require_mounted

_RETRY_S = 3.0
_LAST_TRY_S = 1.0
_MOST_FILES = 20  # an older one is left to `arfd recover`


class AbandonedFiles:
    """The files that a writer has abandoned and still has to finish.

    The list outlives the writer. The disks are tested in a thread, because they may never respond.
    """

    def __init__(self, cell: Cell[list[str]]) -> None:
        self._cell = cell
        self._usable: Future[list[str]] | None = None
        self._retry_at = 0.0

    @property
    def paths(self) -> list[str]:
        return self._cell.get() or []

    def add(self, path: str) -> None:
        self._set([*(each for each in self.paths if each != path), path][-_MOST_FILES:])

    def remove(self, path: str) -> None:
        if path in self.paths:
            self._set([each for each in self.paths if each != path])

    def _set(self, paths: list[str]) -> None:
        with suppress(OSError):  # /dev/shm is full
            self._cell.set(paths)

    def tend(self, mount_points: list[str], in_use: Container[object], is_last: bool) -> None:
        if self._usable is None and (is_last or time.monotonic() >= self._retry_at):
            self._usable = _find_usable(self.paths, mount_points)
        if self._usable is None or not wait([self._usable], _LAST_TRY_S * is_last).done:
            return
        for path in self._usable.result():
            if path in self.paths and path not in in_use:
                with suppress(ArfdError, OSError):
                    recover_file(Path(path), goes_on_elsewhere=True)
                    # If the disk has gone again, no journal was found and nothing was done.
                    require_mounted(Path(path), mount_points)
                    self.remove(path)
                    log.info("Finished %s, which had been left open.", path)
        self._usable, self._retry_at = None, time.monotonic() + _RETRY_S


def _find_usable(paths: list[str], mount_points: list[str]) -> Future[list[str]]:
    """Start a thread that finds which of the files are on a working disk.

    A full disk counts as working, since a journal reserves space for closing its file.
    """
    found: Future[list[str]] = Future()

    def look() -> None:
        errors = {path: write_error(Path(path).parent, mount_points) for path in paths}
        found.set_result([path for path, code in errors.items() if code in (0, errno.ENOSPC)])

    Thread(target=look, daemon=True).start()
    return found
