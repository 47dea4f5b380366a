"""A program for a `command` device, which runs the code in its argument.

That code may call the functions of this module. The frames are an int16 counter, as a simulated
device's are. Each start of the program is logged in the file `lives`.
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
    """Wait until the next frames are due, and return their bytes."""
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
