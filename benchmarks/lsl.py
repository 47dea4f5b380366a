"""Measure an `lsl` device with the real liblsl, on a private network. This needs root.

python -m benchmarks.lsl [SECONDS=30]
"""

import subprocess
import sys

import numpy as np

from benchmarks.usage import pids, steady_cpu
from tests.support.harness import entries, gaps, scratch_lab
from tests.support.lsl_network import WRAP, LslNetwork

CONFIG = """
channels.eeg = {{ device = "eeg", input = "1-{channels}" }}
recorders.box = {{ channels = ["eeg"], file = "out.arf", max_entry = {max_entry} }}
[devices.eeg]
kind = "lsl"
stream = "amp"
markers = ["task"]
rate = {rate}
channels = {channels}
format = "{sample_format}"
"""
BARE_INLET = """
import time, pylsl
inlet = pylsl.StreamInlet(pylsl.resolve_byprop("name", "amp")[0], 60, as_numpy=True)
while True:
    inlet.pull_chunk(0, 3000)
    time.sleep(0.02)
"""


def cost(lab, network, seconds, sample_format):
    shape = {"rate": 30000, "channels": 64, "sample_format": sample_format}
    network.outlet(chunk=300, **shape)
    command = [*lab.prefix, sys.executable, "-c", BARE_INLET]
    with subprocess.Popen(command, env=lab.env, stderr=subprocess.DEVNULL) as bare:
        baseline = steady_cpu({"bare": bare.pid}, seconds)["bare"]
        bare.kill()
    rig = lab.rig(CONFIG.format(max_entry=3600, **shape)).start()
    shares = steady_cpu(pids(rig), seconds)
    rig.stop()
    total, detail = sum(shares.values()), ", ".join(f"{n} {s:.3f}" for n, s in shares.items())
    print(
        f"64 {sample_format} channels at 30 kHz: {total:.3f} of a core ({detail}), which is "
        f"{total / baseline:.1f} times a bare inlet's. Gaps: {len(gaps(lab.folder / 'out.arf'))}"
    )


def timing(lab, network, seconds, stamps):
    """Record a stream from a sender with another clock, and print the entries' worst time error.

    If `stamps` is "counted", the samples are sent 40 ms late. Pushed stamps cannot be sent late.
    """
    options = {"late_s": 0.04 * (stamps == "counted"), "elsewhere": True}
    shape = {"rate": 1000, "channels": 4, "sample_format": "int16"}
    outlet = network.outlet(stamps=stamps, **options, **shape)
    lab.rig(CONFIG.format(max_entry=1, **shape)).run("--seconds", seconds)
    found = entries(lab.folder / "out.arf")
    errors_s = np.array([e.time - outlet.began - e.data["eeg_001"][0] / 1000 for e in found])
    worst_ms = np.abs((errors_s + 1) % (WRAP / 1000) - 1).max() * 1000
    print(
        f"{stamps} stamps: {len(found)} entries within {worst_ms:.2f} ms of the truth. "
        f"Gaps: {len(gaps(lab.folder / 'out.arf'))}"
    )


if __name__ == "__main__":
    trials = [(cost, "int16"), (cost, "float32"), (timing, "counted"), (timing, "pushed")]
    for trial, kind in trials:
        with scratch_lab() as lab, LslNetwork(lab) as network:
            network.markers()
            trial(lab, network, float(sys.argv[1]) if len(sys.argv) > 1 else 30, kind)
