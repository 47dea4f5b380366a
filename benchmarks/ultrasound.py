"""Score `ultrasound` and `sound` on annotated mice, and measure the cost of `ultrasound`.

ARFD_TEST_DATA=FOLDER python -m benchmarks.ultrasound
"""

import itertools
import os
import sys
from pathlib import Path

import numpy as np

from benchmarks.detectors import cost
from tests.support.accuracy.scoring import LabelledAudio
from tests.support.accuracy.ultrasound import CONDITIONS, Pair, mice, resampled, score, search


def left_out(recordings: list[LabelledAudio]) -> list[Pair]:
    """Search each recording with the settings that score best on the other recordings."""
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
        samples = resampled(recordings[1], rate).samples[:, None]
        ours, baseline = cost("ultrasound", samples, rate, 1024)
        print(
            f"One channel at {rate} Hz: {1e9 * ours / len(samples):.1f} ns a sample, "
            f"{ours * rate / len(samples):.4f} of a core, {ours / baseline:.2f} times sosfilt"
        )


if __name__ == "__main__":
    main()
