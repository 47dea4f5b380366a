"""Run the `on_problem` command, and retry it until it succeeds."""

import math
import os
import subprocess
import time
from contextlib import suppress
from pathlib import Path

from arfd.live.control import programs
from arfd.live.control.problems import Problem
from arfd.live.memory.messages import LINGER_S
from arfd.support.logs import log

_BURST = 3
_REFILL_S = 600.0
_SPACING_S = 2.0
_FIRST_RETRY_S, _LONGEST_RETRY_S = 5.0, 120.0
_TIMEOUT_S = 60.0
_LAST_ALERT_S = 10.0
_MOST_UNTOLD = 50


class AlertSchedule:
    """Decides when to send an alert. It uses no clock or process.

    New problems on one topic may be sent three times in a row, and then once in ten minutes. Each
    topic has its own limit, so that minor glitches never delay the news of a serious failure.
    Problems that arose in between are sent together. A recovery is always sent if a problem was. An
    alert that fails counts as unsent, and is retried after a pause that doubles each time.
    """

    def __init__(self) -> None:
        self._spent: dict[str, float] = {}  # by topic: how much of its burst is used up
        self._checked_at = self._next_at = 0.0
        self._retry_s = _FIRST_RETRY_S
        self._told: set[str] = set()  # these three are by identity
        self._untold: dict[str, Problem] = {}
        self._sent: dict[str, Problem] = {}  # what the last message was for; empty for a recovery
        self._spent_before: dict[str, float] = {}  # that message
        self._alarmed = False

    def note(self, problems: list[Problem]) -> None:
        present = {each.identity: each for each in problems}
        self._told &= present.keys()
        self._untold |= {key: each for key, each in present.items() if key not in self._told}
        self._untold = dict(list(self._untold.items())[-_MOST_UNTOLD - len(present) :])

    def due(self, now: float, problems: list[Problem]) -> list[str] | None:
        """Return the lines to send now, an empty list for a recovery, or None to send nothing."""
        self.note(problems)
        refill, self._checked_at = (now - self._checked_at) / _REFILL_S, now
        self._spent = {topic: n - refill for topic, n in self._spent.items() if n > refill}
        if now < self._next_at:
            return None
        spent = {p.topic: self._spent.get(p.topic, 0) + 1 for p in self._untold.values()}
        if any(count <= _BURST for count in spent.values()):
            self._spent_before = self._spent
            self._spent = self._spent | {topic: min(n, _BURST) for topic, n in spent.items()}
            self._told, self._sent, self._untold = {p.identity for p in problems}, self._untold, {}
            self._alarmed, self._next_at = True, now + _SPACING_S
            past = [each for key, each in self._sent.items() if key not in self._told]
            return [*(p.message for p in problems), *(f"Earlier: {p.message}" for p in past)]
        if self._alarmed and not problems:
            self._alarmed, self._sent, self._next_at = False, {}, now + _SPACING_S
            return []
        return None

    def succeeded(self) -> None:
        self._retry_s = _FIRST_RETRY_S

    def failed(self, now: float) -> None:
        self._spent = self._spent_before if self._sent else self._spent
        self._untold, self._alarmed = self._sent | self._untold, True
        self._next_at, self._retry_s = now + self._retry_s, min(2 * self._retry_s, _LONGEST_RETRY_S)


class Alerts:
    def __init__(self, rig: str, command: list[str], folder: Path) -> None:
        self._rig, self.command, self._folder = rig, command, folder
        self._schedule = AlertSchedule()
        self._running: subprocess.Popen[bytes] | None = None
        self._started_at = 0.0
        self._failure, self._failed_at = "", -math.inf

    def problems(self, now: float, has_others: bool) -> list[Problem]:
        """Return the command's own failure as a problem, while it has an alert to deliver."""
        if not (
            self.command and self._failure and (has_others or now < self._failed_at + LINGER_S)
        ):
            return []
        message = f"on_problem {self._failure}, so nobody was told. It will be tried again."
        return [Problem(self._rig, "alert", message)]

    def update(self, now: float, problems: list[Problem]) -> None:
        problems = [each for each in problems if each.kind != "alert"]
        if self._running and not self._has_ended(now):
            return self._schedule.note(problems)
        if self.command and (lines := self._schedule.due(now, problems)) is not None:
            self._started_at = now
            self._send(lines)

    def _has_ended(self, now: float) -> bool:
        assert self._running is not None
        if (status := self._running.poll()) is None:
            if now - self._started_at < _TIMEOUT_S:
                return False
            self._running.kill()
            self._fail(now, f"did not end within {_TIMEOUT_S:.0f} s")
        elif status:
            self._fail(now, f"ended with status {status}")
        else:
            self._failure = ""
            self._schedule.succeeded()
        self._running = None
        return True

    def _fail(self, now: float, how: str) -> None:
        self._failure, self._failed_at = how, now
        self._schedule.failed(now)

    def _send(self, lines: list[str]) -> None:
        title = f'Rig "{self._rig}" {"has a problem" if lines else "has recovered and is healthy"}.'
        message = "\n".join([title, *lines, ""]).encode(errors="replace")
        self._running = None
        try:
            self._running = programs.start(self.command, subprocess.PIPE, self._folder)
        except (OSError, ValueError) as error:
            return self._fail(time.monotonic(), f"cannot be run ({error})")
        assert self._running.stdin is not None
        with suppress(BrokenPipeError), self._running.stdin as pipe:
            os.set_blocking(pipe.fileno(), False)  # so what a pipe cannot hold is left out
            pipe.write(message)

    def send_last(self, line: str) -> bool:
        """Send an alert on why the daemon is exiting, wait, and return whether it was sent."""
        if not self.command:
            return False
        self._send([line])
        if not (has_worked := self.finish()):
            log.error("on_problem failed, so nobody was told.")
        return has_worked

    def send_seldom(self, problem: Problem, stamp: Path) -> None:
        """Send an alert that the daemon cannot start, unless the file `stamp` shows a recent one.

        Only an alert for the same problem counts. systemd restarts a failing daemon again and
        again.
        """
        identity = problem.identity.encode(errors="replace")
        with suppress(OSError):
            is_recent = abs(time.time() - stamp.stat().st_mtime) < _REFILL_S
            if is_recent and stamp.read_bytes() == identity:
                return
        if self.send_last(problem.message):
            with suppress(OSError):
                stamp.parent.mkdir(parents=True, exist_ok=True)
                stamp.write_bytes(identity)

    def finish(self) -> bool:
        """Wait briefly for the last alert's command, and return whether it succeeded.

        systemd would otherwise kill the command when the service ends.
        """
        with suppress(subprocess.TimeoutExpired):
            return self._running is not None and self._running.wait(_LAST_ALERT_S) == 0
        return False
