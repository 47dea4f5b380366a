"""Compare the CPU time to label every channel of an entry with that of `arfd info` on it.

python -m benchmarks.labels [CHANNELS...]
python -m benchmarks.labels units [SECONDS]   sorted units on 384 channels, against `arfd check`
"""

import csv
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import soundfile

import arfd
from tests.support.ephys_files import probe_meta, spikeglx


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


def measure_units(folder: Path, seconds: int) -> None:
    """Measure the cost of storing 300 sorted units, and count those on the right channel.

    The units fire 0.05 to 20 spikes a second, and their peaks are 3 to 15 times the noise.
    """
    rng, rate, count = np.random.default_rng(0), 30000, 300
    channels, sizes = rng.integers(2, 382, count), rng.uniform(30, 150, count)
    spikes = rng.poisson(np.geomspace(0.05, 20, count) * seconds) + 1
    units = np.repeat(np.arange(count), spikes)
    frames = rng.integers(0, seconds, len(units)) * rate + rng.integers(15, rate - 15, len(units))
    shape = -np.outer(np.hanning(15), [0.3, 0.6, 1, 0.6, 0.3])
    noise = rng.normal(0, 10, (3 * rate, 385)).astype("i2")
    meta = probe_meta(range(384))
    meta["~imroTbl"] = meta["~imroTbl"].replace("50 50", "500 250")
    spikeglx(binary := folder / "r_g0_t0.imec0.ap.bin", meta, noise[:1])
    with binary.open("wb") as file:
        for second in range(seconds):
            block, here = (
                noise[(at := rng.integers(2 * rate)) : at + rate].copy(),
                frames // rate == second,
            )
            for frame, unit in zip(frames[here] % rate, units[here], strict=True):
                own = block[frame - 7 : frame + 8, channels[unit] - 2 : channels[unit] + 3]
                own += (sizes[unit] * shape).astype("i2")
            block.tofile(file)
    cpu(folder, "import", binary.name, "-o", "a.arf")
    np.save(folder / "spike_times.npy", frames)
    np.save(folder / "spike_clusters.npy", units)
    label, check = cpu(folder, "label", "a.arf", "."), cpu(folder, "check", "a.arf")
    with arfd.open(folder / "a.arf") as file:
        tables = file[0].events.items()
        found = {(int(u), name) for name, t in tables if "labels" in name for u in set(t["name"])}
    right = [unit for unit, name in found if name == f"imec0_ap_{channels[unit]:03}_labels"]
    print(f"{len(right)} of {count} units placed: {label:.1f} s, {label / check:.1f} x arfd check")


if __name__ == "__main__":
    if sys.argv[1:2] == ["units"]:
        with tempfile.TemporaryDirectory() as scratch:
            measure_units(Path(scratch), int([*sys.argv[2:], 120][0]))
        sys.exit()
    for argument in sys.argv[1:] or ("24", "192"):
        with tempfile.TemporaryDirectory() as scratch:
            measure(Path(scratch), int(argument))
