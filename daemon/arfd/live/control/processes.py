"""The processes of one run, from its start to the last sample stored."""

import time

import msgspec

from arfd.live import signals
from arfd.live.capture.replay import due_frame
from arfd.live.control.children import Worker, describe
from arfd.live.control.devices import CaptureProcess
from arfd.live.memory.clock import steady_ns
from arfd.live.memory.messages import EventBatch
from arfd.live.memory.ring import NEVER
from arfd.live.memory.run import Run

_TICK_S = 0.5
_BUSY_TICK_S = 0.02
_FIRST_TURN_S = 0.25
_SUSPECT_S = 60.0
_LAST_TRIES = 3
PATIENCE_S = 60.0  # for a disk that makes no progress at all, once the devices have ended


class ChildProcesses:
    """Call `tend` until `is_over`. No call waits for anything."""

    def __init__(self, run: Run, patience_s: float = PATIENCE_S) -> None:
        self.run, self._patience_s = run, patience_s
        self.writers = [Worker(run, name) for name in run.writers]
        self.detect = [Worker(run, "detect")] if run.rig.detectors else []
        self._play = [Worker(run, "play")] if run.rig.outputs else []
        self.workers = [*self.writers, *self.detect, *self._play]
        self.devices = {name: CaptureProcess(run, name) for name in run.rig.devices}
        self.origin_ns: int | None = None
        self.stopping = self.was_deleted = False
        self._retired: set[Worker] = set()
        self._late_failures = dict.fromkeys(self.workers, 0)
        self._tended_at = time.monotonic()
        self._suspected_until: dict[tuple[str, int], float] = {}
        self._under_way_at: float | None = None

    @property
    def can_begin(self) -> bool:
        """Samples wait for the readers, so that compiling a kernel never costs one."""
        readers = all(w.is_ready or w.failures for w in self.workers)
        return readers and all(device.is_ready for device in self.devices.values())

    def begin(self) -> None:
        self.origin_ns = steady_ns()
        self.run.save("origin", self.origin_ns)

    def frame_now(self, device: str, now_ns: int | None = None) -> int:
        ring, now_ns = self.run.ring(device), now_ns or steady_ns()
        if ring.device.has_own_clock:
            return round(ring.anchor().frame_at(now_ns))
        return (
            due_frame(ring.device, self.origin_ns or now_ns, now_ns)
            if ring.device.paced
            else ring.head
        )

    @property
    def is_under_way(self) -> bool:
        """Every device either delivers or is known not to, and each writer has had a turn."""
        return self._under_way_at is not None and self._tended_at >= self._under_way_at

    def _follow_start(self, now: float) -> None:
        if all(d.state != "starting" and d.ring.has_clock for d in self.devices.values()):
            self._under_way_at = self._under_way_at or now + _FIRST_TURN_S
            self._wake_writers()

    def _wake_writers(self) -> None:
        for writer in self.writers:
            writer.signal(signals.WAKE)

    @property
    def has_ended(self) -> bool:
        return all(ring.ended for ring in self.run.rings)

    @property
    def is_over(self) -> bool:
        others = [*self.detect, *self._play, *self.devices.values()]
        return self._has_written and all(process.pid is None for process in others)

    @property
    def _has_written(self) -> bool:
        return self._retired.issuperset(self.writers)

    @property
    def tick_s(self) -> float:
        if self.stopping or not self.is_under_way:
            return _BUSY_TICK_S
        return _TICK_S / 5 if any(d.failure for d in self.devices.values()) else _TICK_S

    def tend(self) -> None:
        now = time.monotonic()
        # If this process was stopped too, the others' silence in that time means nothing.
        elapsed_s, self._tended_at = min(now - self._tended_at, 2 * _TICK_S), now
        if not self.stopping and self.run.is_deleted:
            self.stopping = self.was_deleted = True
        for device in self.devices.values():
            device.tend(now, elapsed_s, self.origin_ns, self.stopping)
        if not self.is_under_way:
            self._follow_start(now)
        if self.has_ended:
            self.stopping = True
            self.run.wakeup.send()
            self._wake_writers()
        for worker in self.workers:
            if worker not in self._retired:
                self._tend(worker, now, elapsed_s)

    def _tend(self, worker: Worker, now: float, elapsed_s: float) -> None:
        status, is_writer = worker.tend(now, elapsed_s), worker in self.writers
        if status and is_writer and worker.was_at_fault(status):
            self._blame_file(worker.name)
        if is_writer and self.has_ended and worker.is_ready and worker.idle_s > self._patience_s:
            worker.kill()
            return self._retire(worker)
        if status is not None and self.has_ended:
            self._late_failures[worker] += 1
            if status == 0 or self._late_failures[worker] >= _LAST_TRIES:
                return self._retire(worker)
        if status is not None and not worker.problem(now):
            worker.complain(now, f"{describe(status)}, and was replaced")
        if not self._has_written:
            worker.start_if_due(now)

    def _retire(self, worker: Worker) -> None:
        self._retired.add(worker)
        if worker in self.detect:
            self._settle_for_detect()
        elif worker in self._play:
            for output in self.run.rig.outputs:
                self.run.output_logs(output).played.value = NEVER
        elif self._has_written:
            self.run.save("finished", True)

    def _blame_file(self, writer: str) -> None:
        """HDF5 can crash or spin on a damaged file. Twice in a minute, and the writer shuns it."""
        number, now = self.run.recorder_at_work(writer), time.monotonic()
        if number and now < self._suspected_until.get((writer, number), 0):
            self.run.save(f"{writer}.shun", number)
        self._suspected_until[writer, number] = now + _SUSPECT_S
        self.run.set_recorder_at_work(writer, 0)

    def _settle_for_detect(self) -> None:
        """With the detectors gone, the writer must keep what they never examined."""
        for output in self.run.rig.outputs:
            self.run.output_logs(output).feedback.value = NEVER
        for part in self.run.rig.detector_parts():
            message_log, head = self.run.events(part), self.run.ring(part.device.name).head
            if message_log.value < NEVER:
                batch = EventBatch(NEVER, [-1] * len(part.channels), b"", (message_log.value, head))
                message_log.append(msgspec.msgpack.encode(batch))

    def kill(self) -> None:
        for process in (*self.workers, *self.devices.values()):
            process.kill()


def drain(run: Run, patience_s: float) -> None:
    """Store what the rings of a dead run still hold, and then remove it, if it `is_stored`."""
    run.save("draining", True)
    run.save("finished", False)
    processes = ChildProcesses(run, patience_s)
    for device in processes.devices.values():
        device.ring.claim()  # its old process may still be dying
        device.end(None)
        device.ring.release()
    try:
        while not processes.is_over:
            processes.tend()
            time.sleep(_BUSY_TICK_S)
    finally:
        processes.kill()
    if run.is_stored:
        run.remove()
