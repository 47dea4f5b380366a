"""CPU time to label every channel of an entry, against that of `arfd info` on it.

python -m benchmarks.labels [CHANNELS...]
"""

import csv
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import soundfile


def cpu(folder: Path, *arguments: str) -> float:
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    command = [sys.executable, "-m", "arfd", *arguments]
    subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def measure(folder: Path, channels: int) -> None:
    soundfile.write(folder / "e.wav", np.zeros((8000, channels), np.int16), 8000)
    cpu(folder, "import", "e.wav", "-o", "a.arf", "--datatype", "extrac_hp")
    with (folder / "e.csv").open("w") as file:
        rows = ((n, n + 1, k / 20, k / 20, "a") for n in range(channels) for k in range(1, 11))
        csv.writer(file).writerows([("selection", "channel", "start", "end", "label"), *rows])
    by_time = cpu(folder, "label", "a.arf", "e.csv")
    cpu(folder, "export", "a.arf", "-o", "ids.csv")
    by_id = cpu(folder, "label", "a.arf", "ids.csv", "--replace")
    info = cpu(folder, "info", "a.arf")
    print(
        f"{channels} channels: by times {by_time:.1f} s ({by_time / info:.1f} x arfd info), "
        f"by IDs {by_id:.1f} s ({by_id / info:.1f} x)"
    )


if __name__ == "__main__":
    for argument in sys.argv[1:] or ("24", "192"):
        with tempfile.TemporaryDirectory() as scratch:
            measure(Path(scratch), int(argument))
