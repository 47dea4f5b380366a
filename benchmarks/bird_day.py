"""Make one bird's day as a triggered rig stores it, from 12-syllable bouts of real finch song."""

import csv
import os
from pathlib import Path

import numpy as np
import soundfile

RATE, SYLLABLES = 32_000, 12
_PERIOD_S = 6
_RIG = """
devices.card = {{ kind = "file", path = "bouts.wav", loop = true, speed = 0, buffer = 60 }}
channels.mic = {{ device = "card", input = 1 }}
detectors.sounds = {{ kind = "sound", channels = ["mic"] }}
[recorders.box]
channels = ["mic"]
file = "{file}"
mode = "triggered"
trigger = "sounds"
pre = 1
post = 1.2
metadata = {{ animal = "gy6or6", protocol = "baseline" }}
"""


def _bouts():
    """Yield each run of twelve labelled syllables that has no long pause."""
    for table in sorted((Path(os.environ["ARFD_TEST_DATA"]) / "song").glob("gy6or6*[0-9].csv")):
        samples = soundfile.read(table.with_suffix(".wav"), dtype="int16")[0]
        with table.open(newline="") as file:
            spans = np.array([(r["onset_s"], r["offset_s"]) for r in csv.DictReader(file)], float)
        while len(run := spans[:SYLLABLES]) == SYLLABLES:
            fits = run[0, 0] > 0.01 and max(run[1:, 0] - run[:-1, 1]) < 0.2
            if fits:
                yield samples[int((run[0, 0] - 0.01) * RATE) : int((run[-1, 1] + 0.01) * RATE)]
            spans = spans[SYLLABLES if fits else 1 :]


def record(lab, name, entries):
    """Record `entries` bouts with the daemon, as fast as possible, and return the file's path."""
    path = lab.folder / name
    if not path.exists():
        bouts = list(_bouts())
        sound = np.random.default_rng(0).normal(0, 15, (len(bouts), _PERIOD_S * RATE))
        for period, bout in zip(sound, bouts, strict=True):
            period[2 * RATE :][: len(bout)] = bout
        soundfile.write(lab.folder / "bouts.wav", sound.ravel().astype(np.int16), RATE)
        lab.rig(_RIG.format(file=name)).run("--seconds", entries * _PERIOD_S, timeout_s=3600)
    return path
