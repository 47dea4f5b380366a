"""Keeping one recorder going: after any failure it starts again from its checkpoint."""

import errno
import time

from arfd.arf.reader import HDF5_ERRORS
from arfd.errors import ArfdError
from arfd.logs import log
from arfd.record.checkpoint import Checkpoint
from arfd.record.output import Output
from arfd.record.recording import Recording
from arfd.record.track import tracks
from arfd.rig import Recorder
from arfd.shared.mapped import Lapped
from arfd.shared.messages import LINGER_S, RecorderStatus
from arfd.shared.ring import NEVER, Cause
from arfd.shared.run import Run

_RETRY_S = 1.0
_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class Keeper:
    def __init__(self, run: Run, recorder: Recorder) -> None:
        self._run, self.recorder = run, recorder
        self._tracks = tracks(run, recorder)
        self._checkpoint = Checkpoint(run, recorder)
        self._recording: Recording | None = None
        self._output: Output | None = None
        self.state = self._checkpoint.last_known()  # always as it was last committed
        self.failures = 0
        self._failure = self._cause = ""
        self._retry_at = 0.0
        self._strikes = 0  # failures in a row that were the file's fault, not the disk's
        self._warning = ("", 0.0)
        self._announced = {name: lane.overrun for name, lane in self.state.lanes.items()}

    def shun_file(self) -> None:
        self._strikes = 2
        self._failure = "the writer kept crashing on the file, which may be damaged."

    def step(self) -> None:
        if self.state.done or time.monotonic() < self._retry_at:
            return
        try:
            recording = self._recording or self._resume()
            recording.step()
        except (ArfdError, Lapped, *HDF5_ERRORS) as error:
            self._fail(error)
            return
        self.state, self._recording = recording.state, recording
        self._announce_overruns()
        if self._failure:
            log.info('Recorder "%s" can write again.', self.recorder.name)
            self._failure, self.failures, self._strikes = "", 0, 0
        if not recording.is_behind:
            recording.overrun_cause, self._cause = Cause.RING_OVERRUN.text, ""

    @property
    def is_behind(self) -> bool:
        return self._recording is not None and self._recording.is_behind

    def _resume(self) -> Recording:
        self._output = Output(self._run, self.recorder, self._checkpoint, self._warn)
        recording = Recording(self._run, self.recorder, self._tracks, self._output)
        recording.overrun_cause = self._cause or Cause.RING_OVERRUN.text
        if self._failure:
            self._output.log(f"Writing had failed: {self._failure}")
        recording.resume(reopen=self._strikes < 2, leave=self._strikes > 0)
        return recording

    def _fail(self, error: Exception) -> None:
        path = self.state.path
        if self._output:
            path = self._output.state.path or self._output.wanted_path()
            try:
                self._output.check_disk()
            except OSError as disk_error:
                error = disk_error
            self._output.abort()
        self._recording = self._output = None
        code = getattr(error, "errno", None)
        # A file that HDF5 cannot extend, or that has reached its file system's limit.
        self._strikes += code == errno.EFBIG or not (code or isinstance(error, ArfdError | Lapped))
        self._cause = "disk full" if code in _FULL else "disk error"
        reason = getattr(error, "strerror", None) or str(error) or type(error).__name__
        self._failure = f"cannot write {path}: {self._cause} ({reason})."
        self.failures += 1
        self._retry_at = time.monotonic() + _RETRY_S
        self.state = self._checkpoint.last_known()

    def _warn(self, message: str) -> None:
        self._warning = (message, time.monotonic() + LINGER_S)
        log.warning('Recorder "%s": %s', self.recorder.name, message)

    def _announce_overruns(self) -> None:
        for device, lane in self.state.lanes.items():
            if lost := lane.overrun - self._announced[device]:
                self._announced[device] = lane.overrun
                cause = self._cause or Cause.RING_OVERRUN.text
                self._warn(f'Lost {lost} frames of device "{device}": {cause}.')
                gap = {"device": device, "recorder": self.recorder.name, "cause": cause}
                self._run.notify(
                    "writer", f"gap.{device}", gap | {"lost_frames": lost, "exact": True}
                )

    def needs(self, device: str) -> int:
        """The first frame of a device that this recorder may still read."""
        state, ring = self.state, self._run.ring(device)
        primary = next(iter(self._tracks.values())).ring
        if state.done or device not in self._run.rig.devices_of(self.recorder):
            return NEVER
        if device in state.lanes:
            return state.lanes[device].written
        return ring.frame_of(primary, state.cursor) if ring.has_clock and primary.has_clock else 0

    def status(self) -> RecorderStatus:
        state, recording, recorder = self.state, self._recording, self.recorder
        problems = {}
        if self._failure:
            problems["write"] = (
                f"{self._failure} It keeps trying; free some space or mend the disk."
            )
        if time.monotonic() < self._warning[1]:
            problems["warning"] = self._warning[0]
        for name, text in recording.overdue.items() if recording else ():
            problems[f"detector.{name}"] = text
        quiet_s = state.quiet_frames / self._run.rig.primary(recorder).rate
        if recorder.expect_trigger and quiet_s > recorder.expect_trigger:
            problems["quiet"] = f"no trigger for {quiet_s:,.0f} s. Check the animal and the input."
        in_hours = recording is None or recording.in_hours
        return RecorderStatus(
            state="failed" if self._failure else _activity(state.entry is not None, in_hours),
            file=state.path,
            last_file=state.last_path,
            entry=state.entry.name if state.entry else None,
            entries=state.entries,
            frame=state.cursor,
            commands=NEVER if state.done else state.commands,
            orders=len(state.orders),
            lost_frames={name: lane.overrun for name, lane in state.lanes.items()},
            problems=problems,
        )


def _activity(has_entry: bool, in_hours: bool) -> str:
    if has_entry:
        return "recording"
    return "waiting" if in_hours else "off_hours"
