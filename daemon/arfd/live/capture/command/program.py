"""Start and stop a device's program, and read its output, its error messages and its status."""

import fcntl
import os
import re
import select
import socket
import subprocess
import sys
import time
from contextlib import suppress

from arfd.errors import ArfdError
from arfd.live.capture.command import keeper

_PIPE_BYTES = 1 << 20  # the most that Linux usually allows
_KEPT_BYTES = 4096
_LAST_LINES, _LAST_CHARACTERS = 3, 400
_WARNING = re.compile(rb"^arfd warning:(.*)\n", re.MULTILINE)
_GRACE_S = 1.0
_DYING_S = 0.3


def _plain_lines(data: bytes) -> list[str]:
    """Return the lines that have words, without colours or control characters."""
    text = re.sub(r"\x1b\[[\d;]*[A-Za-z]", "", data.decode(errors="replace"))
    lines = ("".join(c if c.isprintable() else " " for c in each) for each in text.splitlines())
    return [" ".join(line.split()) for line in lines if re.search(r"\w", line)]


class Program:
    def __init__(self, command: list[str], folder: str, variables: dict[str, str]) -> None:
        keeper.adopt_orphans()  # in case the keeper is the one that is killed
        self._link, far_end = socket.socketpair()
        (self._output, output), (self._errors, errors) = os.pipe(), os.pipe()
        for pipe in (self._output, self._errors):
            os.set_blocking(pipe, False)
            with suppress(OSError):
                fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)
        self.pipe_bytes = fcntl.fcntl(self._output, fcntl.F_GETPIPE_SZ)
        try:
            self._keeper = subprocess.Popen(
                [sys.executable, "-I", "-S", keeper.__file__, *command],
                stdin=far_end.fileno(),
                stdout=output,
                stderr=errors,
                cwd=folder,
                env=os.environ | variables,
                start_new_session=True,
            )
        except OSError as error:
            raise ArfdError(f"its program cannot be started: {error}.") from None
        finally:
            far_end.close()
            os.close(output)
            os.close(errors)
        self._poll = select.poll()
        for each in (self._output, self._errors, self._link):
            self._poll.register(each, select.POLLIN)
        self._buffer = memoryview(bytearray(_PIPE_BYTES))
        self._said = self._status = b""
        self._grace_ends: float | None = None
        self._unfinished_line = b""
        self.warning = ""  # the last that it has given

    def read(self, most_bytes: int, wait_s: float) -> memoryview | None:
        """Return the program's new output, or None at its end. It is valid until the next call."""
        ready = dict(self._poll.poll(wait_s * 1000))
        if self._errors in ready:
            self._listen()
        if self._link.fileno() in ready:
            self._hear_keeper()
        if self._output not in ready or most_bytes <= 0:
            return self._buffer[:0]
        size = os.readv(self._output, [self._buffer[:most_bytes]])
        return self._buffer[:size] if size else None

    def _listen(self) -> None:
        with suppress(BlockingIOError):
            size = os.readv(self._errors, [self._buffer])
            self._said = (self._said + self._buffer[:size][-_KEPT_BYTES:])[-_KEPT_BYTES:]
            text = self._unfinished_line + self._buffer[:size]
            self._unfinished_line = text[text.rfind(b"\n") + 1 :][:_KEPT_BYTES]
            for warning in _WARNING.findall(text)[-1:]:
                self.warning = " ".join(_plain_lines(warning))[:_LAST_CHARACTERS]

    def _hear_keeper(self) -> None:
        with suppress(ConnectionError):
            if status := self._link.recv(64):
                self._status = status
                return
        self._poll.unregister(self._link)
        self._keeper.wait()
        keeper.kill_descendants()

    @property
    def ending(self) -> str:
        """A phrase that says how the program ended. It is valid once `read` has returned None."""
        if not self._status:
            return "was killed" if self._keeper.wait() < 0 else "cannot be started"
        status = int(self._status)
        return f"was killed by signal {-status}" if status < 0 else f"exited with status {status}"

    def describe(self, what: str) -> str:
        """Return one line: that the program did `what`, and the end of its standard error."""
        self._listen()
        words = " | ".join(_plain_lines(self._said)[-_LAST_LINES:])[-_LAST_CHARACTERS:]
        return f"its program {what}" + (words and f" It said: {words}")

    def ask_to_stop(self) -> float:
        """Ask the program to stop, and return the seconds that it has left before it is killed."""
        if self._grace_ends is None:
            self._grace_ends = time.monotonic() + _GRACE_S
            with suppress(OSError):
                self._link.send(b"\0")
        return max(self._grace_ends - time.monotonic(), 0)

    def close(self) -> None:
        # Its pipes are emptied meanwhile, or it might wait on them instead of tidying up.
        while (left_s := self.ask_to_stop()) and self.read(_PIPE_BYTES, left_s) is not None:
            pass
        self._link.close()
        with suppress(subprocess.TimeoutExpired):
            self._keeper.wait(_DYING_S)
        os.close(self._output)
        os.close(self._errors)
