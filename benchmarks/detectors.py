"""Scores the detectors on annotated recordings, and measures what they cost.

ARFD_TEST_DATA=FOLDER python benchmarks/detectors.py [song] [birds] [spikes] [cost]
"""

import csv
import os
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
from numpy.typing import NDArray
from scipy import ndimage, signal

from arfd.detectors.base import Detector
from arfd.detectors.events import Found
from arfd.detectors.kinds import build_detector, parse_settings

Array = NDArray[Any]
Change = Callable[[Array, float], Array]

SONG_TOLERANCE_S = 0.010
SPIKE_TOLERANCE_S = 0.0005
SPIKE_SETTINGS: dict[str, dict[str, object]] = {
    "sim": {"threshold": 3.5},
    "starling": {"threshold": 10.5, "polarity": "positive"},
    "intra": {"level": -20.0, "polarity": "positive"},
}


@dataclass(frozen=True)
class LabelledAudio:
    group: str
    samples: Array
    rate: float
    truth: Array  # seconds: a row for each event


def make(kind: str, samples: Array, rate: float, **values: object) -> Detector:
    """A detector for every column of `samples`."""
    count = 1 if samples.ndim == 1 else samples.shape[1]
    full_scale = 1.0 if samples.dtype.kind == "f" else np.iinfo(samples.dtype).max + 1.0
    settings = parse_settings(kind, values, rate)
    return build_detector(settings, rate, samples.dtype, range(count), [1.0] * count, full_scale)


def run(kind: str, samples: Array, rate: float, **values: object) -> Found:
    detector = make(kind, samples, rate, **values)
    found = detector.feed(samples.reshape(len(samples), -1), 0)
    return np.concatenate([found, detector.finish()])


def matches(truth: Array, found: Array, tolerance: float) -> int:
    """The most one-to-one pairs within the tolerance. On a line, the greedy choice is best."""
    truth, found = np.sort(truth), np.sort(found)
    pairs = i = j = 0
    while i < len(truth) and j < len(found):
        if abs(truth[i] - found[j]) <= tolerance + 1e-9:
            pairs, i, j = pairs + 1, i + 1, j + 1
        elif truth[i] < found[j]:
            i += 1
        else:
            j += 1
    return pairs


def f1(files: Iterable[tuple[Array, Array]], tolerance: float) -> float:
    """F1 of (true times, found times), pooled over the files."""
    counts = [(matches(a, b, tolerance), len(a) + len(b)) for a, b in files]
    return 2 * sum(pairs for pairs, _ in counts) / sum(total for _, total in counts)


def rows_of(path: Path) -> list[dict[str, str]]:
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def _recordings(
    folder: Path, group: str, fields: list[str], kind: str = ""
) -> Iterator[LabelledAudio]:
    for row in rows_of(folder / "manifest.csv"):
        path = folder / row["file"]
        if row["n"] in ("", "0") or (kind and row["kind"] != kind):
            continue
        samples = np.load(path) if path.suffix == ".npy" else soundfile.read(path, dtype="int16")[0]
        truth = [
            [float(event[key]) for key in fields] for event in rows_of(path.with_suffix(".csv"))
        ]
        yield LabelledAudio(row[group], samples, float(row["fs"]), np.array(truth))


@cache
def songs(data: Path) -> list[LabelledAudio]:
    return list(_recordings(data / "song", "bird", ["onset_s", "offset_s"]))


@cache
def other_birds(data: Path) -> list[LabelledAudio]:
    """The song files of the birds that no default was chosen on."""
    known = {song.group for song in songs(data)}
    found = _recordings(data / "animals", "bird", ["onset_s", "offset_s"], "song")
    return [song for song in found if song.group not in known]


