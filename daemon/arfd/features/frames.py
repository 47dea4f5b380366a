"""Compute the Sound Analysis features (Tchernichovski et al. 2000) of short frames of sound.

Each frame is transformed with two Slepian tapers. The sum of their powers is a stable spectrum, and
their cross-spectrum gives that spectrum's derivatives in time (real part) and frequency (imaginary
part). All sizes are fixed in seconds and Hz, so the features do not depend on the sampling rate.

This is plain numpy on blocks of frames, because loading a compiler would take longer than a small
export.
"""

import math
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy import fft, linalg

from arfd.features.rates import SOUND_RATES_HZ

Floats = NDArray[np.float32]

FRAME_FEATURES = (
    "amplitude",
    "pitch",
    "goodness_of_pitch",
    "entropy",
    "frequency_modulation",
    "amplitude_modulation",
    "mean_frequency",
)
BANDS = 16
WINDOW_S = 0.010
MIN_RATE_HZ, MAX_RATE_HZ = SOUND_RATES_HZ

_LOW_HZ = 380.0
_HIGH_HZ = 10_000.0
_ULTRASONIC_RATE_HZ = 100_000  # nobody samples faster than this for audible sound
_LOWEST_PITCH_HZ = 300.0
_HIGHEST_STACK_HZ = 1830.0
_FLOOR = np.float32(1e-10)  # of a frame's power; keeps logarithms finite at any gain
_NEAR_BEST = 0.95  # a shorter period wins when it repeats this nearly as well as the best
_LAGS_PER_PERIOD = 4.4
_BLOCK_SAMPLES = 1 << 18


