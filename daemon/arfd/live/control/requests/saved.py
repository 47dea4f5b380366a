"""Keeping what requests changed on disk, without ever making a reply wait for it."""

import os
import threading
from pathlib import Path

import msgspec

from arfd.arf.durable.disk import DISK
from arfd.errors import ArfdError
from arfd.live.control.requests.changes import FORMAT, Changes
from arfd.live.control.startup.rig_folder import rig_key
from arfd.live.memory.mapped import Lapped
from arfd.live.memory.messages import AcceptedRequest
from arfd.live.memory.run import Run
from arfd.support.folders import state_folder
from arfd.support.logs import log

_RETRY_S = 5.0


def state_path(source: str) -> Path:
    return state_folder() / f"{rig_key(source)}.state"


def load(path: Path) -> Changes:
    try:
        changes = msgspec.msgpack.decode(path.read_bytes(), type=Changes)
    except (FileNotFoundError, NotADirectoryError):
        changes = Changes()
    except (OSError, msgspec.DecodeError) as error:
        raise ArfdError(
            f"Cannot read what `set`, `tune` and `stop` had changed, in {path}: {error}. "
            "Remove that file to start from the configuration alone."
        ) from None
    if changes.format > FORMAT:
        raise ArfdError(f"{path} was saved by a newer arfd. Upgrade, or remove that file.")
    return changes


def merge(run: Run) -> None:
    """Add to the saved state what a dead run had acknowledged but not yet saved."""
    message_log = run.requests
    if not (run.setup.state_file and message_log.end) or run.merged.get():
        return
    path = Path(run.setup.state_file)
    changes = load(path)
    try:
        messages = list(message_log.read(changes.offset if changes.run == run.setup.uuid else 0))
    except Lapped:
        messages = list(message_log.read(message_log.oldest(message_log.capacity // 2)))
    for _, message in messages:
        changes.apply(msgspec.msgpack.decode(message, type=AcceptedRequest))
    try:
        _write(path, msgspec.msgpack.encode(changes))
    except OSError as error:
        log.error("Cannot save what `set`, `tune` and `stop` changed: %s.", error)
    run.merged.set(True)


def _write(path: Path, data: bytes) -> None:
    DISK.make_folder(path.parent)
    draft = path.with_suffix(".new")
    fd = DISK.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600)
    try:
        DISK.write(fd, data, 0)
        DISK.sync(fd)
    finally:
        os.close(fd)
    DISK.rename(draft, path)
    DISK.sync_folder(path.parent)


class StateSaver:
    """Writes the newest snapshot from a thread of its own."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._data = b""
        self._wake = threading.Event()
        self._closing = False
        self.problem = ""
        self._thread = threading.Thread(target=self._loop, daemon=True)
        self._thread.start()

    @property
    def is_needed(self) -> bool:
        """A rig that no request has ever changed leaves no file."""
        return bool(self._data) or self._path.exists()

    def save(self, changes: Changes) -> None:
        self._data = msgspec.msgpack.encode(changes)
        self._wake.set()

    def _loop(self) -> None:
        while True:
            self._wake.wait(_RETRY_S if self.problem else None)
            self._wake.clear()
            if self._closing:
                return
            self._write()

    def _write(self) -> None:
        try:
            _write(self._path, self._data)
            self.problem = ""
        except OSError as error:
            self.problem = (
                f"Cannot save {self._path}: {error.strerror}. "
                "What `set`, `tune` and `stop` changed would not survive a restart."
            )

    def close(self, changes: Changes) -> None:
        """Save for the last time, and wait for that."""
        self._closing = True
        self._wake.set()
        self._thread.join()
        if self.is_needed:
            self._data = msgspec.msgpack.encode(changes)
            self._write()
