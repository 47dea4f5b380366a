"""Choose, open, commit and close a recorder's current file."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from arfd.arf.durable.journal import journal_path
from arfd.arf.durable.lock import FileBusy
from arfd.arf.errors import Damaged, NotArf
from arfd.arf.model import spec
from arfd.arf.write.recover import recover_file
from arfd.arf.write.store import ArfFile, entry_name
from arfd.config import pattern
from arfd.config.calendar import time_of_day
from arfd.config.rig import RecorderConfig
from arfd.errors import ArfdError
from arfd.live.memory.run import Run
from arfd.live.record.abandoned import AbandonedFiles
from arfd.live.record.checkpoint import Checkpoint
from arfd.live.record.decide.actions import Metadata
from arfd.live.record.decide.state import EntryState, Gap
from arfd.live.record.probe import write_error
from arfd.support import mounts

_MOST_SIBLINGS = 100_000
_MOST_MESSAGES = 200
_VERSION = version("arfd")


@dataclass(frozen=True)
class Detour:
    """The folder that takes a file's entries when the file is given up, and the reason."""

    folder: Path | None  # None if an `unfiled` file is given up for the one that the pattern names
    reason: str
    is_hung: bool = False  # the file's disk must not be touched


@dataclass
class RecorderFile:
    run: Run
    recorder: RecorderConfig
    checkpoint: Checkpoint
    tell: Callable[[str], None]  # shows a warning
    detour_for: Callable[[str], Detour | None]  # by the file that the pattern names
    utc_ns: int = 0  # the moment that the recorder has reached
    _arf: ArfFile | None = None
    _is_dirty: bool = False
    _announcements: list[tuple[str, dict[str, Any], str]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._writer = self.run.writer_of(self.recorder.name)
        self._rescue_folder = self.run.rescue_folder.get()
        self._abandoned = AbandonedFiles(self.run.abandoned(self._writer))
        self._path = lru_cache(maxsize=4)(self._fill_pattern)
        # Until `load` has checked the disk, assume that a pending commit happened.
        self.state = self.checkpoint.unsure() or self.checkpoint.last_known()

    def load(self) -> None:
        """Load the true state from the checkpoint.

        If the file has been given up, the state is loaded even when the file cannot confirm it.
        """
        unsure, detour = self.state, self.detour_for(self.state.wanted or "")
        try:
            is_hung = bool(self._rescue_folder or (detour and detour.is_hung))
            self.state = self.checkpoint.load(ask_disk=not is_hung)
        except OSError:
            if detour is None:
                raise
            self.state = self.checkpoint.load(ask_disk=False)
        if detour and unsure.path:
            self._abandoned.add(unsure.path)

    @property
    def has_given_up(self) -> bool:
        """Whether the checkpoint's file is to be left as it is, and not reopened."""
        return bool(self._rescue_folder or self.detour_for(self.state.wanted or ""))

    def follow(self, run: Run, recorder: RecorderConfig) -> None:
        """Continue under another generation of the setup."""
        self.run, self.recorder = run, recorder
        self._path.cache_clear()

    def _fill_pattern(self, values: tuple[tuple[str, str], ...], date: str, time: str) -> Path:
        path = pattern.file_path(self.run.rig, self.recorder, dict(values), date, time)
        if self._rescue_folder is None:
            return path
        fixed = pattern.fixed_folder(self.run.rig, self.recorder)
        return self._rescue_folder / path.relative_to(fixed)

    def path_of(self, metadata: Metadata, date: str) -> str:
        return str(self._path(tuple(metadata.items()), date, "HHMMSS"))

    def beat(self) -> None:
        self.run.beat(self._writer)

    def reopen(self) -> dict[str, int] | None:
        """Reopen the checkpoint's file, if it is unchanged since the last commit.

        If the file is known to lack recorded data, return the frame that it reaches on each device.
        Otherwise return None.
        """
        path = Path(self.state.path or "")
        mounts.require_mounted(path, self.state.mount_points)
        try:
            arf = self._arf = self._adopt(ArfFile(path))
        except (FileBusy, PermissionError) as error:
            self.warn(f"Cannot continue recording in {path}. {error}")
            return None
        except ArfdError as error:
            self.warn(f"The file was moved or deleted, or is damaged. {error}")
            if not path.exists():
                with suppress(OSError):
                    journal_path(path).unlink()
            return {}
        if arf.token == self.state.token:
            self._abandoned.remove(str(path))
            self._store_waiting()
            return None
        reached = self._reached(arf)
        self.abort()
        recover_file(path)
        self.warn(f"{path} is not as it was left: a different or older file has taken its place.")
        return reached

    def _reached(self, arf: ArfFile) -> dict[str, int]:
        run, name = self.run.setup.uuid, self.recorder.name
        gaps = arf.gaps()
        ends = [
            (gap["device"].decode(), int(gap["frame"] + gap["lost_frames"]))
            for gap in gaps[gaps["run"] == run.encode()]
        ]
        if number := arf.last_number(name):
            entry = arf.describe(entry_name(name, number))
            if entry.attrs.get(spec.RUN) == run:
                channels = (each for each in entry.datasets.values() if spec.FRAME in each.attrs)
                ends += [(c.attrs[spec.DEVICE], c.attrs[spec.FRAME] + c.length) for c in channels]
        return dict(sorted(ends))

    def _adopt(self, arf: ArfFile) -> ArfFile:
        arf.expect_datasets(len(self.recorder.channels) * (1 + len(self.state.feeds)))
        return arf

    def has_open(self, entry: EntryState | None) -> bool:
        """Return whether the file is open and, if an entry is given, that entry is open in it."""
        return self._arf is not None and (entry is None or self._arf.is_open(entry.name))

    def moved_to(self) -> str:
        """Return a sentence that says where the open file has moved, or "" if it has not.

        Raises OSError if the file or its disk is gone.
        """
        if self._arf is None or (present := self._arf.moved_to()) is None:
            return ""
        mounts.require_mounted(self._arf.path, self.state.mount_points)
        if present == self._arf.path.resolve():
            return "It is closed, and hidden by a disk that was mounted over it."
        return f"It is now {present}, and closed."

    def edit(self) -> ArfFile:
        """Return the open file, and mark it as changed so that the next `commit` writes it."""
        assert self._arf is not None
        self._is_dirty = True
        return self._arf

    def open(self, metadata: Metadata, date: str) -> None:
        state, setup = self.state, self.run.setup
        state.wanted, state.detour = self.path_of(metadata, date), ""
        path = self._path(tuple(metadata.items()), date, time_of_day(self.utc_ns))
        if (detour := self.detour_for(state.wanted)) and detour.folder:
            path = detour.folder / pattern.unfiled_name(self.recorder, date)
            state.detour = detour.reason
        if self._rescue_folder is None:
            mounts.require_mounted(path, self._mount_points)
        self._arf = arf = self._adopt(self._open_newest(path))
        is_same_file = state.last_path == str(arf.path)
        state.path = state.last_path = str(arf.path)
        state.mount_points = sorted({*state.mount_points, mounts.mount_point(path)})
        state.number, state.names = arf.last_number(self.recorder.name), {}
        state.wants_new_file = False
        for position in state.positions.values():
            position.file_start = position.written
        header = f"arfd {_VERSION}, run {setup.uuid}, with this configuration:"
        for text in (f"{header}\n{setup.rig.text}", *setup.log):
            self.log(text)
        if state.plan.listened_to is not None:  # an empty span shows that listening is stored
            self.add_listened(metadata, self.utc_ns, 0)
        self._store_waiting()
        if state.detour:
            text = f"Recording to {arf.path} instead: {state.detour}"
            self.log(text)
            if not is_same_file:
                self.announce("", {}, text)

    @property
    def _mount_points(self) -> list[str]:
        return [*self.run.setup.mount_points, *self.state.mount_points]

    def _store_waiting(self) -> None:
        state = self.state
        for utc_ns, message in state.messages:
            self.log(message, utc_ns)
        for gap in state.gaps:
            self.add_gap(gap)
        state.messages, state.gaps = [], []

    def can_open_wanted(self) -> bool:
        """Return whether the file that the pattern names could be written, during a detour."""
        path = Path(self.state.wanted or "")
        try:
            if write_error(path.parent, self._mount_points):
                return False
            if str(path) not in self.run.setup.taken_files:
                self._open_one(path).abort()
        except (FileBusy, Damaged, NotArf):
            pass  # it would get a sibling
        except (ArfdError, OSError, ValueError):
            return False
        return True

    def _open_newest(self, base: Path) -> ArfFile:
        """Open the newest of `base` and its numbered siblings, or the next if that is unusable."""
        first = 1
        while pattern.sibling(base, first + 1).exists():
            first += 1
        refusals, must_be_new = [], self.state.wants_new_file or self.run.is_overtaken.get()
        for number in range(first, _MOST_SIBLINGS):
            path = pattern.sibling(base, number)
            is_taken = str(path) in self.run.setup.taken_files
            if is_taken or (must_be_new and path.exists()):
                continue
            try:
                arf = self._open_one(path)
            except (FileBusy, Damaged, NotArf, PermissionError) as error:
                if not path.exists() and not isinstance(error, FileBusy):
                    raise
                refusals.append(f"{path} is read-only." if isinstance(error, OSError) else error)
                continue
            if refusals:
                self.warn(f"Recording to {path.name} instead. {refusals[0]}")
            return arf
        raise ArfdError(f"{base} already has {_MOST_SIBLINGS} numbered files. Move some elsewhere.")

    def _open_one(self, path: Path) -> ArfFile:
        recover_file(path, goes_on_elsewhere=str(path) in self._abandoned.paths)
        self._abandoned.remove(str(path))
        arf = ArfFile(path, create=True)
        if arf.has_write_flag:
            arf.abort()
            raise NotArf(f"{path} is in a newer HDF5 format, which a crash would leave locked.")
        return arf

    def log(self, message: str, utc_ns: int | None = None) -> None:
        """Write a message to the file's log. If no file is open, keep it for the next file."""
        utc_ns = utc_ns or self.utc_ns or time.time_ns()
        if self._arf is None:
            self.state.messages = [*self.state.messages[-_MOST_MESSAGES:], (utc_ns, message)]
        else:
            self.edit().log(utc_ns, message)

    def add_gap(self, gap: Gap) -> None:
        if self._arf is None:
            self.state.gaps.append(gap)
            return
        utc_ns, frames = self.run.ring(gap.device).utc_at(gap.start), range(gap.start, gap.stop)
        self.edit().add_gap(self.run.setup.uuid, gap.device, frames, gap.exact, gap.cause, utc_ns)

    def add_listened(self, metadata: Metadata, start_ns: int, seconds: float) -> None:
        run, start = self.run.setup.uuid, start_ns / 1e9
        self.edit().add_listened(run, self.recorder.name, metadata, start, start + seconds)

    def warn(self, message: str) -> None:
        self.log(message)
        self.tell(message)

    def announce(self, topic: str, body: dict[str, Any], warning: str = "") -> None:
        """Queue a message to publish and a warning to show, if any, after the next commit."""
        self._announcements.append((topic, body, warning))

    def check_disk(self) -> None:
        if self._arf is not None:
            self._arf.check_disk()

    def commit(self) -> None:
        if self._arf is not None and self._is_dirty:
            self.checkpoint.commit(self.state, self._arf)
            self._is_dirty = False
        else:
            self.checkpoint.save(self.state)
        for topic, body, warning in self._announcements:
            if topic:
                self.run.announce(self._writer, topic, body)
            if warning:
                self.tell(warning)
        self._announcements.clear()
        self.beat()

    def close(self, for_good: bool) -> None:
        """Commit and close the file, so that other programs can open it. No entry may be open."""
        self.state.wants_new_file |= for_good
        if self._arf is not None:
            self.commit()
            self._arf.close()
            self._arf = None
        self.state.path, self.state.wanted, self.state.detour = None, None, ""
        self.commit()

    def abort(self) -> None:
        if self._arf is not None:
            with suppress(OSError):
                self._arf.abort(keep_journal=True)
            self._arf = None
