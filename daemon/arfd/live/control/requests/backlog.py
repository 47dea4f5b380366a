"""Keep the requests that a recorder has not read, so that a stuck recorder blocks no others.

The log of accepted requests overwrites its oldest messages. Before it does, those that some
recorder still needs are copied to `Run.held_requests`. Only a recorder's own requests count towards
its limit.
"""

from collections import Counter, defaultdict, deque
from typing import NamedTuple

from arfd.config.rig import name_in
from arfd.live.control.children.processes import ChildProcesses
from arfd.live.control.requests.refusal import Refusal
from arfd.live.control.requests.status import posted_statuses
from arfd.live.memory.messages import RecorderStatus

_MOST_BYTES = 7 << 20  # for one recorder


class _Place(NamedTuple):
    start: int
    stop: int


class Backlog:
    def __init__(self, processes: ChildProcesses) -> None:
        self._processes = processes
        # By the recorder's key, since one that was removed may yet have to read them.
        self._waiting: dict[str, deque[_Place]] = defaultdict(deque)
        self._bytes: Counter[str] = Counter()
        self._held: dict[int, bytes] = {}  # by the offset after each
        self._held_to = 0  # every waiting request that starts before this is held

    def append(self, message: bytes, keys: list[str], is_urgent: bool) -> None:
        """Put a request for those recorders on the log, or raise and change nothing.

        An urgent request is a shutdown, or one that can free a stuck recorder. It is accepted even
        when too many requests are waiting.
        """
        log, size = self._processes.run.requests, len(message) + 8
        if size > log.capacity // 4:
            raise Refusal(
                "too_large", "That request changes too much at once. Name fewer recorders."
            )
        if not is_urgent and self._overfull(keys, size):
            self._forget_read()
            for key in self._overfull(keys, size):
                name = name_in(key)
                raise Refusal("busy", f'Too many requests are waiting for recorder "{name}".')
        at_risk = log.end + size - log.capacity * 7 // 8
        if at_risk > self._held_to:
            try:
                self._hold_to(at_risk + log.capacity // 8)
            except OSError:
                if not (is_urgent and log.end + size - log.kept_bytes <= self._held_to):
                    raise Refusal("busy", "Requests are waiting, and /dev/shm is full.") from None
        place = _Place(log.end, log.end + size)
        log.append(message)
        for key in keys:
            self._waiting[key].append(place)
            self._bytes[key] += size

    def _overfull(self, keys: list[str], size: int) -> list[str]:
        return [key for key in keys if self._bytes[key] + size > _MOST_BYTES]

    def _forget_read(self) -> None:
        posted, runs = posted_statuses(self._processes.run), self._processes.generations.runs
        in_use = {recorder.key for run in runs for recorder in run.rig.recorders.values()}
        for key in self._waiting.keys() - in_use:
            del self._waiting[key], self._bytes[key]
        for key, waiting in self._waiting.items():
            read_to = posted.get(key, RecorderStatus()).commands
            while waiting and waiting[0].start < read_to:
                place = waiting.popleft()
                self._bytes[key] -= place.stop - place.start

    def _hold_to(self, offset: int) -> None:
        self._forget_read()
        run = self._processes.run
        places = {each for waiting in self._waiting.values() for each in waiting}
        held = {
            stop: self._held.get(stop) or next(run.requests.read(start))[1]
            for start, stop in sorted(places)
            if start < offset
        }
        if held.keys() != self._held.keys():
            run.held_requests.set(list(held.items()))
        self._held, self._held_to = held, offset
