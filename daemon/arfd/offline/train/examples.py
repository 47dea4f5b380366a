"""Join the clips end to end, and draw each network's training examples from them."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from arfd.detectors import syllable_tracker
from arfd.detectors.bands import BANDS, Floats
from arfd.detectors.syllable_model import CALLER_TAPS, DELAY, PARTS, SEGMENTER_TAPS
from arfd.offline.train.clips import Clip
from arfd.offline.train.distort import Distorter
from arfd.support.jit import kernel

Ints = NDArray[np.int64]
Draw = Callable[[int], tuple[Floats, Ints]]  # returns that many inputs, and their classes

_PAD = 128  # hops between clips: more than any network looks back
_LEAST_GAP = 4  # hops; syllables that touch would be learnt as one
_CALL_FROM, _CALL_TO = 9, 14  # hops after an onset; such a hop ends 5 ms later than that
_CAGE_SCENES = 120


@kernel
def _normalise_all(inputs: Floats, hops: Ints) -> None:
    for i in range(len(inputs)):
        syllable_tracker.normalise(inputs[i], inputs.shape[1] - 2, hops[i])


@kernel
def _part_means(powers: Floats, spans: Ints, out: Floats) -> None:
    for i in range(len(spans)):
        for part in range(PARTS):
            first, last = syllable_tracker.part_of(spans[i, 0], spans[i, 1], part)
            for hop in range(first, last):
                for band in range(BANDS):
                    out[i, part, band] += powers[hop, band] / (last - first)


class Examples:
    """The source of random training examples for the three networks.

    Each draw is distorted afresh, so its cost does not grow with the number of labels.
    """

    def __init__(
        self, clips: Sequence[Clip], names: Sequence[str], top_hz: float, rng: Generator
    ) -> None:
        self._rng, self._none = rng, len(names)
        padded = [np.pad(clip.powers, ((_PAD, _PAD), (0, 0)), "edge") for clip in clips]
        firsts = np.cumsum([_PAD, *map(len, padded)])
        index = {name: number for number, name in enumerate(names)}
        rows = [
            (first + start, first + stop, index.get(name, -1))
            for first, clip in zip(firsts, clips, strict=False)
            for start, stop, name in clip.labels
        ]
        self._spans, self._classes = np.array(rows)[:, :2], np.array(rows)[:, 2]
        powers = np.concatenate(padded)
        known = np.concatenate([np.pad(clip.known, _PAD) for clip in clips])
        total = powers.sum(axis=1)
        loud = float(np.median([total[start:stop].mean() for start, stop in self._spans]))
        quiet = powers[known & (total <= np.quantile(total[known], 0.2))].mean(axis=0)
        self._distorter = Distorter(rng, top_hz, loud, quiet)
        cage = np.pad(self._distorter.cage(_CAGE_SCENES), ((_PAD, _PAD), (0, 0)), "edge")
        self.powers = np.concatenate([powers, cage])
        self._known = np.concatenate([known, np.pad(np.ones(len(cage) - 2 * _PAD, bool), _PAD)])
        self._is_cage = np.arange(len(self.powers)) >= len(powers)
        self._inside = self._mark(self._spans[:, 0], self._spans[:, 1])
        self._strength = np.minimum(self.powers.sum(axis=1) / loud, 0.1) ** 0.5 + 0.01

    @property
    def gap_hops(self) -> int:
        """The number of silent hops that ends a syllable: half of the bird's shortest gaps."""
        gaps = self._spans[1:, 0] - self._spans[:-1, 1]
        return int(np.clip(np.quantile(gaps, 0.02) // 2, 1, DELAY - 2))

    def _mark(self, starts: Ints, stops: Ints) -> NDArray[np.bool_]:
        marked = np.zeros(len(self.powers), bool)
        for start, stop in zip(starts, stops, strict=True):
            marked[start:stop] = True
        return marked

    def _chooser(self, *groups: tuple[float, NDArray[np.generic]]) -> Callable[[int], Ints]:
        """Return a function that picks random hops.

        Each group is a share of the picks, and a weight for every hop.
        """
        weights = [(share, each.astype(float) * self._known) for share, each in groups]
        sums = np.cumsum(np.sum([s * w / max(w.sum(), 1e-9) for s, w in weights], axis=0))
        return lambda count: np.searchsorted(sums, self._rng.uniform(0, sums[-1], count), "right")

    def _background(self, own: float, cage: float) -> list[tuple[float, NDArray[np.generic]]]:
        outside = self._strength * ~self._inside
        return [(own, outside * ~self._is_cage), (cage, outside * self._is_cage)]

    def _inputs(self, spectra: Floats, rows: Ints, hops: Ints) -> Floats:
        heard = self._distorter.vary(spectra, rows).reshape(len(rows), -1)
        inputs = np.empty((len(heard), heard[0].size + 2), np.float32)
        np.log(heard, out=inputs[:, :-2])
        _normalise_all(inputs, hops)
        return inputs

    def _windows(self, hops: Ints, offsets: Ints) -> Floats:
        """Return network inputs from around the given hops, each at a slightly different tempo."""
        tempo = self._rng.uniform(0.94, 1.06, (len(hops), 1))
        rows = hops[:, None] + np.round(offsets * tempo).astype(int)
        return self._inputs(self.powers, rows, np.ones(len(hops), np.int64))

    def for_segmenter(self) -> Draw:
        starts, stops = self._spans.T.copy()
        lack = np.maximum(_LEAST_GAP - (starts[1:] - stops[:-1]), 0)
        starts[1:] += lack // 2
        stops[:-1] -= lack - lack // 2
        inside = self._mark(starts, stops)
        edges = np.concatenate([starts, stops])
        near = self._mark(edges - 6, edges + 6)
        # Little cage noise, or it would tear noisy syllables apart. The namer drops the rest.
        choose = self._chooser((0.35, near), (0.42, inside), *self._background(0.18, 0.05))

        def draw(count: int) -> tuple[Floats, Ints]:
            hops = choose(count)
            return self._windows(hops, DELAY - SEGMENTER_TAPS), inside[hops].astype(np.int64)

        return draw

    def for_caller(self) -> Draw:
        starts = self._spans[:, 0]
        classes = np.full(len(self.powers), self._none)
        # A second call is prevented by the rest after the first, so the window's end may be vague.
        for start in starts:
            classes[start + _CALL_TO : start + _CALL_TO + 3] = -1
        for start, number in zip(starts, self._classes, strict=True):
            classes[start + _CALL_FROM : start + _CALL_TO] = number
        none = classes == self._none
        choose = self._chooser(
            (0.3, (classes >= 0) & ~none),
            (0.15, self._mark(starts + _CALL_FROM - 5, starts + _CALL_FROM) & none),
            (0.25, self._mark(starts, self._spans[:, 1] + _CALL_TO) & none),
            *((share, weights * none) for share, weights in self._background(0.15, 0.15)),
        )

        def draw(count: int) -> tuple[Floats, Ints]:
            hops = choose(count)
            return self._windows(hops, -CALLER_TAPS), classes[hops]

        return draw

    def for_namer(self, segments: Ints) -> Draw:
        """Return the function that draws the namer's examples.

        `segments` are what the segmenter found. Those that overlap no label teach the namer what to
        drop.
        """
        rng, named = self._rng, np.flatnonzero(self._classes >= 0)
        odds = np.bincount(self._classes[named])[self._classes[named]] ** -0.5  # favours the rare
        barred = np.cumsum(np.concatenate([[0], self._inside | ~self._known]))

        def clear(spans: Ints) -> Ints:
            spans = spans.clip(0, len(self.powers))
            found: Ints = spans[barred[spans[:, 0]] == barred[spans[:, 1]]]
            return found

        false, choose = clear(segments), self._chooser(*self._background(0.4, 0.6))

        def draw(count: int) -> tuple[Floats, Ints]:
            picked = rng.choice(named, count * 3 // 4, p=odds / odds.sum())
            lengths = np.exp(rng.uniform(np.log(2), np.log(150), count // 8)).astype(int)
            starts = choose(len(lengths)) - rng.integers(lengths) // 2
            others = [clear(np.column_stack([starts, starts + lengths]))]
            if len(false):
                others.append(rng.choice(false, min(count // 7, 20 * len(false))))
            spans = np.concatenate([self._spans[picked], *others])
            spans += np.round(rng.normal(0, 1.3, spans.shape).clip(-5, 5)).astype(int)
            spans[:, 1] = np.maximum(spans[:, 1], spans[:, 0] + 2)
            heard = np.zeros((len(spans), PARTS, BANDS), np.float32)
            _part_means(self.powers, spans, heard)
            hops = np.diff(spans)[:, 0] * rng.uniform(0.92, 1.08, len(spans))
            classes = np.full(len(spans), self._none)
            classes[: len(picked)] = self._classes[picked]
            # Syllables made far too short, long or coloured teach the limits of the bird's own.
            some = count // 16
            hops[:some] *= rng.uniform(2.5, 5, some) ** rng.choice([-1, -1, 1], some)
            heard[some : 2 * some] *= self._distorter.foreign_colours(some)[:, None]
            classes[: 2 * some], hops = self._none, np.maximum(hops.round(), 2)
            rows = np.arange(len(spans) * PARTS).reshape(-1, PARTS)
            return self._inputs(heard.reshape(-1, BANDS), rows, hops.astype(np.int64)), classes

        return draw
