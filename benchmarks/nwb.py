"""Compare the CPU time and peak memory of an NWB export with `arfd check` of the same file.

ARFD_TEST_DATA=... python -m benchmarks.nwb
"""

import tempfile
from pathlib import Path

import h5py
import numpy as np

from benchmarks.export import arfd

RATE = 30000
CASES = [(1, 1, 60), (1, 1, 3600), (1, 384, 5), (1, 384, 30), (1000, 1, 5)]  # entries, channels, s
META = [f"--meta={pair}" for pair in ("animal=x", "species=canary", "sex=M", "age=1y")]


def write(path: Path, entries: int, channels: int, seconds: int) -> None:
    """Write a file of noise, with 20 spikes or syllables a second on each channel."""
    noise = np.random.default_rng(0).normal(0, 50, RATE * seconds).astype("i2")
    fields = ("waveform", "f4", (45,)) if channels > 1 else ("stop", "i8")
    events = np.zeros(20 * seconds, [("start", "i8"), fields])
    events["start"] = np.arange(len(events)) * 1500
    if channels == 1:
        events["stop"] = events["start"] + 900
    sampled = {"units": "uV", "datatype": 23} if channels > 1 else {"units": "", "datatype": 1}
    units = ["samples", "" if channels > 1 else "samples"]
    timed = {"units": units, "datatype": 1001 if channels > 1 else 2000}
    with h5py.File(path, "w") as root:
        root.attrs["arf_version"] = "2.1"
        for number in range(entries):
            entry = root.create_group(f"e{number}")
            entry.attrs["timestamp"] = (1_700_000_000 + 80 * number, 0)
            entry.attrs["uuid"] = np.bytes_(f"{number:08}-0000-4000-8000-000000000000")
            for name in (f"in_{n + 1:03}" for n in range(channels)):
                samples = entry.create_dataset(name, data=noise, chunks=(RATE,), fletcher32=True)
                samples.attrs.update(sampled, sampling_rate=RATE)
                found = entry.create_dataset(f"{name}_found", data=events)
                found.attrs.update(timed, sampling_rate=RATE, arfd_channel=name)


if __name__ == "__main__":
    for case in CASES:
        with tempfile.TemporaryDirectory() as scratch:
            source, out = Path(scratch, "a.arf"), Path(scratch, "a.nwb")
            write(source, *case)
            cpu_s, peak_mb = arfd("export", source, "-o", out, *META)
            ratio = cpu_s / arfd("check", source)[0]
            print(f"{case}: {cpu_s:.1f} CPU s ({ratio:.1f} x arfd check), {peak_mb:.0f} MB")
