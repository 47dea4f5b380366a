"""A `command` device's program. It runs the code in its argument, which has these functions.

Its frames are an int16 counter, as a simulated device's are. Each life logs its start in `lives`.
"""

import os
import struct
import sys
import time
from pathlib import Path

import numpy as np

RATE, CHANNELS = float(os.environ["ARFD_RATE"]), int(os.environ["ARFD_CHANNELS"])
began, sampled, number = time.time(), 0, 0
with Path("lives").open("a") as lives:
    print(os.getpid(), began, file=lives)
life = len(Path("lives").read_text().splitlines())


def write(data):
    view = memoryview(data)
    while view:
        view = view[os.write(1, view) :]


def skip(frames):
    global sampled, number
    sampled, number = sampled + frames, number + frames


def block(frames):
    """The bytes of the next frames, once they are due."""
    counts = np.arange(number, number + frames).astype("<i2")[:, None]
    data = (counts + (4099 * np.arange(CHANNELS)).astype("<i2")).tobytes()
    header = struct.pack("<QI", number, frames) if os.environ["ARFD_FRAMED"] == "true" else b""
    skip(frames)
    time.sleep(max(began + sampled / RATE - time.time(), 0))
    return header + data


def send(frames):
    write(block(frames))


def run(seconds=1e6):
    for _ in range(round(seconds * 50)):
        send(round(RATE / 50))


exec(sys.argv[1])
