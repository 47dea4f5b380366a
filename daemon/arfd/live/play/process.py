"""The play process. It starts only on a rig with outputs, and no card's callback waits for it."""

import gc
from functools import partial

import msgspec

from arfd.config.rig import OutputConfig
from arfd.live import signals
from arfd.live.memory.generations import Generations
from arfd.live.memory.message_log import read_log
from arfd.live.memory.playback import Cue, Emission, OutputLogs, PlayedBatch, PlayStatus
from arfd.live.memory.ring import NEVER, Cause
from arfd.live.memory.run import Run
from arfd.live.play.loopback import Loopback
from arfd.live.play.tracker import PlayRequest, Tracker, TrackerState
from arfd.live.player import Player, outputs_of

_BUSY_TICK_S, _IDLE_TICK_S, _LONGEST_TICK_S = 0.02, 0.05, 0.5
_CLOCK_SLACK_S = 0.25


class _SilentCard:
    """Stands in for the outputs of a file or simulated device, with no delay and no lateness."""

    def __init__(self, run: Run, output: OutputConfig, frame: int) -> None:
        self.player, self.frame = Player(run, output), frame
        self._waiting: list[Cue] = []
        self.player.report([Emission("opened", 0, self.player.passed_over)], frame)

    def advance(self, until: int) -> None:
        self._waiting = sorted([*self._waiting, *self.player.new_cues()], key=lambda cue: cue.frame)
        while self._waiting and self._waiting[0].frame < until:
            self._fill_to((cue := self._waiting.pop(0)).frame)
            if cue.due_ns or not cue.rule:
                self.player.report(self.player.sequencer.add(cue), self.frame)
        self._fill_to(until)

    def _fill_to(self, frame: int) -> None:
        if frame > self.frame:
            self.player.report(self.player.sequencer.fill(frame - self.frame, None), self.frame)
            self.frame = frame


def _cue_at(logs: OutputLogs, offset: int) -> Cue:
    return next(read_log(logs.requests, offset, Cue))[1]


