"""Play an output's cues, a block at a time. In a card's callback, this only copies samples."""

from collections import deque
from collections.abc import Iterable

import msgspec
import numpy as np
from numpy.typing import NDArray

from arfd.config.rig import OutputConfig
from arfd.live.memory.message_log import read_log
from arfd.live.memory.playback import Cue, DecodedSound, Emission, last_number
from arfd.live.memory.run import Run

Floats = NDArray[np.float32]

_MARKER_S, _MARKER_LEVEL = 0.002, 0.5


def gain_factor(gain_db: float) -> np.float32:
    return np.float32(10 ** (gain_db / 20))


def marker_frames(rate: float) -> int:
    return max(round(_MARKER_S * rate), 1)


def outputs_of(run: Run) -> list[tuple[str, OutputConfig]]:
    return [(output.key, output) for output in run.rig.outputs.values()]


class Sequencer:
    """Fills blocks with the sounds of queued cues. It uses no clock, log or card.

    The frames in the emissions that it returns count from the start of the block.
    """

    def __init__(
        self, output: OutputConfig, sounds: list[DecodedSound], samples: Floats, rate: float
    ) -> None:
        self._output, self._sounds, self._samples = output, sounds, samples
        self._marker_frames = marker_frames(rate)
        self._queue: deque[Cue] = deque()
        self._index = 0  # among the first cue's sounds
        self._position = 0  # in that sound; below 0 in the gap before it

    def use(self, sounds: list[DecodedSound], samples: Floats) -> None:
        """Switch to a new set of sounds.

        This is safe even in the middle of a sound, because a sound that may be in use keeps its
        number.
        """
        self._sounds, self._samples = sounds, samples

    def add(self, cue: Cue) -> list[Emission]:
        """Queue a cue before the next block, and return any emissions that this causes.

        A cue with no sounds stops playback and empties the queue. Feedback that finds the output
        busy would be late, so it is dropped.
        """
        if cue.sounds:
            if not (cue.is_catch or (cue.rule and self._queue)):
                self._queue.append(cue)
            return []
        stop = [Emission("stop", 0, value=1)] if self._position > 0 else []
        self._queue.clear()
        self._index = self._position = 0
        return [*stop, Emission("done", 0, cue.number)]

    def fill(self, frames: int, out: Floats | None) -> list[Emission]:
        """Write the next `frames` frames to `out`, and return their emissions.

        `out` must contain zeros, with a column for each of the card's outputs. If it is None, the
        sequencer only advances.
        """
        at, told = 0, []
        while self._queue and at < frames:
            cue, position = self._queue[0], self._position
            sound = self._sounds[number := cue.sound(self._index)]
            count = min(frames - at, -position if position < 0 else sound.frames - position)
            if position == 0:
                told.append(Emission("start", at, cue.number, number, bool(cue.rule)))
            if position >= 0 and out is not None:
                self._copy(sound.first + position, cue, out[at : at + count])
            at, self._position = at + count, position + count
            if self._position == sound.frames:
                told.append(Emission("stop", at))
                self._index += 1
                self._position = -cue.gap_before(self._index)
                if self._index == cue.count:
                    self._index = self._position = 0
                    told += [] if self._queue.popleft().rule else [Emission("done", at, cue.number)]
        return told

    def _copy(self, first: int, cue: Cue, out: Floats) -> None:
        output, samples = self._output, self._samples[first : first + len(out)]
        np.multiply(samples, gain_factor(cue.gain_of(self._index)), out=out[:, output.column])
        if output.marker_column is not None and self._position < self._marker_frames:
            out[: self._marker_frames - self._position, output.marker_column] = _MARKER_LEVEL


class Player:
    """Connects a sequencer to an output's logs. Cues from before its creation are never played."""

    def __init__(self, run: Run, output: OutputConfig) -> None:
        self.logs = logs = run.output_logs(output.name)
        rate = run.rig.devices[output.device].rate
        self.sequencer = Sequencer(output, run.setup.sounds[output.name], run.sound_samples(), rate)
        self._offsets = [logs.requests.oldest(0), logs.feedback.end]
        self.passed_over = last_number(logs.requests)
        self.has_begun = False
        self._name, self._library = output.name, run.setup.library
        self.follow(run)

    def follow(self, run: Run) -> None:
        """Switch to the sounds of `run` before the next block. Any thread may call this."""
        self._newest = (run.setup.library, run.setup.sounds[self._name], run.sound_samples())

    def new_cues(self) -> list[Cue]:
        library, sounds, samples = self._newest
        if library != self._library:
            self._library = library
            self.sequencer.use(sounds, samples)
        cues = []
        for index, log in enumerate((self.logs.requests, self.logs.feedback)):
            if log.end != self._offsets[index]:
                for after, cue in read_log(log, self._offsets[index], Cue):
                    if cue.library > library:
                        break
                    self._offsets[index] = after
                    is_new = cue.is_trial if cue.rule else cue.number > self.passed_over
                    cues += [cue] if is_new else []
        return cues

    def pass_over_all(self) -> bool:
        """Drop every cue so far, as a new stream does. Return whether that changes anything."""
        before = (self.passed_over, self.has_begun)
        self.new_cues()
        self.sequencer.add(Cue(0, 0))
        self.passed_over, self.has_begun = last_number(self.logs.requests), False
        return before != (self.passed_over, False)

    def report(
        self, told: Iterable[Emission], first_frame: int, slip: int = 0, stretch: float = 0.0
    ) -> None:
        for each in told:
            frame = first_frame + each.frame
            placed = msgspec.structs.replace(each, frame=frame, slip=slip, stretch=stretch)
            self.logs.emitted.append(msgspec.msgpack.encode(placed))