def _floor_rms(samples: Array, rate: float) -> float:
    """The background between 500 Hz and 10 kHz: the tenth percentile of 10 ms stretches."""
    band = signal.sosfilt(signal.butter(4, [500, 10_000], "band", fs=rate, output="sos"), samples)
    size = round(0.01 * rate)
    power = np.mean(band[: len(band) // size * size].reshape(-1, size) ** 2, axis=1)
    return float(np.sqrt(np.percentile(power, 10)))


def gain(samples: Array, rate: float, db: float) -> Array:
    """Rounded and clipped to 16 bits again, as a card would."""
    return np.clip(np.rint(samples * 10 ** (db / 20)), -32768, 32767).astype(np.int16)


def add_noise(samples: Array, rate: float, db: float) -> Array:
    """White noise that raises the background in the band by `db`."""
    rms = _floor_rms(samples, rate) * np.sqrt((10 ** (db / 10) - 1) * rate / 2 / 9500)
    return (samples + np.random.default_rng(1).normal(0, rms, len(samples))).astype(np.float32)


def add_hum(samples: Array, rate: float, db: float) -> Array:
    """60 Hz at `db` above the background, and harmonics up to 300 Hz that fall as 1/n."""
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
    """A diffuse tail that starts after 2 ms and holds `db` of the direct sound's energy."""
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
    """Onset and offset F1 at the default settings, for "all" and for each bird."""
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


def score_spikes(data: Path, group: str) -> float:
    files = [
        (r.truth[:, 0], run("spikes", r.samples, r.rate, **SPIKE_SETTINGS[group])["start"] / r.rate)
        for r in _recordings(data / "spikes", "group", ["time_s"])
        if r.group == group
    ]
    return f1(files, SPIKE_TOLERANCE_S)


def _cpu_s(work: Callable[[], object]) -> float:
    """The best of five, so that the first run's warm-up is left out."""
    times = []
    for _ in range(5):
        began = time.process_time()
        work()
        times.append(time.process_time() - began)
    return min(times)


def cost(
    kind: str, samples: Array, rate: float, block_frames: int, **values: object
) -> tuple[float, float]:
    """CPU seconds of the detector, and of sosfilt alone with a `butter(4)` band-pass.

    sosfilt is given its best case: one call, on float32 with each channel contiguous.
    """
    detector = make(kind, samples, rate, **values)
    frame = 0

    def detect() -> None:
        nonlocal frame
        for at in range(0, len(samples), block_frames):
            detector.feed(samples[at : at + block_frames], frame + at)
        frame += len(samples)

    sections = signal.butter(4, [300, 3000], "band", fs=rate, output="sos").astype(np.float32)
    by_channel = np.ascontiguousarray(samples.T, np.float32)
    return _cpu_s(detect), _cpu_s(lambda: signal.sosfilt(sections, by_channel))


def _print_song(data: Path) -> None:
    print("Song: onset / offset F1")
    for condition in CONDITIONS:
        scores = score_song(data, condition).items()
        print(f"  {condition:26}", *(f" {bird} {a:.3f} / {b:.3f}" for bird, (a, b) in scores))


def _print_birds(data: Path) -> None:
    print("Each bird, as recorded: onset / offset F1")
    groups = [score_song(data, "as recorded", birds) for birds in (songs, other_birds)]
    for title, scores in zip(("chosen on", "others"), groups, strict=True):
        del scores["all"]
        for bird, (onsets, offsets) in scores.items():
            print(f"  {bird:10} {onsets:.3f} / {offsets:.3f}")
        print(f"  mean, {title}:", np.mean(list(scores.values()), axis=0).round(3))
    print("  mean, all:", np.mean([*groups[0].values(), *groups[1].values()], axis=0).round(3))


def _print_spikes(data: Path) -> None:
    print("Spikes: F1")
    for group, values in SPIKE_SETTINGS.items():
        print(f"  {group:10} {score_spikes(data, group):.3f}  {values}")


def _print_cost(data: Path) -> None:
    simulated = soundfile.read(data / "spikes" / "sim_si_seed1.wav", dtype="int16")[0]
    probe = np.column_stack([simulated[3000 * c :][:30_000] for c in range(384)])
    song = songs(data)[0]
    boxes = np.column_stack([np.roll(song.samples, 9000 * c) for c in range(8)])
    print("Cost: CPU time, and its ratio to sosfilt's")
    for kind, samples, rate in [
        ("spikes", probe, 30_000.0),
        ("sound", boxes, song.rate),
        ("song", boxes, song.rate),
        ("edges", boxes, song.rate),
    ]:
        ours, baseline = cost(kind, samples, rate, 1024)
        print(
            f"  {kind:7}{samples.shape[1]:4} channels  {1e9 * ours / samples.size:5.2f} ns a sample"
            f"  {ours * rate / len(samples):.4f} of a core  ratio {ours / baseline:.2f}"
        )


def main() -> None:
    parts = {
        "song": _print_song,
        "birds": _print_birds,
        "spikes": _print_spikes,
        "cost": _print_cost,
    }
    chosen = sys.argv[1:] or list(parts)
    folder = os.environ.get("ARFD_TEST_DATA")
    if not folder or not set(chosen) <= set(parts):
        sys.exit(__doc__)
    for name in chosen:
        parts[name](Path(folder))


if __name__ == "__main__":
    main()
