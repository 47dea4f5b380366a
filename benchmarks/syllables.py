"""Train on about 330 labels of each bird, score on its other files, and measure the cost.

ARFD_TEST_DATA=FOLDER python -m benchmarks.syllables [--split N] [BIRD]...
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import soundfile

from benchmarks.detectors import cost
from tests.support.accuracy.syllables import in_noise, prepare, score, split

BIRDS = ("gy6or6", "Bird0", "G402", "daszf")


def show(title: str, figures: dict[str, float]) -> None:
    listed = ", ".join(f"{key} {value:.4g}" for key, value in figures.items())
    print(f"  {title:8}", listed, flush=True)


def options(usage: str) -> tuple[Path, list[str], int]:
    """Return the folder of recordings, the birds and the split."""
    parser = argparse.ArgumentParser(description=usage)
    parser.add_argument("birds", nargs="*", default=BIRDS)
    parser.add_argument("--split", type=int, default=0)
    given = parser.parse_args()
    return Path(os.environ["ARFD_TEST_DATA"]), given.birds, given.split


def main() -> None:
    data, birds, seed = options(__doc__)
    with tempfile.TemporaryDirectory() as folder:
        for bird in birds:
            arf, model = Path(folder, f"{bird}.arf"), Path(folder, f"{bird}.model")
            taught, others = split(data, bird, seed)
            for command in [*prepare(taught, arf), ["train", arf, "-o", model]]:
                began, cpu_s = time.monotonic(), sum(os.times()[2:4])
                arguments = [sys.executable, "-m", "arfd", *map(str, command)]
                said = subprocess.run(arguments, capture_output=True, text=True, check=True).stdout
            took = f"{time.monotonic() - began:.0f} s, {sum(os.times()[2:4]) - cpu_s:.0f} s of CPU"
            print(f"{bird}: {took}; tested on {sum(len(s.names) for s in others)} labels\n{said}")
            show("as is", score(model, others))
            show("-12 dB", score(model, others, -12))
            show("cage", in_noise(model, data, "noise"))
            show("other", in_noise(model, data, "other"))
        song = soundfile.read(others[0].path, dtype="int16")[0]
        boxes = np.column_stack([np.roll(np.resize(song, 480_000), 9999 * n) for n in range(8)])
        for frames in (128, 1024):
            own_s, filter_s = cost("syllables", boxes, 48_000, frames, model=str(model))
            share = f"{own_s / 10:.3f} of a core, {own_s / filter_s:.0f} times a band-pass filter"
            print(f"8 boxes at 48 kHz, blocks of {frames}: {share}")


if __name__ == "__main__":
    main()
