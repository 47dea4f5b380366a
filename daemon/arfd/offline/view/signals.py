"""Turn a span of a channel into the columns of a picture, or into a sound."""

import io
import math
import wave
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.fft import rfft
from scipy.ndimage import uniform_filter1d

from arfd.arf.model.entry import StoredChannel
from arfd.arf.read.reader import ArfReader
from arfd.arf.read.samples import ChannelReader
from arfd.errors import ArfdError, UsageError
from arfd.offline.view.requests import PictureRequest, SoundRequest

Floats = NDArray[np.float32]

LOWEST_HIGH_PASS_RATE = 2000.0
_HIGH_PASS_HZ = 300.0
_REPLY_SAMPLES = 1 << 22  # what one reply reads, so that the next request never waits long
_BLOCK_SAMPLES = 1 << 17
_GLIMPSES = 300
_LOWEST_DB = -140.0  # of full scale; a spectrum's bytes count steps of 1 dB from here
_LONGEST_SOUND_S = 120  # as in player.js
_PLAYABLE_HZ = (8000, 384_000)
_MOST_GAIN = 100


class _PaddedSamples:
    """A channel's samples, padded with its first and last values so that no false click shows."""

    def __init__(self, arf: ArfReader, request: PictureRequest | SoundRequest) -> None:
        entry, self.channel = request.find(arf)
        self.length = self.channel.dataset.length
        self._reader = ChannelReader(arf, entry.name, self.channel)
        is_filtered = request.high_pass and self.channel.rate >= LOWEST_HIGH_PASS_RATE
        self._smoothing = (round(0.443 * self.channel.rate / _HIGH_PASS_HZ) | 1) * is_filtered
        name = f"{entry.name}/{self.channel.dataset.name}"
        if arf.visit(lambda root: root[name].external or root[name].is_virtual):
            raise ArfdError(f'"{name}" keeps its samples in a file other than {arf.path}.')

    def read(self, start: int, stop: int) -> Floats:
        """Return samples. The high-pass subtracts a triangular mean, which moves no peak."""
        if not (width := self._smoothing):
            return self._read_raw(start, stop)
        samples = self._read_raw(start - width, stop + width)
        samples -= uniform_filter1d(uniform_filter1d(samples, width), width)
        return samples[width:-width]

    def _read_raw(self, start: int, stop: int) -> Floats:
        first = min(max(start, 0), self.length - 1)
        found = self._reader.stored(first, max(min(stop, self.length), first + 1))
        if self.channel.dataset.dtype.kind == "f":
            found = np.clip(np.nan_to_num(found.astype(float), posinf=0, neginf=0), -1e15, 1e15)
        samples = found.astype(np.float32)
        if len(samples) == stop - start:
            return samples
        return samples.take(np.arange(start, stop) - first, mode="clip")


