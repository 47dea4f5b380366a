"""Holding what an output emitted against the channel that is wired to it, or to its marker."""

import numpy as np

from arfd.config.rig import OutputConfig
from arfd.live.memory.mapped import Lapped
from arfd.live.memory.run import Run
from arfd.live.play.delay import clear_delay, fits, is_carried, is_own
from arfd.live.play.tracker import Emitted, Measurement, TrackerState
from arfd.live.player import Floats, gain_factor, marker_frames

_LONGEST_S = 3.0  # of a sound that begins with a long silence, only the end is compared


class Loopback:
    def __init__(self, run: Run, output: OutputConfig, state: TrackerState) -> None:
        self._output, self._state, self._ring = output, state, run.ring(output.device)
        self._channel = run.rig.channels[output.loopback or ""]
        self._sounds, self._samples = run.setup.sounds[output.name], run.sound_samples()
        self._pulse = marker_frames(self._ring.device.rate)

    def measure(self, sound: Emitted, stop: int, longest_delay: int) -> Measurement:
        ring, name = self._ring, self._channel.name
        start = max(sound.start, stop - round(_LONGEST_S * ring.device.rate) - longest_delay)
        stretch = ring.stretch(start)
        if stop <= start or stretch is None or stretch.cause or stretch.stop < stop:
            return Measurement()
        try:
            heard = np.concatenate([v[:, self._channel.column] for v in ring.views(start, stop)])
            ring.verify(start)
        except Lapped:
            return Measurement()
        fitted = ((fits(each, heard), each) for each in self._emitted(start - longest_delay, stop))
        shares, emitted = max(fitted, key=lambda each: each[0].max())
        if is_carried(shares):
            own = range(
                sound.start - start - self._pulse, (sound.stop or stop) - start + self._pulse
            )
            last = self._state.measured
            delay = clear_delay(shares, last)
            return Measurement(delay if is_own(emitted, heard, own, delay, last) else None)
        fault = (
            "is silent" if heard.min() == heard.max() else "is silent, or carries something else"
        )
        return Measurement(
            None, f'its loopback "{name}" {fault}. Onsets are inexact. Check its cable.'
        )

    def _emitted(self, first: int, last: int) -> list[Floats]:
        """On the output, and on its marker if it has one."""
        sound, marker = np.zeros((2, last - first), np.float32)
        for each in self._state.sounds:
            known = self._sounds[each.sound]
            stop = min(last if each.stop is None else each.stop, each.start + known.frames, last)
            if (start := max(each.start, first)) < stop:
                samples = self._samples[known.first + start - each.start :][: stop - start]
                sound[start - first : stop - first] = samples * gain_factor(each.row.gain_db)
                marker[start - first : stop - first][: max(each.start + self._pulse - start, 0)] = 1
        return [sound] if self._output.marker_column is None else [sound, marker]