def slepian_pair(width: int) -> NDArray[np.float64]:
    """Return the first two Slepian tapers for a time-bandwidth product of 1.5, with unit energy.

    scipy.signal has them too, but importing it takes as long as exporting 2000 syllables.
    """
    n = np.arange(width)
    diagonal = ((width - 1) / 2 - n) ** 2 * np.cos(2 * np.pi * 1.5 / width)
    _, vectors = linalg.eigh_tridiagonal(
        diagonal, n[1:] * (width - n[1:]) / 2, select="i", select_range=(width - 2, width - 1)
    )
    tapers: NDArray[np.float64] = vectors.T[::-1]
    return tapers * np.sign(tapers[:, [width // 4]])


class Analyser:
    """Measures frames of `width` samples at one sampling rate."""

    def __init__(self, rate: float) -> None:
        self.rate = rate
        self.width = round(WINDOW_S * rate)
        high_hz = 0.47 * rate if rate > _ULTRASONIC_RATE_HZ else min(_HIGH_HZ, 0.47 * rate)
        # Padded, so that the autocorrelation does not wrap around within the lags searched.
        self._size = _fast_size(self.width + rate / _LOWEST_PITCH_HZ + 3)
        # Lags are finer than samples where the shortest period would otherwise span too few.
        self._lag_size = _fast_size(self._size * max(_LAGS_PER_PERIOD * high_hz / rate, 1))
        self._lag_rate = rate * self._lag_size / self._size
        self._lags = int(self._lag_rate / _LOWEST_PITCH_HZ) + 3
        self._bin_hz = rate / self._size
        self._band = slice(round(_LOW_HZ / self._bin_hz), round(high_hz / self._bin_hz) + 1)
        self._hz = (np.arange(self._band.start, self._band.stop) * self._bin_hz).astype(np.float32)
        self._band_edges = _mel_edges(self._band, self._bin_hz, high_hz)

        tapers = slepian_pair(self.width)
        self._tapers = np.zeros((2, 1, self._size), np.float32)
        self._tapers[:, 0, : self.width] = tapers
        own = fft.irfft(np.square(np.abs(fft.rfft(tapers[0], self._size))), self._lag_size)
        self._taper_correlation = (own[: self._lags] / own[0]).astype(np.float32)
        # At a long lag few samples overlap, and noise would often peak there by chance.
        self._trust = np.linspace(1, 0.85, self._lags - 2, dtype=np.float32)
        # Turns the cross-spectrum's real part, over the power, into the slope of the level.
        seconds = (np.arange(self.width) - (self.width - 1) / 2) / rate
        self._db_per_s = 20 / np.log(10) / float(np.sum(tapers[0] * tapers[1] * seconds))
        self._pitch_band = slice(int(0.7 * _LOWEST_PITCH_HZ / self._bin_hz) + 1, self._band.stop)

    def measure(self, samples: Floats, starts: NDArray[np.intp]) -> tuple[Floats, Floats]:
        """Return FRAME_FEATURES and band powers, one row per frame. Silence has NaN features."""
        padded = np.concatenate([samples, np.zeros(self._size, np.float32)])
        windows = np.lib.stride_tricks.sliding_window_view(padded, self._size)
        features = np.empty((len(starts), len(FRAME_FEATURES)), np.float32)
        bands = np.empty((len(starts), BANDS), np.float32)
        step = max(1, _BLOCK_SAMPLES // self._size)
        with np.errstate(all="ignore"):
            for first in range(0, len(starts), step):
                block = slice(first, first + step)
                self._measure_block(windows[starts[block]], features[block], bands[block])
        return features, bands

    def _measure_block(self, frames: Floats, features: Floats, bands: Floats) -> None:
        even, odd = fft.rfft(frames * self._tapers)
        even_power = np.square(np.abs(even))
        even, odd = even[:, self._band], odd[:, self._band]
        power = even_power[:, self._band] + np.square(np.abs(odd))
        total = power.sum(axis=1)
        floor = (total * _FLOOR)[:, None]
        cross = np.multiply(even, odd.conj())  # `*` would round differently in a large block
        by_time, by_frequency = np.abs(cross.real), np.abs(cross.imag)

        features[:, 0] = 10 * np.log10(total / self._size)
        features[:, 1] = self._pitch(even_power)
        features[:, 2] = self._goodness(np.log(even_power + floor))
        features[:, 3] = np.log(power + floor).mean(axis=1) - np.log(total / power.shape[1])
        features[:, 4] = np.degrees(np.arctan2(by_time.max(axis=1), by_frequency.max(axis=1)))
        features[:, 5] = cross.real.sum(axis=1) / total * self._db_per_s
        features[:, 6] = np.einsum("ij,j->i", power, self._hz) / total
        features[~((total > 0) & np.isfinite(total))] = np.nan
        bands[:] = np.add.reduceat(power, self._band_edges, axis=1)

    def _goodness(self, log_power: Floats) -> Floats:
        cepstrum = _inverse(log_power, slice(None), self._size)
        peak: Floats = cepstrum[:, int(self.rate / _HIGHEST_STACK_HZ) : self.width // 2].max(axis=1)
        return peak * np.float32(0.5)  # of the magnitude, not the power

    def _pitch(self, power: Floats) -> Floats:
        """Return each frame's pitch in Hz, from its band-limited autocorrelation.

        The period is the shortest lag at which the frame repeats nearly as well as at the best lag.
        """
        correlation = _inverse(power, self._pitch_band, self._lag_size)[:, : self._lags]
        correlation = correlation / self._taper_correlation
        before, at, after = correlation[:, :-2], correlation[:, 1:-1], correlation[:, 2:]
        # A short period falls between lags, so compare the tops of parabolas, not the samples.
        height = at + np.square(after - before) / (8 * (2 * at - before - after))
        height = np.where((at > before) & (at >= after), height * self._trust, np.float32(0))
        best = height.max(axis=1, keepdims=True)
        lag = np.argmax(height >= _NEAR_BEST * best, axis=1)
        rows = np.arange(len(lag))
        before, at, after = before[rows, lag], at[rows, lag], after[rows, lag]
        # A cosine through the three points places the peak of a pure tone exactly.
        turn = np.arccos(np.clip((before + after) / (2 * at), -0.999, 0.9999999))
        shift = np.arctan((after - before) / (2 * at * np.sin(turn))) / turn
        pitch: Floats = np.where(best[:, 0] > 0, self._lag_rate / (lag + 1 + shift), np.nan)
        return pitch


def _inverse(spectra: Floats, bins: slice, size: int) -> Floats:
    """Return the inverse transform of real spectra that are zero outside those bins.

    scipy would copy them twice, to make them complex and to pad them.
    """
    padded = np.zeros((len(spectra), size // 2 + 1), np.complex64)
    padded.real[:, bins] = spectra[:, bins]
    signals: Floats = fft.irfft(padded, size)
    return signals


def _fast_size(least: float) -> int:
    return 2 * int(fft.next_fast_len(math.ceil(least / 2), real=True))


def _mel_edges(band: slice, bin_hz: float, high_hz: float) -> NDArray[np.intp]:
    """Return each mel band's first bin within `band`. They are evenly spaced, and never empty."""
    hz = np.geomspace(_LOW_HZ + 700, high_hz + 700, BANDS + 1)[:-1] - 700
    edges: NDArray[np.intp] = np.round(hz / bin_hz).astype(np.intp) - band.start
    for previous, this in pairwise(range(BANDS)):
        edges[this] = max(edges[this], edges[previous] + 1)
    return edges
