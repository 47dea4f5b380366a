"""Keep one recorder running, by restarting it from its checkpoint after any failure.

A file that cannot be written must not hold up what follows it. `decide/detours.py` chooses the
folders where its entries may go instead, and this module tries those folders in turn.
"""

import errno
import time
from collections import deque
from contextlib import suppress
from pathlib import Path

from arfd.arf.durable.transaction import FileReplaced
from arfd.arf.read.reader import HDF5_ERRORS
from arfd.config import pattern
from arfd.config.rig import RecorderConfig
from arfd.errors import ArfdError
from arfd.live.memory.mapped import Lapped
from arfd.live.memory.messages import RecorderActivity, RecorderStatus, RecorderWarning
from arfd.live.memory.ring import NEVER, Cause, Ring
from arfd.live.memory.run import Run
from arfd.live.record.checkpoint import Checkpoint
from arfd.live.record.decide.detours import Fault, Place, detour_folders
from arfd.live.record.file import Detour, RecorderFile
from arfd.live.record.in_force import InForce
from arfd.live.record.probe import write_error
from arfd.live.record.recorder import Recorder
from arfd.live.record.reload import RecorderReload
from arfd.live.record.sample_writer import sample_writers
from arfd.support.logs import log
from arfd.support.mounts import NotMounted

_RETRY_S = 0.4  # in effect, at the next turn
_UNSEEN_FAILURES = 2  # this few failures may be over before the supervisor sees them
_RETURN_S = 2.0  # how often a recorder on a detour tries its own file
_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_BAD_NAME = (
    *(errno.EACCES, errno.EPERM, errno.EEXIST, errno.ENOTDIR, errno.EISDIR),
    *(errno.EINVAL, errno.EILSEQ, errno.ENAMETOOLONG, errno.ELOOP),
)


def _fault_of(error: Exception) -> Fault | None:
    """Return the kind of fault if the disk or the path caused an error, or else None.

    None means that the cause is the file's contents or the recorder.
    """
    code = getattr(error, "errno", None)
    if code in _BAD_NAME or isinstance(error, UnicodeEncodeError):
        return Fault.NAME
    return Fault.DISK if code and not isinstance(error, FileReplaced) else None


