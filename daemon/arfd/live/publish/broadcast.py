"""All that is published besides events, and the checks on the signals."""

import time
from collections.abc import Sequence

import msgspec

from arfd.config.rig import Rig
from arfd.detectors.kinds import KINDS
from arfd.live.memory.levels import SignalCheck
from arfd.live.memory.mapped import Lapped
from arfd.live.memory.messages import Notice
from arfd.live.memory.run import Run
from arfd.live.publish.publisher import Publisher
from arfd.live.publish.sample_topics import LEVEL_S, RunningDetector, SampleTopics

CHECK_S = 1.0


def _checked_channels(rig: Rig) -> list[str]:
    """Those in use, but for TTL lines and loopbacks, which rest at one level by design."""
    pulsed = (d for d in rig.detectors.values() if KINDS[d.kind].finds == "pulses")
    lines = {name for detector in pulsed for name in detector.channels}
    lines |= {output.loopback for output in rig.outputs.values() if output.loopback}
    used = {name for recorder in rig.recorders.values() for name in recorder.channels}
    used |= {name for detector in rig.detectors.values() for name in detector.channels}
    return [name for name in rig.channels if name in used and name not in lines]


class Broadcast:
    """Call `turn` when the run's wakeup or the socket is readable, and after `longest_wait_s`."""

    def __init__(self, run: Run, publisher: Publisher, runners: Sequence[RunningDetector]) -> None:
        self._run, self.publisher, rig = run, publisher, run.rig
        self._topics = [
            SampleTopics(
                run.ring(device),
                channels,
                [runner for runner in runners if runner.part.device.name == device],
                publisher,
            )
            for device, channels in rig.by_device(list(rig.channels)).items()
        ]
        groups = rig.by_device(_checked_channels(rig))
        self._checks = [SignalCheck(run.ring(device), group) for device, group in groups.items()]
        senders = [*run.writers, "supervisor", *(["play"] if rig.outputs else [])]
        self._notices = {name: run.notices(name).end for name in senders}
        self._health_end = 0
        self._checked_at = 0.0
        self.problems: dict[str, str] = {}
        self._resubscribe()

    @property
    def longest_wait_s(self) -> float:
        return LEVEL_S if any(topics.wants_levels for topics in self._topics) else CHECK_S

    def turn(self, may_bind: bool = True) -> bool:
        """Returns whether it has looked for `problems` again."""
        for topics in self._topics:
            topics.publish()
        checking = (now := time.monotonic()) - self._checked_at >= 0.9 * CHECK_S
        if checking:
            self._checked_at = now
            self._check(may_bind)
        self._relay(repeat_health=checking)
        # This comes last: sending can use up the edge by which the socket's descriptor wakes us.
        if self.publisher.read_subscriptions():
            self._resubscribe()
            self._run.wakeup.send()
        return checking

    def _resubscribe(self) -> None:
        for topics in self._topics:
            topics.resubscribe()

    def _check(self, may_bind: bool) -> None:
        publisher = self.publisher
        if may_bind and publisher.socket is None:
            publisher.bind()
        self.problems = {"publish": publisher.problem} if publisher.problem else {}
        for check in self._checks:
            check.update()
            self.problems |= check.problems()

    def _relay(self, repeat_health: bool) -> None:
        for process, offset in self._notices.items():
            message_log = self._run.notices(process)
            try:
                for self._notices[process], message in message_log.read(offset):
                    notice = msgspec.msgpack.decode(message, type=Notice)
                    self.publisher.send(notice.topic, notice.body)
            except Lapped:
                self._notices[process] = message_log.end
        end = self._run.status_log("supervisor").end
        if (repeat_health or end != self._health_end) and self.publisher.wants("health"):
            self._health_end = end
            if health := self._run.status("supervisor", Notice):
                self.publisher.send(health.topic, health.body)
