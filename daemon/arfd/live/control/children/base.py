"""Start a child process, notice when it dies or hangs, and replace it."""

import math
import os
import signal
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

from arfd.live import signals
from arfd.live.control import programs
from arfd.live.memory.messages import LINGER_S
from arfd.live.memory.run import Run
from arfd.support.logs import log

_RETRY_S = (0.0, 0.0, 0.2, 0.5, 1.0, 2.0)  # by the number of short lives in a row
_SHORT_LIFE_S = 10.0
_HUNG_S = 3.0
_SPINNING_CPU_S = 8.0
_COMPILING_S = 300.0


class Child:
    def __init__(self, run: Run, name: str) -> None:
        self._folder, self.name = run.folder, name
        self.restarts = -1
        self.failures = 0  # short lives in a row
        self.started_at = 0.0
        self._process: subprocess.Popen[bytes] | None = None
        self._retry_at = 0.0

    @property
    def pid(self) -> int | None:
        return self._process.pid if self._process else None

    def start_if_due(self, now: float) -> None:
        if self._process or now < self._retry_at:
            return
        # -P keeps the working folder, and any user's script in it, off the import path.
        command = [sys.executable, "-P", "-m", "arfd.live.child", str(self._folder), self.name]
        command.append(str(os.getpid()))
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, signals.BLOCKED)
        try:
            self._process = programs.start(command, subprocess.DEVNULL)
        except OSError as error:
            log.error("Cannot start %s: %s.", self.name, error.strerror)
            self._retry_at = now + _RETRY_S[-1]
            return
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        self.restarts += 1
        self.started_at = now

    def reap(self, now: float) -> int | None:
        """Return the exit status if the process has ended since the last call, or else None."""
        if self._process is None or (status := self._process.poll()) is None:
            return None
        self._process = None
        self.failures = self.failures + 1 if now - self.started_at < _SHORT_LIFE_S else 1
        self._retry_at = now + _RETRY_S[min(self.failures, len(_RETRY_S) - 1)]
        return status

    def signal(self, number: int) -> None:
        if self._process:
            self._process.send_signal(number)

    def kill(self) -> None:
        """Kill the process without waiting, since it cannot die while it is in a disk write."""
        self.signal(signal.SIGKILL)

    def abandon(self) -> None:
        """Kill the process, and let its successor start even if a hung disk keeps it alive."""
        self.kill()
        (self._folder / f"{self.name}.lock").unlink(missing_ok=True)
        self._process = None

    def kernel_state(self) -> tuple[str, float]:
        """Return the process's state letter, and the CPU seconds that it has used.

        R means running, S or D waiting, and T stopped.
        """
        try:
            fields = Path(f"/proc/{self.pid}/stat").read_text().rpartition(")")[2].split()
            return fields[0], (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")
        except (OSError, IndexError):
            return "?", 0.0


def describe(status: int) -> str:
    return f"was killed by signal {-status}" if status < 0 else f"exited with status {status}"


class _Trouble(NamedTuple):
    kind: str
    until: float


class Worker(Child):
    """A writer, detect or play process. It shows its progress with a heartbeat."""

    def __init__(self, run: Run, name: str) -> None:
        super().__init__(run, name)
        self._heartbeat = run.heartbeat(name)
        self._beat = self._heartbeat.get()
        self.is_ready = False
        self.recorders = run.writers.get(name)  # None unless it is a writer
        self.sound_at = -math.inf  # when it last made progress, or was only waiting for its disk
        self.idle_s = 0.0
        self._idle_cpu_s: float | None = None  # what it had used when it was first found idle
        self._was_spinning = False
        self.is_waiting_for_disk = self._was_hung = False
        self._troubles: dict[str, _Trouble] = {}  # by sentence

    def tend(self, now: float, elapsed_s: float) -> int | None:
        """Kill the process if it hangs. Return its exit status, once, if it has just ended."""
        if (beat := self._heartbeat.get()) != self._beat:
            self._beat, self.sound_at, self.is_ready = beat, now, True
            self.idle_s, self._idle_cpu_s, self.is_waiting_for_disk = 0.0, None, False
        elif self.pid:
            self.idle_s += elapsed_s
        if (status := self.reap(now)) is not None:
            self._forget_life()
        elif self.idle_s > _HUNG_S and self._has_hung(now):
            self._was_hung = True
            self._complain(now, "end", "hung, and was replaced")
            self.kill()
        return status

    def _forget_life(self) -> None:
        self.is_ready = self.is_waiting_for_disk = False
        self.idle_s, self._idle_cpu_s = 0.0, None

    def abandon(self) -> None:
        super().abandon()
        self._forget_life()

    def _has_hung(self, now: float) -> bool:
        state, cpu_s = self.kernel_state()
        if state in "Tt" or not self.is_ready:
            return state in "Tt" or self.idle_s > _COMPILING_S
        self._idle_cpu_s = self._idle_cpu_s or cpu_s
        self._was_spinning = cpu_s - self._idle_cpu_s > _SPINNING_CPU_S - _HUNG_S
        # A writer waits for nothing but its disk: in state D, or S if that is FUSE or a network's.
        # A new process would only wait for the same one.
        if state == "D" or (state == "S" and self.recorders is not None):
            whose = f" of {', '.join(self.recorders)}" if self.recorders else ""
            self._complain(now, "disk", f"is waiting for the disk{whose}")
            self.sound_at, self.is_waiting_for_disk = now, True
            return False
        return self._was_spinning or state == "S"

    def was_at_fault(self, status: int) -> bool:
        """Return whether the process crashed or spun, as opposed to being killed or stopped."""
        spun, self._was_spinning = self._was_spinning, False
        return spun or status != -signal.SIGKILL

    def complain_of_end(self, now: float, status: int) -> None:
        was_hung, self._was_hung = self._was_hung, False
        if not was_hung:
            self._complain(now, "end", f"{describe(status)}, and was replaced")

    def _complain(self, now: float, kind: str, what: str) -> None:
        self._troubles[f"The {self.name} process {what}."] = _Trouble(kind, now + LINGER_S)

    def problems(self, now: float) -> dict[str, str]:
        """Return the kind of each recent problem, by message. None expires while it is down."""
        if self.is_ready:
            self._troubles = {s: each for s, each in self._troubles.items() if now < each.until}
        return {sentence: each.kind for sentence, each in self._troubles.items()}