class _OutputFollower:
    def __init__(self, run: Run, output: OutputConfig) -> None:
        self.name, self._ring = output.name, run.ring(output.device)
        self.logs, device = run.output_logs(output.name), self._ring.device
        # A recorder may still hold rows of an earlier output of this name.
        self._saved = msgspec.msgpack.encode(TrackerState(serial=output.generation << 32))
        if last := self.logs.played.last():
            self._saved = msgspec.msgpack.decode(last, type=PlayedBatch).state
        self._state = state = msgspec.msgpack.decode(self._saved, type=TrackerState)
        self._walked = state.cursor
        self._silent = None
        if not device.has_own_clock:
            self._silent = _SilentCard(run, output, self.logs.played.settled and self._ring.head)
        self.tracker = Tracker(state, output, [], device.rate, partial(_cue_at, self.logs), None)
        self.follow(run, is_current=True)

    def follow(self, run: Run, is_current: bool) -> None:
        """Switch to `run`, which is the newest generation that has this output."""
        self._run, output = run, run.rig.outputs[self.name]
        is_wired = output.loopback and self._ring.device.has_own_clock
        measure = Loopback(run, output, self._state).measure if is_wired else None
        self.tracker.use(run.setup.sounds[self.name], measure)
        self._has_rules = is_current and any(r.output == self.name for r in run.rig.rules.values())
        if self._silent:
            self._silent.player.follow(run)

    def step(self) -> None:
        """Process the new cues, emissions and gaps, and publish the rows that result.

        Each log is read after the logs that depend on it, so that nothing is seen before its cause.
        """
        ring, logs, state = self._ring, self.logs, self._state
        if not ring.has_clock or logs.played.settled >= NEVER:
            return
        cued_to = max(logs.feedback.settled, logs.played.settled) if self._has_rules else NEVER
        has_ended, head = ring.ended and cued_to >= NEVER, ring.head
        if self._silent:
            self._silent.advance(head := min(head, cued_to))
        emissions = list(read_log(logs.emitted, state.offsets[2], Emission))
        if not self._read_cues():
            return
        for after, emission in emissions:
            if emission.frame > head:
                break
            self._walk_to(emission.frame)
            self.tracker.take(emission)
            state.offsets[2] = after
        self._walk_to(head)
        self.tracker.advance(head, has_ended)
        self._tell()
        logs.played.settled = NEVER if has_ended else min(self.tracker.settled(head), cued_to)

    def _read_cues(self) -> bool:
        """Read the new cues. Return False at one that needs sounds from a reload not yet seen."""
        state, ring, library = self._state, self._ring, self._run.setup.library
        for after, cue in read_log(self.logs.requests, state.offsets[0], Cue):
            if cue.library > library:
                return False
            state.requests.append(PlayRequest(cue.number, cue.frame, state.offsets[0], cue.count))
            state.offsets[0] = after
        for after, cue in read_log(self.logs.feedback, state.offsets[1], Cue):
            if cue.library > library:
                return False
            state.offsets[1] = after
            if cue.is_trial:
                last = ring.frame_at(cue.due_ns) + _CLOCK_SLACK_S * ring.device.rate
                state.feedback.append((cue, cue.frame if self._silent else round(last)))
            elif cue.rendition:
                self.tracker.renditions.append(cue.rendition)
        return True

    def _walk_to(self, frame: int) -> None:
        while self._walked < frame and (stretch := self._ring.stretch(self._walked)):
            start, self._walked = self._walked, min(stretch.stop, frame)
            if stretch.cause not in (None, Cause.RING_OVERRUN) and not self._silent:
                self.tracker.gap(start, self._walked, stretch.cause is Cause.DEVICE_LOST)

    def _tell(self) -> None:
        tracker, ring = self.tracker, self._ring
        if tracker.rows or msgspec.msgpack.encode(self._state) != self._saved:
            self._state.cursor = self._walked
            self._saved = msgspec.msgpack.encode(self._state)
            batch = PlayedBatch(tracker.rows, self._saved, tracker.renditions)
            self.logs.played.append(msgspec.msgpack.encode(batch))
        for body in tracker.announcements:
            when = {"time": ring.utc_at(body["start"]) / 1e9, "rate": ring.device.rate}
            self._run.announce("play", f"stimulus.{self.name}", body | when)
        tracker.rows, tracker.renditions, tracker.announcements = [], [], []


def _follow(
    generations: Generations, known: dict[str, _OutputFollower]
) -> dict[str, _OutputFollower]:
    followers = {}
    for key, (run, output) in generations.by_key(outputs_of).items():
        followers[key] = known.get(key) or _OutputFollower(run, output)
        followers[key].follow(run, is_current=run is generations.newest)
    return followers


def play(run: Run) -> None:
    """Run the play process until the outputs' devices have ended and all sounds are reported."""
    generations = Generations(run)
    followers = _follow(generations, {})
    gc.freeze()
    posted = None
    while True:
        if generations.update():
            followers = _follow(generations, followers)
        run = generations.newest
        for follower in followers.values():
            follower.step()
        if (status := PlayStatus({k: f.tracker.status() for k, f in followers.items()})) != posted:
            run.post("play", posted := status)
        run.beat("play")
        is_told = all(follower.logs.played.settled >= NEVER for follower in followers.values())
        if is_told and generations.has_ended:
            return
        # Each turn saves all the tracked sounds, and a train of clicks must not flood the log.
        held = max(
            (len(follower.tracker.state.sounds) for follower in followers.values()), default=0
        )
        tick_s = min(max(held / 1000, _BUSY_TICK_S), _LONGEST_TICK_S) if held else _IDLE_TICK_S
        signals.is_woken_within(run.rig.tick_s(tick_s) or 0.005)
