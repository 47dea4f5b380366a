"""The supervisor's loop: tend the children, answer requests, report health."""

import math
import os
import signal
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

import msgspec

from arfd import protocol
from arfd.live.control.awake import REFUSED, StayingAwake
from arfd.live.control.children.processes import ChildProcesses
from arfd.live.control.health import RESTART, Health
from arfd.live.control.leftovers import Leftovers
from arfd.live.control.problems import Problem
from arfd.live.control.reload.reloader import ConfigFile, Reloader
from arfd.live.control.requests.changes import Changes
from arfd.live.control.requests.handler import RequestHandler, parse
from arfd.live.control.requests.open_ephys import OpenEphys
from arfd.live.control.requests.refusal import Refusal
from arfd.live.control.requests.saved import StateSaver
from arfd.live.control.requests.server import Server
from arfd.live.control.requests.status import RigSnapshot, signal_problems
from arfd.live.control.startup import disks
from arfd.live.control.systemd import Notifier
from arfd.live.control.unset_clock import ClockWatch
from arfd.live.memory.messages import LINGER_S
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
        """Return the numbers of the signals that have arrived since the last call."""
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
    """Logs one line if the start is slow, so that the user does not mistake it for a hang."""

    def __init__(self, now: float) -> None:
        self._due_at = now + _SLOW_START_S

    def log_if_due(self, now: float, has_detectors: bool) -> None:
        if now >= self._due_at:
            self._due_at = math.inf
            why = " A detector's first start compiles it, which can take half a minute."
            log.info("Not recording yet: waiting for the rig's processes.%s", why * has_detectors)


class Supervisor:
    def __init__(
        self, run: Run, changes: Changes, health: Health, leftovers: Leftovers, config: ConfigFile
    ) -> None:
        self.processes = processes = ChildProcesses(run)
        self._changes, self._health, self._leftovers = changes, health, leftovers
        state_file = run.setup.state_file
        self._saver = StateSaver(Path(state_file), changes) if state_file else None
        self._handler = RequestHandler(processes, changes)
        self._reloader = Reloader(processes, self._handler, config)
        self._broadcast: Broadcast | None = None  # while there is no detect process to do that
        self._clock, self._awake = ClockWatch(run, health.history.clock), StayingAwake(run.rig.name)
        self._followed = run.rig
        self._opened_at: float | None = None
        self._watchdog_sound_at = 0.0
        self._said_stopping = False
        self.past_trouble = ""  # from before this run; a problem for its first moments
        self.stopped_at: float | None = None  # in Unix seconds

    @property
    def _run(self) -> Run:
        return self.processes.run

    def _answer(self, data: bytes) -> bytes | Future[bytes]:
        try:
            request, digest = parse(data)
            if isinstance(request, protocol.StatusRequest):
                fields = msgspec.structs.asdict(self._status())
                return msgspec.json.encode({"ok": True, "protocol": protocol.PROTOCOL, **fields})
            if isinstance(request, protocol.HistoryRequest):
                self._report()
                found = self._health.history.since(time.time() - request.hours * 3600)
                return msgspec.json.encode({"ok": True, "history": found})
            if isinstance(request, protocol.Reload):
                return self._reloader.ask(digest)
            return self._handler.decide(request, digest)
        except Refusal as refusal:
            return refusal.encode()

    def _report(self) -> tuple[RigSnapshot, list[Problem]]:
        """Collect the current problems, report them, and return them with their snapshot."""
        snapshot, rig = RigSnapshot(self.processes), self._run.rig.name
        self._health.history.count(self._run.setup.uuid, snapshot.days)
        found = snapshot.problems(self._health.warned_since)
        if self._broadcast:
            found += signal_problems(rig, self._broadcast.problems)
        if self._saver and self._saver.problem:
            found.append(Problem(rig, "state", self._saver.problem))
        if self.past_trouble and time.monotonic() < (self._opened_at or 0) + LINGER_S:
            found.append(Problem(rig, RESTART, self.past_trouble))
        found += self._leftovers.problems() + self._reloader.problems() + self._clock.problems()
        found = self._health.with_own(found)
        self._health.report(self._run, found, self.processes.stopping)
        return snapshot, found

    def _status(self) -> protocol.Status:
        snapshot, problems = self._report()  # so that the history has whatever a status has shown
        stimuli = self._handler.open_stimuli
        return snapshot.status(self._changes, stimuli, problems, self._health.history)

    def _folder_of(self, recorder: str) -> Path:
        rig = self._run.rig
        metadata = self._changes.metadata(rig)[recorder]
        return disks.first_path(rig, rig.recorders[recorder], metadata).parent

    def run(self, signals: Signals, notifier: Notifier, display: Display | None) -> None:
        processes, slow_start = self.processes, SlowStartNotice(time.monotonic())
        with ExitStack() as stack:
            stack.callback(processes.kill)
            stack.callback(self._leftovers.close)
            stack.callback(self._awake.close)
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
                self._follow_reloads()
                if processes.stopping:
                    self.stopped_at = self.stopped_at or time.time()
                if processes.origin_ns is None and processes.can_begin and not processes.stopping:
                    server.bind(self._answer, OpenEphys(self._handler, self._folder_of).answer)
                    processes.begin()
                if processes.origin_ns is None and not processes.stopping:
                    slow_start.log_if_due(time.monotonic(), bool(self._run.rig.detectors))
                if self._opened_at is None and processes.origin_ns and processes.is_under_way:
                    self._open(server, notifier)
                if self._opened_at is not None:
                    self._leftovers.tend()
                    self._report()
                    self._tell_systemd(notifier)
                    self._stay_awake()
                    self._save()
                    if display:
                        display(self._run)
                is_watched = display or self._reloader.is_starting
                self._serve(server, signals, min(processes.tick_s, _DISPLAY_S if is_watched else 1))
            self._report()  # for what the writers said last

    def _follow_reloads(self) -> None:
        run, broadcast = self._run, self._broadcast
        if run.rig is not self._followed:
            for name, device in self._followed.devices.items():
                if run.rig.devices.get(name, device).key != device.key:
                    message = f'Device "{name}": a reload reopened it, which makes a gap.'
                    self._health.note(Problem(name, "device reopened", message))
            self._followed = run.rig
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

    def _tell_systemd(self, notifier: Notifier) -> None:
        processes = self.processes
        if processes.stopping and not processes.was_deleted and not self._said_stopping:
            self._said_stopping = True
            notifier.send("STOPPING=1")
        # An absent device is no reason to restart the service, but a writer that never works is.
        sound_at = max(writer.sound_at for writer in processes.writers)
        if sound_at > self._watchdog_sound_at:
            self._watchdog_sound_at = sound_at
            notifier.send("WATCHDOG=1")

    def _stay_awake(self) -> None:
        """Keep the computer from suspending while it records from a real device.

        A refusal does not make the rig unhealthy, since most computers never suspend anyway.
        """
        rig = self._run.rig
        is_live = any(device.has_own_clock for device in rig.devices.values())
        if is_live and not self.processes.stopping and self._awake.tend():
            log.warning("%s", REFUSED)
            self._health.note(Problem(rig.name, "suspend", REFUSED))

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
