"""Test whether a sound has a voice's harmonics or tone, which pecks, flaps and rustles lack."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from arfd.detectors import spectrum
from arfd.detectors.values import Band
from arfd.support.jit import kernel

Floats = NDArray[np.float32]

_FRAME_S = 0.016
_SLOPE_HZ, _SMOOTHING_HZ = 1000, 90
_PERIODS_S = (0.0004, 0.003)
_TINY = 1e-20  # of the loudest sample's power
# Both measures are means over the frames, weighted by amplitude. Periodicity is how well a frame
# repeats, from 0 to 1. Ripple is the SD of the log spectrum about its slope. Noise gives 1.1.
_VOICED_PERIODICITY, _WHISTLE_PERIODICITY, _VOICED_RIPPLE = 0.25, 0.5, 1.25


class Voicing(NamedTuple):
    is_voiced: bool
    is_whistle: bool


@kernel
def _moving_mean(values: Floats, width: int) -> Floats:
    """Return the moving mean of the values, which are mirrored at both ends."""
    count, means, total = len(values), np.empty_like(values), 0.0
    width = min(width, count)
    for i in range(-(width // 2), width - width // 2):
        total += values[i if i >= 0 else -1 - i]
    for i in range(count):
        means[i] = total / width
        enters, leaves = i + width - width // 2, i - width // 2
        total += values[enters if enters < count else 2 * count - 1 - enters]
        total -= values[leaves if leaves >= 0 else -1 - leaves]
    return means


@kernel
def _weighted_rows(weights: Floats, rows: Floats) -> Floats:
    """Return `weights @ rows`. Taking four rows at a time saves most of the loads and stores."""
    sums, rest = np.zeros(rows.shape[1], np.float32), len(rows) % 4
    for k in range(0, len(rows) - rest, 4):
        a, b, c, d = weights[k], weights[k + 1], weights[k + 2], weights[k + 3]
        p, q, r, s = rows[k], rows[k + 1], rows[k + 2], rows[k + 3]
        for i in range(len(sums)):
            sums[i] = sums[i] + a * p[i] + b * q[i] + c * r[i] + d * s[i]
    for k in range(len(rows) - rest, len(rows)):
        sums += weights[k] * rows[k]
    return sums


@kernel
def _measure(
    samples: Floats,
    window: Floats,
    table: Floats,
    cosines: Floats,
    low: int,
    slope: int,
    smoothing: int,
) -> tuple[bool, bool]:
    """Return a Voicing's fields.

    `cosines` has a row for each bin of the band from `low`, and a column for each lag.
    """
    width, top = len(window), 0.0
    signal = np.zeros(max(len(samples), width), np.float32)
    for i in range(len(samples)):
        signal[i] = samples[i] if math.isfinite(samples[i]) else 0
        top = max(top, abs(signal[i]))
    signal /= top or 1.0
    signal[: len(samples)] -= signal[: len(samples)].mean()
    frame, power = np.zeros(2 * table.shape[1], np.float32), np.empty(table.shape[1], np.float32)
    firsts, periodicity = range(0, len(signal) - width + 1, width // 2), 0.0
    bands, weights = np.empty((len(firsts), len(cosines)), np.float32), np.empty(len(firsts))
    for n, at in enumerate(firsts):
        part, band = signal[at : at + width], bands[n]
        mean = part.mean()
        for i in range(width):
            frame[i] = (part[i] - mean) * window[i]
        spectrum.power(frame, table, power)
        for k in range(len(band)):
            band[k] = power[low + k] + np.float32(_TINY)
        # Of the magnitude and not the power, so that one resonance does not pass for a tone.
        sizes, weights[n] = np.sqrt(band), math.sqrt(band.sum())
        periodicity += weights[n] * _weighted_rows(sizes, cosines).max() / sizes.sum()
    periodicity /= weights.sum()
    if periodicity > _VOICED_PERIODICITY:
        return True, periodicity > _WHISTLE_PERIODICITY
    ripple = 0.0
    for n in range(len(bands)):
        levels = np.log(bands[n])
        ripple += weights[n] * _moving_mean(levels - _moving_mean(levels, slope), smoothing).std()
    return ripple / weights.sum() > _VOICED_RIPPLE, False


@lru_cache(8)
def _plan(rate: float, band: Band) -> tuple[Floats, Floats, Floats, int, int, int]:
    """Return the arguments of `_measure`. Making them takes as long as searching a bout."""
    window = np.hanning(round(_FRAME_S * rate) + 2)[1:-1]
    size = 1 << int(1.25 * len(window)).bit_length()
    low, high, slope, smoothing = (
        max(round(hz * size / rate), 1) for hz in (*band, _SLOPE_HZ, _SMOOTHING_HZ)
    )
    low = min(low, size // 2 - 1)
    bins = np.arange(low, min(max(high, low + 1), size // 2))
    first, last = (round(seconds * rate) for seconds in _PERIODS_S)
    lags = np.arange(first, last, max(round(rate / 48_000), 1))
    overlap = np.fft.irfft(np.abs(np.fft.rfft(window, size)) ** 2)
    cosines = np.cos(2 * np.pi * np.outer(bins, lags) / size) * overlap[0] / overlap[lags]
    arrays = window.astype(np.float32), spectrum.make_table(size), cosines.astype(np.float32)
    return *arrays, low, slope, smoothing


class VoicingMeter:
    def __init__(self, rate: float, band: Band) -> None:
        window, table, cosines, low, slope, smoothing = _plan(rate, (band[0], band[1]))
        # The table is also the transform's scratch space, so it cannot be shared.
        self._plan = (window, table.copy(), cosines, low, slope, smoothing)
        self.measure(np.zeros(1, np.float32))

    def measure(self, samples: Floats) -> Voicing:
        return Voicing(*_measure(samples, *self._plan))
