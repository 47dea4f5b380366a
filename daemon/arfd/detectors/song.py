"""Detect the syllables in bouts of song.

The `sound` detector finds the sounds, and `bouts.py` drops those that are noise or lone calls. Each
sound's envelope is then examined as a whole. A faint beginning is trimmed off. A trill, whose notes
`sound` cannot separate, is split at its regular dips.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from arfd.detectors import bouts
from arfd.detectors.base import DetectorInput
from arfd.detectors.bouts import BoutFinder, HeardSound, Syllable
from arfd.detectors.events import FOUND_FIELDS, Block, Found
from arfd.detectors.sound import SoundDetector, SoundSettings
from arfd.detectors.values import TOP
from arfd.detectors.voicing import VoicingMeter
from arfd.support.jit import kernel

_STEP_S = 0.25
_HISTORY_S = 4.0  # covers a piece, a step, the warm-up and the largest `min_gap` and `min_duration`
_BRIEF_S = 0.02  # a shorter sound must be a whistle, as a canary's can be
_LEAD_SHARE = 10 ** (-27 / 10)
_DIP_RATIO = 10 ** (9 / 10)
_TRILL_PERIODS = 3  # this many in a row, alike to within a quarter
_TRILL_HOPS = (12, 100)
_FOREVER = 1 << 62


@dataclass(frozen=True)
class SongSettings(SoundSettings):
    kind, finds, lowest_rate = "song", "sounds", 8000.0
    waits_s = 2 * bouts.LONGEST_S + bouts.BESIDE_S + bouts.WINDOW_S

    def defaults(self, rate: float) -> dict[str, Any]:
        band = (500.0, min(10_000.0, TOP * rate))
        return super().defaults(rate) | {"band": band, "min_duration": 0.01, "min_gap": 0.006}

    def build(self, source: DetectorInput) -> "SongDetector":
        return SongDetector(self, source)


@kernel
def _find_dips(power: NDArray[np.float64]) -> NDArray[np.int64]:
    """Return the hops where each deep dip begins and ends, at half of its depth in dB."""
    dips, count = np.empty((len(power), 2), np.int64), 0
    peak, low = 0, -1
    for t in range(len(power)):
        if low < 0:
            peak = t if power[t] > power[peak] else peak
            low = t if power[t] * _DIP_RATIO < power[peak] else -1
        elif power[t] < power[low]:
            low = t
        elif power[t] > power[low] * _DIP_RATIO:
            top = t
            while top + 1 < len(power) and power[top + 1] > power[top]:
                top += 1
            level = np.sqrt(power[low]) * np.sqrt(min(power[peak], power[top]))
            first, last = low, low + 1
            while first > peak + 1 and power[first - 1] < level:
                first -= 1
            while last < t and power[last] < level:
                last += 1
            dips[count, 0], dips[count, 1] = first, last
            count, peak, low = count + 1, t, -1
    return dips[:count]


@kernel
def _lead(power: NDArray[np.float64]) -> int:
    """Return how many hops at a syllable's start are too faint to belong to it."""
    least = power.max() * _LEAD_SHARE
    for hop in range(len(power)):
        if power[hop] >= least:
            return hop
    return 0


def _split(power: NDArray[np.float64]) -> list[tuple[int, int]]:
    """Split a sound into syllables, and return the range of hops of each."""
    dips = _find_dips(power).tolist()
    periods = [(sum(later) - sum(dip)) / 2 for dip, later in pairwise(dips)]
    in_trill: set[int] = set()
    for first in range(len(periods) - _TRILL_PERIODS + 1):
        row = periods[first : first + _TRILL_PERIODS]
        if _TRILL_HOPS[0] <= min(row) and max(row) <= min(1.25 * min(row), _TRILL_HOPS[1]):
            in_trill.update(range(first, first + _TRILL_PERIODS + 1))
    edges = [0, *(edge for index in sorted(in_trill) for edge in dips[index]), len(power)]
    spans = zip(edges[::2], edges[1::2], strict=True)
    return [(start + _lead(power[start:stop]), stop) for start, stop in spans]


