"""Measure the CPU time and memory of `arfd import`, beside those of a plain copy.

python -m benchmarks.importing [SECONDS...]   384 channels at 30 kHz
python -m benchmarks.importing audio          many short WAV files, and one long one
"""

import os
import subprocess
import sys
import tempfile
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import soundfile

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
    copy = source.with_name("copy")
    plain, _ = run("dd", f"if={source}", f"of={copy}", "bs=8M", "conv=fdatasync", "status=none")
    copy.unlink()
    report(f"{source.name}, {seconds} s", source, copy, plain)


def report(title: str, source: Path, out: Path, plain_s: float) -> None:
    cpu, peak = run(sys.executable, "-m", "arfd", "import", source, "-o", out, "--zone", "UTC")
    print(f"{title}: {cpu:.1f} s ({cpu / plain_s:.1f} x a copy), {peak:.0f} MB")


def audio(folder: Path) -> None:
    (clips := folder / "clips").mkdir()
    rng = np.random.default_rng(0)
    for number in range(10_000):
        time = datetime(2024, 1, 1) + timedelta(days=number // 100, minutes=number % 100)
        samples = rng.integers(-999, 999, 4800, "i2")
        soundfile.write(clips / f"{time:%Y%m%d_%H%M%S}.wav", samples, 48000)
    plain, _ = run("cp", "-r", clips, folder / "copies")
    report("10,000 files of 0.1 s", clips, folder / "all.arf", plain)
    report("the same again", clips, folder / "all.arf", plain)
    report("the same into 100 day files", clips, folder / "days/{date}.arf", plain)
    minute, hours = rng.integers(-999, 999, (60 * 48000, 2), "i2"), 2
    with soundfile.SoundFile(long := folder / "20240101_000000.wav", "w", 48000, 2) as file:
        for _ in range(60 * hours):
            file.write(minute)
    measure(long, 3600 * hours)


def main() -> None:
    for argument in sys.argv[1:] or ("15", "60"):
        if argument == "audio":
            with tempfile.TemporaryDirectory() as scratch:
                audio(Path(scratch))
            continue
        for name in ("x_g0_t0.imec0.ap.bin", "x_240503_051500.rhd"):
            with tempfile.TemporaryDirectory() as scratch:
                write(source := Path(scratch) / name, int(argument))
                measure(source, int(argument))


if __name__ == "__main__":
    main()
