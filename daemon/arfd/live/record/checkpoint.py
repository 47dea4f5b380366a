"""Keeping a recorder's state in step with its file, whenever the writer dies.

The state lives in shared memory and the samples on disk, and no one write covers both. So the new
state is first saved as pending, under a token that the commit puts in the file. Whoever comes next
reads the file's token to learn which of the two states is true.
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
    """None for a file that is gone or damaged, in which recording will not go on."""
    had_journal = journal_path(path).exists()
    try:
        arf = ArfFile(path)
    except (FileBusy, PermissionError):  # nor will it here, so a reader's word is good enough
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
        """At most one commit behind, and needs no disk."""
        saved = self._cell.get()
        return decode(saved.committed if saved else self._committed)

    def unsure(self) -> RecorderState | None:
        """Return the state of a commit that may or may not have happened, if there is one."""
        saved = self._cell.get()
        return decode(saved.pending) if saved and saved.pending else None

    def load(self, ask_disk: bool) -> RecorderState:
        """Return the true state. Raise OSError, and decide nothing, while the disk cannot tell.

        A disk that is not asked is taken to lack the last commit, which may then be stored twice.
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
        """For a state that has changed nothing in the file."""
        if (encoded := msgspec.msgpack.encode(state)) != self._committed:
            self._cell.set(SavedCheckpoint(encoded))
            self._committed = encoded

    def commit(self, state: RecorderState, arf: ArfFile) -> None:
        state.token = secrets.randbits(62)
        self._cell.set(SavedCheckpoint(self._committed, msgspec.msgpack.encode(state)))
        arf.commit(state.token)
        self.save(state)
