"""Store the samples left in the rings of dead runs, at once or when their disks work again."""

import time
from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime

from arfd.live.control.children.processes import BUSY_TICK_S, ChildProcesses
from arfd.live.control.history import History
from arfd.live.control.history_file import HistoryFile
from arfd.live.control.problems import Problem
from arfd.live.control.requests import saved, status
from arfd.live.memory.clock import utc_offset_ns
from arfd.live.memory.run import Run
from arfd.support.logs import log

_DYING_S = 2.0
_FIRST_RETRY_S, _LONGEST_RETRY_S = 2.0, 120.0
_RETRY_PATIENCE_S = 10.0


class Drain:
    """One attempt to store a dead run. Call `tend` until `is_over`, and then call `close`."""

    def __init__(self, run: Run, patience_s: float, history: History) -> None:
        self._run, self._history, self._heard_until = run, history, history.alive_at
        run.draining.set(True)
        run.finished.set(False)
        self._processes, deadline = ChildProcesses(run, patience_s), time.monotonic() + _DYING_S
        for device in self._processes.captures:
            # Its old process may still be dying.
            while not (device.ring.ended or device.ring.try_claim() or time.monotonic() > deadline):
                time.sleep(BUSY_TICK_S)
            device.end()
            device.ring.release()
        self._add_problems()

    @property
    def is_over(self) -> bool:
        return self._processes.is_over

    def tend(self) -> None:
        self._processes.tend()

    def _add_problems(self) -> None:
        """Add to the history the writers' warnings that no supervisor has seen."""
        for problem in status.writer_warnings(self._run):
            at = problem.since or 0
            if at > self._heard_until and not self._history.has(problem.subject, at):
                self._history.add(problem, at, at)
                log.warning("%s", problem.message)

    def close(self) -> None:
        """End the attempt, update the history, and remove the run if all of it is stored."""
        self._processes.kill()
        self._add_problems()
        self._history.count(self._run.setup.uuid, status.days_of(self._run))
        if self.is_over and self._run.is_stored:
            self._run.remove()


def drain(run: Run, patience_s: float, history: History) -> None:
    attempt = Drain(run, patience_s, history)
    try:
        while not attempt.is_over:
            attempt.tend()
            time.sleep(BUSY_TICK_S)
    finally:
        attempt.close()


def note_crash(history: History, rig: str, dead: list[Run]) -> list[str]:
    """Record in the history that the daemon was down, if the last run could not do so.

    Return a sentence for each crash.
    """
    notices = [_crash_notice(f"Run {run.setup.uuid}", _last_sign_of(run)) for run in dead]
    if history.is_down:
        return notices
    if since := max([history.alive_at, *map(_last_sign_of, dead)]):
        history.go_down(rig, since, "it had ended unexpectedly, as after a kill or a power cut")
        return notices or [_crash_notice("The last run", since)]
    return notices


def _last_sign_of(run: Run) -> float:
    """Return the Unix time at which a run's last block came, or 0."""
    pulse_ns = max(ring.pulse for ring in run.rings)
    return pulse_ns and (pulse_ns + utc_offset_ns()) / 1e9


def _crash_notice(who: str, at: float) -> str:
    when = f" at {datetime.fromtimestamp(at):%Y-%m-%d %H:%M:%S}" if at else ""
    return f"{who} ended unexpectedly{when}; nothing was captured until this run began."


def recover_runs(runs: list[Run], patience_s: float, file: HistoryFile) -> list[Run]:
    """Store the dead runs' accepted requests and samples. Return the runs not yet fully stored."""
    for run in runs:
        log.info("Storing what run %s left in its rings.", run.setup.uuid)
        saved.merge(run)
        drain(run, patience_s, file.history)
        file.save(run)
    return [run for run in runs if not run.is_deleted]


def files_of(runs: Iterable[Run]) -> list[str]:
    """Return the files that those runs still have open."""
    statuses = (each for run in runs for each in status.posted_statuses(run).values())
    return sorted({each.file for each in statuses if each.file})


class Leftovers:
    """Dead runs that could not be stored at the start. They are retried during the new run."""

    def __init__(self, rig: str, runs: list[Run], history: History) -> None:
        self._rig, self._runs, self._history = rig, list(runs), history
        for run in runs:
            run.is_overtaken.set(True)
        self._drain: Drain | None = None
        self._retry_s = _FIRST_RETRY_S
        self._retry_at = time.monotonic() + self._retry_s

    def problems(self) -> list[Problem]:
        message = (
            "An earlier run's last samples could not be stored. They wait in memory until their "
            "disk works again, so fix it before the computer restarts. If it is gone for good, "
            "stop the daemon and use `arfd recover` with --to or --discard."
        )
        return [Problem(self._rig, "unstored", message)] if self._runs else []

    def tend(self) -> None:
        try:
            if self._drain is None and self._runs and time.monotonic() >= self._retry_at:
                self._drain = Drain(self._runs[0], _RETRY_PATIENCE_S, self._history)
            if self._drain:
                self._drain.tend()
        except OSError as error:  # as when a logout has deleted its rings
            log.error("Cannot store what an earlier run left: %s.", error)
        else:
            if not (self._drain and self._drain.is_over):
                return
        self.close()
        if (run := self._runs.pop(0)).is_deleted:
            return log.info("No samples of run %s are waiting in memory any more.", run.setup.uuid)
        self._runs.append(run)
        self._retry_s = min(1.5 * self._retry_s, _LONGEST_RETRY_S)
        self._retry_at = time.monotonic() + self._retry_s

    def try_last(self) -> str:
        """Try each run once more, as the daemon stops. Return a sentence if any is left."""
        for run in self._runs:
            with suppress(OSError):
                drain(run, _RETRY_PATIENCE_S, self._history)
        if not (left := [run for run in self._runs if not run.is_deleted]):
            return ""
        return (
            "An earlier run's last samples are still not stored, and a reboot would lose them. Run "
            f"`arfd recover {left[0].rig.source}`; add --to FOLDER if their disk is gone for good."
        )

    def close(self) -> None:
        if attempt := self._drain:
            self._drain = None
            attempt.close()
