"""Publish everything except events, and check the channels for silence, low level and clipping."""

import time
from collections.abc import Sequence
from contextlib import suppress

import msgspec

from arfd.config.rig import Rig
from arfd.detectors.kinds import KINDS
from arfd.live.memory.floors import Floors
from arfd.live.memory.levels import FloorCheck, SignalCheck
from arfd.live.memory.mapped import Lapped
from arfd.live.memory.messages import Announcement
from arfd.live.memory.ring import Ring
from arfd.live.memory.run import Run
from arfd.live.publish.publisher import Publisher
from arfd.live.publish.sample_topics import TICK_S, RunningDetector, SampleTopics

_CHECK_S = 1.0
_RECONNECT_S = 0.5  # for subscribers to find the socket's new owner


def _checked_channels(rig: Rig) -> list[str]:
    """Return the channels in use, except TTL lines and loopbacks, which are normally constant."""
    pulsed = (d for d in rig.detectors.values() if KINDS[d.kind].finds == "pulses")
    lines = {name for detector in pulsed for name in detector.channels}
    lines |= {output.loopback for output in rig.outputs.values() if output.loopback}
    used = {name for recorder in rig.recorders.values() for name in recorder.channels}
    used |= {name for detector in rig.detectors.values() for name in detector.channels}
    return [name for name in rig.channels if name in used and name not in lines]


class Broadcast:
    """Publishes samples, levels, announcements and health, and checks the signals.

    Call `turn` when the run's wakeup or the socket is readable, and after `longest_wait_s`.
    """

    def __init__(self, run: Run) -> None:
        self.publisher = Publisher(run.rig)
        self._topics: dict[Ring, SampleTopics] = {}
        self._checks: dict[tuple[object, ...], SignalCheck] = {}
        self._floor_checks: list[FloorCheck] = []
        senders = (name for name in (*run.setup.workers, "supervisor") if name != "detect")
        self.offsets = {name: run.announcements(name).end for name in senders}
        self._health_end = 0
        self._checked_at = self._quiet_until = 0.0
        self.problems: dict[str, str] = {}
        self.follow(run, [])

    def follow(self, run: Run, runners: Sequence[RunningDetector]) -> None:
        """Switch to the newest generation. Whatever it shares with the last continues unbroken."""
        self._run, self.generation, rig = run, run.generation, run.rig
        self.publisher.follow(rig)
        known, self._topics = self._topics, {}
        for device, channels in rig.by_device(list(rig.channels)).items():
            ring = run.ring(device)
            topics = self._topics[ring] = known.get(ring) or SampleTopics(ring, self.publisher)
            topics.channels = channels
            topics.runners = [runner for runner in runners if runner.part.device.name == device]
        checks, self._checks = self._checks, {}
        floors, self._floor_checks = (run.floors.get() or {}) | self._floors, []
        for device, group in rig.by_device(_checked_channels(rig)).items():
            key = (ring := run.ring(device), *group)
            self._checks[key] = checks.get(key) or SignalCheck(ring, group, checks.values())
            self._floor_checks.append(FloorCheck(ring, group, floors))
        self.offsets = {name: 0 for name in run.setup.workers if name != "detect"} | self.offsets
        self._resubscribe()

    @property
    def _floors(self) -> Floors:
        return {key: floor for check in self._floor_checks for key, floor in check.floors.items()}

    def take_over(self, offsets: dict[str, int]) -> None:
        """Bind at the next turn, and relay announcements from where any earlier process stopped."""
        self._checked_at = 0.0
        if offsets:
            self.offsets |= offsets
            self._quiet_until = time.monotonic() + _RECONNECT_S

    @property
    def longest_wait_s(self) -> float:
        return TICK_S if any(topics.needs_ticks for topics in self._topics.values()) else _CHECK_S

    def turn(self, may_bind: bool = True) -> bool:
        """Publish whatever is due, and return whether `problems` was refreshed."""
        for topics in self._topics.values():
            topics.publish()
        checking = (now := time.monotonic()) - self._checked_at >= 0.9 * _CHECK_S
        if checking:
            self._checked_at = now
            self._check(may_bind)
        if now >= self._quiet_until:
            self._relay(repeat_health=checking)
        # This comes last: sending can use up the edge by which the socket's descriptor wakes us.
        if self.publisher.read_subscriptions():
            self._resubscribe()
            self._run.wakeup.send()
        return checking

    def _resubscribe(self) -> None:
        for topics in self._topics.values():
            topics.resubscribe()

    def _check(self, may_bind: bool) -> None:
        publisher = self.publisher
        if may_bind and publisher.socket is None:
            publisher.bind()
        self.problems = {"publish": publisher.problem} if publisher.problem else {}
        checks: list[SignalCheck | FloorCheck] = [*self._checks.values(), *self._floor_checks]
        for check in checks:
            check.update()
            self.problems |= check.problems()
        if self._floor_checks and may_bind:  # else another process is still checking too
            with suppress(OSError):  # /dev/shm is full
                self._run.floors.set(self._floors)

    def _relay(self, repeat_health: bool) -> None:
        for process, offset in self.offsets.items():
            message_log = self._run.announcements(process)
            try:
                for self.offsets[process], message in message_log.read(offset):
                    announcement = msgspec.msgpack.decode(message, type=Announcement)
                    self.publisher.send(announcement.topic, announcement.body)
            except Lapped:
                self.offsets[process] = message_log.end
        end = self._run.status_log("supervisor").end
        if (repeat_health or end != self._health_end) and self.publisher.wants("health"):
            self._health_end = end
            if health := self._run.status("supervisor", Announcement):
                self.publisher.send(health.topic, health.body)
