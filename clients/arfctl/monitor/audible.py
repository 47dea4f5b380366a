"""Convert a channel's samples to sound that a browser can play. This module uses no socket."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from arfctl.monitor.scope import FASTEST_AUDIO_RATE

_LOWEST_RATE = 8000
_SLOWER = 10  # for ultrasound
_GRAIN_S = 0.002


def audible(frame: int, samples: NDArray[Any], rate: float) -> tuple[NDArray[Any], float]:
    """Return the samples from `frame` on as sound of the same duration, and its sampling rate.

    For ultrasound, every tenth grain of 2 ms is played ten times slower. That lowers each pitch to
    a tenth, as a bat detector does, and the sound keeps up with the recording.
    """
    if rate > FASTEST_AUDIO_RATE:
        grain = round(_GRAIN_S * rate)
        place = (frame + np.arange(len(samples))) % (_SLOWER * grain)
        kept = place < grain
        return samples[kept] * np.sin(np.pi * place[kept] / grain), rate / _SLOWER
    repeats = math.ceil(_LOWEST_RATE / rate)
    return np.repeat(samples, repeats), rate * repeats
