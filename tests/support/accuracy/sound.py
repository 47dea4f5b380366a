"""Score `sound` on labelled birds, as recorded and in worse conditions."""

from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import numpy as np
from scipy import ndimage, signal

from tests.support.accuracy.scoring import SONG_TOLERANCE_S, LabelledAudio, f1, gain, labelled_audio
from tests.support.detecting import Array, run

Change = Callable[[Array, float], Array]


@cache
def songs(data: Path) -> list[LabelledAudio]:
    return list(labelled_audio(data / "song", "bird", ["onset_s", "offset_s"]))


@cache
def other_birds(data: Path) -> list[LabelledAudio]:
    """Return the song files of the birds that were not used to choose any default."""
    known = {song.group for song in songs(data)}
    found = labelled_audio(data / "animals", "bird", ["onset_s", "offset_s"], "song")
    return [song for song in found if song.group not in known]


def _floor_rms(samples: Array, rate: float) -> float:
    """Return the RMS of the background between 500 Hz and 10 kHz.

    The background is the tenth percentile of 10 ms stretches.
    """
    band = signal.sosfilt(signal.butter(4, [500, 10_000], "band", fs=rate, output="sos"), samples)
    size = round(0.01 * rate)
    power = np.mean(band[: len(band) // size * size].reshape(-1, size) ** 2, axis=1)
    return float(np.sqrt(np.percentile(power, 10)))


def add_noise(samples: Array, rate: float, db: float) -> Array:
    """Add white noise that raises the background between 500 Hz and 10 kHz by `db`."""
    rms = _floor_rms(samples, rate) * np.sqrt((10 ** (db / 10) - 1) * rate / 2 / 9500)
    return (samples + np.random.default_rng(1).normal(0, rms, len(samples))).astype(np.float32)


def add_hum(samples: Array, rate: float, db: float) -> Array:
    """Add 60 Hz hum at `db` above the background, with harmonics up to 300 Hz that fall as 1/n."""
    phase = 2 * np.pi * 60 * np.arange(len(samples)) / rate
    hum = sum(np.sin(n * phase + n) / n for n in range(1, 6))
    size = np.sqrt(2) * _floor_rms(samples, rate) * 10 ** (db / 20)
    return np.asarray(samples + size * hum, np.float32)


def lower_floor(samples: Array, rate: float, db: float) -> Array:
    """Turn down the steady background alone, so that breaths and echoes stand out from it."""
    # Rumble goes first: it would leak into the band in bursts as the gain varies.
    rumble = signal.butter(2, 400, "high", fs=rate, output="sos")
    _, _, spectrum = signal.stft(signal.sosfiltfilt(rumble, samples), nperseg=128)
    # Spectral subtraction, smoothed so that chance peaks of the background leave few blips.
    power = ndimage.uniform_filter(np.abs(spectrum) ** 2, (3, 3))
    background = np.percentile(power, 10, axis=1, keepdims=True)
    spectrum *= np.sqrt(np.maximum(1 - 10 * background / power, 10 ** (db / 10)))
    return np.asarray(signal.istft(spectrum, nperseg=128)[1][: len(samples)], np.float32)


def add_echo(samples: Array, rate: float, rt60_s: float, db: float) -> Array:
    """Add a diffuse echo that starts after 2 ms, with an energy of `db` relative to the sound's."""
    t = np.arange(round(rt60_s * rate)) / rate
    tail = np.random.default_rng(2).normal(size=len(t)) * 10 ** (-3 * t / rt60_s) * (t > 0.002)
    response = tail * 10 ** (db / 20) / np.linalg.norm(tail)
    response[0] = 1
    return np.asarray(signal.oaconvolve(samples, response)[: len(samples)], np.float32)


CONDITIONS: dict[str, Change] = {
    "as recorded": lambda samples, rate: samples,
    "gain -30 dB": partial(gain, db=-30),
    "gain -15 dB": partial(gain, db=-15),
    "gain +10 dB": partial(gain, db=10),
    "noise +6 dB": partial(add_noise, db=6),
    "noise +10 dB": partial(add_noise, db=10),
    "hum +30 dB": partial(add_hum, db=30),
    "floor -30 dB": partial(lower_floor, db=-30),
    "echo 50 ms": partial(add_echo, rt60_s=0.05, db=-10),
    "echo 100 ms": partial(add_echo, rt60_s=0.1, db=-10),
    "echo 50 ms, floor -30 dB": lambda x, rate: add_echo(
        lower_floor(x, rate, -30), rate, 0.05, -10
    ),
}


def score_song(
    data: Path, condition: str, birds: Callable[[Path], list[LabelledAudio]] = songs
) -> dict[str, tuple[float, float]]:
    """Return the onset and offset F1 at the default settings, for "all" and for each bird."""
    results: dict[str, list[tuple[Array, Array]]] = {"all": []}
    for song in birds(data):
        found = run("sound", CONDITIONS[condition](song.samples, song.rate), song.rate)
        times = np.column_stack([found["start"], found["stop"]]) / song.rate
        for group in ("all", song.group):
            results.setdefault(group, []).append((song.truth, times))
    return {
        group: (
            f1([(truth[:, 0], times[:, 0]) for truth, times in files], SONG_TOLERANCE_S),
            f1([(truth[:, 1], times[:, 1]) for truth, times in files], SONG_TOLERANCE_S),
        )
        for group, files in results.items()
    }