class RetryingRecorder:
    def __init__(self, run: Run, config: RecorderConfig, warnings: deque[RecorderWarning]) -> None:
        """Prepare the recorder. `run` must be the generation that its checkpoint is in."""
        self._run, self.config = run, config
        self.has_left = False  # a reload has removed it, or given it to another writer
        self._has_moved_on = False
        self.began_at = time.monotonic()  # in this generation
        self._writers = sample_writers(run, config)
        self._checkpoint = Checkpoint(run, config)
        self._recorder: Recorder | None = None
        self._file: RecorderFile | None = None
        self.state = self._checkpoint.last_known()  # always as it was last committed
        self.failures = 0
        self._failure = self._cause = self._remedy = ""
        self._retry_at = self._return_at = 0.0
        self._strikes = 0  # failures in a row that were the file's fault, not the disk's
        self._in_force: InForce | None = None  # while it is behind after a failure
        # For each file that has failed, the places left to try. None means that file again.
        self._tries: dict[str, list[Detour | None]] = {}
        self._escape: Detour | None = None  # for every file, while it leaves a hung disk
        self._warnings = warnings

    def shun_file(self) -> None:
        self._strikes = 2
        self._failure = "the writer kept crashing on the file, which may be damaged."

    def escape_hung_disk(self) -> None:
        """Leave the writer's disk without touching it again, if a reload has named another disk."""
        in_force, writer = self._read_ahead(), self._run.writer_of(self.config.name)
        if in_force.recorder and in_force.run.writer_of(in_force.recorder.name) == writer:
            return
        reason = f"the disk of {self.state.path or self.path.parent} does not answer."
        if folders := self._usable_folders(Fault.HUNG, self.path):
            self._escape, self._cause = Detour(folders[0], reason, is_hung=True), "disk error"

    @property
    def is_escaping(self) -> bool:
        return self._escape is not None and not (self.has_left or self.is_done)

    def step(self) -> None:
        self._has_moved_on = False
        if self.is_done or self.has_left or time.monotonic() < self._retry_at:
            return
        try:
            recorder = self._recorder or self._resume()
            if self.state.detour and not self._in_force and time.monotonic() >= self._return_at:
                self._return_at = time.monotonic() + _RETURN_S
                recorder.end_detour_if_possible()
            recorder.step()
            if recorder.may_move_on and (reload := recorder.requests.reload):
                recorder = self._move_on(reload, recorder)
        except (ArfdError, Lapped, *HDF5_ERRORS) as error:
            self._fail(error)
            return
        self.state, self._recorder = recorder.state, recorder
        if self._failure:
            log.info('Recorder "%s" can write again.', self.config.name)
            if 0 < self.failures <= _UNSEEN_FAILURES:
                self._warn(f"Writing had failed for a moment: {self._failure}")
            self._failure, self.failures, self._strikes = "", 0, 0
        if not self.is_behind:
            recorder.overrun_cause, self._cause = Cause.RING_OVERRUN.text, ""
            self._tries = {}
            if not self._escape:
                self._in_force = None

    @property
    def is_behind(self) -> bool:
        if self._recorder is None:
            return bool(self._tries)
        return self._recorder.is_behind or self._has_moved_on

    @property
    def is_done(self) -> bool:
        """Whether the recorder's devices have ended, and no reload has given it others."""
        return self.state.is_done and self._run.newest_generation.get() <= self._run.generation

    def _move_on(self, reload: RecorderReload, recorder: Recorder) -> Recorder:
        run, config, file = reload.new, reload.recorder, self._file
        assert file is not None
        reload.rewrite(file.state)
        self._checkpoint.save(file.state)
        if config is None or run.writer_of(config.name) != self._run.writer_of(config.name):
            self.has_left = True
            return recorder
        self._run, self.config, self._has_moved_on = run, config, True
        file.follow(run, config)
        if reload.splits:
            self._writers, self.began_at = sample_writers(run, config), time.monotonic()
        self._cause = recorder.overrun_cause
        recorder = Recorder(run, config, self._writers, file)
        recorder.overrun_cause = self._cause
        return recorder

    @property
    def awaits_chunk(self) -> bool:
        return self._recorder is not None and self._recorder.awaits_chunk

    def _resume(self) -> Recorder:
        self._file = file = RecorderFile(
            self._run, self.config, self._checkpoint, self._warn, self._detour_for
        )
        file.load()
        recorder = Recorder(self._run, self.config, self._writers, file)
        recorder.overrun_cause = self._cause or Cause.RING_OVERRUN.text
        said = f"Writing had failed: {self._failure}"
        if self._failure and all(text != said for _, text in file.state.messages):
            file.log(said)
        reopen = self._strikes < 2 and not file.has_given_up
        recorder.resume(reopen, leave=self._strikes > 0)
        return recorder

    def _detour_for(self, wanted: str) -> Detour | None:
        return self._escape or self._tries.get(wanted, [None])[0]

    def _fail(self, error: Exception) -> None:
        file, self._recorder, self._file, self._escape = self._file, None, None, None
        if file:
            try:
                file.check_disk()
            except OSError as disk_error:
                error = disk_error
            file.abort()
        self.state = self._checkpoint.last_known()
        state = file.state if file else self.state
        wanted, fault = state.wanted or "", _fault_of(error)
        if wanted in self._tries:  # keep reporting the file's first failure
            del self._tries[wanted][0]
        else:
            self._diagnose(error, state.path or state.wanted)
            self._tries[wanted] = self._plan_tries(fault, file) if file and wanted and fault else []
        if self._tries[wanted]:
            return
        self._tries = {}
        # Opening it again shows at once what has become of a file that was replaced.
        if self.failures or not isinstance(error, FileReplaced):
            self._retry_at = time.monotonic() + _RETRY_S
        self.failures += 1

    def _diagnose(self, error: Exception, path: str | None) -> None:
        code, fault = getattr(error, "errno", None), _fault_of(error)
        # A file that HDF5 cannot extend, or that has reached its file system's limit.
        is_ours = code or fault or isinstance(error, ArfdError | Lapped)
        self._strikes += code == errno.EFBIG or not is_ours
        self._cause = "disk full" if code in _FULL else "disk error"
        reason = getattr(error, "strerror", None) or str(error) or type(error).__name__
        self._failure = f"cannot write {path}: {self._cause} ({reason})."
        self._remedy = "free some space, fix the disk, or name another `file` and reload"
        if isinstance(error, NotMounted):
            self._remedy = "mount the disk, or name another `file` and reload"
        elif fault is Fault.NAME:
            self._remedy = "fix that folder, or `set` metadata that names another folder"

    def _plan_tries(self, fault: Fault, file: RecorderFile) -> list[Detour | None]:
        """Return the places to try at once for the entries of the file that has failed.

        That file itself comes first, in case its disk came back while the others were tested.
        """
        folders: list[Path | None] = [None] if file.state.detour and file.can_open_wanted() else []
        folders += self._usable_folders(fault, Path(file.state.wanted or ""))
        return [None, *(Detour(each, self._failure) for each in folders)] if folders else []

    def _usable_folders(self, fault: Fault, file: Path) -> list[Path]:
        in_force = self._read_ahead()
        failed = Place(file, pattern.fixed_folder(self._run.rig, self.config))
        mount_points = [*in_force.run.setup.mount_points, *self.state.mount_points]
        folders = detour_folders(fault, failed, in_force.place())
        folders += in_force.last_resorts(self._run.writer_of(self.config.name))
        return [
            folder for folder in dict.fromkeys(folders) if not write_error(folder, mount_points)
        ]

    def _read_ahead(self) -> InForce:
        self._in_force = self._in_force or InForce(self._run, self.config, self.state)
        with suppress(Lapped):  # reading continues at the next failure
            self._in_force.update()
        return self._in_force

    def _warn(self, message: str) -> None:
        self._warnings.append(RecorderWarning(time.time(), self.config.name, message))

    def needs(self, ring: Ring) -> int:
        """Return the first frame of a ring that this recorder may still read."""
        state, run, device = self.state, self._run, ring.device.name
        primary = next(iter(self._writers.values())).ring
        if (
            self.is_done
            or device not in run.rig.devices_of(self.config)
            or run.ring(device) is not ring
        ):
            return NEVER
        if device in state.positions:
            return state.positions[device].written
        known = ring.has_clock and primary.has_clock
        return ring.frame_of(primary, state.plan.cursor) if known else 0

    @property
    def path(self) -> Path:
        """The path of the open file or, if none is open, a path like that of the next file."""
        rig, metadata = self._run.rig, self.state.plan.metadata
        return Path(self.state.path or pattern.undated_path(rig, self.config, metadata))

    def status(self) -> RecorderStatus:
        state, plan, recorder = self.state, self.state.plan, self._recorder
        problems = {}
        if self._failure:
            problems["write"] = f"{self._failure} It keeps trying; {self._remedy}."
        if state.detour and not self.is_behind:
            problems["detour"] = (
                f"{state.detour} Its entries go to {state.path}. Fix that, or `set` other metadata."
            )
        for name, text in recorder.overdue.items() if recorder else ():
            problems[f"detector.{name}"] = text
        quiet_s = plan.quiet_frames / self._run.rig.primary(self.config).rate
        if self.config.expect_trigger and quiet_s > self.config.expect_trigger:
            problems["quiet"] = f"no trigger for {quiet_s:,.0f} s. Check the animal and the input."
        in_hours = recorder is None or recorder.in_hours
        held_back = recorder.late_frames if recorder and not plan.entry else 0
        return RecorderStatus(
            state="failed" if self._failure else _activity(state.entry is not None, in_hours),
            file=state.path,
            last_file=state.last_path,
            entry=state.entry.name if state.entry else None,
            entries=state.entries,
            frame=plan.cursor + held_back,
            commands=NEVER if self.is_done else state.commands,
            orders=len(plan.orders),
            lost_frames={name: position.overrun for name, position in state.positions.items()},
            problems=problems,
            generation=state.generation,
            days=state.days,
        )


def _activity(has_entry: bool, in_hours: bool) -> RecorderActivity:
    if has_entry:
        return "recording"
    return "waiting" if in_hours else "off_hours"
