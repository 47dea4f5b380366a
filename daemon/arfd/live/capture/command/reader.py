"""Read the frames from one run of a device's program, and check that the program is healthy."""

import time

from arfd.errors import ArfdError
from arfd.live.capture.command.framing import FrameSplitter, Jump
from arfd.live.capture.command.program import Program
from arfd.live.capture.command.timing import (
    CHECK_LAYOUT,
    PAUSE_S,
    PaceWatch,
    ProgramTimeline,
    ReadAllowance,
)
from arfd.live.capture.intake import Intake
from arfd.live.memory.clock import steady_ns
from arfd.live.memory.messages import LINGER_S
from arfd.support.formats import widen_int24

STARTING_S = 10.0  # on top of `timeout`, for its first frames
CATCHING_UP_S = 20.0  # the most that a stop waits for the frames that a pause has left unread

_SLOW_START_S = 4.0
_LONGEST_BLOCK_S = 60.0  # the limit on a block or a jump, on top of `timeout`
_LAST_BLOCK_S = 0.3
_WAIT_S = 0.05
_GATHER_S = 0.005
_HELD_BACK_S = 2.0
_SLEPT_S = 1.0


class ProgramReader:
    """Reads a program's frames into the ring.

    The text of each error that it raises is written to follow the words "its program".
    """

    def __init__(self, program: Program, intake: Intake) -> None:
        self._program, self._ring = program, intake.ring
        self._device = device = self._ring.device
        self._timeout_s = device.timeout or 0.0
        self._frame_bytes = 3 * device.channels if device.format == "int24" else device.frame_bytes
        most_frames = round((_LONGEST_BLOCK_S + self._timeout_s) * device.rate)
        self._splitter = FrameSplitter(self._frame_bytes, device.settings["framed"], most_frames)
        backlog = max(self._ring.capacity // 2, 1)
        self._timeline = ProgramTimeline(intake, backlog)
        # A backlog cannot be older than the last frames from the program's previous run.
        self._allowance = ReadAllowance(device.rate, backlog, self._ring.pulse or None)
        pipe_s = program.pipe_bytes / self._frame_bytes / device.rate
        self._gather_s = min(_GATHER_S, pipe_s / 8)
        self._has_begun = False
        self._heard_at = self._kept_up_at = self._read_at = time.monotonic()
        self._catching_up_until = 0.0
        self._longest_read_bytes = max(backlog // 4, 1) * self._frame_bytes
        self._slept_s = steady_ns() / 1e9 - self._heard_at
        self._pace, self._pace_problem, self._held_back_until = PaceWatch(), "", 0.0
        self.pause_s = 0.0
        self._ring.release()  # until frames come, the supervisor counts those that are missed

    @property
    def is_wanted(self) -> bool:
        return self._ring.head < self._ring.limit

    @property
    def warning(self) -> str:
        now = time.monotonic()
        if not self._has_begun:
            is_slow = now - self._heard_at > _SLOW_START_S
            return self._program.describe("has written no frames yet.") if is_slow else ""
        if now < self._held_back_until:
            return f"its program writes faster than `rate`, and is held back. {CHECK_LAYOUT}"
        return self._pace_problem and f"its program {self._pace_problem}"

    def turn(self) -> None:
        if not self._read():
            cut = " within a frame, which was dropped" * self._splitter.is_within_frame
            raise ArfdError(f"{self._program.ending}{cut}.")
        now = time.monotonic()
        if now - self._kept_up_at > _HELD_BACK_S:
            self._held_back_until = now + LINGER_S
        self._pace_problem = self._pace.problem(self._timeline.stepped_s, self._timeline.pace, now)

    def _read(self) -> bool:
        """Read and place the frames that are available. Return False at the end of the output."""
        most_bytes = self._allowance.frames(steady_ns()) * self._frame_bytes
        asked_bytes = min(most_bytes, self._longest_read_bytes)
        data = self._program.read(asked_bytes, _WAIT_S)
        if data is None:
            return False
        arrived_ns, now = steady_ns(), time.monotonic()
        slept_s, self._slept_s = self._slept_s, arrived_ns / 1e9 - now
        if self._slept_s - slept_s > _SLEPT_S:
            raise ArfdError("was restarted, because the computer had been asleep.")
        self._follow_pause(now, is_held_back=len(data) >= asked_bytes)
        frames = self._take(data, arrived_ns)
        if self._is_catching_up:  # it is known why they are late, so they need not be held
            self._timeline.place_late()
        self._timeline.after_read(arrived_ns, got_frames=frames > 0)
        if frames or most_bytes <= 0:
            self._heard_at = now
        elif now - self._heard_at > self._timeout_s + STARTING_S * (not self._has_begun):
            raise ArfdError(
                f"wrote no frames for {now - self._heard_at:.0f} s. If it buffers its output, "
                "flush that, or raise `timeout`."
            )
        if len(data) >= most_bytes:
            self.pause_s = _GATHER_S
        else:  # With nobody waiting for each block, small writes are cheaper to read together.
            self._kept_up_at = now
            self.pause_s = 0.0 if self._ring.is_awaited else self._gather_s
        return True

    def _follow_pause(self, now: float, is_held_back: bool) -> None:
        """Notice if this process was held up, so that the program is not blamed for late frames."""
        was_paused, self._read_at = now - self._read_at > PAUSE_S, now
        if was_paused:
            self._heard_at = now
        if was_paused or (is_held_back and self._allowance.owed):
            self._kept_up_at, self._catching_up_until = now, now + _LAST_BLOCK_S

    @property
    def _is_catching_up(self) -> bool:
        return self._read_at < self._catching_up_until

    def _take(self, data: memoryview, arrived_ns: int) -> int:
        frames = 0
        for piece in self._splitter.split(data):
            if isinstance(piece, Jump):
                self._timeline.add(piece, arrived_ns)
                continue
            if not self._has_begun:
                self._ring.claim()
                self._has_begun = True
            self._ring.beat(arrived_ns)
            frames += len(piece) // self._frame_bytes
            is_packed = self._device.format == "int24"
            self._timeline.add(widen_int24(piece) if is_packed else piece, arrived_ns)
        self._allowance.spend(frames)
        return frames

    def finish(self) -> None:
        """Read the frames up to now, then stop the program and read its remaining output.

        A last mark may fall in those frames.
        """
        stopped_ns, silent_s = steady_ns(), self._read_at - self._heard_at
        while self.is_wanted and not self._timeline.has_reached(stopped_ns) and self._read():
            patience_s = CATCHING_UP_S if self._is_catching_up else _LAST_BLOCK_S
            if steady_ns() - stopped_ns > patience_s * 1e9:
                break
            time.sleep(self.pause_s)
        while self.is_wanted and self._program.ask_to_stop() and self._read():
            time.sleep(self.pause_s)
        # After an error, the supervisor counts the time up to now.
        if not self._has_begun:
            raise ArfdError("had written no frames.")
        if self.flush() and min(silent_s, time.monotonic() - self._heard_at) > self._timeout_s / 2:
            raise ArfdError("had stopped writing frames.")
        self._timeline.count_missing(stopped_ns)

    def flush(self) -> bool:
        """Store the held frames, and return whether the device gave fewer than were wanted."""
        self._timeline.flush()
        return self.is_wanted or not self._has_begun
