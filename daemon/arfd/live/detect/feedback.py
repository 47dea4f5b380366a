"""A feedback rule at work: from a detector's firing to a cue for an output."""

import hashlib
import math
from collections import deque
from contextlib import suppress
from typing import Any

import msgspec
import numpy as np

from arfd.config.playback import rule_settings
from arfd.config.rig import RuleConfig
from arfd.config.schema import RuleSettings
from arfd.features import frames
from arfd.live.memory.clock import steady_ns
from arfd.live.memory.mapped import Lapped
from arfd.live.memory.message_log import read_log
from arfd.live.memory.playback import (
    Cue,
    Emission,
    OutputStatus,
    PlayStatus,
    last_number,
    sound_number,
)
from arfd.live.memory.ring import NEVER
from arfd.live.memory.run import Run

_ECHO_S = 0.05
_UNMEASURED_S = 0.5  # until a loopback has shown the delay
_PITCH_S = 0.015
_REMEMBERED_S = 15.0
_RECENT_BYTES = 1 << 16


class _OwnSound:
    """When an output sounded, so that a rule does not answer it. Frames are the output's."""

    def __init__(self, run: Run, output: str) -> None:
        self._run, self._output = run, run.rig.outputs[output]
        self.ring, self._log = run.ring(self._output.device), run.output_logs(output).emitted
        self._sounds, self._offset = run.setup.sounds[output], self._log.oldest(_RECENT_BYTES)
        self._board, self._board_end, self._known = run.status_log("play"), 0, OutputStatus()
        self._spans: deque[list[int]] = deque()
        self._cued: deque[list[int]] = deque(maxlen=100)

    def expect(self, start: int, sound: int) -> None:
        """A cue may be reported late, or not at all if it is a catch trial or a replay."""
        self._cued.append([start, start + self._sounds[sound].frames])

    def read(self) -> None:
        for after, each in read_log(self._log, self._offset, Emission):
            self._offset = after
            if each.kind == "start":
                self._spans.append([each.frame, NEVER])
            elif each.kind in ("stop", "opened") and self._spans:
                self._spans[-1][1] = min(self._spans[-1][1], each.frame)
            while (
                self._spans
                and self._spans[0][1] < each.frame - _REMEMBERED_S * self.ring.device.rate
            ):
                self._spans.popleft()

    def _status(self) -> OutputStatus:
        if (end := self._board.end) != self._board_end:
            posted = self._run.status("play", PlayStatus) or PlayStatus()
            self._board_end, self._known = end, posted.outputs.get(self._output.key, self._known)
        return self._known

    def remember(self, earlier: "_OwnSound") -> None:
        if earlier._log is self._log:
            self._cued = earlier._cued

    def covers(self, *moments: int) -> bool:
        device = self.ring.device
        known = self._status()
        is_unsure = self._output.loopback and device.has_own_clock and not known.is_measured
        tail = known.delay_frames + device.rate * (_UNMEASURED_S if is_unsure else _ECHO_S)
        self.read()
        spans = (*self._cued, *(self._spans if device.has_own_clock else ()))
        return any(start <= at < stop + tail for start, stop in spans for at in moments)


