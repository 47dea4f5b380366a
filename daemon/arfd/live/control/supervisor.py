"""The supervisor's loop: tend the children, answer requests, report health."""

import math
import os
import signal
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

from arfd import protocol
from arfd.live.control.alerts import Alerts
from arfd.live.control.children.processes import ChildProcesses
from arfd.live.control.reload.reloader import Reloader
from arfd.live.control.requests.changes import Changes
from arfd.live.control.requests.handler import RequestHandler, parse
from arfd.live.control.requests.open_ephys import OpenEphys
from arfd.live.control.requests.refusal import Refusal
from arfd.live.control.requests.saved import StateSaver
from arfd.live.control.requests.server import Server
from arfd.live.control.requests.status import RigSnapshot
from arfd.live.control.startup import disks
from arfd.live.control.systemd import Notifier
from arfd.live.memory.messages import LINGER_S, Announcement
from arfd.live.memory.run import Run
from arfd.live.publish.broadcast import Broadcast
from arfd.support.logs import log

Display = Callable[[Run], None]

_DISPLAY_S = 0.1
_SLOW_START_S = 4.0
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


class Signals:
    """Turns the stop signals into a flag, and makes them and a child's exit wake the loop."""

    def __init__(self) -> None:
        self.stop = False
        self.fd, self._write_fd = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)

    def _on_stop(self, *_: object) -> None:
        self.stop = True

    def take(self) -> bytes:
        """The numbers of the signals that have come since the last call."""
        with suppress(BlockingIOError):
            return os.read(self.fd, 4096)
        return b""

    @contextmanager
    def installed(self) -> Iterator[None]:
        old = {signal.SIGCHLD: signal.signal(signal.SIGCHLD, lambda *_: None)}
        for number in _STOP_SIGNALS:
            # Under nohup, a closed terminal must not end the recording.
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:
                old[number] = signal.signal(number, self._on_stop)
        signal.set_wakeup_fd(self._write_fd, warn_on_full_buffer=False)
        try:
            yield
        finally:
            signal.set_wakeup_fd(-1)
            for number, handler in old.items():
                signal.signal(number, handler)
            os.close(self.fd)
            os.close(self._write_fd)


class SlowStartNotice:
    """One line, so that a long silence is not taken for a hang."""

    def __init__(self, now: float) -> None:
        self._due_at = now + _SLOW_START_S

    def log_if_due(self, now: float, has_detectors: bool) -> None:
        if now >= self._due_at:
            self._due_at = math.inf
            why = " A detector's first start compiles it, which can take half a minute."
            log.info("Not recording yet: waiting for the rig's processes.%s", why * has_detectors)


