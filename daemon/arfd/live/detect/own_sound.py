"""Track when an output is playing, so that a feedback rule does not respond to its own speaker."""

from collections import deque
from collections.abc import Iterable, Sequence

from arfd.live.memory.message_log import read_log
from arfd.live.memory.playback import Emission, OutputStatus, PlayStatus
from arfd.live.memory.ring import NEVER
from arfd.live.memory.run import Run

RECENT_BYTES = 1 << 16  # of an output's logs, which a new process reads again

_ECHO_S = 0.05
_UNMEASURED_S = 0.5  # until a loopback has shown the delay
_REMEMBERED_S = 15.0


class OwnSound:
    """Tracks the sounds of one output for one rule. Frames are those of the output's device."""

    def __init__(self, run: Run, output: str) -> None:
        self._run, self._output = run, run.rig.outputs[output]
        self.ring, self._log = run.ring(self._output.device), run.output_logs(output).emitted
        self._sounds, self._offset = run.setup.sounds[output], self._log.oldest(RECENT_BYTES)
        self._board, self._board_end, self._known = run.status_log("play"), 0, OutputStatus()
        self._emitted: deque[list[int]] = deque()
        self._answers: deque[list[int]] = deque(maxlen=100)  # the emitted sounds that are feedback
        self._cued: deque[tuple[int, int]] = deque(maxlen=100)
        self._audible: deque[tuple[int, int]] = deque(maxlen=100)  # cued, except catch trials

    def expect(self, start: int, sound: int, is_catch: bool) -> None:
        """Note a trial that has just been cued.

        The output may report the trial late. It never reports a catch trial, or a trial in a
        replay.
        """
        self._cued.append((start, start + self._sounds[sound].frames))
        if not is_catch:
            self._audible.append(self._cued[-1])

    def read(self) -> None:
        """Read what the output has emitted since the last call."""
        spans = self._emitted
        for after, each in read_log(self._log, self._offset, Emission):
            self._offset = after
            if each.kind == "start":
                spans.append([each.frame, NEVER])
                if each.is_feedback:
                    self._answers.append(spans[-1])
            elif each.kind in ("stop", "opened") and spans:
                spans[-1][1] = min(spans[-1][1], each.frame)
            while spans and spans[0][1] < each.frame - _REMEMBERED_S * self.ring.device.rate:
                spans.popleft()

    def remember(self, earlier: "OwnSound") -> None:
        """Take over the trials from before a reload."""
        if earlier._log is self._log:
            self._cued, self._audible = earlier._cued, earlier._audible

    def is_in_trial(self, moments: Sequence[int]) -> bool:
        """Return whether one of the rule's trials covers any moment, even a silent trial."""
        return self._covers(self._cued, moments)

    def is_answering(self, moments: Sequence[int]) -> bool:
        """Return whether a rule's sound was playing at any of the moments.

        The sound comes later than its trial, so this differs from `is_in_trial`.
        """
        return self._covers(self._answers, moments)

    def is_sounding(self, moments: Sequence[int]) -> bool:
        """Return whether a real speaker may have been heard at any of those moments."""
        self.read()
        spans = (*self._audible, *self._emitted)
        return self.ring.device.has_own_clock and self._covers(spans, moments)

    def _covers(self, spans: Iterable[Sequence[int]], moments: Sequence[int]) -> bool:
        if (end := self._board.end) != self._board_end:
            posted = self._run.status("play", PlayStatus) or PlayStatus()
            self._board_end, self._known = end, posted.outputs.get(self._output.key, self._known)
        device, known = self.ring.device, self._known
        is_unsure = self._output.loopback and device.has_own_clock and not known.is_measured
        tail = known.delay_frames + device.rate * (_UNMEASURED_S if is_unsure else _ECHO_S)
        return any(start <= at < stop + tail for start, stop in spans for at in moments)
