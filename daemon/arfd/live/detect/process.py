"""The detect process: runs the detectors, and publishes. A rig with no detector has none."""

import gc
import select
from typing import TYPE_CHECKING, Any

import msgspec

from arfd.live.detect.runner import DetectorRunner
from arfd.live.detect.sync import SyncRunner
from arfd.live.memory.mapped import Lapped
from arfd.live.memory.messages import Command, DetectStatus
from arfd.live.memory.ring import NEVER
from arfd.live.memory.run import Run
from arfd.live.publish.broadcast import Broadcast
from arfd.live.publish.publisher import Publisher
from arfd.support.priority import ask_for_real_time

if TYPE_CHECKING:
    from arfd.live.detect.feedback import Rule

_FEEDBACK_PRIORITY = 4  # below a card's callback, for which JACK's default is 5
_TICK_S = 0.25
_FLAT_OUT_TICK_S = 0.005
_TURN_BLOCKS = 16


def _rules(run: Run, tuned: dict[str, dict[str, Any]]) -> "list[Rule]":
    if not run.rig.rules:
        return []
    from arfd.live.detect.feedback import Rule  # which loads scipy

    return [Rule(run, rule, tuned[name]) for name, rule in run.rig.rules.items()]


class _Detect:
    def __init__(self, run: Run) -> None:
        self._run, rig = run, run.rig
        self._publisher = Publisher(rig)
        tuned = run.load("tuned", tuple[int, dict[str, dict[str, Any]]])
        self._commands, self._tuned = tuned or (0, run.plan.tuned)
        self._rules = _rules(run, self._tuned)
        self._runners = [
            DetectorRunner(
                *(run, part, self._tuned[part.detector.name], self._publisher),
                [rule for rule in self._rules if rig.part_of(rule.config).name == part.name],
            )
            for part in rig.detector_parts()
        ]
        self._syncs = [SyncRunner(run, link) for link in run.sync_links]
        self._broadcast = Broadcast(run, self._publisher, self._runners)
        self._poller = select.poll()
        self._poller.register(run.wakeup, select.POLLIN)
        self._tick_s = rig.tick_s(_TICK_S) or _FLAT_OUT_TICK_S
        self._serves = run.load("draining", bool) is None

    def loop(self) -> None:
        run = self._run
        gc.freeze()
        if any(rule.output_ring.device.has_own_clock for rule in self._rules):
            ask_for_real_time(_FEEDBACK_PRIORITY)
        while True:
            for runner in self._runners:
                runner.examine(_TURN_BLOCKS)
            busy = any(runner.is_behind for runner in self._runners)
            finished = all(ring.ended for ring in run.rings) and run.load("finished", bool)
            self._housekeep()
            if finished:
                return self._publisher.close()
            wait_s = min(self._tick_s, self._broadcast.longest_wait_s)
            if self._poller.poll(0 if busy else wait_s * 1000):
                run.wakeup.clear()

    def _housekeep(self) -> None:
        run = self._run
        if self._rules:
            self._settle_feedback()
        for sync in self._syncs:
            sync.update()
        if run.commands.end != self._commands:
            self._read_commands()
        for ring in run.rings:
            if not ring.device.paced:
                cursors = [runner.needs for runner in self._runners if runner.ring is ring]
                ring.detect_needs(min(cursors, default=NEVER))
        if self._broadcast.turn(self._serves):
            run.post("detect", DetectStatus(self._broadcast.problems))
            if self._publisher.socket is not None:
                self._poller.register(self._publisher.socket, select.POLLIN)
        run.beat("detect")

    def _settle_feedback(self) -> None:
        reached: dict[str, int] = {}
        for runner in self._runners:
            for rule in runner.rules:
                rule.keep_up()
                is_timed = runner.ring.has_clock and rule.output_ring.has_clock
                frame = (
                    rule.output_ring.frame_of(runner.ring, runner.examined_to) if is_timed else 0
                )
                reached[rule.config.output] = min(frame, reached.get(rule.config.output, NEVER))
        for output, frame in reached.items():
            log = self._run.output_logs(output).feedback
            log.value = max(frame, log.value)

    def _read_commands(self) -> None:
        message_log = self._run.commands
        try:
            for after, message in message_log.read(self._commands):
                self._commands = after
                for name, values in msgspec.msgpack.decode(message, type=Command).tuned.items():
                    self._tuned[name] = values
                    for runner in self._runners:
                        if runner.part.detector.name == name:
                            runner.tune(values)
                    for rule in self._rules:
                        if rule.config.name == name:
                            rule.tune(values)
        except Lapped:
            self._commands = message_log.oldest(message_log.capacity // 2)
        self._run.save("tuned", (self._commands, self._tuned))


def detect(run: Run) -> None:
    """Until the supervisor says that the writer has finished."""
    _Detect(run).loop()