class Supervisor:
    def __init__(self, processes: ChildProcesses, changes: Changes, config: Path | None) -> None:
        self.processes, self._changes = processes, changes
        state_file = processes.run.setup.state_file
        self._saver = StateSaver(Path(state_file)) if state_file else None
        # An edit of the configuration may have won.
        if self._saver and (changes.mount_points or self._saver.is_needed):
            self._saver.save(changes)
        self._handler = RequestHandler(processes, changes, self._status)
        self._reloader = Reloader(processes, self._handler, config)
        self._broadcast: Broadcast | None = None  # while there is no detect process to do that
        self._known: dict[str, str] | None = None
        self._opened_at: float | None = None
        self._watchdog_sound_at = 0.0
        self._said_stopping = False
        self.past_trouble = ""  # from before this run; a problem for its first moments
        self.lasting_trouble = ""

    @property
    def _run(self) -> Run:
        return self.processes.run

    def _answer(self, data: bytes) -> bytes | Future[bytes]:
        try:
            request, digest = parse(data)
            if isinstance(request, protocol.Reload):
                return self._reloader.ask(digest)
            return self._handler.decide(request, digest)
        except Refusal as refusal:
            return refusal.encode()

    def _problems(self, snapshot: RigSnapshot) -> dict[str, str]:
        found = snapshot.problems()
        if self._broadcast:
            found |= self._broadcast.problems
        if self._saver and self._saver.problem:
            found["state"] = self._saver.problem
        if self.past_trouble and time.monotonic() < (self._opened_at or 0) + LINGER_S:
            found["crash"] = self.past_trouble
        if self.lasting_trouble:
            found["unstored"] = self.lasting_trouble
        return found

    def _status(self) -> protocol.Status:
        snapshot = RigSnapshot(self.processes)
        return snapshot.status(self._changes, self._handler.open_stimuli, self._problems(snapshot))

    def _folder_of(self, recorder: str) -> Path:
        rig = self._run.rig
        metadata = self._changes.metadata(rig)[recorder]
        return disks.first_path(rig, rig.recorders[recorder], metadata).parent

    def run(
        self, signals: Signals, notifier: Notifier, alerts: Alerts, display: Display | None
    ) -> None:
        processes, slow_start = self.processes, SlowStartNotice(time.monotonic())
        with ExitStack() as stack:
            stack.callback(processes.kill)
            server = stack.enter_context(closing(Server(self._run.rig.control)))
            stack.callback(self._reloader.close)
            stack.callback(self._stop_publishing)
            if "detect" in processes.workers:
                self._run.publisher_offsets.set({})
            else:
                self._broadcast = Broadcast(self._run)
            while not processes.is_over:
                processes.stopping |= signals.stop
                processes.tend()
                self._reloader.tend()
                self._follow_reloads(alerts)
                if processes.origin_ns is None and processes.can_begin and not processes.stopping:
                    server.bind(self._answer, OpenEphys(self._handler, self._folder_of).answer)
                    processes.begin()
                if processes.origin_ns is None and not processes.stopping:
                    slow_start.log_if_due(time.monotonic(), bool(self._run.rig.detectors))
                if self._opened_at is None and processes.origin_ns and processes.is_under_way:
                    self._open(server, notifier)
                if self._opened_at is not None:
                    self._report(notifier, alerts, has_display=display is not None)
                    self._save()
                    if display:
                        display(self._run)
                is_watched = display or self._reloader.is_starting
                self._serve(server, signals, min(processes.tick_s, _DISPLAY_S if is_watched else 1))

    def _follow_reloads(self, alerts: Alerts) -> None:
        run, broadcast = self._run, self._broadcast
        alerts.command = run.rig.control.on_problem
        if broadcast is None:
            return
        if broadcast.generation != run.generation:
            broadcast.follow(run, [])
        if (detect := self.processes.workers.get("detect")) and detect.is_ready:
            self._stop_publishing()
            run.publisher_offsets.set(broadcast.offsets)
            run.wakeup.send()

    def _open(self, server: Server, notifier: Notifier) -> None:
        self._opened_at = time.monotonic()
        server.open()
        notifier.send("READY=1")
        rig = self._run.rig
        log.info('Rig "%s" is running. Control: %s', rig.name, rig.control.endpoint)

    def _serve(self, server: Server, signals: Signals, seconds: float) -> None:
        until, stopping = time.monotonic() + seconds, self.processes.stopping
        while (left_s := until - time.monotonic()) > 0 and stopping == self.processes.stopping:
            descriptors = [signals.fd]
            if broadcast := self._broadcast:
                self._run.wakeup.clear()
                broadcast.turn()
                left_s = min(left_s, broadcast.longest_wait_s)
                watched = (self._run.wakeup, broadcast.publisher.socket)
                descriptors += [each.fileno() for each in watched if each is not None]
            server.serve(left_s, descriptors)
            if signals.take():
                return

    def _stop_publishing(self) -> None:
        if broadcast := self._broadcast:
            self._broadcast = None
            with closing(broadcast.publisher):
                broadcast.turn()

    def _report(self, notifier: Notifier, alerts: Alerts, has_display: bool) -> None:
        processes = self.processes
        found = self._problems(RigSnapshot(processes))
        if processes.stopping:  # a device that has ended has not recovered
            found = (self._known or {}) | found
        if self._known is None or found.keys() != self._known.keys():
            for key in found.keys() - (self._known or {}).keys():
                # The writer logs its own warnings, but meters would draw over those.
                if has_display or not key.endswith(".warning"):
                    log.warning("%s", found[key])
            if self._known and not found:
                log.info("Healthy again.")
            notifier.send(f"STATUS={' '.join(found.values()) or 'Healthy'}")
        if found != self._known:
            body = {"rig": self._run.rig.name, "healthy": not found, "problems": [*found.values()]}
            self._run.post("supervisor", Announcement("health", body))
            self._run.wakeup.send()
        self._known = found
        alerts.update(time.monotonic(), found)
        if processes.stopping and not processes.was_deleted and not self._said_stopping:
            self._said_stopping = True
            notifier.send("STOPPING=1")
        # An absent device is no reason to restart the service, but a writer that never works is.
        sound_at = max(writer.sound_at for writer in processes.writers)
        if sound_at > self._watchdog_sound_at:
            self._watchdog_sound_at = sound_at
            notifier.send("WATCHDOG=1")

    def _save(self) -> None:
        if self._handler.is_unsaved:
            self._handler.is_unsaved = False
            self._changes.forget_replies(time.time())
            if self._saver:
                self._saver.save(self._changes)

    def close(self) -> None:
        processes = self.processes
        if processes.origin_ns is None and not processes.is_over:
            processes.run.remove()  # it failed before the first sample
        self._save()
        if self._saver:
            if processes.is_over and not processes.was_deleted:
                self._changes.stop_manual_recorders()
            self._saver.close(self._changes)
