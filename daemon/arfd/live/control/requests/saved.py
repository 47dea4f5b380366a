"""Save the changes that requests have made, without ever making a reply wait for the disk."""

import os
from contextlib import suppress
from pathlib import Path

import msgspec

from arfd.errors import ArfdError
from arfd.live.control.requests.changes import FORMAT, Changes
from arfd.live.control.saver import Saver, write_whole
from arfd.live.control.startup.rig_folder import folder_of, rig_key
from arfd.live.memory.mapped import Lapped
from arfd.live.memory.messages import AcceptedRequest
from arfd.live.memory.run import Run
from arfd.support.folders import state_folder
from arfd.support.logs import log


def state_path(source: str) -> Path:
    return state_folder() / f"{rig_key(source)}.state"


def _spare_path(path: Path) -> Path:
    """Return the path in shared memory that keeps the state while its disk cannot be written."""
    return folder_of(path.stem) / "state"


def _newest_copy(path: Path) -> Path:
    def changed_ns(copy: Path) -> int:
        with suppress(OSError):
            found = copy.lstat()
            return found.st_mtime_ns if copy == path or found.st_uid == os.getuid() else 0
        return 0

    return max(path, _spare_path(path), key=changed_ns)


def _keep_spare(path: Path, changes: Changes | None) -> None:
    """Keep the changes in memory for the next start. Pass None once they are on disk."""
    with suppress(OSError):
        if changes is None:
            _spare_path(path).unlink()
        else:
            write_whole(_spare_path(path), msgspec.msgpack.encode(changes))


def load(path: Path) -> Changes:
    path = _newest_copy(path)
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
    try:
        changes = load(path)
    except ArfdError as error:  # which must not keep the run's samples from being stored
        return log.error("%s", error)
    try:
        messages = list(message_log.read(changes.offset if changes.run == run.setup.uuid else 0))
    except Lapped:
        messages = list(message_log.read(message_log.oldest(message_log.capacity // 2)))
    for _, message in messages:
        changes.apply(msgspec.msgpack.decode(message, type=AcceptedRequest))
    changes.mount_points = sorted({*changes.mount_points, *run.setup.mount_points})
    try:
        write_whole(path, msgspec.msgpack.encode(changes))
        _keep_spare(path, None)
    except OSError as error:
        log.error("Cannot save what `set`, `tune` and `stop` changed: %s.", error)
        _keep_spare(path, changes)
    run.merged.set(True)


class StateSaver:
    """Saves the changes that requests have made. A rig that was never changed leaves no file."""

    def __init__(self, path: Path, changes: Changes) -> None:
        self._path, self._saver = path, Saver(path)
        self._is_needed = bool(changes.mount_points) or _newest_copy(path).exists()
        if self._is_needed:  # an edit of the configuration may have replaced some changes
            self.save(changes)

    @property
    def problem(self) -> str:
        consequence = "What `set`, `tune` and `stop` changed would not survive a reboot."
        return self._saver.failure and f"{self._saver.failure} {consequence}"

    def save(self, changes: Changes) -> None:
        self._is_needed = True
        self._saver.save(msgspec.msgpack.encode(changes))

    def close(self, changes: Changes) -> None:
        if self._is_needed:
            self.save(changes)
        self._saver.close()
        _keep_spare(self._path, changes if self.problem else None)
        if self.problem:
            log.error("%s", self.problem)
