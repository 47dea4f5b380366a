"""Scores `ultrasound` beside `sound` on annotated mice, and measures what it costs.

ARFD_TEST_DATA=FOLDER python benchmarks/ultrasound.py
"""

import itertools
import os
import sys
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
from scipy import signal

from detectors import SONG_TOLERANCE_S, Array, LabelledAudio, _recordings, cost, f1, gain, run

Pair = tuple[Array, Array]  # one recording's true and found (start, stop), in seconds


@cache
def mice(data: Path) -> list[LabelledAudio]:
    return list(_recordings(data / "animals", "file", ["onset_s", "offset_s"], "usv"))


def _resampled(mouse: LabelledAudio, rate: int) -> LabelledAudio:
    samples = signal.resample_poly(mouse.samples.astype(float), rate, round(mouse.rate))
    return replace(mouse, samples=gain(samples, rate, 0), rate=rate)


def _gained(mouse: LabelledAudio, db: float) -> LabelledAudio:
    return replace(mouse, samples=gain(mouse.samples, mouse.rate, db))


def _floor_sd(mouse: LabelledAudio) -> float:
    """Of white noise as dense as the background from 30 to 110 kHz, in its quietest tenth."""
    hz, _, density = signal.spectrogram(mouse.samples.astype(float), mouse.rate, "hann", 2048)
    in_band = density[(hz > 30_000) & (hz < 110_000)].mean(axis=0)
    return float(np.sqrt(np.percentile(in_band, 10) * mouse.rate / 2))


def _plus(mouse: LabelledAudio, added: Array) -> LabelledAudio:
    """`added` is in multiples of the background."""
    return replace(mouse, samples=(mouse.samples + _floor_sd(mouse) * added).astype(np.float32))


def _noisier(mouse: LabelledAudio, db: float) -> LabelledAudio:
    sd = np.sqrt(10 ** (db / 10) - 1)
    return _plus(mouse, np.random.default_rng(1).normal(0, sd, len(mouse.samples)))


def _with_tones(mouse: LabelledAudio) -> LabelledAudio:
    phase = 2 * np.pi * np.arange(len(mouse.samples)) / mouse.rate
    return _plus(mouse, 3 * (np.sin(41_300 * phase) + np.sin(62_500 * phase)))


def _with_clicks(mouse: LabelledAudio) -> LabelledAudio:
    clicks = np.zeros(len(mouse.samples))
    clicks[:: round(mouse.rate / 19)] = 300
    return _plus(mouse, clicks)


CONDITIONS: dict[str, Callable[[LabelledAudio], LabelledAudio]] = {
    "as recorded": lambda mouse: mouse,
    **{f"{khz} kHz": partial(_resampled, rate=1000 * khz) for khz in (192, 300, 384)},
    **{f"gain {db:+} dB": partial(_gained, db=db) for db in (-30, 10)},
    **{f"noise +{db} dB": partial(_noisier, db=db) for db in (3, 6)},
    "tones": _with_tones,
    "clicks": _with_clicks,
}


def search(recordings: Iterable[LabelledAudio], kind: str, **values: object) -> list[Pair]:
    pairs = []
    for mouse in recordings:
        found = run(kind, mouse.samples, mouse.rate, **values)
        pairs.append((mouse.truth, np.column_stack([found["start"], found["stop"]]) / mouse.rate))
    return pairs


def score(pairs: list[Pair], edge: int = 0) -> float:
    """Pooled F1 of the onsets, or with `edge` 1 of the offsets."""
    return f1([(truth[:, edge], found[:, edge]) for truth, found in pairs], SONG_TOLERANCE_S)


def left_out(recordings: list[LabelledAudio]) -> list[Pair]:
    """Each recording, searched with the settings that are best on the others."""
    grid = itertools.product(
        (2.2, 2.4, 2.7, 3.0, 3.5), (0.01, 0.015, 0.02, 0.03), (0.003, 0.005, 0.008)
    )
    tried = [
        search(recordings, "ultrasound", threshold=threshold, min_gap=gap, min_duration=duration)
        for threshold, gap, duration in grid
    ]
    return [
        tried[np.argmax([score(pairs[:n] + pairs[n + 1 :]) for pairs in tried])][n]
        for n in range(len(recordings))
    ]


def _both(pairs: list[Pair]) -> str:
    each = " ".join(f"{score([pair]):.2f}" for pair in pairs)
    return f"{score(pairs):.3f} / {score(pairs, 1):.3f} ({each})"


def main() -> None:
    if not (folder := os.environ.get("ARFD_TEST_DATA")):
        sys.exit(__doc__)
    recordings = mice(Path(folder))
    print("Onset / offset F1 (each file's onsets): ultrasound; sound; sound in the same band")
    for name, change in CONDITIONS.items():
        changed = [change(mouse) for mouse in recordings]
        band = [30_000, min(110_000, 0.48 * changed[0].rate)]
        found = search(changed, "ultrasound"), search(changed, "sound")
        print(f"  {name:12}", *map(_both, (*found, search(changed, "sound", band=band))))
    print("Leaving each recording out:", _both(left_out(recordings)))
    for rate in (250_000, 384_000):
        samples = _resampled(recordings[1], rate).samples[:, None]
        ours, baseline = cost("ultrasound", samples, rate, 1024)
        print(
            f"One channel at {rate} Hz: {1e9 * ours / len(samples):.1f} ns a sample, "
            f"{ours * rate / len(samples):.4f} of a core, {ours / baseline:.2f} times sosfilt"
        )


if __name__ == "__main__":
    main()
