"""The processes of one run, from its start to the last sample stored."""

import time
from collections import Counter

from arfd.config.rig import name_in
from arfd.live import signals
from arfd.live.capture.replay import due_frame
from arfd.live.control.children.base import Worker
from arfd.live.control.children.devices import CaptureProcess, Handover
from arfd.live.control.children.settle import settle_events, settle_feedback, settle_played
from arfd.live.memory.clock import steady_ns
from arfd.live.memory.generations import Generations
from arfd.live.memory.messages import WriterStatus
from arfd.live.memory.ring import Ring
from arfd.live.memory.run import Run

_TICK_S = 0.5
BUSY_TICK_S = 0.02
_FIRST_TURN_S = 0.25
_SUSPECT_S = 60.0
_LAST_TRIES = 3
_ESCAPE_S = 4.0  # how long a disk must hang before its writer is replaced to free moved recorders
PATIENCE_S = 60.0  # for a disk that makes no progress at all, once the devices have ended


class ChildProcesses:
    """Starts, watches and replaces the child processes of a run.

    Call `tend` until `is_over` is true. No call waits for anything.
    """

    def __init__(self, run: Run, patience_s: float = PATIENCE_S) -> None:
        self.generations, self._patience_s = Generations(run), patience_s
        self.workers: dict[str, Worker] = {}
        self.devices: dict[str, CaptureProcess] = {}
        self.closing: list[CaptureProcess] = []  # for rings that a reload has replaced or removed
        self._handovers: dict[str, Handover] = {}
        self.origin_ns: int | None = None
        self.stopping = self.was_deleted = False
        self.may_tidy = True  # not while a reload is preparing files
        self._retired: set[Worker] = set()
        self._late_failures: Counter[Worker] = Counter()
        self._tended_at = time.monotonic()
        self._suspected_until: dict[tuple[str, int], float] = {}
        self._under_way_at: float | None = None
        # By writer: for which generation it was last replaced, when, and the pause until the next.
        self._escapes: dict[str, tuple[int, float, float]] = {}
        for each in self.generations.runs:
            self._take_on(each)

    @property
    def run(self) -> Run:
        return self.generations.newest

    @property
    def writers(self) -> list[Worker]:
        return [worker for worker in self.workers.values() if worker.recorders is not None]

    @property
    def captures(self) -> list[CaptureProcess]:
        return [*self.closing, *self.devices.values()]

    def follow_reload(self, run: Run) -> None:
        self.generations.add(run)
        self._take_on(self.run)
        self.run.wakeup.send()
        self.wake_writers()

    def _take_on(self, run: Run) -> None:
        self.workers = {n: self.workers.get(n) or Worker(run, n) for n in run.setup.workers}
        for name, recorders in run.writers.items():
            self.workers[name].recorders = recorders
        for name, old in list(self.devices.items()):
            if name not in run.rig.devices or run.ring(name) is not old.ring:
                old.after.is_reopened = name in run.rig.devices and not old.ring.ended
                self._handovers[name] = old.after
                self.closing.append(self.devices.pop(name))
        self.devices = {
            name: self.devices.get(name)
            or CaptureProcess(run, name, self._handovers.pop(name, None))
            for name in run.rig.devices
        }

    @property
    def can_begin(self) -> bool:
        """Whether the workers and the devices are ready for the first samples.

        Capture waits for the readers, so that no sample is lost while a kernel is compiled.
        """
        readers = all(w.is_ready or w.failures for w in self.workers.values())
        return readers and all(device.is_ready for device in self.devices.values())

    def begin(self) -> None:
        self.origin_ns = steady_ns()
        for device in self.devices.values():
            device.begin(self.origin_ns, self.run.setup.seconds)

    def _left_s(self, now_ns: int) -> float | None:
        seconds = self.run.setup.seconds
        return None if seconds is None else seconds - (now_ns - (self.origin_ns or now_ns)) / 1e9

    def clock_of(self, device: str) -> Ring | None:
        """Return the device's newest ring that has a clock, or None.

        A ring that a reload has just opened has no clock yet.
        """
        rings = (each.ring for each in reversed(self.captures) if each.device.name == device)
        return next((ring for ring in rings if ring.has_clock), None)

    def frame_now(self, device: str, now_ns: int | None = None) -> int:
        if (ring := self.clock_of(device)) is None:
            return self.run.ring(device).head
        now_ns = now_ns or steady_ns()
        if ring.device.has_own_clock:
            return round(ring.anchor().frame_at(now_ns))
        return (
            due_frame(ring.device, ring.origin_ns or 0, now_ns) if ring.device.paced else ring.head
        )

    @property
    def is_under_way(self) -> bool:
        """Whether each device is delivering or known to be down, and each writer has run once."""
        return self._under_way_at is not None and self._tended_at >= self._under_way_at

    def _follow_start(self, now: float) -> None:
        if all(d.state != "starting" and d.ring.has_clock for d in self.devices.values()):
            self._under_way_at = self._under_way_at or now + _FIRST_TURN_S
            self.wake_writers()

    def wake_writers(self) -> None:
        for writer in self.writers:
            writer.signal(signals.WAKE)

    @property
    def has_ended(self) -> bool:
        return self.generations.has_ended

    @property
    def is_over(self) -> bool:
        others = [*self.captures, *(w for w in self.workers.values() if w.recorders is None)]
        return self._has_written and all(process.pid is None for process in others)

    @property
    def _has_written(self) -> bool:
        return self._retired.issuperset(self.writers)

    @property
    def tick_s(self) -> float:
        is_opening = self.closing or any(d.ring.origin_ns is None for d in self.devices.values())
        if self.stopping or is_opening or not self.is_under_way:
            return BUSY_TICK_S
        return _TICK_S / 5 if any(d.failure for d in self.devices.values()) else _TICK_S

    def tend(self) -> None:
        now = time.monotonic()
        # If this process was stopped too, the others' silence in that time means nothing.
        elapsed_s, self._tended_at = min(now - self._tended_at, 2 * _TICK_S), now
        if not self.stopping and self.run.is_deleted:
            self.stopping = self.was_deleted = True
        opening = [device for device in self.devices.values() if device.is_opening]
        for device in self.captures:
            if self.origin_ns is not None and device.is_due:
                device.begin(now_ns := steady_ns(), self._left_s(now_ns))
            device.tend(now, elapsed_s, self.stopping or device in self.closing)
        if not all(device.is_opening for device in opening):
            for device in opening:
                device.allow_for_queue()
        self.closing = [each for each in self.closing if each.after.end is None]
        if len(self.generations.runs) > 1 and not (self.closing or self.stopping):
            self._retire_generations()
        if not self.is_under_way:
            self._follow_start(now)
        if self.has_ended:
            self.stopping = True
            self.run.wakeup.send()
            self.wake_writers()
        for worker in self.workers.values():
            if worker not in self._retired:
                self._tend(worker, now, elapsed_s)

    def _retire_generations(self) -> None:
        run, generations = self.run, self.generations
        posted = (run.status(writer, WriterStatus) or WriterStatus() for writer in run.writers)
        if (oldest := max(each.oldest for each in posted)) > generations.runs[0].generation:
            generations.retire_before(oldest)
            if self.may_tidy:
                generations.remove_unused()

    def _tend(self, worker: Worker, now: float, elapsed_s: float) -> None:
        status, is_writer = worker.tend(now, elapsed_s), worker in self.writers
        if status and is_writer and worker.was_at_fault(status):
            self._blame_file(worker.name)
        if is_writer and worker.is_waiting_for_disk and worker.idle_s > _ESCAPE_S:
            self._free_recorders(worker, now)
        if is_writer and self.has_ended and self._is_stuck(worker):
            worker.kill()
            return self._retire(worker)
        if status is not None and self.has_ended:
            self._late_failures[worker] += 1
            if status == 0 or self._late_failures[worker] >= _LAST_TRIES:
                return self._retire(worker)
        if status is not None:
            worker.complain_of_end(now, status)
        if not self._has_written:
            worker.start_if_due(now)
        elif worker.pid is None:
            self._retire(worker)

    def _free_recorders(self, writer: Worker, now: float) -> None:
        """Replace a writer whose disk hangs, if a reload has given its recorders another disk."""
        run, name = self.run, writer.name
        if posted := run.status(name, WriterStatus):
            held = set(map(name_in, posted.recorders))
        else:
            held = {each for old in self.generations.runs for each in old.writers.get(name, ())}
        # Back off, because each attempt can leave a process that is stuck on the disk for ever.
        generation, at, pause_s = self._escapes.get(name, (0, 0.0, 0.0))
        pause_s = pause_s if generation == run.generation else 0.0
        if held - set(run.writers[name]) and now >= at + pause_s:
            self._escapes[name] = (run.generation, now, 2 * max(pause_s, _ESCAPE_S))
            run.hung(name).set(True)
            writer.abandon()

    def _is_stuck(self, writer: Worker) -> bool:
        """Return whether to give up on a writer, once the devices have ended."""
        if writer.is_waiting_for_disk and self.run.written(writer.name).get() is not None:
            return True  # it has only been finishing earlier files
        # A writer that is not ready may be waiting for a predecessor that is stuck on a dead disk.
        return writer.idle_s > self._patience_s and (
            writer.is_ready or writer.kernel_state()[0] == "S"
        )

    def _retire(self, worker: Worker) -> None:
        self._retired.add(worker)
        if self._has_written:
            self.run.finished.set(True)
        for run in self.generations.runs:
            if worker.name == "detect":
                settle_feedback(run)
            # With no writer waiting, the rest is left to the next try at storing the run.
            if worker.name == "detect" and not self._has_written:
                settle_events(run)
            elif worker.name == "play" and not self._has_written:
                settle_played(run)

    def _blame_file(self, writer: str) -> None:
        """Blame a writer's failure on the file that it was working on.

        HDF5 can crash or spin on a damaged file. If that happens twice within a minute, the writer
        is told to avoid the file.
        """
        number, now = self.run.recorder_at_work(writer).get(), time.monotonic()
        if number and now < self._suspected_until.get((writer, number), 0):
            self.run.shunned(writer).set(number)
        self._suspected_until[writer, number] = now + _SUSPECT_S
        self.run.recorder_at_work(writer).set(0)

    def kill(self) -> None:
        for process in (*self.workers.values(), *self.captures):
            process.kill()