class SongDetector:
    def __init__(self, settings: SongSettings, source: DetectorInput) -> None:
        self._source, self._sounds = source, SoundDetector(settings, source)
        rate, channels = source.rate, len(source.columns)
        self._step, self._brief = round(_STEP_S * rate), round(_BRIEF_S * rate)
        self._longest = round(bouts.LONGEST_S * rate / self._sounds.hop) * self._sounds.hop
        self._history = np.zeros((channels, round(_HISTORY_S * rate)), np.float32)
        self._none: Found = np.empty(0, FOUND_FIELDS)
        self._finders = [BoutFinder(rate) for _ in range(channels)]
        self._taken_to = [0] * channels  # the frame up to which a long sound's pieces are taken
        self._origin: int | None = None
        self._end = self.settled = 0
        self.tune(settings)
        _split(self._sounds.envelope(0, 0, 1))  # compiles the kernels

    def tune(self, settings: SongSettings) -> None:
        self._sounds.tune(settings)
        self._meter = VoicingMeter(self._source.rate, settings.in_force(self._source.rate)["band"])

    def feed(self, block: Block, frame: int) -> Found:
        if self._origin is None:
            self._origin = frame
        rows = []
        for at in range(0, len(block), self._step):
            part = block[at : at + self._step]
            found, self._end = self._sounds.feed(part, frame + at), frame + at + len(part)
            self._remember(part, frame + at)
            rows += self._judge(found, self._sounds.settled)
        return np.array(rows, FOUND_FIELDS) if rows else self._none

    def finish(self) -> Found:
        rows = self._judge(self._sounds.flush(), _FOREVER)
        self._sounds.restart()
        self._origin, self.settled = None, self._end
        return np.array(rows, FOUND_FIELDS)

    def onsets(self) -> NDArray[np.int64]:
        """Return -1 for every channel, because a syllable is known only once it has ended."""
        return np.full(len(self._finders), -1)

    def levels(self) -> NDArray[np.float64]:
        return self._sounds.levels()

    def _remember(self, block: Block, frame: int) -> None:
        at = frame % self._history.shape[1]
        room = self._history.shape[1] - at
        for channel, column in enumerate(self._source.columns.tolist()):
            self._history[channel, at : at + len(block)] = block[:room, column]
            if len(block) > room:
                self._history[channel, : len(block) - room] = block[room:, column]

    def _judge(self, found: Found, known: int) -> list[tuple[int, int, int, bool]]:
        for channel, start, stop, _ in found.tolist():
            start = self._take_pieces(channel, start, stop)
            self._take(channel, start, stop, is_piece=False)
        rows, self.settled = [], known
        for channel, onset in enumerate(self._sounds.onsets().tolist()):
            finder = self._finders[channel]
            own = known if onset < 0 else min(known, self._take_pieces(channel, onset, known))
            rows += [(channel, *syllable) for syllable in finder.release(own)]
            held = finder.held_from
            self.settled = min(self.settled, own if held is None else held)
        return rows

    def _take_pieces(self, channel: int, start: int, reached: int) -> int:
        """Take the whole pieces of a long sound, and return the frame where the rest starts.

        The sound is known to continue at least to `reached`.
        """
        while reached > (start := max(start, self._taken_to[channel])) + self._longest:
            self._take(channel, start, start + self._longest, is_piece=True)
        return start

    def _take(self, channel: int, start: int, stop: int, is_piece: bool) -> None:
        hop, history = self._sounds.hop, self._history[channel]
        samples = history[(at := start % len(history)) : at + stop - start]
        if wrapped := stop - start - len(samples):
            samples = np.concatenate([samples, history[:wrapped]])
        voicing = self._meter.measure(samples)
        if (is_brief := stop - start < self._brief) and not voicing.is_whistle:
            return
        hops = _split(self._sounds.envelope(channel, start, stop))
        spans = [(start + first * hop, min(start + last * hop, stop)) for first, last in hops]
        if is_piece and len(spans) > 1:  # the next piece begins with the unfinished note
            stop = spans.pop()[0]
        edges = (self._origin, stop if is_piece else self._end)
        syllables: list[Syllable] = [(a, b, a == edges[0] or b == edges[1]) for a, b in spans]
        if is_piece:
            self._taken_to[channel] = stop
        self._finders[channel].add(
            HeardSound(start, stop, voicing.is_voiced, syllables, is_piece, is_brief)
        )
