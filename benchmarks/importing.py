"""Measure the CPU time and memory to import 384 channels at 30 kHz, and to copy the same bytes.

python -m benchmarks.importing [SECONDS...]
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from tests.support import ephys_files as build

RATE, CHANNELS = 30000, 384
PIECE = 3840


def run(*command: object) -> tuple[float, float]:
    """Run a command, and return its CPU seconds and its largest process's peak memory in MB."""
    child = subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    assert status == 0
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def write(path: Path, seconds: int) -> None:
    samples = build.words(PIECE, CHANNELS + 1, top=64)
    if path.suffix == ".bin":
        build.spikeglx(path, build.probe_meta(range(CHANNELS)), samples[:0])
    else:
        path.write_bytes(build.intan_header(build.amplifiers(CHANNELS), rate=RATE))
    with path.open("ab") as file:
        for first in range(0, seconds * RATE, PIECE):
            if path.suffix == ".bin":
                file.write(samples.tobytes())
            else:
                file.write(build.intan_blocks(first + np.arange(PIECE), samples[:, :CHANNELS]))


def measure(source: Path, seconds: int) -> None:
    write(source, seconds)
    copy = source.with_name("copy")
    plain, _ = run("dd", f"if={source}", f"of={copy}", "bs=8M", "conv=fdatasync", "status=none")
    copy.unlink()
    cpu, peak = run(sys.executable, "-m", "arfd", "import", source, "-o", copy, "--zone", "UTC")
    print(f"{source.name}, {seconds} s: {cpu:.1f} s ({cpu / plain:.1f} x a copy), {peak:.0f} MB")


if __name__ == "__main__":
    for argument in sys.argv[1:] or ("15", "60"):
        for name in ("x_g0_t0.imec0.ap.bin", "x_240503_051500.rhd"):
            with tempfile.TemporaryDirectory() as scratch:
                measure(Path(scratch) / name, int(argument))
