"""Run the daemon for a long time.

python -m benchmarks.soak week [DAYS=7]     eight triggered boxes, replayed as fast as possible
python -m benchmarks.soak jack [MINUTES=20] through JACK, with both cores and the disk busy
"""

import os
import subprocess
import sys
import time
from collections import Counter

import h5py
import numpy as np

from benchmarks.usage import cpu_s, memory_mb, pids, written_bytes
from tests.support import rigs
from tests.support.harness import gaps, scratch_lab
from tests.support.jack_card import WRAP, JackCard, counts

RATE = 8000  # a week is then 4.8e9 frames, past 2**32
LOOP_S = 240
HOG = """
import os
block = os.urandom(1 << 22)
while True:
    with open("hog", "wb") as file:
        for _ in range(128):
            file.write(block)
        os.fsync(file.fileno())
"""


def _write_loop(path):
    """Write the sound that the eight boxes replay, and return the samples of box 1.

    Box 1 calls every 30 s, and each other box calls once per loop.
    """
    import soundfile

    sound = np.random.default_rng(0).normal(0, 30, (LOOP_S * RATE, 8))
    call = 6000 * np.sin(np.arange(RATE // 10) * 0.9)
    for box in range(8):
        for at_s in range(5 + box, LOOP_S, LOOP_S if box else 30):
            sound[at_s * RATE : at_s * RATE + len(call), box] += call
    soundfile.write(path, sound.astype(np.int16), RATE)
    return sound[:, 0].astype(np.int16)


def week(lab, days=7):
    truth = _write_loop(lab.folder / "loop.wav")
    config = """
        devices.card = { kind = "file", path = "loop.wav", loop = true, speed = 0, buffer = 600 }
        channels.mic = { device = "card", input = "1-8" }
        detectors.song = { kind = "sound", channels = ["mic"] }
    """
    for box in range(1, 9):  # the first keeps one file, and the others roll at midnight
        file = "box1.arf" if box == 1 else "{recorder}/{date}.arf"
        config += f'[recorders.box{box}]\nchannels = ["mic_00{box}"]\nfile = "{file}"\n'
        config += 'mode = "triggered"\ntrigger = "song"\npre = 0.5\npost = 0.5\n'
    rig = lab.rig(config).start("--seconds", days * 86400 + 600)
    processes, before = pids(rig), np.zeros(4)
    for day in range(1, days + 1):
        while (status := rig.status())["devices"]["card"]["frame"] < (day * 86400 - 3000) * RATE:
            time.sleep(0.2)
        made = status["devices"]["card"]["frame"] / RATE / LOOP_S * 15
        writer = processes["writer"]
        now = np.array([made, cpu_s(writer), cpu_s(processes["detect"]), written_bytes(writer)])
        (entries, writer_s, detector_s, written), before = now - before, now
        memory = sum(map(memory_mb, processes.values()))
        files = sum(len(os.listdir(f"/proc/{pid}/fd")) for pid in processes.values())  # noqa: PTH208
        # The detector does the same work each day, so it shows the machine's own drift.
        print(
            f"day {day}: {memory:.0f} MB, {files} open files; an entry takes "
            f"{writer_s / entries * 1000:.2f} ms, {writer_s / detector_s:.2f} x the detector's, "
            f"and writes {written / entries / 1000:.0f} kB",
            flush=True,
        )
    rig.finish()
    with h5py.File(lab.folder / "box1.arf") as file:
        groups = [name for name in file if name.startswith("box1_")]
        for name in groups:
            frame, samples = file[name].attrs["arfd_frame"], file[name]["mic_001"][:]
            assert np.array_equal(samples, truth[frame % len(truth) :][: len(samples)]), name
        assert len(groups) == (days * 86400 + 600) // 30
    assert not gaps(*lab.folder.rglob("*.arf"))
    print(f"{len(groups):,} entries in one file, all exact; the last at frame {frame:,}; no gap")


def jack(lab, minutes=20):
    spin = [sys.executable, "-c", "while True: pass"]
    with JackCard(lab.env, 8, lossy=True, name="arfd-bench") as card:
        card.start()
        rig = lab.rig(rigs.card("feeder", 8, recorder="max_entry = 60"))
        rig.start("--seconds", minutes * 60)
        commands = (spin, spin, [sys.executable, "-c", HOG])
        load = [subprocess.Popen(command, cwd=lab.folder) for command in commands]
        try:
            rig.finish(timeout_s=minutes * 60 + 300)
        finally:
            for process in load:
                process.kill()
                process.wait()
    found = gaps(lab.folder / "out.arf")
    pieces, breaks = [(gap["frame"], gap["lost_frames"]) for gap in found], 0
    with h5py.File(lab.folder / "out.arf") as file:
        for group in (file[name] for name in file if name.startswith("box_")):
            pieces.append((group.attrs["arfd_frame"], len(group["in_001"])))
            for column in range(8):
                steps = np.diff(counts(group[f"in_00{column + 1}"][:], column)) % WRAP
                breaks += np.count_nonzero(steps != 1)
    firsts, lengths = np.array(sorted(pieces)).T
    assert np.array_equal(firsts, np.cumsum(lengths) - lengths)
    assert lengths.sum() == minutes * 60 * 48000
    causes = Counter((gap["cause"], "exact" if gap["exact"] else "inexact") for gap in found)
    lost = sum(gap["lost_frames"] for gap in found)
    print(f"{lengths.sum():,} frames: {lost:,} counted in gaps {dict(causes)}, the rest stored")
    print(f"{breaks} breaks of the counter inside an entry")
    assert not breaks


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    with scratch_lab() as lab:
        {"week": week, "jack": jack}[sys.argv[1]](lab, *map(int, sys.argv[2:]))
