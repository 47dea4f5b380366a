"""Keeping one recorder going: after any failure it starts again from its checkpoint.

A file that cannot be written must not hold up what follows it. If its name or folder is at fault,
or if a later order leads to another file, its entries take a detour to an `unfiled` one.
"""

import errno
import time
from pathlib import Path

from arfd.arf.durable.transaction import FileReplaced
from arfd.arf.read.reader import HDF5_ERRORS
from arfd.config import pattern
from arfd.config.rig import RecorderConfig
from arfd.errors import ArfdError
from arfd.live.memory.mapped import Lapped
from arfd.live.memory.messages import LINGER_S, RecorderActivity, RecorderStatus
from arfd.live.memory.ring import NEVER, Cause, Ring
from arfd.live.memory.run import Run
from arfd.live.record.checkpoint import Checkpoint
from arfd.live.record.file import Detour, RecorderFile
from arfd.live.record.recorder import Recorder
from arfd.live.record.reload import RecorderReload
from arfd.live.record.requests import read_requests
from arfd.live.record.sample_writer import sample_writers
from arfd.support.logs import log
from arfd.support.mounts import NotMounted

_RETRY_S = 0.4  # so, at the next turn
_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_BAD_PATH = (
    *(errno.EACCES, errno.EPERM, errno.EEXIST, errno.ENOTDIR, errno.EISDIR),
    *(errno.EINVAL, errno.EILSEQ, errno.ENAMETOOLONG, errno.ELOOP),
)


class RetryingRecorder:
    def __init__(self, run: Run, config: RecorderConfig) -> None:
        """`run` is the generation that its checkpoint is in."""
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
        self._retry_at = 0.0
        self._strikes = 0  # failures in a row that were the file's fault, not the disk's
        self._detours: list[Detour] = []  # still to be tried, each at once
        self._warning = ("", 0.0)

    def shun_file(self) -> None:
        self._strikes = 2
        self._failure = "the writer kept crashing on the file, which may be damaged."

    def step(self) -> None:
        self._has_moved_on = False
        if self.is_done or self.has_left or time.monotonic() < self._retry_at:
            return
        detour = self._detours.pop(0) if self._detours else None
        try:
            recorder = self._recorder or self._resume(detour)
            recorder.step()
            if recorder.may_move_on and (reload := recorder.requests.reload):
                recorder = self._move_on(reload, recorder)
        except (ArfdError, Lapped, *HDF5_ERRORS) as error:
            self._fail(error, detour)
            return
        self.state, self._recorder = recorder.state, recorder
        if self._failure:
            log.info('Recorder "%s" can write again.', self.config.name)
            self._failure, self.failures, self._strikes = "", 0, 0
            self._detours = []
        if not self.is_behind:
            recorder.overrun_cause, self._cause = Cause.RING_OVERRUN.text, ""

    @property
    def is_behind(self) -> bool:
        if self._recorder is None:
            return bool(self._detours)
        return self._recorder.is_behind or self._has_moved_on

    @property
    def is_done(self) -> bool:
        """Its devices have ended, and no reload has given it others."""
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

    def _resume(self, detour: Detour | None) -> Recorder:
        self._file = file = RecorderFile(
            self._run, self.config, self._checkpoint, self._warn, detour
        )
        recorder = Recorder(self._run, self.config, self._writers, file)
        recorder.overrun_cause = self._cause or Cause.RING_OVERRUN.text
        if self._failure:
            file.log(f"Writing had failed: {self._failure}")
        reopen = self._strikes < 2 and not file.has_given_up
        recorder.resume(reopen, leave=self._strikes > 0)
        return recorder

    def _fail(self, error: Exception, detour: Detour | None) -> None:
        state = self.state
        if self._file:
            state = self._file.state
            try:
                self._file.check_disk()
            except OSError as disk_error:
                error = disk_error
            self._file.abort()
        self._recorder = self._file = None
        self.state = self._checkpoint.last_known()
        if detour is None:  # else the first failure is the one to tell
            self._diagnose(error, state.path or state.plan.file)
            self._detours = self._find_detours(error, state.plan.file or self.state.plan.file)
        # Opening it again shows at once what has become of a file that was replaced.
        if not (self._detours or (isinstance(error, FileReplaced) and not self.failures)):
            self._retry_at = time.monotonic() + _RETRY_S
        if not self._detours:
            self.failures += 1

    def _diagnose(self, error: Exception, path: str | None) -> None:
        code = getattr(error, "errno", None)
        # A file that HDF5 cannot extend, or that has reached its file system's limit.
        self._strikes += code == errno.EFBIG or not (code or isinstance(error, ArfdError | Lapped))
        self._cause = "disk full" if code in _FULL else "disk error"
        reason = getattr(error, "strerror", None) or str(error) or type(error).__name__
        self._failure = f"cannot write {path}: {self._cause} ({reason})."
        self._remedy = "free some space or mend the disk"
        if isinstance(error, NotMounted):
            self._remedy = "mount the disk"
        elif code in _BAD_PATH:
            self._remedy = "mend that folder, or `set` metadata that leads to another"

    def _find_detours(self, error: Exception, wanted: str | None) -> list[Detour]:
        if wanted is None or self._strikes or isinstance(error, FileReplaced):
            return []
        rig, plan = self._run.rig, self.state.plan
        orders, reloaded = list(plan.orders), 0
        for _, accepted in read_requests(self._run, self.state.commands):
            if accepted.generation > self._run.generation:
                reloaded = accepted.generation
            elif not reloaded and (order := accepted.orders.get(self.config.name)):
                orders.append(order)
        given = [order.metadata for order in orders if order.metadata is not None]
        folders = [pattern.fixed_folder(rig, self.config)]
        config = self.config
        if reloaded and config.name in (run := self._run.at(reloaded)).rig.recorders:
            rig, config = run.rig, run.rig.recorders[config.name]
            given = [run.setup.metadata[config.name]]
        if given and plan.date:
            later = pattern.file_path(rig, config, given[-1], plan.date, "HHMMSS")
            if str(later) != wanted:
                return [Detour(wanted, each, self._failure) for each in (*folders, later.parent)]
        if getattr(error, "errno", None) in _BAD_PATH:
            return [Detour(wanted, folders[0], self._failure)]
        return []

    def _warn(self, message: str) -> None:
        self._warning = (message, time.monotonic() + LINGER_S)
        log.warning('Recorder "%s": %s', self.config.name, message)

    def needs(self, ring: Ring) -> int:
        """The first frame of a ring that this recorder may still read."""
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
        """The open file, or one like the next."""
        rig, metadata = self._run.rig, self.state.plan.metadata
        return Path(self.state.path or pattern.file_path(rig, self.config, metadata, "d", "t"))

    def status(self) -> RecorderStatus:
        state, plan, recorder = self.state, self.state.plan, self._recorder
        problems = {}
        if self._failure:
            problems["write"] = f"{self._failure} It keeps trying; {self._remedy}."
        if state.detour:
            problems["detour"] = (
                f"{state.detour} Its entries go to {state.path}. `set` other metadata, "
                "or mend that and `split --new-file`."
            )
        if time.monotonic() < self._warning[1]:
            problems["warning"] = self._warning[0]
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
        )


def _activity(has_entry: bool, in_hours: bool) -> RecorderActivity:
    if has_entry:
        return "recording"
    return "waiting" if in_hours else "off_hours"
