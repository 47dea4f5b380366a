"""Keep a recorder's state consistent with its file, at whatever moment the writer dies.

The state is in shared memory and the samples are on disk, so no single write covers both. The new
state is therefore first saved as pending, under a token that the commit puts in the file. The next
writer reads the file's token to learn which of the two states is true.
"""

import secrets
from contextlib import suppress
from pathlib import Path

import msgspec

from arfd.arf.durable.journal import journal_path
from arfd.arf.durable.lock import FileBusy
from arfd.arf.model import spec
from arfd.arf.read.reader import ArfReader
from arfd.arf.write.store import ArfFile
from arfd.config.rig import RecorderConfig
from arfd.errors import ArfdError
from arfd.live.memory.messages import SavedCheckpoint
from arfd.live.memory.run import Run
from arfd.live.record.decide.state import RecorderState, decode
from arfd.live.record.reload import first_state
from arfd.support import mounts


def _last_token(path: Path) -> object:
    """Return the token of the file's last commit.

    Returns None if the file is missing or damaged. Recording will not continue in such a file.
    """
    had_journal = journal_path(path).exists()
    try:
        arf = ArfFile(path)
    except (FileBusy, PermissionError):  # recording cannot continue here either, so only read it
        with suppress(ArfdError), ArfReader(path) as reader:
            return reader.attrs.get(spec.COMMIT)
        return None
    except ArfdError:
        return None
    try:
        token = arf.token
        arf.check_disk()
    finally:
        arf.abort(keep_journal=had_journal)
    return token


class Checkpoint:
    def __init__(self, run: Run, recorder: RecorderConfig) -> None:
        self._cell = run.checkpoint(recorder)
        self._committed = msgspec.msgpack.encode(first_state(run, recorder))

    def last_known(self) -> RecorderState:
        """Return the last state known to be committed, without using the disk.

        It is at most one commit behind the file.
        """
        saved = self._cell.get()
        return decode(saved.committed if saved else self._committed)

    def unsure(self) -> RecorderState | None:
        """Return the state of a commit that may or may not have happened, if there is one."""
        saved = self._cell.get()
        return decode(saved.pending) if saved and saved.pending else None

    def load(self, ask_disk: bool) -> RecorderState:
        """Return the true state, by checking whether a pending commit reached the file.

        Raises OSError, and decides nothing, if the disk cannot be read. If `ask_disk` is false, the
        file is assumed to lack the last commit, whose data may then be stored twice.
        """
        self._committed, pending = self._cell.get() or (self._committed, None)
        if pending is not None:
            state = decode(pending)
            if ask_disk:
                path = Path(state.path or "")
                mounts.require_mounted(path, state.mount_points)
                if _last_token(path) == state.token:
                    self._committed = pending
            self._cell.set(SavedCheckpoint(self._committed))
        return decode(self._committed)

    def save(self, state: RecorderState) -> None:
        """Save a state that needs no commit, because it has changed nothing in the file."""
        if (encoded := msgspec.msgpack.encode(state)) != self._committed:
            self._cell.set(SavedCheckpoint(encoded))
            self._committed = encoded

    def commit(self, state: RecorderState, arf: ArfFile) -> None:
        state.token = secrets.randbits(62)
        self._cell.set(SavedCheckpoint(self._committed, msgspec.msgpack.encode(state)))
        arf.commit(state.token)
        self.save(state)
