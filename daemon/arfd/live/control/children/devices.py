"""Supervise one device: replace its capture process when it fails, and count the missed frames."""

import time
from dataclasses import dataclass
from typing import Literal, NamedTuple

import msgspec

from arfd.config.rig import DeviceConfig
from arfd.live import signals
from arfd.live.capture.command.reader import CATCHING_UP_S, STARTING_S
from arfd.live.capture.kinds import DRIVERS
from arfd.live.capture.replay import due_frame, first_anchor, true_rate
from arfd.live.control.children.base import Child, describe
from arfd.live.control.problems import Problem
from arfd.live.memory.clock import Anchor, steady_ns, utc_offset_ns
from arfd.live.memory.messages import LINGER_S, Announcement, CaptureStatus, WarningKind
from arfd.live.memory.ring import NEVER, Cause, Ring
from arfd.live.memory.run import Run
from arfd.support.logs import log

DeviceState = Literal["starting", "running", "stalled", "lost", "ended"]

_STALLED_S = 1.5
_DEAD_S = 3.0
_FIRST_BLOCK_S = 5.0
_OPENING_S = 20.0
_LATE_START_S = 3.0  # a device that takes longer starts with a gap, so that others need not wait
_STOPPING_S = 2.0
_BACKLOG_S = 2.0  # left uncounted while a program is away, since its first frames can be that old
_REPLAY_TRIES = 3
_ANCHOR_S = 10.0


class RingEnd(NamedTuple):
    """The state in which a ring ended, from which the device's next ring continues."""

    device: DeviceConfig
    anchor: Anchor  # of the frame after the last
    due_ns: int  # when that frame was due, which for a fast replay is before its timestamp
    left_s: float | None  # of `--seconds`


def _wait_ns(device: DeviceConfig, frames: int) -> int:
    return round(frames * 1e9 / (true_rate(device) * (device.speed or 1)))


def _end_of(ring: Ring) -> RingEnd:
    device, head, last = ring.device, ring.head, ring.anchor()
    anchor = last._replace(frame=head, steady_ns=last.steady_at(head))
    if device.has_own_clock:
        due_ns = anchor.steady_ns
    else:
        due_ns = (ring.origin_ns or 0) + _wait_ns(device, head) if device.paced else steady_ns()
    left_s = None if ring.limit == NEVER else (ring.limit - head) / device.rate
    return RingEnd(device, anchor, due_ns, left_s)


def _begin_ring(ring: Ring, first: int, due_ns: int, left_s: float | None) -> None:
    """Start a ring's timeline, with frame `first` due at `due_ns`."""
    frames = NEVER if left_s is None else max(round(min(left_s * ring.device.rate, NEVER)), 1)
    ring.begin(first, due_ns - _wait_ns(ring.device, first), min(first + frames, NEVER))


def _go_on(ring: Ring, end: RingEnd) -> None:
    """Start a reopened device's ring where its previous ring ended.

    The clock continues too, so that the time until the first block is counted as a gap.
    """
    device, old, anchor = ring.device, end.device, end.anchor
    _begin_ring(ring, anchor.frame, end.due_ns, end.left_s)
    if (device.speed, device.start_ns) != (old.speed, old.start_ns):
        offset_ns = utc_offset_ns() if device.start_ns is None else device.start_ns - end.due_ns
        anchor = anchor._replace(steady_ns=end.due_ns, utc_offset_ns=offset_ns)
    ring.add_anchor(anchor._replace(rate=device.rate))


@dataclass
class Handover:
    """What one ring of a device passes to the next. It keeps neither ring in memory."""

    end: RingEnd | None = None  # once the old process has gone
    is_reopened: bool = False  # else nobody expected frames in between
    lost_frames: int = 0


