"""Compute one row of features for each sound, from the features of its frames."""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from arfd.features.frames import (
    BANDS,
    FRAME_FEATURES,
    MAX_RATE_HZ,
    MIN_RATE_HZ,
    Analyser,
    Floats,
)

Doubles = NDArray[np.float64]
Indices = NDArray[np.intp]
Read = Callable[[int, int], Doubles]

HOP_S = 0.0025
MAX_FRAMES = 4000  # a longer sound is sampled evenly, which bounds its time and memory
SHORTEST_S = 0.002

_THIRDS = ("early", "middle", "late")
_ENVELOPE_POINTS = 8
_BATCH_SAMPLES = 1 << 19
_QUIETEST = 1e-8  # relative powers stop at -80 dB

SOUND_FEATURES = (
    *(f"{name}_{stat}" for name in FRAME_FEATURES for stat in ("mean", "sd", "median")),
    *(f"{name}_{third}" for name in FRAME_FEATURES[1:] for third in _THIRDS),
    *(f"envelope_{point + 1}" for point in range(_ENVELOPE_POINTS)),
    *(f"band_{band + 1}" for band in range(BANDS)),
    *(f"band_{2 * pair + 1}_{2 * pair + 2}_{t}" for t in _THIRDS for pair in range(BANDS // 2)),
)

_analyser = lru_cache(maxsize=8)(Analyser)


def sound_features(read: Read, spans: Sequence[tuple[int, int]], rate: float) -> Doubles:
    """Return SOUND_FEATURES for each span of samples. `read(start, stop)` supplies the samples."""
    rows = np.full((len(spans), len(SOUND_FEATURES)), np.nan)
    if not MIN_RATE_HZ <= rate <= MAX_RATE_HZ:
        return rows
    analyser = _analyser(rate)
    for batch in _batches(read, spans, analyser):
        which, sounds, starts, gains = zip(*batch, strict=True)
        origins = np.cumsum([0, *map(len, sounds[:-1])])
        counts = np.array([len(each) for each in starts])
        features, bands = analyser.measure(
            np.concatenate(sounds), np.concatenate(starts) + np.repeat(origins, counts)
        )
        features[:, 0] += np.repeat(20 * np.log10(gains), counts)
        with np.errstate(all="ignore"):
            rows[list(which)] = _summarise(features.astype(float), bands.astype(float), counts)
    return rows


def _batches(
    read: Read, spans: Sequence[tuple[int, int]], analyser: Analyser
) -> Iterator[list[tuple[int, Floats, Indices, float]]]:
    """Yield batches of (index, samples scaled to a peak of 1, frame starts, original peak)."""
    batch, size = [], 0
    for index, (start, stop) in enumerate(spans):
        if stop - start < SHORTEST_S * analyser.rate:
            continue
        samples, starts = _frames(read, start, stop, analyser)
        # Single precision then treats every gain alike, and cannot overflow.
        peak = float(np.abs(samples).max())
        if not 0 < peak < np.inf:
            continue
        batch.append((index, (samples / peak).astype(np.float32), starts, peak))
        size += len(samples)
        if size >= _BATCH_SAMPLES:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def _frames(read: Read, start: int, stop: int, analyser: Analyser) -> tuple[Doubles, Indices]:
    """Return a sound's samples, minus their mean, and the start of each of its frames.

    No frame includes samples from outside the sound.
    """
    width, room = analyser.width, stop - start - analyser.width
    count = max(room, 0) / (HOP_S * analyser.rate)
    frames = min(round(count) + 1, MAX_FRAMES)
    starts = np.arange(frames) * max(room, 0) // max(frames - 1, 1)
    if room > MAX_FRAMES * width:
        samples = np.concatenate([read(start + at, start + at + width) for at in starts.tolist()])
        starts = np.arange(frames) * width
    else:
        samples = read(start, stop)
    with np.errstate(all="ignore"):
        samples = samples - samples[0]  # exact for a constant, which is silence
        samples -= samples.sum() / len(samples)
    if room < 0:
        samples = np.pad(samples, (-room // 2, -room + room // 2 + room % 2))
    return samples, starts


def _summarise(features: Doubles, bands: Doubles, counts: Indices) -> Doubles:
    """Return rows of SOUND_FEATURES from the frames of consecutive sounds, `counts` frames each."""
    firsts = np.cumsum(counts) - counts
    sound = np.repeat(np.arange(len(counts)), counts)

    mean = _mean(features, firsts)
    spread = np.sqrt(_mean(np.square(features - mean[sound]), firsts))
    overall = np.stack([mean, spread, _median(features, firsts, counts)], axis=2)
    course = _parts(features[:, 1:], firsts, counts, len(_THIRDS)).transpose(0, 2, 1)

    spectrum = _mean(bands, firsts)
    power = spectrum.sum(axis=1, keepdims=True)
    envelope = _parts(bands.sum(axis=1, keepdims=True), firsts, counts, _ENVELOPE_POINTS)
    wide = _parts(bands[:, ::2] + bands[:, 1::2], firsts, counts, len(_THIRDS))
    shares = [envelope[:, :, 0] / power, spectrum / power, wide / wide.sum(axis=2, keepdims=True)]

    blocks = [overall, course, *(10 * np.log10(np.maximum(s, _QUIETEST)) for s in shares)]
    return np.hstack([block.reshape(len(counts), -1) for block in blocks])


def _mean(values: Doubles, firsts: Indices) -> Doubles:
    """Return the mean of each run of rows, ignoring NaN. An empty run uses the next row."""
    defined = ~np.isnan(values)
    sums = np.add.reduceat(np.where(defined, values, 0), firsts)
    mean: Doubles = sums / np.add.reduceat(defined, firsts, dtype=np.intp)
    return mean


def _median(values: Doubles, firsts: Indices, counts: Indices) -> Doubles:
    ordered = values.copy()
    for first, count in zip(firsts.tolist(), counts.tolist(), strict=True):
        ordered[first : first + count].sort(axis=0)  # NaN goes last
    defined = np.add.reduceat(~np.isnan(values), firsts, dtype=np.intp)
    lower = np.take_along_axis(ordered, firsts[:, None] + np.maximum(defined - 1, 0) // 2, axis=0)
    upper = np.take_along_axis(ordered, firsts[:, None] + defined // 2, axis=0)
    return (lower + upper) / 2


def _parts(values: Doubles, firsts: Indices, counts: Indices, parts: int) -> Doubles:
    """Return the means over equal parts of each sound, indexed by sound, part and column."""
    edges = firsts[:, None] + counts[:, None] * np.arange(parts) // parts
    return _mean(values, edges.ravel()).reshape(len(counts), parts, -1)
