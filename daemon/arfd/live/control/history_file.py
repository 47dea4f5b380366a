"""Keep a rig's history on disk, and in the run's shared memory in case that disk is full."""

import math
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import msgspec

from arfd.live.control.history import FORMAT, History
from arfd.live.control.saver import Saver
from arfd.live.memory.run import Run
from arfd.support.logs import log

_LEAST_PAUSE_S = 2.0
_MOST_BYTES_A_SECOND = 10_000  # when only its times and totals change, to spare a memory card


def history_path(state_file: Path) -> Path:
    """Return the path of a rig's history, which is beside its saved state."""
    return state_file.with_suffix(".history")


class HistoryFile:
    """Loads and saves a rig's history. It never raises, since that must not stop a recording."""

    def __init__(self, path: Path | None, dead_runs: Sequence[Run] = ()) -> None:
        """Load the newest copy of the history, from `path` or from a dead run.

        With no path, the history covers only this run, and is not saved.
        """
        copies = [run.history.get() for run in dead_runs] if path else []
        with suppress(OSError):
            copies.append(path.read_bytes() if path else None)
        found = [history for data in copies if data and (history := _decode(data))]
        self.history = max(found, key=lambda each: each.changes, default=History())
        for run in dead_runs if path else ():
            with suppress(OSError):
                if not run.draining.get():  # else an earlier start has read it already
                    self.history.plays = run.plays.get() or self.history.plays
        self._saver = Saver(path) if path else None
        self._save_at = -math.inf

    @property
    def failure(self) -> str:
        failure = self._saver.failure if self._saver else ""
        return failure and f"{failure} The history would not survive a restart."

    def save(self, run: Run | None = None, is_urgent: bool = True) -> None:
        if self._saver is None:
            return
        self.history.changes += 1
        data, now = msgspec.msgpack.encode(self.history), time.monotonic()
        if run:
            with suppress(OSError):  # /dev/shm is full
                run.history.set(data)
        if is_urgent or now >= self._save_at:
            self._save_at = now + max(_LEAST_PAUSE_S, len(data) / _MOST_BYTES_A_SECOND)
            self._saver.save(data)

    def close(self) -> None:
        if self._saver:
            self._saver.close()


def _decode(data: bytes) -> History | None:
    with suppress(msgspec.DecodeError):
        if (history := msgspec.msgpack.decode(data, type=History)).format <= FORMAT:
            return history
    log.warning("The rig's history is damaged, or from a newer arfd, and so starts afresh.")
    return None
