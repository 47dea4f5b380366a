"""Run a feedback rule, which turns a detector's events into cues for an output."""

import math
from collections import deque
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import msgspec
import numpy as np
from msgspec.structs import replace

from arfd.config.calendar import minute_at
from arfd.config.playback import rule_hours, rule_settings
from arfd.config.rig import RuleConfig
from arfd.config.schema import RuleSettings
from arfd.detectors.kinds import KINDS
from arfd.features.pitch import BandPitch, FramePitch
from arfd.features.rates import SOUND_RATES_HZ
from arfd.live.detect import judging
from arfd.live.detect.judging import Bout, Event
from arfd.live.detect.own_sound import RECENT_BYTES, OwnSound
from arfd.live.detect.plays import PlayCounter
from arfd.live.memory.clock import steady_ns
from arfd.live.memory.mapped import Lapped
from arfd.live.memory.message_log import read_log
from arfd.live.memory.playback import Cue, Rendition, last_number
from arfd.live.memory.ring import NEVER
from arfd.live.memory.run import Run

_PITCH_S = 0.015  # without a `pitch_window`


@dataclass(frozen=True)
class _Prepared:
    """A rule's settings, with the hours, window and pitch meter that are derived from them."""

    settings: RuleSettings
    hours: tuple[int, ...] | None
    window: range | None  # in frames from the onset
    meter: BandPitch | FramePitch | None


def _prepare(config: RuleConfig, values: dict[str, Any], rate: float) -> _Prepared:
    settings, window, meter = rule_settings(config, values), None, None
    if settings.pitch_window:
        window = range(*(round(seconds * rate) for seconds in settings.pitch_window))
    frames = len(window) if window else round(_PITCH_S * rate)
    if SOUND_RATES_HZ[0] <= rate <= SOUND_RATES_HZ[1]:
        band = settings.pitch_band
        meter = BandPitch(rate, frames, band) if band else FramePitch(rate)
        meter.measure(np.ones(frames))  # the first time is slow
    return _Prepared(settings, rule_hours(config, settings), window, meter)


