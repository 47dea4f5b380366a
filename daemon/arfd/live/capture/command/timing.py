"""Place a program's frames in the ring, and timestamp them.

A program can write in bursts, start with a backlog, or fall behind and catch up, all with no loss.
A gap is therefore recorded only when its frame numbers jump, or when it is absent. Arrival times
are used only for timestamps: a frame can arrive late, but never early.
"""

import math

from arfd.live.capture.command.framing import Jump
from arfd.live.capture.intake import Intake
from arfd.live.memory.clock import Anchor, ClockFit, utc_offset_ns
from arfd.live.memory.messages import LINGER_S
from arfd.live.memory.ring import NEVER, Cause

STEP_ENDS_ENTRY_S = 0.5
PAUSE_S = 1.0  # if this long passes between two reads, the reader itself was held up
CHECK_LAYOUT = (
    "Check `channels`, `format` and `framed`, since a wrong one scrambles the samples. "
    "Also check `rate`."
)

_STEP_S = 0.1  # less is left to the fit
_GAINING_NS = 20_000_000
_BACKLOG_OVER_S, _STAYS_LATE_S = 0.25, 1.5  # with no gain
_LONGEST_HOLD_S = 2.0
_FASTEST = 1.02  # times the nominal rate, which is as much as the fit follows
_CATCH_UP_S = 1.25  # for each half of the ring, after a pause
_WRONG_PACE, _WRONG_PACE_S = 0.005, 20.0  # beyond a crystal's error, or a new fit's for so long
_UNRELATED_S = 30.0  # steps this far apart are unrelated, and do not show a wrong pace
_AHEAD = f"runs ahead of the clock, so its timestamps are uncertain. {CHECK_LAYOUT}"
_BEHIND = (
    f"is behind the clock, so its timestamps are uncertain. It may be losing frames. {CHECK_LAYOUT}"
)


class ReadAllowance:
    """Limits the rate of reading, so that a program that is too fast cannot overrun the ring.

    Such a program has to wait on its pipe. Frames that came due while this process was not reading
    are owed to the program. They are allowed in addition, as fast as a writer can safely take them
    from the ring.
    """

    def __init__(self, rate: float, most_frames: int, empty_at_ns: int | None) -> None:
        self._frames_a_ns, self._most = rate * _FASTEST / 1e9, most_frames
        self._frames = float(most_frames if empty_at_ns is None else 0)
        self._at_ns = empty_at_ns or 0
        self._has_been_asked = False
        self.owed = 0.0

    def frames(self, now_ns: int) -> int:
        elapsed_ns, self._at_ns = now_ns - self._at_ns, now_ns
        earned = self._frames + elapsed_ns * self._frames_a_ns
        if self._has_been_asked and elapsed_ns > PAUSE_S * 1e9:
            earned, self.owed = 0.0, self.owed + earned
        else:
            room = max(self._most - earned, 0)
            repaid = min(self.owed, room, elapsed_ns / 1e9 / _CATCH_UP_S * self._most)
            earned, self.owed = earned + repaid, self.owed - repaid
        self._frames, self._has_been_asked = min(earned, self._most), True
        return int(self._frames)

    def spend(self, frames: int) -> None:
        self._frames -= frames


class _HeldFrames:
    """Frames whose time is not yet known. While they outpace the clock, they are a backlog."""

    def __init__(self, since_ns: int) -> None:
        self.pieces: list[bytes | Jump] = []
        self.frames = 0  # with those that were skipped
        self.began_ns = self._gained_to_ns = NEVER  # when the first was sampled, at the latest
        self.since_ns = self.gained_ns = since_ns

    def add(self, piece: bytes | Jump, frames: int, arrived_ns: int, rate: float) -> None:
        self.pieces.append(piece)
        self.frames += frames
        self.began_ns = min(self.began_ns, arrived_ns - round(self.frames / rate * 1e9))
        if self.began_ns < self._gained_to_ns - _GAINING_NS:
            self.gained_ns, self._gained_to_ns = arrived_ns, self.began_ns


