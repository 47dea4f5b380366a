"""Simple recorders that a lab might write for itself, as baselines for the benchmarks.

Each returns its CPU seconds per recorded second.
"""

import os
import queue
import sys
import time

import numpy as np

_WARM_UP_S = 3


def _datasets(path, channels, rate, dtype):
    import arf

    entry = arf.create_entry(arf.open_file(path, "w"), "entry", time.time())
    options = {"sampling_rate": rate, "maxshape": (None,), "chunks": True}
    return [
        arf.create_dataset(entry, f"ch{n}", np.zeros(0, dtype), **options) for n in range(channels)
    ]


def append_cost(path, channels, rate, seconds=3):
    """Return the CPU seconds per recorded second of `arf.append_data`, on 1000-frame blocks."""
    import arf

    datasets = _datasets(path, channels, rate, "i2")
    block = np.random.default_rng(0).integers(-99, 99, (1000, channels), np.int16)
    began = time.process_time()
    for _ in range(seconds * rate // 1000):
        for dataset, samples in zip(datasets, block.T, strict=True):
            arf.append_data(dataset, samples)
    datasets[0].file.close()
    return (time.process_time() - began) / seconds


def _steady_cost(record, seconds):
    """Call `record` repeatedly, and return the CPU seconds per recorded second after a warm-up.

    `record` returns how many seconds it stored. These are counted instead of the elapsed time,
    because a script may fall behind its card.
    """
    for length_s in (_WARM_UP_S, seconds):
        stored_s, began, until = 0, time.process_time(), time.monotonic() + length_s
        while time.monotonic() < until:
            stored_s += record()
    return (time.process_time() - began) / stored_s


def plain(path, channels, rate, seconds):
    """Return the cost of writing and syncing one second's bytes, once a second."""
    data = np.random.default_rng(0).bytes(channels * rate * 2)
    fd = os.open(path, os.O_WRONLY | os.O_CREAT)

    def record():
        os.write(fd, data)
        os.fdatasync(fd)
        time.sleep(-time.monotonic() % 1)
        return 1

    return _steady_cost(record, seconds)


def script(path, channels, rate, seconds):
    """Return the cost of recording with a sounddevice callback, a queue and `arf.append_data`."""
    import arf
    import sounddevice

    datasets, blocks = _datasets(path, channels, rate, "f4"), queue.Queue()

    def record():
        block = blocks.get()
        for dataset, samples in zip(datasets, block.T, strict=True):
            arf.append_data(dataset, samples)
        return len(block) / rate

    with sounddevice.InputStream(
        rate,
        device="feeder JACK",
        channels=channels,
        callback=lambda data, *_: blocks.put(data.copy()),
    ):
        return _steady_cost(record, seconds)


if __name__ == "__main__":
    name, path, *numbers = sys.argv[1:]
    print({"plain": plain, "script": script}[name](path, *map(int, numbers)))
