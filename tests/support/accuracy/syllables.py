"""Score a trained model on those files of its bird that it was not trained on."""

from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soundfile

from arfd.offline.train.score import edit_distance
from tests.support.accuracy.scoring import SONG_TOLERANCE_S, f1, rows_of
from tests.support.detecting import Array, make

LABELS = 330
DEADLINE_S = 0.030


@dataclass(frozen=True)
class Song:
    path: Path
    spans: Array
    names: list[str]


def _listed(data: Path, column: str, *values: str) -> list[tuple[Path, str]]:
    found = []
    for folder in (data / "song", data / "animals"):
        rows = rows_of(folder / "manifest.csv")
        found += [(folder / row["file"], row["kind"]) for row in rows if row[column] in values]
    return sorted(found)


def split(data: Path, bird: str, seed: int = 0) -> tuple[list[Song], list[Song]]:
    """Split a bird's songs at random into a training set of about LABELS labels, and the rest."""
    songs = []
    for path in (path for path, kind in _listed(data, "bird", bird) if kind == "song"):
        rows = rows_of(path.with_suffix(".csv"))
        spans = np.array([[float(row["onset_s"]), float(row["offset_s"])] for row in rows])
        names = [row["label"] for row in rows]
        if bird != "G402" or not {"s", "?"} & set(names):  # those syllables have no type
            songs.append(Song(path, spans, names))
    songs = [songs[i] for i in np.random.default_rng(seed).permutation(len(songs))]
    totals = np.cumsum([len(song.names) for song in songs])
    enough = int(np.abs(totals - LABELS).argmin()) + 1
    return songs[:enough], songs[enough:]


def prepare(songs: list[Song], arf: Path) -> list[list[object]]:
    """Return the commands that make a labelled ARF file of the songs."""
    return [
        ["import", *(song.path for song in songs), "-o", arf, "--time", "mtime"],
        ["label", arf, *(song.path.with_suffix(".csv") for song in songs)],
    ]


def _hear(model: Path, path: Path, db: float = 0) -> tuple[Array, Array, float, float]:
    samples, rate = soundfile.read(path, dtype="int16", always_2d=True)
    samples = np.round(samples * 10 ** (db / 20)).astype(np.int16)
    detector = make("syllables", samples, rate, model=str(model))
    found, early = detector.feed(samples, 0), detector.early()
    return np.concatenate([found, detector.finish()]), early, rate, len(samples) / rate


def score(model: Path, songs: list[Song], db: float = 0) -> dict[str, float]:
    """Return a model's scores on the songs: its errors, F1, hits, false calls and delays.

    A hit is an early call that has the right name and comes in time. Every other call is false.
    """
    onsets, offsets, delays, errors, calls = [], [], defaultdict(list), 0, 0
    for song in songs:
        found, early, rate, _ = _hear(model, song.path, db)
        onsets.append((song.spans[:, 0], found["start"] / rate))
        offsets.append((song.spans[:, 1], found["stop"] / rate))
        errors += edit_distance(song.names, [name.decode() for name in found["name"]])
        calls += len(early)
        for start, name in zip(song.spans[:, 0], song.names, strict=True):
            after = early["frame"][early["name"] == name.encode()] / rate - start
            delays[name] += list(after[(after >= 0) & (after <= DEADLINE_S)][:1])
    labels = sum(len(song.names) for song in songs)
    spread = np.concatenate([each - np.mean(each) for each in delays.values() if each])
    return {
        "error %": 100 * errors / labels,
        "onset F1": f1(onsets, SONG_TOLERANCE_S),
        "offset F1": f1(offsets, SONG_TOLERANCE_S),
        "hits %": 100 * len(spread) / labels,
        "false %": 100 * (calls - len(spread)) / labels,
        "delay ms": 1000 * float(np.concatenate(list(delays.values())).mean()),
        "jitter ms": 1000 * float(spread.std()),
    }


def in_noise(model: Path, data: Path, kind: str) -> dict[str, float]:
    heard = [_hear(model, path) for path, _ in _listed(data, "kind", kind)]
    minutes = sum(seconds for *_, seconds in heard) / 60
    return {
        "minutes": minutes,
        "syllables a minute": sum(len(found) for found, *_ in heard) / minutes,
        "early calls a minute": sum(len(early) for _, early, *_ in heard) / minutes,
    }