class ProgramTimeline:
    """Writes a program's frames to the ring, and keeps the ring's clock.

    The first frames of a count are held until their backlog is over, which shows their true time.
    Late frames are held until they catch up. If they stay late, the clock is moved.
    """

    def __init__(self, intake: Intake, most_held_frames: int) -> None:
        self._intake, self._ring, self._most_held = intake, intake.ring, most_held_frames
        self._fit = ClockFit(self._ring.device.rate)
        if self._ring.has_clock:
            self._fit.rate = self._ring.anchor().rate
        self._is_dated = False
        self._held: _HeldFrames | None = None
        self.stepped_s = 0.0  # the sum of the clock's moves

    @property
    def pace(self) -> float:
        """The measured rate divided by the nominal rate."""
        return self._fit.rate / self._ring.device.rate

    def has_reached(self, steady_ns: int) -> bool:
        return self._is_dated and self._ring.steady_at(self._ring.head) >= steady_ns

    def count_missing(self, steady_ns: int) -> None:
        """Count the frames up to that time as lost, if many of them never came."""
        ring = self._ring
        if self._is_dated and (steady_ns - ring.steady_at(ring.head)) / 1e9 > STEP_ENDS_ENTRY_S:
            ring.skip(round(ring.anchor().frame_at(steady_ns)) - ring.head, Cause.DEVICE_LOST)

    def add(self, piece: memoryview | Jump, arrived_ns: int) -> None:
        ring = self._ring
        frames = piece.frames if isinstance(piece, Jump) else len(piece) // ring.device.frame_bytes
        if frames < 0:
            self.flush()
            self._is_dated = False
        elif self._held or not self._is_dated or self._late_s(frames, arrived_ns) > _STEP_S:
            self._held = self._held or _HeldFrames(arrived_ns)
            kept = piece if isinstance(piece, Jump) else bytes(piece)
            self._held.add(kept, frames, arrived_ns, self._fit.rate)
        else:
            self._place(piece, arrived_ns)

    def after_read(self, now_ns: int, got_frames: bool) -> None:
        if held := self._held:
            settle_s = _STAYS_LATE_S if self._is_dated else _BACKLOG_OVER_S
            has_settled = now_ns - held.gained_ns > settle_s * 1e9
            late_s = self._late_s(0, held.began_ns) if self._is_dated else math.inf
            is_full = held.frames >= self._most_held
            is_overdue = now_ns - held.since_ns > _LONGEST_HOLD_S * 1e9
            if has_settled and self._is_dated and late_s > _STEP_S:
                if late_s >= STEP_ENDS_ENTRY_S:
                    self._ring.add_pause()
                self._step(late_s)
            if has_settled or late_s <= _STEP_S or is_full or is_overdue:
                self.flush()
        if got_frames and not self._held and self._is_dated:
            self._follow(now_ns)

    def place_late(self) -> None:
        """Place the frames that are held only for being late."""
        if self._is_dated:
            self.flush()

    def flush(self) -> None:
        """Place what is held, on the evidence so far."""
        ring, held, self._held = self._ring, self._held, None
        if held is None:
            return
        if not self._is_dated:
            if ring.has_clock:  # at least a frame, so that no entry runs across the break
                away = round(ring.anchor().frame_at(held.began_ns)) - ring.head
                ring.skip(max(away, 1), Cause.DEVICE_LOST)
            self._restart_clock(held.began_ns)
            self._is_dated = True
        for piece in held.pieces:
            self._place(piece, NEVER)

    def _place(self, piece: bytes | memoryview | Jump, arrived_ns: int) -> None:
        if not isinstance(piece, Jump):
            return self._intake.write(piece)
        self._ring.skip(piece.frames, Cause.OVERFLOW, exact=True)
        self._follow(arrived_ns)  # so that what follows a jump is never timestamped in the future

    def _late_s(self, frames: int, arrived_ns: int) -> float:
        """Return how late `frames` more frames would be, if they arrived at `arrived_ns`."""
        return (arrived_ns - self._fit.steady_at(self._ring.head + frames)) / 1e9

    def _follow(self, arrived_ns: int) -> None:
        if (head := self._ring.head) >= self._ring.limit:
            return
        if (late_s := self._late_s(0, arrived_ns)) < -_STEP_S:
            self._step(late_s)
        elif late_s <= _STEP_S and self._fit.add(head, arrived_ns) is not None:
            self._publish_clock()

    def _step(self, seconds: float) -> None:
        self.stepped_s += seconds
        self._restart_clock(self._fit.steady_at(self._ring.head) + round(seconds * 1e9))

    def _restart_clock(self, at_ns: int) -> None:
        self._fit.restart(self._ring.head, at_ns)
        self._fit.add(self._ring.head, at_ns)  # or the start of a burst could be its best point
        self._publish_clock()

    def _publish_clock(self) -> None:
        head, fit = self._ring.head, self._fit
        self._ring.add_anchor(Anchor(head, fit.steady_at(head), fit.rate, utc_offset_ns()))


class PaceWatch:
    """Notices a program that runs faster or slower than its configured rate.

    A small error shows in the measured rate. A large error shows only as an occasional step of the
    clock, although the pace is just as wrong between the steps.
    """

    def __init__(self) -> None:
        self._sum_s = self._unreported_s = 0.0
        self._stepped_at = self._until = -math.inf
        self._problem, self._off_since = "", math.inf

    def problem(self, stepped_s: float, pace: float, now: float) -> str:
        """Return the problem as a phrase that follows "its program", or an empty string.

        `stepped_s` is the sum of the clock's steps so far.
        """
        if step_s := stepped_s - self._sum_s:
            apart_s, self._stepped_at, self._sum_s = now - self._stepped_at, now, stepped_s
            self._unreported_s += step_s
            if is_new := abs(self._unreported_s) >= STEP_ENDS_ENTRY_S:
                self._problem = _BEHIND if self._unreported_s > 0 else _AHEAD
                self._unreported_s = 0.0
            if is_new or now < self._until:
                next_s = 3 * apart_s if apart_s < _UNRELATED_S else 0.0
                self._until = max(self._until, now + max(LINGER_S, next_s))
        self._off_since = min(self._off_since, now) if abs(pace - 1) > _WRONG_PACE else math.inf
        if now - self._off_since > _WRONG_PACE_S:
            return _BEHIND if pace < 1 else _AHEAD
        return self._problem if now < self._until else ""
