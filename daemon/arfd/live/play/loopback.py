"""Compare what an output emitted with the channel that is wired to it, or to its marker."""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from arfd.config.rig import OutputConfig
from arfd.live.memory.mapped import Lapped
from arfd.live.memory.run import Run
from arfd.live.play.delay import Shares, clear_delay, fits, is_carried, is_own, own_delay, stretched
from arfd.live.play.tracker import Emitted, Measurement, TrackerState
from arfd.live.player import Floats, gain_factor, marker_frames

_LONGEST_S = 3.0  # of a sound that begins with a long silence, only the end is compared
_SPARE_FRAMES = 4096  # on each side of what was emitted, for stretching it


class Loopback:
    def __init__(self, run: Run, output: OutputConfig, state: TrackerState) -> None:
        self._output, self._state, self._ring = output, state, run.ring(output.device)
        self._channel = run.rig.channels[output.loopback or ""]
        self._sounds, self._samples = run.setup.sounds[output.name], run.sound_samples()
        self._pulse = marker_frames(self._ring.device.rate)

    def measure(self, sound: Emitted, stop: int, longest_delay: int) -> Measurement:
        ring, name = self._ring, self._channel.name
        start = max(sound.start, stop - round(_LONGEST_S * ring.device.rate) - longest_delay)
        stored = ring.stretch(start)
        if stop <= start or stored is None or stored.cause or stored.stop < stop:
            return Measurement()
        try:
            heard = np.concatenate([v[:, self._channel.column] for v in ring.views(start, stop)])
            ring.verify(start)
        except Lapped:
            return Measurement()
        first, rate, drift = start - longest_delay, ring.device.rate, self._state.drift
        wires = self._emitted(sound, first - _SPARE_FRAMES, stop + _SPARE_FRAMES)

        @cache
        def best_fit(stretch: float) -> tuple[Shares, NDArray[Any]]:
            sent = (stretched(each, sound.start - first, stretch, _SPARE_FRAMES) for each in wires)
            fitted = ((fits(each, heard, bool(drift.by_clocks)), each) for each in sent)
            return max(fitted, key=lambda each: each[0].max())

        def left_at(stretch: float) -> float:
            return float(1 - best_fit(stretch)[0].max())

        is_silent = heard.min() == heard.max()
        stretch = 1.0 if is_silent else drift.best_stretch(left_at, sound.start, len(heard), rate)
        shares, emitted = best_fit(stretch)
        if is_carried(shares):
            own = range(
                sound.start - start - self._pulse, (sound.stop or stop) - start + self._pulse
            )
            last = self._state.carried_delay(sound, rate)
            delay = clear_delay(shares, last, slack := drift.slack(rate))
            if slack and delay is not None:
                delay = own_delay(emitted, heard, own, delay)
            if not is_own(emitted, heard, own, delay, last, slack):
                return Measurement()
            frames = self._sounds[sound.sound].frames
            shows_stop = drift.shows_stop(left_at, stretch, sound.start, frames, rate)
            return Measurement(delay, None, stretch, shows_stop)
        fault = "is silent" if is_silent else "is silent, or carries something else"
        return Measurement(
            None, f'its loopback "{name}" {fault}. Onsets are inexact. Check its cable.'
        )

    def _emitted(self, own: Emitted, first: int, last: int) -> list[Floats]:
        """Return the samples emitted on the output, and on its marker if it has one.

        They are spaced by the output's clock, and aligned with the input at the start of the sound
        `own`.
        """
        sound, marker = np.zeros((2, last - first), np.float32)
        for each in self._state.sounds:
            known, shift = self._sounds[each.sound], own.slip - each.slip
            began = each.start + shift
            ended = last if each.stop is None else each.stop + shift - each.slipped
            if (start := max(began, first)) < (stop := min(ended, began + known.frames, last)):
                samples = self._samples[known.first + start - began :][: stop - start]
                sound[start - first : stop - first] = samples * gain_factor(each.row.gain_db)
                marker[start - first : stop - first][: max(began + self._pulse - start, 0)] = 1
        return [sound] if self._output.marker_column is None else [sound, marker]
