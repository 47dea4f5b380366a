"""Measure the pitch of a short stretch of sound for a feedback rule."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from arfd.features.frames import FRAME_FEATURES, Analyser

Doubles = NDArray[np.float64]

_TOP_HZ = 10_000.0
_MOST_HARMONICS = 20
_OVERSAMPLING = 6
_STEP = 0.002  # between two candidates, as a share of their frequency
_HOP_S = 0.0025


class FramePitch:
    """Measures pitch as the export does: the median over overlapping 10 ms frames."""

    def __init__(self, rate: float) -> None:
        self._analyser = Analyser(rate)

    def measure(self, samples: NDArray[Any]) -> float:
        """Return the pitch in Hz, or NaN if the samples are silent or shorter than a frame."""
        if (spare := len(samples) - self._analyser.width) < 0:
            return math.nan
        half = min(max(round(spare / (2 * _HOP_S * self._analyser.rate)), 1), 10)
        starts = np.arange(2 * half + 1) * spare // (2 * half)
        floats = samples.astype(np.float32)
        features, _ = self._analyser.measure(floats - floats.mean(), starts)
        return float(np.sort(features[:, FRAME_FEATURES.index("pitch")])[half])


class BandPitch:
    """Finds the frequency within a band at which a sound and its harmonics have the most power.

    Harmonic k contributes 1/k² of its power. The result is then the mean of the harmonics'
    estimates, weighted by their power, which helps with a zebra finch's weak fundamental. If there
    are several peaks, the one with the largest sum of amplitudes is chosen, so that one loud
    harmonic cannot outweigh many.
    """

    def __init__(self, rate: float, frames: int, band: Sequence[float]) -> None:
        """Prepare to measure stretches of `frames` samples."""
        low, high = band
        self._taper, self._size = np.hanning(frames), fft.next_fast_len(_OVERSAMPLING * frames)
        steps = max(math.ceil(math.log(high / low) / _STEP), 2)
        self._low, self._ratio = low, (high / low) ** (1 / steps)
        count = int(min(_TOP_HZ / math.sqrt(low * high), rate / 2 / high, _MOST_HARMONICS))
        harmonics = np.arange(1, max(count, 1) + 1)
        bins = np.outer(np.geomspace(low, high, steps + 1), harmonics) * self._size / rate
        nearest = bins.round().astype(np.intp).clip(1, self._size // 2 - 1)
        # A parabola through the three nearest bins gives the power between them.
        x = bins - nearest
        shares = (x * (x - 1) / 2, 1 - x * x, x * (x + 1) / 2)
        self._bins = np.stack([nearest - 1, nearest, nearest + 1])
        self._weights = np.stack(shares) / harmonics**2

    def measure(self, samples: NDArray[Any]) -> float:
        """Return the pitch in Hz, or NaN if the power is greatest at an edge of the band."""
        if len(samples) != len(self._taper):
            return math.nan
        spectrum = fft.rfft((samples - samples.mean()) * self._taper, self._size)
        powers = (np.square(np.abs(spectrum))[self._bins] * self._weights).sum(axis=0)
        scores = powers.sum(axis=1)
        rises = np.concatenate([[True], np.diff(scores) > 0, [False]])
        is_peak = rises[:-1] & ~rises[1:]
        best = int((np.sqrt(powers.clip(0)).sum(axis=1) * is_peak).argmax())
        if not 0 < best < len(scores) - 1:
            return math.nan
        before, at, after = scores[best - 1 : best + 2].tolist()
        shift = (after - before) / (2 * (2 * at - before - after))
        return float(self._low * self._ratio ** (best + shift))
