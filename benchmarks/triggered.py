"""Measure how much song and how much noise a triggered recorder keeps with default settings.

ARFD_TEST_DATA=... python -m benchmarks.triggered
"""

import os
from pathlib import Path

from tests.support.accuracy.song import kept_shares
from tests.support.harness import scratch_lab

if __name__ == "__main__":
    for name in ("sound", "song"):
        with scratch_lab() as lab:
            song, noise = kept_shares(lab, Path(os.environ["ARFD_TEST_DATA"]) / "song", name)
        print(f"{name}: {song:.2%} of the syllables, {noise:.0%} of the noise files")
