"""Turn band powers into named syllables, with all times in hops. Training runs the same code.

Three small networks share the work. At each hop, the *segmenter* says whether the moment a few hops
ago was in a syllable. The *caller* says whether a syllable began about 25 ms ago, and which. When a
segment has ended, the *namer* names it or drops it. Nothing adapts, so no warm-up is needed.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from arfd.detectors.bands import BANDS, Floats
from arfd.detectors.events import Found
from arfd.detectors.syllable_model import (
    CALLER_TAPS,
    DELAY,
    MOST_UNITS,
    PARTS,
    SEGMENTER_TAPS,
    Network,
    SyllableModel,
)
from arfd.support.jit import kernel

SHORTEST_HOPS, LONGEST_HOPS = 2, 750
_RING = 1024  # hops kept; a power of two above the longest syllable and the delays
_RANGE = 14.0  # 60 dB, in the natural logarithm of power
_RELEASE = -0.5  # the log odds down to which a segment continues
_REST_HOPS = 14  # after an early call

# An early call has its deciding hop as `start`, and one of these as `stop`. Its `onset` is where
# the channel's latest segment began, or -1.
IN_SEGMENT, BETWEEN_SEGMENTS = -1, -2
_ROW = np.dtype([(name, "i8") for name in ("channel", "start", "stop", "name", "onset")])
_CHANNEL = np.dtype(
    [
        ("start", "i8"),  # of the open segment, or -1
        ("stop", "i8"),
        ("onset", "i8"),  # of the latest segment, open or not, or -1
        ("candidate", "i8"),  # the name that the caller gave at the last hop, or -1
        ("rested", "i8"),  # the first hop at which it may call again
        ("logs", "f4", (_RING, BANDS)),
    ]
)


@kernel
def normalise(inputs: Floats, size: int, hops: int) -> None:
    """Subtract the overall level from the first `size` log powers, in place.

    Two more inputs are stored after the powers: the peak level, and the log of `hops`, which is a
    segment's length.
    """
    top = inputs[0]
    for i in range(size):
        top = max(top, inputs[i])
    least, total = top - np.float32(_RANGE), 0.0
    for i in range(size):
        inputs[i] = max(inputs[i], least)
        total += inputs[i]
    mean = np.float32(total / size)
    for i in range(size):
        inputs[i] -= mean
    inputs[size], inputs[size + 1] = min(max(top, -22.0), 0.0), math.log(hops)


@kernel
def part_of(start: int, stop: int, part: int) -> tuple[int, int]:
    """Return the range of hops in one of a segment's equal parts. The range is never empty."""
    first = start + (stop - start) * part // PARTS
    return first, max(start + (stop - start) * (part + 1) // PARTS, first + 1)


@kernel
def _apply(network: Network, work: Floats) -> Floats:
    """Run a network on the inputs in work[0], and return its outputs.

    Each sum runs along a row, which vectorises.
    """
    for depth in range(3):
        layer, inputs, out = network[depth], work[depth], work[depth + 1]
        count, size = layer.shape[0] - 1, layer.shape[1]
        for j in range(size):
            out[j] = layer[count, j]
        for i in range(0, count - 3, 4):
            a, b, c, d = inputs[i], inputs[i + 1], inputs[i + 2], inputs[i + 3]
            p, q, r, s = layer[i], layer[i + 1], layer[i + 2], layer[i + 3]
            for j in range(size):
                out[j] += (a * p[j] + b * q[j]) + (c * r[j] + d * s[j])
        for i in range(count - count % 4, count):
            for j in range(size):
                out[j] += inputs[i] * layer[i, j]
        if depth < 2:
            for j in range(size):
                out[j] = max(out[j], np.float32(0))
    return work[3, : network[2].shape[1]]


@kernel
def _look_back(logs: Floats, hop: int, taps: NDArray[np.int64], inputs: Floats) -> None:
    for tap in range(len(taps)):
        heard, into = logs[max(hop - taps[tap], 0) & (_RING - 1)], inputs[tap * BANDS :]
        for band in range(BANDS):
            into[band] = heard[band]
    normalise(inputs, len(taps) * BANDS, 1)


@kernel
def _choose(scores: Floats) -> int:
    """Return the likeliest name's index, or -1 unless all names together are likelier than none."""
    best, total = 0, 0.0
    for i in range(len(scores) - 1):
        total += math.exp(min(scores[i] - scores[-1], 50.0))
        if scores[i] > scores[best]:
            best = i
    return best if total > 1 else -1


@kernel
def _name(logs: Floats, start: int, stop: int, namer: Network, work: Floats) -> int:
    if not SHORTEST_HOPS <= stop - start <= LONGEST_HOPS:
        return -1
    for part in range(PARTS):
        first, last = part_of(start, stop, part)
        for band in range(BANDS):
            total = 0.0
            for hop in range(first, last):
                total += math.exp(logs[hop & (_RING - 1), band])
            work[0, part * BANDS + band] = math.log(total / (last - first))
    normalise(work[0], PARTS * BANDS, stop - start)
    return _choose(_apply(namer, work))


@kernel
def _track(
    powers: Floats,
    first: int,
    ending: bool,
    channels: Any,
    gap: int,
    segmenter: Network,
    namer: Network,
    caller: Network,
    work: Floats,
    out: Found,
) -> int:
    """Run the networks on new hops, put syllables and early calls in `out`, and return the count.

    If `ending` is true, the last hop is repeated until every real hop has been decided.
    """
    count, end = 0, first + powers.shape[1]
    for c in range(len(channels)):
        ch = channels[c]
        logs = ch["logs"]
        for hop in range(first, end + (DELAY + gap if ending else 0)):
            for band in range(BANDS):
                logs[hop & (_RING - 1), band] = (
                    math.log(powers[c, hop - first, band])
                    if hop < end
                    else logs[(end - 1) & (_RING - 1), band]
                )
            if ch["rested"] <= hop < end:
                _look_back(logs, hop, CALLER_TAPS, work[0])
                name = _choose(_apply(caller, work))
                if name >= 0 and name == ch["candidate"]:
                    row = out[count]
                    row["channel"], row["start"], row["name"] = c, hop, name
                    row["stop"] = IN_SEGMENT if ch["start"] >= 0 else BETWEEN_SEGMENTS
                    row["onset"] = ch["onset"]
                    count, name, ch["rested"] = count + 1, -1, hop + _REST_HOPS
                ch["candidate"] = name

            now = hop - DELAY
            if now < 0:
                continue
            _look_back(logs, hop, SEGMENTER_TAPS, work[0])
            goes_on = ch["start"] >= 0 and ch["stop"] == now
            if now < end and _apply(segmenter, work)[0] > (_RELEASE if goes_on else 0.0):
                ch["stop"] = now + 1
                if ch["start"] < 0:
                    ch["start"] = ch["onset"] = now
            elif ch["start"] >= 0 and now + 1 - ch["stop"] >= gap:
                name = _name(logs, ch["start"], ch["stop"], namer, work)
                if name >= 0:
                    row = out[count]
                    row["channel"], row["name"], row["onset"] = c, name, ch["start"]
                    row["start"], row["stop"] = ch["start"], ch["stop"]
                    count += 1
                ch["start"] = -1
    return count


class SyllableTracker:
    def __init__(self, model: SyllableModel, channels: int) -> None:
        self._model = (model.gap_hops, model.segmenter, model.namer, model.caller)
        self._channels = np.zeros(channels, _CHANNEL)
        self._work = np.zeros((4, MOST_UNITS), np.float32)
        self.reset()

    def reset(self) -> None:
        self.hops = self._channels["rested"] = 0
        self._channels["start"] = self._channels["onset"] = self._channels["candidate"] = -1

    @property
    def undecided(self) -> int:
        """The first hop at which a syllable that has yet to be reported can start."""
        spans = zip(self._channels["start"].tolist(), self._channels["stop"].tolist(), strict=True)
        starts = (start for start, stop in spans if start >= 0 and stop - start <= LONGEST_HOPS)
        return min(starts, default=self.hops - DELAY)

    def track(self, powers: Floats, ending: bool = False) -> tuple[Found, Found]:
        """Take powers as (channels, hops, bands), and return ended syllables and early calls."""
        out = np.empty(len(powers) * (powers.shape[1] + 2 * DELAY), _ROW)
        rows = out[
            : _track(powers, self.hops, ending, self._channels, *self._model, self._work, out)
        ]
        self.hops += powers.shape[1]
        if not len(rows):
            return rows, rows
        return rows[rows["stop"] >= 0], rows[rows["stop"] < 0]
