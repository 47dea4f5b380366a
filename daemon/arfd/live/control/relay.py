"""Relay the daemon's standard error, so that no process ever waits for its reader.

A terminal stops reading after Ctrl-S, an ssh link can stall, and a log file can be on a network
share that hangs. The supervisor and all its children therefore write to a pipe. One thread empties
the pipe into memory, and a second thread writes that out. Only the second thread can be held up.
"""

import os
import select
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from arfd.support import logs

_MOST_BYTES = 1 << 20
_LAST_WORDS_S = 2.0


class _Relay:
    def __init__(self, source: int, target: int) -> None:
        self._source, self._target = source, target
        self._ending = os.eventfd(0)
        self._changed = threading.Condition()
        self._waiting = bytearray()
        self._dropped_lines = 0
        self._has_ended = False
        self._threads = [threading.Thread(target=f, daemon=True) for f in (self._take, self._give)]
        for thread in self._threads:
            thread.start()

    def _take(self) -> None:
        poller = select.poll()
        for each in (self._source, self._ending):
            poller.register(each, select.POLLIN)
        # Do not wait for the pipe to close: a child that is stuck on a dead disk keeps it open.
        while self._source in dict(poller.poll()) and (data := os.read(self._source, 1 << 16)):
            with self._changed:
                self._waiting += data
                if len(self._waiting) > _MOST_BYTES:
                    cut = self._waiting.find(b"\n", _MOST_BYTES // 2) + 1 or _MOST_BYTES // 2
                    self._dropped_lines += self._waiting.count(b"\n", 0, cut)
                    del self._waiting[:cut]
                self._changed.notify()
        with self._changed:
            self._has_ended = True
            self._changed.notify()

    def _give(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting or self._has_ended)
                data, self._waiting = bytes(self._waiting), bytearray()
                dropped, self._dropped_lines = self._dropped_lines, 0
            if not data:
                return
            if dropped:
                data = b"%d lines of this log are left out: nothing read it.\n" % dropped + data
            with suppress(OSError):  # a closed terminal or a full disk must not stop a recording
                while data:
                    select.select([], [self._target], [])
                    data = data[os.write(self._target, data) :]

    def close(self) -> None:
        os.eventfd_write(self._ending, 1)
        deadline = time.monotonic() + _LAST_WORDS_S
        for thread in self._threads:
            thread.join(max(deadline - time.monotonic(), 0))
        if not any(thread.is_alive() for thread in self._threads):
            for each in (self._source, self._target, self._ending):
                os.close(each)


@contextmanager
def relayed_stderr() -> Iterator[None]:
    """Relay standard error during the block, and standard output if it goes to the same place."""
    descriptors = [fd for fd in (1, 2) if os.path.sameopenfile(fd, 2)]
    is_journal, original, (source, pipe) = logs.is_under_journald(), os.dup(2), os.pipe()
    relay = _Relay(source, os.dup(2))
    for fd in descriptors:
        os.dup2(pipe, fd)
    os.close(pipe)
    if is_journal:
        logs.mark_as_journald()
    try:
        yield
    finally:
        with suppress(OSError):
            sys.stderr.flush()
        for fd in descriptors:
            os.dup2(original, fd)
        os.close(original)
        if is_journal:
            logs.mark_as_journald()
        relay.close()
