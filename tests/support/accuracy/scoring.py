"""Read labelled recordings, and score detected events against their labels."""

import csv
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soundfile

from tests.support.detecting import Array

SONG_TOLERANCE_S = 0.010


@dataclass(frozen=True)
class LabelledAudio:
    group: str
    samples: Array
    rate: float
    truth: Array  # seconds: a row for each event


def matches(truth: Array, found: Array, tolerance: float) -> int:
    """Return the largest number of one-to-one pairs of times that are within `tolerance`.

    For points on a line, the greedy choice is optimal.
    """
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
    """Return the F1 score pooled over `files`, each of which is (true times, found times)."""
    counts = [(matches(a, b, tolerance), len(a) + len(b)) for a, b in files]
    return 2 * sum(pairs for pairs, _ in counts) / sum(total for _, total in counts)


def rows_of(path: Path) -> list[dict[str, str]]:
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def labelled_audio(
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


def gain(samples: Array, rate: float, db: float) -> Array:
    """Amplify samples by `db`, then round and clip them to 16 bits again, as a card would."""
    return np.clip(np.rint(samples * 10 ** (db / 20)), -32768, 32767).astype(np.int16)