class CaptureProcess(Child):
    def __init__(self, run: Run, device: str, before: Handover | None = None) -> None:
        super().__init__(run, f"capture.{device}")
        self.ring = run.ring(device)
        self.device = self.ring.device
        self._board = run.status_log(f"capture.{self.device.key}")
        self._announcements, self._wakeup = run.announcements("supervisor"), run.wakeup
        self._before, self.after = before, Handover()
        self._began_ns, self._queued_s = 0, 0.0
        self.failure = ""  # why it is down, until it delivers again
        self.gave_up = False
        self._status: CaptureStatus | None = None
        self._pulse = self.ring.pulse
        self._delivering = False
        self._idle_s = self._stopping_s = self._catching_up_s = 0.0
        self._announced = 0
        self._past: dict[str, tuple[str, float]] = {}  # by kind: what has just happened, and when
        self._down_at = time.monotonic()  # when it was last known not to deliver
        self._stalled_s, self._dead_s, self._first_block_s = _STALLED_S, _DEAD_S, _FIRST_BLOCK_S
        self._driver = DRIVERS[self.device.kind]
        self._advice = self._driver.when_silent
        if timeout_s := self.device.timeout:  # its driver gives up first, and can say why
            self._stalled_s = timeout_s / 2
            self._dead_s = timeout_s + _STOPPING_S
            self._first_block_s = self._dead_s + STARTING_S

    @property
    def is_ready(self) -> bool:
        """Whether the run's origin can be set, as far as this device is concerned.

        A device with its own clock is always ready, because it keeps its own time.
        """
        return self.device.has_own_clock or self._status is not None or bool(self.failure)

    @property
    def state(self) -> DeviceState:
        if self.ring.ended:
            return "ended"
        if self.failure:
            return "lost"
        if self._delivering:
            return "stalled" if self._idle_s > self._stalled_s else "running"
        return "starting"

    @property
    def lost_frames(self) -> int:
        return self.ring.lost_frames + (self._before.lost_frames if self._before else 0)

    @property
    def is_waiting(self) -> bool:
        """Whether the device's previous process has yet to release the device."""
        return self._before is not None and self._before.end is None

    def begin(self, now_ns: int, left_s: float | None) -> None:
        self._began_ns, end = now_ns, self._before and self._before.end
        if end and self._before and self._before.is_reopened:
            _go_on(self.ring, end)
        else:
            _begin_ring(self.ring, end.anchor.frame if end else 0, now_ns, left_s)

    def allow_for_queue(self) -> None:
        """Give this device longer to start, because another has just opened.

        Cards open one at a time.
        """
        if self.ring.origin_ns is not None:
            waited_s = (steady_ns() - self._began_ns) / 1e9
            self._queued_s = min(waited_s, self.device.ring_s / 2)

    @property
    def is_due(self) -> bool:
        """Whether this device should be started now, in a run that is already under way."""
        if self.ring.origin_ns is not None or self.is_waiting or self.ring.ended:
            return False
        return self.is_ready or bool(self._before and self._before.is_reopened)

    def tend(self, now: float, elapsed_s: float, stopping: bool) -> None:
        if self.is_waiting:
            return
        ring, origin_ns = self.ring, self.ring.origin_ns
        status = self.reap(now)
        self._read_status(status)
        # A process that has failed takes a moment to exit. Its last frames are no sign of life.
        if ring.pulse != self._pulse and self.pid and not self._has_failed:
            if self.failure and self.device.timeout and self.restarts:  # keep its message visible
                self._past["down"] = (self.failure, now)
            self._delivering, self._idle_s, self.failure = True, 0.0, ""
        elif self.pid and origin_ns is not None:
            self._idle_s += elapsed_s
        self._pulse = ring.pulse
        if self.state != "running":
            self._down_at = now
        self._announce_gaps(now)
        if ring.ended:
            if self._idle_s > _DEAD_S:
                self.kill()
            if self.pid is None:
                self._hand_over()
            return
        if self.pid:
            self._hurry(elapsed_s, stopping)
        if origin_ns is not None and not self._delivering:
            self._count_missed(origin_ns, stopping)
        self.gave_up |= not self.device.paced and self.failures >= _REPLAY_TRIES and status == 0
        if self.pid is None and (stopping or self.gave_up or ring.head >= ring.limit):
            self.end()
        elif ring.head >= ring.limit and self.failure:
            self.signal(signals.WAKE)
        else:
            self.start_if_due(now)

    @property
    def _has_failed(self) -> bool:
        """Whether the current process has reported a failure, or that its device is absent."""
        return self._status is not None and self._status.state in ("failed", "waiting")

    @property
    def warnings(self) -> dict[WarningKind, str]:
        return self._status.warnings if self._status else {}

    @property
    def is_opening(self) -> bool:
        return self._status is None and not self.failure

    def _read_status(self, exit_status: int | None) -> None:
        last = self._board.last()
        found = msgspec.msgpack.decode(last, type=CaptureStatus) if last else None
        if exit_status is None:
            if found and found.pid == self.pid and found != self._status:
                self._status = found
                self._delivering &= found.state != "waiting"
                if not self._delivering:
                    self._idle_s = 0.0
                # A warning that a new attempt is slow must not replace why the last one failed.
                if self._has_failed or not (self._delivering or self.failure):
                    self._take_failure(found.message)
            return
        if exit_status == 0 and found and found.state == "failed":
            self._take_failure(found.message)
        elif exit_status and not self.failure:
            self.failure = f"its process {describe(exit_status)}. Starting another."
        self._status, self._delivering, self._idle_s = None, False, 0.0

    def _take_failure(self, message: str) -> None:
        """Record why the device is down.

        An attempt that was cut short by the end of a timed run does not replace the true reason.
        """
        if message and (not self.failure or self.ring.head < self.ring.limit):
            self.failure = message

    def _hurry(self, elapsed_s: float, stopping: bool) -> None:
        running = self._status is not None and self._status.state == "running"
        starting_s = self._first_block_s if running else _OPENING_S
        if self._idle_s > (self._dead_s if self._delivering else starting_s):
            self.failure = f"it stopped delivering samples. {self._advice}"
            self.kill()
        if stopping:
            if not self._stopping_s:
                self.signal(signals.WAKE)
            if self._is_catching_up and self._catching_up_s < CATCHING_UP_S:
                self._catching_up_s += elapsed_s
                elapsed_s = 0.0
            self._stopping_s += elapsed_s + 1e-6
            if self._stopping_s > _STOPPING_S:
                self.kill()

    @property
    def _is_catching_up(self) -> bool:
        """Whether a program is still delivering frames that are long overdue, as after a pause."""
        ring = self.ring
        is_busy = self.device.timeout and self._delivering and self._idle_s < _STOPPING_S / 2
        return bool(is_busy) and ring.has_clock and steady_ns() - ring.steady_at(ring.head) > 1e9

    def _count_missed(self, origin_ns: int, stopping: bool) -> None:
        """Extend the ring's gap by the clock, while no capture process holds the ring."""
        ring, device, now_ns = self.ring, self.device, steady_ns()
        late = (now_ns - self._began_ns) / 1e9 > _LATE_START_S + self._queued_s
        if not (self.failure or late) or not ring.try_claim():
            return
        if device.timeout and not stopping:
            now_ns -= round(_BACKLOG_S * 1e9)
        try:
            if not ring.has_clock:
                ring.add_anchor(first_anchor(device, origin_ns))
            anchor, is_clocked = ring.anchor(), device.has_own_clock
            if is_clocked and ring.head - anchor.frame > _ANCHOR_S * device.rate:
                # The system clock may be stepped meanwhile, as it often is just after a boot.
                at_ns = anchor.steady_at(ring.head)
                ring.add_anchor(Anchor(ring.head, at_ns, anchor.rate, utc_offset_ns()))
            if device.paced:
                due = (
                    anchor.frame_at(now_ns) if is_clocked else due_frame(device, origin_ns, now_ns)
                )
                ring.skip(int(due) - ring.head, Cause.DEVICE_LOST, exact=not is_clocked)
        finally:
            ring.release()

    def end(self) -> None:
        """End the ring. Call this only when no capture process holds it.

        A ring with no frames is given a clock first, because its readers need one.
        """
        ring = self.ring
        if not ring.has_clock and ring.origin_ns is None:
            self.begin(steady_ns(), None)
        if not ring.has_clock:
            ring.add_anchor(first_anchor(self.device, ring.origin_ns or 0))
        ring.end()
        self._hand_over()

    def _hand_over(self) -> None:
        if self.after.end is None:
            self.after.end, self.after.lost_frames = _end_of(self.ring), self.lost_frames

    def count_losses(self) -> int:
        """Return `lost_frames`, and make sure that `problems` includes each of those losses."""
        lost = self.lost_frames
        self._announce_gaps(time.monotonic())
        return lost

    def _announce_gaps(self, now: float) -> None:
        ring, name = self.ring, self.device.name
        head = ring.head
        while self._announced < head and (stretch := ring.stretch(self._announced)):
            start, self._announced = self._announced, stretch.stop
            if stretch.cause and stretch.cause is not Cause.RING_OVERRUN:
                lost, cause = stretch.stop - start, stretch.cause.text
                gap = {"device": name, "frame": start, "lost_frames": lost, "cause": cause}
                announcement = Announcement(f"gap.{name}", gap | {"exact": stretch.exact})
                self._announcements.append(msgspec.msgpack.encode(announcement))
                self._wakeup.send()
                if stretch.cause is not Cause.DEVICE_LOST:
                    log.warning('Device "%s" lost %d frames: %s.', name, lost, cause)
                    why = self._driver.when_lossy
                    self._past["loss"] = (f"it lost frames ({cause}). {why}", now)
                elif now - self._down_at > LINGER_S:  # else it was reported as being down
                    self._past["break"] = (f"its samples were interrupted. {self._advice}", now)

    def problems(self, now: float) -> list[Problem]:
        texts = {kind: text for kind, (text, at) in self._past.items() if now < at + LINGER_S}
        if self.failure:
            texts["down"] = self.failure
        elif self.state == "stalled":
            texts["stalled"] = f"it is not delivering samples. {self._advice}"
        if self._status and self._status.message not in ("", self.failure):
            texts["warning"] = self._status.message
        texts.update(self.warnings.items())
        name = self.device.name
        return [
            Problem(name, f"device {k}", f'Device "{name}": {text}') for k, text in texts.items()
        ]
