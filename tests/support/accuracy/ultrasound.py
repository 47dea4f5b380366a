"""Score `ultrasound` on labelled mice, as recorded and in worse conditions."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
from scipy import signal

from tests.support.accuracy.scoring import SONG_TOLERANCE_S, LabelledAudio, f1, gain, labelled_audio
from tests.support.detecting import Array, run

Pair = tuple[Array, Array]  # one recording's true and found (start, stop), in seconds


@cache
def mice(data: Path) -> list[LabelledAudio]:
    return list(labelled_audio(data / "animals", "file", ["onset_s", "offset_s"], "usv"))


def resampled(mouse: LabelledAudio, rate: int) -> LabelledAudio:
    samples = signal.resample_poly(mouse.samples.astype(float), rate, round(mouse.rate))
    return replace(mouse, samples=gain(samples, rate, 0), rate=rate)


def _gained(mouse: LabelledAudio, db: float) -> LabelledAudio:
    return replace(mouse, samples=gain(mouse.samples, mouse.rate, db))


def _floor_sd(mouse: LabelledAudio) -> float:
    """Return the standard deviation of white noise with the same density as the background.

    The background is measured from 30 to 110 kHz, in the quietest tenth of the recording.
    """
    hz, _, density = signal.spectrogram(mouse.samples.astype(float), mouse.rate, "hann", 2048)
    in_band = density[(hz > 30_000) & (hz < 110_000)].mean(axis=0)
    return float(np.sqrt(np.percentile(in_band, 10) * mouse.rate / 2))


def _plus(mouse: LabelledAudio, added: Array) -> LabelledAudio:
    """Return the recording with a signal added. `added` is in multiples of the background."""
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
    **{f"{khz} kHz": partial(resampled, rate=1000 * khz) for khz in (192, 300, 384)},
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
    """Return the pooled F1 of the onsets, or of the offsets if `edge` is 1."""
    return f1([(truth[:, edge], found[:, edge]) for truth, found in pairs], SONG_TOLERANCE_S)