class Rule:
    """A running feedback rule, which judges renditions and cues their trials.

    Frames are those of the rule's channel, unless they are said to be the output's.
    """

    def __init__(self, run: Run, config: RuleConfig, values: dict[str, Any], paused: bool) -> None:
        self._run, self.config, rig = run, config, run.rig
        part, self._column = rig.part_of(config), rig.channels[config.channel].column
        self.channel = [channel.name for channel in part.channels].index(config.channel)
        self._ring, self.log = run.ring(part.device.name), run.output_logs(config.output).feedback
        boxes = (each for each in rig.recorders.values() if config.channel in each.channels)
        near = dict.fromkeys([config.output, *(name for box in boxes for name in box.outputs)])
        self._own = [OwnSound(run, name) for name in near]
        self.output_ring, self._rate = self._own[0].ring, part.device.rate
        self._hears_sound = KINDS[part.detector.kind].finds == "sounds"
        self._plays, self.bout = PlayCounter(run, config), Bout(self._rate)
        self._prepared = _prepare(config, values, self._rate)
        self._tunings: deque[tuple[int, _Prepared]] = deque()
        self._pauses = deque([(0, paused)], maxlen=100)  # each applies from its frame on
        self._waiting: list[tuple[Event, _Prepared]] = []  # for the ends of their windows
        cues = read_log(self.log, self.log.oldest(RECENT_BYTES), Cue)
        earlier = [cue for _, cue in cues if cue.rule == config.name]
        # These two are the output's frames.
        self._fired_at = max((cue.frame for cue in earlier if cue.is_trial), default=-NEVER)
        self._judged_to = max((cue.frame for cue in earlier), default=-NEVER)

    def tune(self, values: dict[str, Any], frame: int) -> None:
        """Use new settings for the events from `frame` on."""
        self._tunings.append((frame, _prepare(self.config, values, self._rate)))

    def pause(self, paused: bool, frame: int) -> None:
        self._pauses.append((frame, paused))

    def remember(self, earlier: "Rule") -> None:
        """Take over what this rule had heard and cued before a reload."""
        self._own[0].remember(earlier._own[0])
        self._plays.remember(earlier._plays)
        was, now = earlier.config, self.config
        is_same = (was.detector, was.channel) == (now.detector, now.channel)
        if is_same and earlier._ring is self._ring:
            self.bout = earlier.bout
            self._waiting = [(event, self._prepared) for event, _ in earlier._waiting]

    def keep_up(self) -> None:
        self._plays.read()
        for own in self._own:
            own.read()

    def hear(self, event: Event) -> None:
        """Accept an event from the rule's detector. Call `judge` afterwards."""
        while self._tunings and self._tunings[0][0] <= event.decided:
            self._prepared = self._tunings.popleft()[1]
        if judging.is_target(self._prepared.settings, event, self.bout):
            self._waiting.append((event, self._prepared))

    def judge(self, reached: int) -> None:
        """Judge each waiting rendition whose pitch window has ended by the frame `reached`."""
        waiting, self._waiting = self._waiting, []
        for event, prepared in waiting:
            if (window := prepared.window) is None:
                first = max(event.heard.stop - round(_PITCH_S * self._rate), 0)
                self._judge(event, prepared, range(first, event.heard.stop))
            elif (stop := event.onset + window.stop) <= reached:
                event = event._replace(decided=max(event.decided, stop))
                self._judge(event, prepared, range(event.onset + window.start, stop))
            else:
                self._waiting.append((event, prepared))

    def _is_on(self, event: Event, hours: tuple[int, ...] | None) -> bool:
        if event.heard.start < self.config.first_frame:
            return False
        if not all(own.ring.has_clock for own in self._own):
            return False
        for moment in (event.onset, event.decided):
            if next((paused for at, paused in reversed(self._pauses) if at <= moment), False):
                return False
        return not hours or minute_at(self._ring.utc_at(event.decided), hours).in_hours

    def _judge(self, event: Event, prepared: _Prepared, measured: range) -> None:
        ring, settings = self._ring, prepared.settings
        if not self._is_on(event, prepared.hours):
            return
        onset, frame = (self.output_ring.frame_of(ring, at) for at in (event.onset, event.decided))
        if frame <= self._judged_to:  # the previous process has judged it
            return
        moments = {event.heard.start, event.decided, *([measured[0]] if prepared.window else ())}
        heard = [[own.ring.frame_of(ring, at) for at in moments] for own in self._own]
        is_in_trial = self._own[0].is_in_trial(heard[0])
        is_sounding = any(map(OwnSound.is_sounding, self._own, heard))
        # The event may be the speaker itself. Only a syllable's name distinguishes the animal
        # from the rule's own sound.
        is_own = is_in_trial or self._own[0].is_answering(heard[0])
        if is_sounding and self._hears_sound and not (settings.name and is_own):
            return
        rest_frames = max(settings.refractory * self.output_ring.device.rate, 1)
        is_resting = is_sounding or is_in_trial or frame < self._fired_at + rest_frames
        pitch = math.nan if is_sounding else self._pitch(prepared, measured)
        low, high = settings.pitch or (math.nan, math.nan)
        rendition = Rendition(
            self.config.name,
            event.name,
            self.config.channel,
            ring.device.name,
            event.onset,
            event.decided,
            (onset, frame),
            pitch if self._hears_sound or settings.pitch else math.nan,
            low,
            high,
            judging.verdict(settings, pitch, is_resting, self._plays.today(frame)),
        )
        cue = Cue(
            last_number(self.log) + 1,
            frame,
            rule=self.config.name,
            pitch=pitch,
            library=self._run.setup.library,
            rendition=rendition,
        )
        if cue.is_trial:
            cue = self._trial(cue, event, settings)
        self.log.append(msgspec.msgpack.encode(cue))

    def _trial(self, cue: Cue, event: Event, settings: RuleSettings) -> Cue:
        """Return the cue with its sound and its deadline, and count the trial."""
        run, output = self._run, self.config.output
        name, is_catch = judging.draw(settings, self.config.name, event.decided)
        sound, gain_db = run.sound_numbers[output][name], run.rig.outputs[output].gain
        cue = replace(cue, sounds=np.uint16(sound).tobytes(), gain_db=gain_db + settings.gain)
        if event.is_late:  # the trial is missed, and must not hold up the next trial
            return cue
        due_ns = self._ring.steady_at(event.decided) + round(settings.deadline * 1e9)
        due_ns *= event.over_frames <= settings.deadline * self._rate
        self._fired_at = cue.frame
        if due_ns >= (steady_ns() if self.output_ring.device.has_own_clock else 1):
            self._own[0].expect(cue.frame, sound, is_catch)
        if due_ns and not is_catch:
            self._plays.add(cue.frame)
        return replace(cue, due_ns=due_ns, is_catch=is_catch)

    def _pitch(self, prepared: _Prepared, frames: range) -> float:
        stretch = self._ring.stretch(frames.start)
        is_whole = stretch and not stretch.cause and stretch.stop >= frames.stop > frames.start
        if prepared.meter and is_whole:
            with suppress(Lapped):
                samples = self._ring.read(frames.start, frames.stop)[:, self._column]
                return prepared.meter.measure(samples)
        return math.nan
