"""Answer `reload` requests one at a time, while the supervisor continues its other work."""

import math
import os
import time
from concurrent.futures import Future
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from arfd.errors import ArfdError
from arfd.live.control.children.base import Child, describe
from arfd.live.control.children.processes import ChildProcesses
from arfd.live.control.problems import Problem
from arfd.live.control.reload.apply import apply_edit
from arfd.live.control.reload.check import JOB, RESULT, EditJob, Outcome
from arfd.live.control.reload.watch import Stamps, Watch
from arfd.live.control.requests import playback, status
from arfd.live.control.requests.handler import RequestHandler
from arfd.live.control.requests.refusal import Refusal
from arfd.live.memory.playback import last_number
from arfd.support.logs import log

_CHECKING_S = 240.0
_STARTING_S = 10.0  # how long the reply waits for new devices and processes to start working
_STALLED_S = 1.5
_ECHO_S = 2.0  # a copy of a refused request may be on its way, and must not start another check
_FIRST_RETRY_S, _LONGEST_RETRY_S = 5.0, 120.0
_MOST_ASKING = 1000


class ConfigFile(NamedTuple):
    path: Path | None  # None for a rig that has no file of its own
    stamps: Stamps  # from before it was read


@dataclass
class _Round:
    """The requests that one reading of the file answers."""

    digests: list[bytes] = field(default_factory=list)
    asking: int = 0
    answer: Future[bytes] = field(default_factory=Future)
    reply: bytes | None = None  # once it is decided
    deadline: float = 0.0


