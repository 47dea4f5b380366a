"""The main loop of the detect process, which runs the detectors and publishes their events.

The process is started once the rig has a detector.
"""

import gc
import select
from typing import TYPE_CHECKING

import msgspec

from arfd.config.tuning import of_detector, owner
from arfd.live.detect.runner import DetectorRunner
from arfd.live.detect.sync import SyncRunner
from arfd.live.memory.generations import Generations
from arfd.live.memory.mapped import Lapped
from arfd.live.memory.message_log import MessageLog
from arfd.live.memory.messages import AcceptedRequest, DetectStatus, TuningState
from arfd.live.memory.ring import NEVER
from arfd.live.memory.run import Run
from arfd.live.publish.broadcast import Broadcast
from arfd.support.jit import allow_linalg
from arfd.support.priority import ask_for_real_time

if TYPE_CHECKING:
    from arfd.live.detect.feedback import Rule

_FEEDBACK_PRIORITY = 4  # below a card's callback, for which JACK's default is 5
_TICK_S = 0.25
_FLAT_OUT_TICK_S = 0.005
_TURN_BLOCKS = 16


def _rules(run: Run, tuning: TuningState) -> "dict[str, Rule]":
    if not run.rig.rules:
        return {}
    allow_linalg()
    from arfd.live.detect.feedback import Rule  # imported late, because it loads scipy

    return {
        name: Rule(run, rule, tuning.tuned[name], run.rig.is_paused(rule, tuning.stopped))
        for name, rule in run.rig.rules.items()
    }


