"""Keep the computer from suspending while a rig records."""

import os
import shutil
import subprocess
import time

from arfd.live.control import programs

_RETRY_S = 60.0
REFUSED = (
    "Cannot keep the computer from suspending, because this user lacks permission. Install the "
    "polkit rule that docs/service.md names, or switch automatic suspend off."
)


class _Lock:
    """Runs a program that holds an inhibitor lock for as long as its child `cat` runs.

    `cat` reads a pipe from the daemon, so it ends with the daemon even if that is killed.
    """

    def __init__(self, *command: str) -> None:
        self._command = [*command, "cat"] if shutil.which(command[0]) else []
        self._process: subprocess.Popen[bytes] | None = None
        self._pipe, self._retry_at = -1, 0.0
        self.last_words = b""

    def tend(self, now: float) -> None:
        if self._process and self._process.stderr and self._process.poll() is not None:
            os.set_blocking(self._process.stderr.fileno(), False)
            self.last_words = self._process.stderr.read() or b""
            self.release()
        if self._command and not self._process and now >= self._retry_at:
            self._retry_at = now + _RETRY_S
            reading, self._pipe = os.pipe()
            try:
                self._process = programs.start(self._command, reading, stderr=subprocess.PIPE)
            except OSError:
                os.close(self._pipe)
            finally:
                os.close(reading)

    def release(self) -> None:
        if self._process:
            os.close(self._pipe)
            with self._process:  # which waits for it, and closes its pipe
                self._process.kill()
            self._process = None


class StayingAwake:
    """Asks both logind and GNOME not to suspend the computer.

    GNOME is asked too because, before systemd 257, a logind lock does not stop its owner's desktop
    from suspending.
    """

    def __init__(self, rig: str) -> None:
        why = f"The rig {rig} is recording"
        self._logind = _Lock(
            "systemd-inhibit", "--what=sleep:handle-lid-switch", "--who=arfd", f"--why={why}"
        )
        self._gnome = _Lock(
            "gnome-session-inhibit", "--inhibit", "suspend", "--app-id", "arfd", "--reason", why
        )
        self._was_refused = False

    def tend(self) -> bool:
        """Take the locks, or take them again. Return True once, if logind refuses."""
        self._logind.tend(now := time.monotonic())
        self._gnome.tend(now)
        # With no bus, or no logind on it, nothing suspends the computer either.
        said = self._logind.last_words
        is_new = b"to inhibit" in said and b"login1" not in said and not self._was_refused
        self._was_refused |= is_new
        return is_new

    def close(self) -> None:
        self._logind.release()
        self._gnome.release()
