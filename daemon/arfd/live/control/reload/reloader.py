"""Answering `reload`, one at a time, while the supervisor goes on with everything else."""

import os
import time
from concurrent.futures import Future
from dataclasses import dataclass, field
from pathlib import Path

import msgspec
from msgspec.structs import replace

from arfd.errors import ArfdError
from arfd.live.control.children.base import Child, describe
from arfd.live.control.children.processes import ChildProcesses
from arfd.live.control.reload.apply import apply_edit
from arfd.live.control.reload.check import JOB, RESULT, CheckedEdit, EditJob
from arfd.live.control.requests import playback, status
from arfd.live.control.requests.handler import RequestHandler
from arfd.live.control.requests.refusal import Refusal
from arfd.live.memory.playback import last_number
from arfd.support.logs import log

_CHECKING_S = 240.0
_STARTING_S = 10.0  # how long the reply waits for what is new to be at work
_STALLED_S = 1.5
_ECHO_S = 2.0  # a copy of a refused request may be on its way, and must not start another check
_MOST_GENERATIONS = 32
_MOST_ASKING = 1000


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
        self, processes: ChildProcesses, handler: RequestHandler, config: Path | None
    ) -> None:
        self._processes, self._handler, self._config = processes, handler, config
        self._last, self._next = _Round(), _Round()
        self._current: _Round | None = None
        self._check: Child | None = None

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
        if (current := self._current) is None:
            return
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
            raise Refusal("internal", f"The check {describe(exit_status)}. Try again.")
        data = (processes.run.folder / RESULT).read_bytes()
        checked = msgspec.msgpack.decode(data, type=CheckedEdit | str)
        if isinstance(checked, str):
            raise Refusal("bad_config", checked)
        current.deadline = now + _STARTING_S
        return apply_edit(processes, self._handler, checked, current.digests)

    def _begin_check(self, now: float) -> Child:
        run, runs = self._processes.run, self._processes.generations.runs
        if len(runs) >= _MOST_GENERATIONS:
            raise Refusal(
                "bad_config",
                f"A recorder has yet to follow the last {len(runs) - 1} reloads. "
                "Mend what `arfctl status` tells of, or restart the daemon.",
            )
        idle = [
            name
            for name, output in playback.output_statuses(run).items()
            if len(runs) == 1 and self._is_at_work() and output.playing is None
            if output.done == last_number(run.output_logs(name).requests)
        ]
        changes = replace(self._handler.changes, replies={})
        job = EditJob(os.fsencode(self._config or ""), changes, idle)
        self._processes.may_tidy = False
        (run.folder / JOB).write_bytes(msgspec.msgpack.encode(job))
        check = Child(run, "check")
        check.start_if_due(now)
        return check

    def _end_check(self) -> None:
        if self._check:
            self._check.kill()
        self._check, self._processes.may_tidy = None, True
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
        """Before the sockets are."""
        self._processes.stopping = True
        self.tend()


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