class Reloader:
    def __init__(
        self, processes: ChildProcesses, handler: RequestHandler, config: ConfigFile
    ) -> None:
        self._processes, self._handler, self._config = processes, handler, config.path
        self._last, self._next = _Round(), _Round()
        self._current: _Round | None = None
        self._check: Child | None = None
        self._watch = Watch(config.stamps)
        self._trial_ends: float | None = None  # while the check is one that nobody has asked for
        self._start_refusal = ""
        self._retry_s, self._retry_at = _FIRST_RETRY_S, math.inf
        self._rest_until = 0.0  # after a trial that gave no outcome

    def problems(self) -> list[Problem]:
        message = (
            f"The next start would fail, though the rig is still running. {self._start_refusal}"
        )
        rig = self._processes.run.rig.name
        return [Problem(rig, "configuration", message)] if self._start_refusal else []

    @property
    def is_starting(self) -> bool:
        return self._current is not None and self._current.reply is not None

    def ask(self, digest: bytes | None) -> bytes | Future[bytes]:
        recent = [self._last] if time.monotonic() < self._last.deadline else []
        rounds = (each for each in (self._current, self._next, *recent) if each)
        joined = next((each for each in rounds if digest in each.digests), None)
        if joined is None and digest in self._handler.changes.replies:
            return self._handler.changes.replies[digest or b""].body
        if self._config is None:
            raise Refusal("bad_config", "Only a rig that `arfd run` started can be reloaded.")
        if (joined or self._next).asking >= _MOST_ASKING:
            raise Refusal("busy", "Too many reloads are waiting. Try again later.")
        if joined is None:  # the file may have been edited since the current round read it
            joined = self._next
            joined.digests += [digest] if digest else []
        joined.asking += 1
        self.tend()
        return joined.answer

    def tend(self) -> None:
        now = time.monotonic()
        if self._current is None and self._next.asking:
            self._current, self._next = self._next, _Round()
            self._current.deadline = now + _CHECKING_S
            if self._trial_ends:
                self._end_check()
        if (current := self._current) is None:
            return self._tend_trial(now)
        if current.reply is None:
            try:
                current.reply = self._decide(current, now)
            except Exception as error:  # nothing in a reload may end the recording
                current.reply, current.deadline = _refusal(error).encode(), now
            if current.reply is None:
                return
            self._end_check()
        self._processes.wake_writers()
        if now >= current.deadline or self._is_held_up() or self._is_at_work():
            current.answer.set_result(current.reply)
            current.deadline = now + _ECHO_S
            self._last, self._current = current, None
            self.tend()

    def _tend_trial(self, now: float) -> None:
        """Check whether the next start would refuse the file, whenever the answer may differ."""
        is_due = (self._watch.has_changed or now >= self._retry_at) and now >= self._rest_until
        try:
            if self._check is None and is_due and self._config and not self._processes.stopping:
                self._trial_ends = now + _CHECKING_S
                self._check = self._begin_check(now, is_trial=True)
            if self._check is None or self._trial_ends is None:
                return
            if (exit_status := self._check.reap(now)) == 0:
                self._read_outcome(now)
                return self._end_check()
            is_in_time = now < self._trial_ends and not self._processes.stopping
            if exit_status is None and self._check.pid and is_in_time:
                return
        except OSError as error:
            log.error("Cannot check the configuration on disk: %s.", error)
        self._retry_s = min(2 * self._retry_s, _LONGEST_RETRY_S)
        self._rest_until = now + self._retry_s
        self._end_check()

    def _read_outcome(self, now: float) -> Outcome:
        data = (self._processes.run.folder / RESULT).read_bytes()
        outcome = msgspec.msgpack.decode(data, type=Outcome)
        is_same = outcome.start_refusal == self._start_refusal
        self._retry_s = min(2 * self._retry_s, _LONGEST_RETRY_S) if is_same else _FIRST_RETRY_S
        self._start_refusal, self._watch.stamps = outcome.start_refusal, outcome.stamps
        # The cause may be in a file that is not watched, such as a model that does not exist yet.
        self._retry_at = now + self._retry_s if outcome.start_refusal else math.inf
        return outcome

    def _decide(self, current: _Round, now: float) -> bytes | None:
        processes = self._processes
        if processes.stopping or processes.has_ended:
            raise Refusal("stopping", "The daemon is shutting down.")
        if self._check is None:
            self._check = self._begin_check(now)
        if (exit_status := self._check.reap(now)) is None:
            if now > current.deadline or self._check.pid is None:
                raise Refusal("bad_config", "The configuration could not be checked in time.")
            return None
        if exit_status:
            raise Refusal(
                "internal", f"The configuration check {describe(exit_status)}. Try again."
            )
        if (outcome := self._read_outcome(now)).edit is None:
            raise Refusal("bad_config", outcome.refusal)
        current.deadline = now + _STARTING_S
        return apply_edit(processes, self._handler, outcome.edit, current.digests)

    def _begin_check(self, now: float, is_trial: bool = False) -> Child:
        run, runs = self._processes.run, self._processes.generations.runs
        idle = [
            name
            for name, output in playback.output_statuses(run).items()
            if len(runs) == 1 and self._is_at_work() and output.playing is None
            if output.done == last_number(run.output_logs(name).requests)
        ]
        changes = replace(self._handler.changes, replies={})
        job = EditJob(os.fsencode(self._config or ""), changes, idle, is_trial)
        self._processes.may_tidy = False
        (run.folder / JOB).write_bytes(msgspec.msgpack.encode(job))
        check = Child(run, "check")
        check.start_if_due(now)
        return check

    def _end_check(self) -> None:
        if self._check:
            self._check.kill()
        self._check, self._trial_ends, self._processes.may_tidy = None, None, True
        self._processes.generations.remove_unused()

    def _is_held_up(self) -> bool:
        workers = self._processes.workers.values()
        return self._processes.stopping or any(
            w.is_ready and w.idle_s > _STALLED_S for w in workers
        )

    def _is_at_work(self) -> bool:
        processes, run = self._processes, self._processes.run
        cards = [name for name, each in processes.devices.items() if each.state == "running"]
        outputs = [name for name, output in run.rig.outputs.items() if output.device in cards]
        has_detect = "detect" in processes.workers
        posted = status.posted_statuses(run).values()
        return (
            all(each.generation == run.generation or each.state == "failed" for each in posted)
            and all(each.state != "starting" for each in processes.devices.values())
            and all(run.output_logs(name).emitted.end for name in outputs)
            and all(each.state != "starting" for each in status.recorder_statuses(run).values())
            and (not has_detect or status.detect_status(run).generation == run.generation)
        )

    def close(self) -> None:
        """Answer the waiting requests, and stop watching. Call this before the sockets close."""
        self._processes.stopping = True
        self.tend()
        self._watch.close()


def _refusal(error: Exception) -> Refusal:
    if isinstance(error, ArfdError):
        error = Refusal("bad_config", str(error))
    elif isinstance(error, OSError):
        error = Refusal("internal", f"{error.filename or 'Shared memory'}: {error.strerror}.")
    elif not isinstance(error, Refusal):
        log.exception("A reload could not be carried out.")
        error = Refusal("internal", "The daemon failed on this request. See its log.")
    log.warning("Not reloaded: %s", error.message)
    return error
