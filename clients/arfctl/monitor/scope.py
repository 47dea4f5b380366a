"""Convert one channel's samples to the columns of a scrolling picture.

Column n covers the frames from n * hop to (n + 1) * hop, however the samples were cut into blocks.
This module uses no socket.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

COLUMNS = 1000
LOWEST_DB = -127.5  # of full scale; a spectrum's bytes count half decibels from here
FASTEST_AUDIO_RATE = 100_000.0

_AUDIBLE_HZ = 12_000.0
_ENVELOPE_S = 0.005  # the same smoothing as in the sound detector
_MOST_BINS = 256


class ScopeColumns(NamedTuple):
    first: int
    raw: NDArray[Any]  # a column's least and greatest sample, in stored steps
    filtered: NDArray[Any]  # the same within the band
    envelope: NDArray[Any]  # its greatest RMS amplitude within the band
    spectra: NDArray[np.uint8]


def _band_pass(band: Sequence[float] | None, rate: float) -> NDArray[Any]:
    """Return the taps of a windowed-sinc band-pass filter.

    Its phase is linear, so the picture stays aligned with the detections.
    """
    if band is None:
        return np.ones(1)
    half = round(min(2 * rate / band[0], 0.1 * rate))
    steps, window = np.arange(-half, half + 1), np.hamming(2 * half + 1)
    low, high = (np.sinc(2 * edge / rate * steps) * window for edge in band)
    return np.asarray(high / high.sum() - low / low.sum())


class Scope:
    def __init__(
        self, rate: float, full_scale: float, span_s: float, band: Sequence[float] | None
    ) -> None:
        self.rate, self.full_scale = rate, full_scale
        self.calibration: tuple[float | None, str] = None, ""  # one step's value, and its units
        self.hop = max(round(span_s * rate / COLUMNS), 1)
        self.top_hz = rate / 2
        if rate <= FASTEST_AUDIO_RATE:
            self.top_hz = min(max(_AUDIBLE_HZ, 1.2 * band[1] if band else 0), rate / 2)
        size = 2 ** min(max(round(math.log2(rate / 100)), 5), 10)  # about 10 ms
        self._window = np.hanning(size) / (np.hanning(size).sum() / 2 * full_scale)
        self._padded = 2 * size
        fine = int(self.top_hz / rate * self._padded)
        self._merged = math.ceil(fine / _MOST_BINS)
        self.bins = fine // self._merged
        self.top_hz = self.bins * self._merged * rate / self._padded
        self._taps = _band_pass(band, rate)
        self._response: NDArray[Any] = np.zeros(0)  # the spectrum of the taps
        self._smooth = max(round(_ENVELOPE_S * rate), 1)
        self._margin = max(size // 2, len(self._taps) // 2 + self._smooth)
        self._frame = 0
        self._held: NDArray[Any] = np.zeros(0)

    def add(self, frame: int, samples: NDArray[Any]) -> None:
        """Add a block of samples. If it does not follow the last block, the picture has a hole."""
        if frame != self._frame + len(self._held):
            self._frame, self._held = frame, np.zeros(0)
        self._held = np.concatenate([self._held, np.nan_to_num(samples, posinf=0, neginf=0)])

    def _take_wave(self) -> tuple[int, NDArray[Any]] | None:
        """Return the first newly complete column, and the samples of all new columns.

        The samples have a margin at each end.
        """
        hop, margin = self.hop, self._margin
        first = -(-(self._frame + margin) // hop)
        count = (self._frame + len(self._held) - margin) // hop - first
        if count <= 0:
            return None
        at = first * hop - margin - self._frame
        wave = self._held[at : at + count * hop + 2 * margin]
        self._frame, self._held = self._frame + at + count * hop, self._held[at + count * hop :]
        return first, wave

    def _filter(self, wave: NDArray[Any]) -> NDArray[Any]:
        size = 1 << (len(wave) + len(self._taps)).bit_length()
        if len(self._response) != size // 2 + 1:
            self._response = np.fft.rfft(self._taps, size)
        return np.fft.irfft(np.fft.rfft(wave, size) * self._response)[len(self._taps) // 2 :][
            : len(wave)
        ]

    def _by_column(self, values: NDArray[Any]) -> NDArray[Any]:
        return values[self._margin : -self._margin].reshape(-1, self.hop)

    def _extremes(self, values: NDArray[Any]) -> NDArray[Any]:
        columns = self._by_column(values)
        return np.column_stack([columns.min(axis=1), columns.max(axis=1)])

    def take(self) -> ScopeColumns | None:
        """Return the columns that have become complete."""
        if (found := self._take_wave()) is None:
            return None
        first, wave = found
        filtered, smooth = self._filter(wave), self._smooth
        energy = np.cumsum(np.pad(filtered**2, (smooth // 2, smooth - smooth // 2)))
        envelope = np.sqrt(self._by_column(energy[smooth:] - energy[:-smooth]).max(axis=1) / smooth)
        spectra = self._spectra(wave, len(envelope))
        return ScopeColumns(
            first, self._extremes(wave), self._extremes(filtered), envelope, spectra
        )

    def take_filtered(self) -> tuple[int, NDArray[Any]] | None:
        """Return only `first` and `filtered` of the new columns, far more cheaply than `take`."""
        found = self._take_wave()
        return found and (found[0], self._extremes(self._filter(found[1])))

    def _spectra(self, wave: NDArray[Any], count: int) -> NDArray[np.uint8]:
        """Return the spectrum of each column.

        A wide column averages several windows, so that no click falls between two of them.
        """
        size = len(self._window)
        windows = math.ceil(2 * self.hop / size)
        centres = ((np.arange(count * windows) + 0.5) * self.hop / windows).astype(int)
        pieces = sliding_window_view(wave, size)[self._margin + centres - size // 2]
        pieces -= pieces.mean(axis=1, keepdims=True)  # an offset would dominate the lowest bins
        spectra = np.fft.rfft(pieces * self._window, self._padded)[:, : self.bins * self._merged]
        power = (abs(spectra) ** 2).reshape(count, windows, self.bins, self._merged)
        decibels = 10 * np.log10(power.max(axis=3).mean(axis=1) + 1e-30)
        return np.asarray(np.clip(2 * (decibels - LOWEST_DB), 0, 255).round(), np.uint8)
