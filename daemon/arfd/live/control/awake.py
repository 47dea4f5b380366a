"""Keeping the computer from suspending while a rig records."""

import os
import shutil
import subprocess
import time
from pathlib import Path

from arfd.live.control import programs

_RETRY_S = 60.0
_LOGIND = Path("/run/systemd/seats")  # exists if logind runs
REFUSED = (
    "Cannot keep the computer from suspending, because this user may not. Install the polkit rule "
    "that docs/service.md names, or switch automatic suspend off."
)


class _Lock:
    """A program that holds a lock while `cat` runs. That ends with the daemon, even at a kill."""

    def __init__(self, *command: str) -> None:
        self._command = [*command, "cat"] if shutil.which(command[0]) else []
        self._process: subprocess.Popen[bytes] | None = None
        self._pipe, self._retry_at = -1, 0.0
        self.has_failed = False

    def tend(self, now: float) -> None:
        if self._process and (status := self._process.poll()) is not None:
            self.has_failed |= status == 1
            self.release()
        if self._command and not self._process and now >= self._retry_at:
            self._retry_at = now + _RETRY_S
            reading, self._pipe = os.pipe()
            try:
                self._process = programs.start(self._command, reading, is_quiet=True)
            except OSError:
                os.close(self._pipe)
            finally:
                os.close(reading)

    def release(self) -> None:
        if self._process:
            os.close(self._pipe)
            self._process.kill()
            self._process.wait()
            self._process = None


class StayingAwake:
    """Asks logind, and GNOME too: before systemd 257, a lock does not stop its owner's desktop."""

    def __init__(self, rig: str) -> None:
        why = f"The rig {rig} is recording"
        self._logind = _Lock(
            "systemd-inhibit", "--what=sleep:handle-lid-switch", "--who=arfd", f"--why={why}"
        )
        self._gnome = _Lock(
            "gnome-session-inhibit", "--inhibit", "suspend", "--app-id", "arfd", "--reason", why
        )

    def tend(self) -> bool:
        """Take the locks, or take them again. Return True once, if logind refuses."""
        now, had_failed = time.monotonic(), self._logind.has_failed
        self._logind.tend(now)
        self._gnome.tend(now)
        return self._logind.has_failed and not had_failed and _LOGIND.is_dir()

    def close(self) -> None:
        self._logind.release()
        self._gnome.release()