class Rule:
    def __init__(self, run: Run, config: RuleConfig, values: dict[str, Any]) -> None:
        self._run, self.config, rig = run, config, run.rig
        part, self._column = rig.part_of(config), rig.channels[config.channel].column
        self.channel = [channel.name for channel in part.channels].index(config.channel)
        self._ring, self.log = run.ring(part.device.name), run.output_logs(config.output).feedback
        boxes = (each for each in rig.recorders.values() if config.channel in each.channels)
        near = dict.fromkeys([config.output, *(name for box in boxes for name in box.outputs)])
        self._own = [_OwnSound(run, name) for name in near]
        self.output_ring, rate = self._own[0].ring, part.device.rate
        has_pitch = frames.MIN_RATE_HZ <= rate <= frames.MAX_RATE_HZ
        self._analyser = frames.Analyser(rate) if has_pitch else None
        self._measure(np.ones(round(_PITCH_S * rate) + 1, np.float32))  # the first time is slow
        earlier = (cue for _, cue in read_log(self.log, self.log.oldest(_RECENT_BYTES), Cue))
        self._fired_at = max(
            (cue.frame for cue in earlier if cue.rule == config.name), default=-NEVER
        )
        self._tunings: deque[tuple[int, dict[str, Any]]] = deque()
        self._set(values)

    def tune(self, values: dict[str, Any], frame: int) -> None:
        """What was sung before that frame is still judged as it would have been then."""
        self._tunings.append((frame, values))

    def settings_at(self, frame: int) -> RuleSettings:
        """The frames that it is asked about do not go back."""
        while self._tunings and self._tunings[0][0] <= frame:
            self._set(self._tunings.popleft()[1])
        return self._settings

    def _set(self, values: dict[str, Any]) -> None:
        output = self._run.rig.outputs[self.config.output]
        self._settings = settings = rule_settings(self.config, values)
        self._gain_db = output.gain + settings.gain
        self._sound = sound_number(
            self._run.setup.sounds[output.name], settings.sound, self._gain_db
        )

    def remember(self, earlier: "Rule") -> None:
        """What this rule had cued before a reload."""
        self._own[0].remember(earlier._own[0])

    def keep_up(self) -> None:
        for own in self._own:
            own.read()

    def fire(self, onset: int, heard_to: int, decided: int, over_frames: int = 0) -> None:
        """The detector fired at the frame `decided`, when the event had been over for so long.

        The pitch is that just before `heard_to`.
        """
        ring, settings = self._ring, self.settings_at(decided)
        if onset < self.config.first_frame or not all(own.ring.has_clock for own in self._own):
            return
        frame, rate = self.output_ring.frame_of(ring, decided), self.output_ring.device.rate
        if frame < self._fired_at + max(settings.refractory * rate, 1) or any(
            own.covers(own.ring.frame_of(ring, onset), own.ring.frame_of(ring, decided))
            for own in self._own
        ):
            return
        pitch = self._pitch(heard_to)
        if settings.pitch and not settings.pitch[0] <= pitch <= settings.pitch[1]:
            return
        # A hash in place of chance, so that a replay draws the same trials every time.
        draw = hashlib.sha256(f"{self.config.name} {decided}".encode()).digest()
        is_catch = int.from_bytes(draw[:6]) < settings.catch * 2**48
        due_ns = ring.steady_at(decided) + round(settings.deadline * 1e9)
        due_ns *= over_frames <= settings.deadline * ring.device.rate
        sounds, rule = np.uint16(self._sound).tobytes(), self.config.name
        cue = Cue(
            last_number(self.log) + 1,
            frame,
            sounds,
            self._gain_db,
            0,
            -1,
            rule,
            pitch,
            due_ns,
            is_catch,
            self._run.setup.library,
        )
        self.log.append(msgspec.msgpack.encode(cue))
        self._fired_at = frame
        if due_ns >= (steady_ns() if self.output_ring.device.has_own_clock else 1):
            self._own[0].expect(frame, self._sound)

    def _pitch(self, stop: int) -> float:
        start = max(stop - round(_PITCH_S * self._ring.device.rate), 0)
        stretch = self._ring.stretch(start)
        if stretch and not stretch.cause and stretch.stop >= stop > start:
            with suppress(Lapped):
                return self._measure(
                    self._ring.read(start, stop)[:, self._column].astype(np.float32)
                )
        return math.nan

    def _measure(self, samples: frames.Floats) -> float:
        """As the export does, but of only three frames."""
        if self._analyser is None or (spare := len(samples) - self._analyser.width) < 0:
            return math.nan
        features, _ = self._analyser.measure(
            samples - samples.mean(), np.array([0, spare // 2, spare])
        )
        return float(np.sort(features[:, frames.FRAME_FEATURES.index("pitch")])[1])
