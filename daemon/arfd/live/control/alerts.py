"""Running the `on_problem` command."""

import subprocess
import time
from contextlib import suppress
from pathlib import Path

from arfd.support.logs import log

_BURST = 3
_REFILL_S = 600.0
_SPACING_S = 2.0
_TIMEOUT_S = 60.0
_MESSAGE_BYTES = 4096  # a pipe takes this much without waiting for its reader


class AlertSchedule:
    """When to tell somebody. Knows no clock or process.

    A new problem may be told three times in a row, and then once in ten minutes; what happened
    meanwhile is told together. A recovery is always told if a problem was.
    """

    def __init__(self) -> None:
        self._allowance = float(_BURST)
        self._checked_at: float | None = None
        self._sent_at = -_SPACING_S
        self._told: set[str] = set()
        self._untold: dict[str, str] = {}
        self._alarmed = False

    def note(self, problems: dict[str, str]) -> None:
        self._told &= problems.keys()
        self._untold |= {key: text for key, text in problems.items() if key not in self._told}

    def due(self, now: float, problems: dict[str, str]) -> list[str] | None:
        """The lines to send now: none for a recovery. None if there is nothing to send."""
        self.note(problems)
        if self._checked_at is not None:
            self._allowance = min(self._allowance + (now - self._checked_at) / _REFILL_S, _BURST)
        self._checked_at = now
        if now - self._sent_at < _SPACING_S:
            return None
        if self._untold and self._allowance >= 1:
            past = [f"Earlier: {text}" for key, text in self._untold.items() if key not in problems]
            self._allowance -= 1
            self._told, self._untold, self._alarmed = set(problems), {}, True
            self._sent_at = now
            return [*problems.values(), *past]
        if self._alarmed and not problems:
            self._alarmed, self._sent_at = False, now
            return []
        return None


class Alerts:
    def __init__(self, rig: str, command: list[str], folder: Path) -> None:
        self._rig, self.command, self._folder = rig, command, folder
        self._schedule = AlertSchedule()
        self._running: subprocess.Popen[bytes] | None = None
        self._started_at = 0.0

    def update(self, now: float, problems: dict[str, str]) -> None:
        if not self.command:
            return
        if self._running and (status := self._running.poll()) is None:
            self._schedule.note(problems)
            if now - self._started_at > _TIMEOUT_S:
                self._running.kill()
            return
        if self._running and status:
            log.error("on_problem ended with status %d.", status)
        self._running = None
        if (lines := self._schedule.due(now, problems)) is not None:
            self._started_at = now
            self.send(lines)

    def send(self, lines: list[str]) -> None:
        if not self.command:
            return
        title = f'Rig "{self._rig}" {"has a problem" if lines else "has recovered and is healthy"}.'
        message = "\n".join([title, *lines, ""]).encode(errors="replace")[:_MESSAGE_BYTES]
        try:
            self._running = subprocess.Popen(self.command, stdin=subprocess.PIPE, cwd=self._folder)
        except (OSError, ValueError) as error:
            log.error("Cannot run on_problem: %s.", error)
            return
        assert self._running.stdin is not None
        with suppress(BrokenPipeError), self._running.stdin as pipe:
            pipe.write(message)

    def send_seldom(self, lines: list[str], stamp: Path) -> None:
        """For a daemon that systemd starts again and again: the file remembers the last time."""
        if not self.command:
            return
        with suppress(FileNotFoundError):
            if abs(time.time() - stamp.stat().st_mtime) < _REFILL_S:
                return
        with suppress(OSError):
            stamp.parent.mkdir(parents=True, exist_ok=True)
            stamp.touch()
        self.send(lines)

    def finish(self, timeout_s: float) -> None:
        """Give a last message time to leave, since systemd ends it with the service."""
        if self._running:
            with suppress(subprocess.TimeoutExpired):
                self._running.wait(timeout_s)
