"""Measure the daemon's cost for eight song boxes with `song` and `syllables`, and with `sound`.

ARFD_TEST_DATA=FOLDER python -m benchmarks.boxes
"""

import os
import time
from pathlib import Path

import numpy as np
import soundfile
import zmq
from scipy import signal

from benchmarks.usage import cpu_s, pids
from tests.support.harness import scratch_lab

SECONDS = 20
LEARNING = """
detectors.song = { kind = "song", channels = ["mic"] }
detectors.names = { kind = "syllables", channels = ["mic"], model = "bird.model" }
"""


def cost(lab, name, detectors):
    """Return the CPU use of a rig of eight boxes that runs `detectors`.

    All eight birds sing all the time, and a script listens to the events.
    """
    config = """
        devices.card = { kind = "file", path = "boxes.wav", loop = true }
        channels.mic = { device = "card", input = "1-8" }
    """
    for box in range(1, 9):
        config += f'recorders.box{box} = {{ channels = "mic_00{box}", file = "{name}{box}.arf", '
        config += 'mode = "triggered", trigger = "song" }\n'
    rig = lab.rig(config + detectors, name).start()
    with rig.socket(zmq.SUB, rig.status()["publish"]) as events:
        events.subscribe("event")
        rig.record_for(5)
        before = {process: (pid, cpu_s(pid)) for process, pid in pids(rig).items()}
        time.sleep(SECONDS)
        used = {process: (cpu_s(pid) - was) / SECONDS for process, (pid, was) in before.items()}
    assert rig.status()["healthy"], rig.log
    rig.stop()
    print(f"{name}:", ", ".join(f"{process} {share:.3f}" for process, share in used.items()))
    return sum(used.values())


if __name__ == "__main__":
    songs = sorted(Path(os.environ["ARFD_TEST_DATA"], "song").glob("gy6or6*.wav"))[:6]
    with scratch_lab() as lab:
        lab.arfd("import", *songs, "-o", "bird.arf")
        lab.arfd("label", "bird.arf", *(song.with_suffix(".csv") for song in songs))
        lab.arfd("train", "bird.arf", "-o", "bird.model")
        wave = signal.resample_poly(np.concatenate([soundfile.read(s)[0] for s in songs]), 3, 2)
        boxes = np.column_stack([np.roll(wave, 99_991 * n) for n in range(8)])
        soundfile.write(lab.folder / "boxes.wav", boxes, 48_000)
        plain = cost(lab, "plain", 'detectors.song = { kind = "sound", channels = ["mic"] }')
        both = cost(lab, "both", LEARNING)
    print(f"{both:.3f} of a core, which is {both / plain:.1f} times the {plain:.3f} with `sound`")
