"""Compute a syllable model's input: the power in 32 bands every 2 ms, at any sampling rate.

The result is alike at every rate. Stored models depend on every number here, so a change needs a
new model format.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from arfd.detectors import spectrum
from arfd.detectors.base import DetectorInput
from arfd.detectors.events import Block
from arfd.support.jit import kernel

Floats = NDArray[np.float32]

BANDS = 32
HOP_S = 0.002
WINDOW_S = 0.008
TOP_HZ = 10_000.0
SILENCE = 1e-14  # of full scale's power; below any converter's noise
_BOTTOM_HZ = 400.0
_KNEE_HZ = 1500.0  # bands are evenly spaced below this, and widen above it
_LOUDEST = 1e6  # times full scale; more would overflow


def _band_weights(rate: float, size: int, top_hz: float) -> Floats:
    """Return each band's triangular weights over the bins of a spectrum.

    The weights also undo the differencing that keeps hum from leaking into the bands.
    """
    edges = np.geomspace(_BOTTOM_HZ + _KNEE_HZ, top_hz + _KNEE_HZ, BANDS + 2) - _KNEE_HZ
    bins = np.arange(size // 2)
    weights = np.array(
        [np.interp(bins * rate / size, edges[b : b + 3], [0, 1, 0]) for b in range(BANDS)]
    )
    weights[:, 1:] /= (2 * np.sin(np.pi * bins[1:] / size)) ** 2
    return weights.astype(np.float32)


@kernel
def _measure(
    block: Block,
    channels: Any,
    filled: int,
    hop: int,
    window: Floats,
    weights: Floats,
    spans: NDArray[np.int64],
    table: Floats,
    work: Floats,
    out: Floats,
) -> None:
    length, frame, power = len(window), work[0], work[1]
    for c in range(len(channels)):
        ch = channels[c]
        held, last, column, gain = ch["held"], ch["last"], ch["column"], ch["gain"]
        at, count = filled, 0
        for i in range(len(block)):
            value = block[i, column] * gain
            if not abs(value) < _LOUDEST:
                value = last
            held[at] = 0.0 if math.isnan(last) else value - last
            last = value
            at += 1
            if at < length:
                continue
            for k in range(length):
                frame[k] = held[k] * window[k]
            spectrum.power(frame, table, power)
            for band in range(BANDS):
                total = np.float32(SILENCE)
                for k in range(spans[band, 0], spans[band, 1]):
                    total += weights[band, k] * power[k]
                out[c, count, band] = total
            count += 1
            at = length - hop
            for k in range(at):
                held[k] = held[k + hop]
        ch["last"] = last


class BandMeter:
    """Measures the power in each band, one hop at a time.

    Hop number n covers `length` samples from n * `hop`, counted from the last `reset`.
    """

    def __init__(self, source: DetectorInput, top_hz: float) -> None:
        self.hop, self.length = round(HOP_S * source.rate), round(WINDOW_S * source.rate)
        size = 1 << (self.length - 1).bit_length()
        window = np.sin(np.pi * (np.arange(self.length) + 0.5) / self.length) ** 2
        window /= math.sqrt(size * (window**2).sum())
        weights = _band_weights(source.rate, size, top_hz)
        spans = np.array([np.flatnonzero(row)[[0, -1]] + [0, 1] for row in weights], np.int64)
        work = np.zeros((2, size), np.float32)
        self._tables = (window.astype(np.float32), weights, spans, spectrum.make_table(size), work)
        fields = [("column", "i8"), ("gain", "f8"), ("last", "f8"), ("held", "f4", (size,))]
        self._channels = np.zeros(len(source.columns), fields)
        self._channels["column"], self._channels["gain"] = source.columns, 1 / source.full_scale
        self.reset()

    def reset(self) -> None:
        self._channels["last"], self._filled = np.nan, 0

    def measure(self, block: Block) -> Floats:
        """Return the powers of the hops that this block completes, as (channels, hops, bands)."""
        hops = max((self._filled + len(block) - self.length) // self.hop + 1, 0)
        out = np.empty((len(self._channels), hops, BANDS), np.float32)
        _measure(block, self._channels, self._filled, self.hop, *self._tables, out)
        self._filled += len(block) - hops * self.hop
        return out

    def edge(self, hops: Any) -> Any:
        """Return the sample at which each given hop takes over from the previous as the nearest."""
        return hops * self.hop + (self.length - self.hop) // 2
