"""Measure the latency from the deciding sample entering the ring to a subscriber's event."""

import json
import os
import subprocess
import sys
import time

import numpy as np
import zmq

from arfd.live.memory.clock import steady_ns
from arfd.live.memory.run import Run

RATE, BLOCK_S = 48000, 0.02


def _daemon_delays(lab, seconds):
    import soundfile

    from tests.support import rigs

    line = np.zeros(round(0.047 * RATE), np.int16)  # never two onsets in one block
    line[100:1200] = 20000
    soundfile.write(lab.folder / "in.wav", line, RATE)
    rig = lab.rig(rigs.replay("in.wav", 'kind = "edges"', device="loop = true")).start()
    ring = Run(next(rig.home.glob("*/plan")).parent).ring("card")
    delays, until = [], time.monotonic() + seconds + 2
    with rig.socket(zmq.SUB, rig.status()["publish"]) as listener:
        listener.subscribe(b"event.")
        while time.monotonic() < until:
            listener.recv()
            body = listener.recv()
            now_ns, entered_ns, head = steady_ns(), ring.pulse, ring.head
            if (event := json.loads(body))["kind"] == "onset":
                if head - event["start"] > 1.1 * BLOCK_S * RATE:
                    entered_ns = ring.steady_at(
                        event["start"]
                    )  # a later block is in: assume the worst
                delays.append(now_ns - entered_ns)
    rig.stop()
    return delays[40:]


def _bare_delays(lab, seconds):
    """Return baseline latencies in nanoseconds, measured without arfd.

    One process writes to a pipe, a second wakes and publishes, and this process receives.
    """
    address, delays = f"ipc://{lab.runtime}/bare", []
    ticker = subprocess.Popen([sys.executable, __file__], stdout=subprocess.PIPE)
    relay = subprocess.Popen([sys.executable, __file__, address], stdin=ticker.stdout)
    with zmq.Context() as context, context.socket(zmq.SUB) as listener:
        listener.connect(address)
        listener.subscribe(b"")
        while len(delays) < seconds / BLOCK_S + 100:
            message = listener.recv()
            delays.append(steady_ns() - int.from_bytes(message))
    for process in (relay, ticker):
        process.kill()
        process.wait()
    return delays[100:]


def report(lab, options):
    ours, bare = (
        np.percentile(measure(lab, options.seconds), [50, 99]) / 1e3
        for measure in (_daemon_delays, _bare_delays)
    )
    print(f"Event delay while recording: median {ours[0]:.0f} us, 99th percentile {ours[1]:.0f} us")
    print(
        f"  a bare wake-up and hop: {bare[0]:.0f} us and {bare[1]:.0f} us: "
        f"our median is {ours[0] / bare[0]:.2f} times that"
    )


if __name__ == "__main__":
    if len(sys.argv) > 1:
        publisher = zmq.Context().socket(zmq.PUB)
        publisher.bind(sys.argv[1])
        while message := os.read(0, 8):
            publisher.send(message)
    else:
        while True:
            time.sleep(BLOCK_S)
            os.write(1, steady_ns().to_bytes(8))
