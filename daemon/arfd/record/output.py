"""A recorder's current file: which one it is, and opening, committing and leaving it."""

import time
from collections.abc import Callable
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path

from arfd import pattern
from arfd.arf.reader import Damaged, NotArf
from arfd.arf.recover import recover_file
from arfd.arf.store import ArfFile
from arfd.arf.transaction import FileBusy
from arfd.errors import ArfdError
from arfd.record.calendar import time_of_day
from arfd.record.checkpoint import Checkpoint
from arfd.record.state import State
from arfd.rig import Recorder
from arfd.shared.run import Run

_MOST_SIBLINGS = 100_000
_MOST_MESSAGES = 200
_VERSION = version("arfd")


class Output:
    def __init__(
        self, run: Run, recorder: Recorder, checkpoint: Checkpoint, warn: Callable[[str], None]
    ) -> None:
        self._run, self._recorder, self._checkpoint, self._warn = run, recorder, checkpoint, warn
        self.state: State = checkpoint.load()
        self._file: ArfFile | None = None
        self._dirty = False
        self._date = ""
        self._utc_ns = 0
        self._wanted: tuple[object, str] = (None, "")

    def reopen(self) -> bool:
        """Go on in the checkpoint's file, if that is still possible."""
        assert self.state.path is not None
        try:
            self._file = self._adopt(ArfFile(Path(self.state.path)))
        except (ArfdError, PermissionError) as error:
            self.warn(f"Cannot go on in {self.state.path}. {error}")
        return self._file is not None

    def _adopt(self, arf: ArfFile) -> ArfFile:
        arf.expect_datasets(len(self._recorder.channels) * (1 + len(self.state.feeds)))
        return arf

    def has_open_entry(self, name: str) -> bool:
        return self._file is not None and name in self._file and self._file.entry(name).is_open

    def set_time(self, date: str, utc_ns: int) -> None:
        """The moment that the recorder has reached, which names the next file."""
        self._date, self._utc_ns = date, utc_ns

    def _path(self, time_text: str) -> Path:
        rig, metadata = self._run.rig, self.state.metadata
        return pattern.file_path(rig, self._recorder, metadata, self._date, time_text)

    def wanted_path(self) -> str:
        key = (self._date, dict(self.state.metadata))
        if key != self._wanted[0]:
            self._wanted = (key, str(self._path("HHMMSS")))
        return self._wanted[1]

    @property
    def is_outdated(self) -> bool:
        return self._file is not None and self.state.wanted_path != self.wanted_path()

    @property
    def is_in_place(self) -> bool:
        return self._file is None or self._file.is_in_place

    def edit(self) -> ArfFile:
        """The file, opened if need be. The next `commit` has something to do."""
        self._dirty = True
        if self._file is None:
            self._file = self._adopt(self._open())
            state, rig = self.state, self._run.rig
            state.path = state.last_path = str(self._file.path)
            state.wanted_path = self.wanted_path()
            state.number = self._file.last_number(self._recorder.name)
            state.wants_new_file = False
            header = f"arfd {_VERSION}, run {self._run.plan.uuid}, with this configuration:"
            for text in (f"{header}\n{rig.text}", *self._run.plan.log):
                self._file.log(self._utc_ns, text)
            for utc_ns, message in state.messages:
                self._file.log(utc_ns, message)
            state.messages = []
        return self._file

    def _open(self) -> ArfFile:
        """The newest of the path and its siblings, or the next one if that cannot be used."""
        base = self._path(time_of_day(self._utc_ns))
        first = 1
        while pattern.sibling(base, first + 1).exists():
            first += 1
        refusals = []
        for number in range(first, _MOST_SIBLINGS):
            path = pattern.sibling(base, number)
            if self.state.wants_new_file and path.exists():
                continue
            try:
                arf = _open_for_recording(path)
            except (FileBusy, Damaged, NotArf, PermissionError) as error:
                if not path.exists() and not isinstance(error, FileBusy):
                    raise
                refusals.append(f"{path} is read-only." if isinstance(error, OSError) else error)
                continue
            if refusals:
                self.warn(f"Recording to {path.name} instead. {refusals[0]}")
            return arf
        raise ArfdError(f"{base} has {_MOST_SIBLINGS} siblings. Move some away.")

    def log(self, message: str, utc_ns: int | None = None) -> None:
        """Into the file's log. With no file open, it waits for the next."""
        utc_ns = utc_ns or self._utc_ns or time.time_ns()
        if self._file is None:
            self.state.messages = [*self.state.messages[-_MOST_MESSAGES:], (utc_ns, message)]
        else:
            self.edit().log(utc_ns, message)

    def warn(self, message: str) -> None:
        self.log(message)
        self._warn(message)

    def check_disk(self) -> None:
        if self._file is not None:
            self._file.check_disk()

    def commit(self) -> None:
        if self._file is not None and self._dirty:
            self._checkpoint.commit(self.state, self._file)
            self._dirty = False
        else:
            self._checkpoint.save(self.state)

    def leave(self) -> None:
        """Close the file, which has no open entry, and hand it over to other programs."""
        if self._file is not None:
            self.commit()
            self._file.close()
            self._file = None
        self.state.path, self.state.recent = None, []
        for note in self.state.stimuli:  # the next file's entries will have the same names
            note.logged, note.rows = note.logged or bool(note.rows), {}
        self.commit()

    def abort(self) -> None:
        if self._file is not None:
            with suppress(OSError):
                self._file.abort(keep_journal=True)
            self._file = None


def _open_for_recording(path: Path) -> ArfFile:
    recover_file(path)
    arf = ArfFile(path, create=True)
    if arf.has_write_flag:
        arf.abort()
        raise NotArf(f"{path} is in a newer HDF5 format, which a crash would leave locked.")
    return arf
