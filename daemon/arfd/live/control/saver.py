"""Write a small state file, without ever making the supervisor wait for its disk."""

import os
import threading
import time
from pathlib import Path

from arfd.arf.durable.disk import DISK

_RETRY_S = 5.0
_HUNG_S = 10.0
_LAST_WRITE_S = 5.0


def write_whole(path: Path, data: bytes) -> None:
    DISK.make_folder(path.parent)
    draft = path.with_name(f"{path.name}.new")
    fd = DISK.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600)
    try:
        DISK.write(fd, data, 0)
        DISK.sync(fd)
    finally:
        os.close(fd)
    DISK.rename(draft, path)
    DISK.sync_folder(path.parent)


class Saver:
    """Writes the newest data from a thread of its own, and tries again until that works."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._data = self._saved = b""
        self._wake = threading.Event()
        self._is_closing = False
        self._error = ""
        self._writing_since: float | None = None
        self._thread = threading.Thread(target=self._loop, daemon=True)
        self._thread.start()

    @property
    def failure(self) -> str:
        """A sentence that says why the file cannot be saved, or an empty string."""
        since = self._writing_since
        is_hung = since is not None and time.monotonic() - since > _HUNG_S
        reason = "its disk does not answer" if is_hung else self._error
        return reason and f"Cannot save {self._path}: {reason}."

    def save(self, data: bytes) -> None:
        self._data = data
        self._wake.set()

    def _loop(self) -> None:
        while True:
            self._wake.wait(_RETRY_S if self._error else None)
            self._wake.clear()
            is_last = self._is_closing
            if (data := self._data) != self._saved:
                self._write(data)
            if is_last:
                return

    def _write(self, data: bytes) -> None:
        self._writing_since = time.monotonic()
        try:
            write_whole(self._path, data)
            self._saved, self._error = data, ""
        except OSError as error:
            self._error = error.strerror or str(error)
        self._writing_since = None

    def close(self) -> None:
        """Wait a few seconds for the newest data to be written. Check `failure` afterwards."""
        self._is_closing = True
        self._wake.set()
        self._thread.join(_LAST_WRITE_S)
        if self._thread.is_alive():
            self._error = "its disk does not answer"