class _PictureColumns:
    """The columns of a picture. Each keeps its extreme samples and its peak at each frequency."""

    def __init__(self, channel: StoredChannel, count: int, top_hz: float, size: int) -> None:
        rate = channel.rate
        self.size = size or 2 ** min(max(round(math.log2(rate / 100)), 6), 9)
        window = np.hanning(self.size)
        self._weights = (window / window.sum()).astype(np.float32)
        self._window = self._weights * (2 / channel.dataset.full_scale)
        self.bins = min(math.ceil(top_hz / rate * self.size), self.size // 2) + 1 if top_hz else 0
        self.low, self.high = np.full((2, count), np.nan)
        self.peaks = np.zeros((count, self.bins), np.float32)

    def add(self, samples: _PaddedSamples, column: int, edges: NDArray[Any]) -> None:
        """Add samples to the columns from `column` on. `edges` are their boundaries, in samples."""
        count, half, whole = len(edges) - 1, self.size // 2, np.ceil(edges).astype(np.int64)
        part, origin = slice(column, column + count), int(whole[0]) - half - 1
        block = samples.read(origin, int(whole[-1]) + half + 1)
        own, firsts = block[: max(whole[-1], whole[-2] + 1) - origin], whole[:-1] - origin
        self.low[part] = np.fmin(self.low[part], np.minimum.reduceat(own, firsts))
        self.high[part] = np.fmax(self.high[part], np.maximum.reduceat(own, firsts))
        if self.bins:
            each = max(math.ceil((edges[1] - edges[0]) / half), 1)  # so that windows overlap
            centres = np.linspace(edges[0], edges[-1], 2 * count * each + 1)[1::2]
            starts = np.round(centres).astype(np.int64) - half - origin
            pieces = sliding_window_view(block, self.size)[starts]
            pieces -= (pieces @ self._weights)[:, None]  # an offset would outshine the lowest bins
            pieces *= self._window
            spectra = np.abs(rfft(pieces)[:, : self.bins]).reshape(count, each, self.bins)
            self.peaks[part] = np.maximum(self.peaks[part], spectra.max(axis=1))


def picture(arf: ArfReader, request: PictureRequest) -> dict[str, Any]:
    """Return the trace and the spectrogram of a span, as columns of a picture.

    A span that is too long for one reply is only sampled, and `exact` is false. The page then asks
    with `refine_from`, and each reply gives as many exact columns as it can.
    """
    samples = _PaddedSamples(arf, request)
    channel = samples.channel
    edges = channel.timebase.position(np.linspace(request.start, request.stop, request.columns + 1))
    step = max(edges[1] - edges[0], 1e-9)
    fitting = max(int(_REPLY_SAMPLES / math.prod(channel.dataset.shape[1:]) / step), 1)
    exact = request.refine_from is not None or fitting >= request.columns
    first = min(request.refine_from or 0, request.columns - 1)
    if exact:
        edges = edges[first : first + fitting + 1]
    columns = _PictureColumns(channel, len(edges) - 1, request.top_hz, request.window)
    inside = np.flatnonzero((edges[1:] > 0) & (edges[:-1] < samples.length) & (samples.length > 0))
    if len(inside):
        (_read_all if exact else _glimpse)(samples, columns, edges, inside[0], inside[-1] + 1)
    decibels = 20 * np.log10(columns.peaks + 1e-30)
    scale = channel.calibration[0]
    return {
        "exact": exact,
        "first": first,
        "low": (columns.low * scale).tolist(),
        "high": (columns.high * scale).tolist(),
        "lowest_db": _LOWEST_DB,
        "bins": columns.bins,
        "bin_hz": channel.rate / columns.size,
        "spectra": np.clip(decibels - _LOWEST_DB, 0, 255).round().astype(np.uint8).tobytes(),
    }


def _read_all(
    samples: _PaddedSamples, columns: _PictureColumns, edges: NDArray[Any], first: int, last: int
) -> None:
    if together := int(_BLOCK_SAMPLES / max(edges[1] - edges[0], 1)):
        for at in range(first, last, together):
            columns.add(samples, at, edges[at : min(at + together, last) + 1])
        return
    for at in range(first, last):
        stop = min(edges[at + 1], samples.length)
        for start in np.arange(max(edges[at], 0), stop, _BLOCK_SAMPLES):
            columns.add(samples, at, np.array([start, min(start + _BLOCK_SAMPLES, stop)]))


def _glimpse(
    samples: _PaddedSamples, columns: _PictureColumns, edges: NDArray[Any], first: int, last: int
) -> None:
    together = math.ceil((last - first) / _GLIMPSES)
    for at in range(first, last, together):
        start = max(edges[at], 0)
        columns.add(samples, at, np.array([start, start + 2 * columns.size]))
        for values in (columns.low, columns.high, columns.peaks):
            values[at : min(at + together, last)] = values[at]


def sound(arf: ArfReader, request: SoundRequest) -> bytes:
    """Return a span as a WAV file, scaled for listening. A lower stated rate slows it down."""
    samples = _PaddedSamples(arf, request)
    dataset, position = samples.channel.dataset, samples.channel.timebase.position
    rate = samples.channel.rate / request.slower
    if rate > _PLAYABLE_HZ[1]:
        raise UsageError(f"A browser cannot play {rate:g} Hz. Choose a slower speed.")
    start = max(round(position(request.start)), 0)
    stop = min(round(position(request.stop)), samples.length, start + int(_LONGEST_SOUND_S * rate))
    if stop <= start:
        raise UsageError("There are no samples here to play.")
    values = samples.read(start, stop)
    values -= values.mean()
    quietest = dataset.full_scale / _MOST_GAIN if samples.channel.is_acoustic else 1e-30
    values *= 16_000 / max(float(np.abs(values).max()), quietest)
    if rate < _PLAYABLE_HZ[0]:
        times = np.arange(0, len(values), rate / _PLAYABLE_HZ[0])
        values = np.interp(times, np.arange(len(values)), values).astype(np.float32)
        rate = _PLAYABLE_HZ[0]
    file = io.BytesIO()
    with wave.open(file, "wb") as writer:
        writer.setparams((1, 2, round(rate), 0, "NONE", ""))
        writer.writeframes(values.astype(np.int16).tobytes())
    return file.getvalue()