class _Detect:
    def __init__(self, run: Run) -> None:
        self._generations = generations = Generations(run)
        self._run, oldest = generations.newest, generations.runs[0]
        self._broadcast = Broadcast(self._run)
        self._tuning = self._run.tuning.get() or TuningState(0, {})
        if self._tuning.offset <= (offset := oldest.setup.offsets.get("commands", 0)):
            self._tuning.offset, self._tuning.tuned = offset, dict(oldest.setup.tuned)
            self._tuning.stopped = {name for name, on in oldest.setup.running.items() if not on}
        for part in oldest.detector_parts:
            tuned = of_detector(self._tuning.tuned, part.detector.name)
            self._tuning.parts.setdefault(part.name, [(0, tuned)])
        self._rules: dict[str, Rule] = {}
        self._runners: dict[str, DetectorRunner] = {}
        self._syncs: dict[MessageLog, SyncRunner] = {}
        self._poller = select.poll()
        self._poller.register(self._run.wakeup, select.POLLIN)
        self._serves = self._is_urgent = False
        self._taken_on = 0  # the newest generation whose detectors have had their first turn
        self._is_draining = bool(self._run.draining.get())
        self._follow()

    def _follow(self) -> None:
        """Start what a reload has added, and drop what no generation uses any more."""
        generations, tuning = self._generations, self._tuning
        self._run = run = generations.newest
        earlier, self._rules = self._rules, {}
        self._read_requests()
        self._rules = _rules(run, tuning)
        for name in earlier.keys() & self._rules.keys():
            self._rules[name].remember(earlier[name])

        known, self._runners = self._runners, {}
        for each in generations.runs:
            for part in each.detector_parts:
                if (runner := self._runners.get(part.name) or known.get(part.name)) is None:
                    planned = [(0, of_detector(each.setup.tuned, part.detector.name))]
                    tunings = tuning.parts.setdefault(part.name, planned)
                    runner = DetectorRunner(each, part, tunings, self._broadcast.publisher)
                runner.part, runner.is_current, runner.rules = part, each is run, []
                self._runners[part.name] = runner
        tuning.parts = {name: runner.tunings for name, runner in self._runners.items()}
        for rule in self._rules.values():
            self._runners[run.rig.part_of(rule.config).name].rules.append(rule)

        links = {e.sync_log(link): (e, link) for e in generations.runs for link in e.sync_links}
        self._syncs = {log: self._syncs.get(log) or SyncRunner(*at) for log, at in links.items()}
        self._broadcast.follow(run, [each for each in self._runners.values() if each.is_current])
        self._replays = {r for e in generations.runs for r in e.rings if not r.device.paced}
        self._tick_s = run.rig.tick_s(_TICK_S) or _FLAT_OUT_TICK_S
        has_card = any(rule.output_ring.device.has_own_clock for rule in self._rules.values())
        if has_card and not self._is_urgent:
            self._is_urgent = True
            ask_for_real_time(_FEEDBACK_PRIORITY)

    def loop(self) -> None:
        gc.freeze()
        while True:
            if self._generations.update():
                self._follow()
            if self._run.requests.end != self._tuning.offset:
                self._read_requests()
            busy = self._examine()
            finished = self._generations.has_ended and self._run.finished.get()
            self._housekeep()
            if self._taken_on != self._run.generation:
                self._taken_on = self._run.generation
                self._post()
            if finished:
                return self._broadcast.publisher.close()
            wait_s = min(self._tick_s, self._broadcast.longest_wait_s)
            if self._poller.poll(0 if busy else wait_s * 1000):
                self._run.wakeup.clear()

    def _examine(self) -> bool:
        """Give each detector a turn, and return whether any has frames left to examine."""
        for runner in self._runners.values():
            runner.examine(_TURN_BLOCKS)
        return any(runner.is_behind for runner in self._runners.values())

    def _housekeep(self) -> None:
        run, broadcast = self._run, self._broadcast
        if self._rules:
            self._settle_feedback()
        for sync in self._syncs.values():
            sync.update()
        for ring in self._replays:
            cursors = [runner.needs for runner in self._runners.values() if runner.ring is ring]
            ring.detect_needs(min(cursors, default=NEVER))
        may_take_over = not (self._serves or self._is_draining)
        if may_take_over and (offsets := run.publisher_offsets.get()) is not None:
            self._serves = True
            run.publisher_offsets.set({})
            broadcast.take_over(offsets)
        if broadcast.turn(self._serves):
            self._post()
            if broadcast.publisher.socket is not None:
                self._poller.register(broadcast.publisher.socket, select.POLLIN)
        run.beat("detect")

    def _post(self) -> None:
        self._run.post("detect", DetectStatus(self._broadcast.problems, self._taken_on))

    def _settle_feedback(self) -> None:
        reached: dict[str, int] = {}
        for runner in self._runners.values():
            for rule in runner.rules:
                rule.keep_up()
                is_timed = runner.ring.has_clock and rule.output_ring.has_clock
                frame = (
                    rule.output_ring.frame_of(runner.ring, runner.examined_to) if is_timed else 0
                )
                reached[rule.config.output] = min(frame, reached.get(rule.config.output, NEVER))
        for output, frame in reached.items():
            log = self._run.output_logs(output).feedback
            log.settled = max(frame, log.settled)

    def _read_requests(self) -> None:
        """Apply new requests, stopping at a reload whose generation has not been adopted yet."""
        message_log, tuning = self._run.requests, self._tuning
        try:
            for after, message in message_log.read(tuning.offset):
                accepted = msgspec.msgpack.decode(message, type=AcceptedRequest)
                if accepted.generation > self._run.generation:
                    break
                tuning.offset = after
                self._tune(accepted)
        except Lapped:
            tuning.offset = message_log.oldest(message_log.capacity // 2)
            return self._read_requests()
        self._run.tuning.set(tuning)

    def _tune(self, accepted: AcceptedRequest) -> None:
        tuning = self._tuning
        tuning.tuned = accepted.tuned if accepted.generation else tuning.tuned | accepted.tuned
        tuning.stopped -= accepted.recorders.keys()
        tuning.stopped |= {name for name, each in accepted.recorders.items() if not each.running}
        for name, frame in accepted.frames.items():
            if name in tuning.tuned:  # a rule; a part is also named for its device
                if (rule := self._rules.get(name)) and name in accepted.tuned:
                    rule.tune(accepted.tuned[name], frame)
                elif rule:
                    rule.pause(self._run.rig.is_paused(rule.config, tuning.stopped), frame)
                continue
            tunings, tuned = (
                tuning.parts.setdefault(name, []),
                of_detector(tuning.tuned, owner(name)),
            )
            if not tunings or tunings[-1][1] != tuned:
                tunings[:] = [*(each for each in tunings if each[0] < frame), (frame, tuned)]


def detect(run: Run) -> None:
    """Run the detect process until the supervisor says that the writer has finished."""
    _Detect(run).loop()
