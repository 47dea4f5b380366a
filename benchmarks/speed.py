"""Measure the daemon's cost, and show each figure beside its baseline from the same run.

    python -m benchmarks.speed [PART...] [--seconds N] [--spike-seconds N]

CPU is in seconds a recorded second, for all of the daemon's processes together.
"""

import argparse
import json
import subprocess
import sys
import time

from benchmarks import baselines
from benchmarks.latency import report as latency
from benchmarks.usage import memory_alone_mb, pids, steady_cpu
from tests.support import rigs
from tests.support.harness import ROOT, entries, gaps, scratch_lab
from tests.support.jack_card import JackCard

SOUND = '[detectors.song]\nkind = "sound"\nchannels = ["in"]'
SPIKES = '[detectors.units]\nkind = "spikes"\nchannels = ["in"]'
TRIGGERED = 'mode = "triggered"\ntrigger = "song"'


def simulated(channels, rate, kind, recorder="", extra="", device=""):
    return f"""
        devices.card = {{ kind = "simulated", signal = "{kind}", rate = {rate}{device} }}
        channels.in = {{ device = "card", input = "1-{channels}" }}
        [recorders.box]
        channels = ["in"]
        file = "out.arf"
        {recorder}
        {extra}
    """


def daemon_cost(lab, config, seconds):
    """Run a rig. Return its CPU use, and a line with each process's share and the frames lost."""
    rig = lab.rig(config).start()
    shares = steady_cpu(pids(rig), seconds)
    rig.stop()
    lost = sum(gap["lost_frames"] for gap in gaps(lab.folder / "out.arf"))
    detail = ", ".join(f"{name} {share:.4f}" for name, share in shares.items())
    return sum(shares.values()), f"{sum(shares.values()):.4f} ({detail}); {lost} frames lost"


def baseline_cost(lab, name, channels, rate, seconds):
    words = [sys.executable, baselines.__file__, name, "baseline", channels, rate, round(seconds)]
    options = {"cwd": lab.folder, "env": lab.env, "stderr": subprocess.DEVNULL}
    cost = float(subprocess.check_output(list(map(str, words)), **options))
    (lab.folder / "baseline").unlink()
    return cost


def wide(lab, options):
    plain = baseline_cost(lab, "plain", 384, 30000, options.seconds)
    ours, line = daemon_cost(lab, simulated(384, 30000, "noise"), options.seconds)
    appending = baselines.append_cost(lab.folder / "append.arf", 384, 30000)
    print(f"384 int16 channels at 30 kHz: {line}")
    print(f"  arf.append_data {appending:.3f}: {appending / ours:.1f} times ours")
    print(f"  write and fdatasync {plain:.4f}: {plain / ours:.2f} times ours")


def compressed(lab, options):
    _, line = daemon_cost(
        lab, simulated(384, 30000, "noise", "compression = true"), options.seconds
    )
    print(f"384 int16 channels at 30 kHz, compressed: {line}")


def command(lab, options):
    """Compare the cost of a `command` device with that of a simulated one.

    The program's own CPU time is left out, as that of a card's driver is. The program's keeper
    process only sleeps.
    """
    program = ROOT / "tests/support/frame_program.py"
    words = json.dumps([sys.executable, str(program), "while True: send(600)"])
    usual = simulated(384, 30000, "noise")
    piped = usual.replace(
        'kind = "simulated", signal = "noise"',
        f'kind = "command", command = {words}, channels = 384, framed = true',
    )
    baseline, _ = daemon_cost(lab, usual, options.seconds)
    (lab.folder / "out.arf").unlink()
    ours, line = daemon_cost(lab, piped, options.seconds)
    print(f"384 int16 channels at 30 kHz from a program: {line}")
    print(f"  simulated {baseline:.4f}: ours is {ours / baseline:.2f} times that")


def against_script(lab, options, channels, kind, config, title):
    with JackCard(lab.env, channels, name="arfd-bench") as card:
        card.start("other").plug("feeder", kind) if kind == "noise" else card.start()
        script = baseline_cost(lab, "script", channels, 48000, options.seconds)
        ours, line = daemon_cost(lab, config, options.seconds)
    print(f"{title}: {line}")
    print(f"  a plain script {script:.4f}: {script / ours:.1f} times ours")


def jack(lab, options):
    title = "128 float32 channels at 48 kHz through JACK"
    against_script(lab, options, 128, "counter", rigs.card("feeder", 128), title)


def two(lab, options):
    against_script(
        lab, options, 2, "counter", rigs.card("feeder", 2), "2 channels through JACK, continuous"
    )


def quiet(lab, options):
    config = rigs.card("feeder", 2, recorder=TRIGGERED, extra=SOUND)
    against_script(lab, options, 2, "noise", config, "2 channels, triggered, in a quiet room")


def spikes(lab, options):
    import h5py

    _, line = daemon_cost(lab, simulated(384, 30000, "spikes", "", SPIKES), options.spike_seconds)
    with h5py.File(lab.folder / "out.arf") as file:
        entry = file["box_000001"]
        found = sum(len(rows) for name, rows in entry.items() if name.endswith("_units"))
        seconds = len(entry["in_001"]) / 30000
    print(f"384 channels with spike detection for {seconds:.0f} s: {line}")
    print(f"  {found / seconds / 384:.1f} spikes a second on each, with waveforms")


def brief(lab, options):
    """Measure the cost of two entries a second, each with 384 channels and their spikes."""
    import h5py

    config = simulated(384, 30000, "spikes", "max_entry = 0.5", SPIKES)
    _, line = daemon_cost(lab, config, options.spike_seconds)
    with h5py.File(lab.folder / "out.arf") as file:
        count = sum(name.startswith("box_") for name in file)
    print(f"{count} entries of 384 channels with spikes, two a second: {line}")


def memory(lab, options):
    def report(title, config):
        rig = lab.rig(config).start()
        rig.record_for(options.seconds)
        own, libraries = memory_alone_mb(pids(rig).values())
        rig.stop()
        print(f"Memory, {title}: {own + libraries:.0f} MB, of which libraries {libraries:.0f}")

    report("2 simulated channels", simulated(2, 48000, "noise"))
    with JackCard(lab.env, 2, name="arfd-bench") as card:
        card.start()
        report("2 channels through JACK", rigs.card("feeder", 2))
    report("8 channels and a detector", simulated(8, 48000, "song", TRIGGERED, SOUND))


def size(lab, options):
    recorder = f"{TRIGGERED}\npre = 0.75\npost = 0.55"
    path = lab.folder / "out.arf"
    for rate in (32000, 48000):
        lab.rig(simulated(1, rate, "song", recorder, SOUND, ", speed = 0")).run("--seconds", 1600)
        found = [entry.data["in_001"] for entry in entries(path)]
        over = path.stat().st_size / sum(samples.nbytes for samples in found) - 1
        print(f"Entries of {len(found[0]) / rate:.1f} s at {rate} Hz: {over:.1%} over")
        path.unlink()


def start(lab, options):
    lab.env["NUMBA_CACHE_DIR"] = str(lab.folder / "cache")
    for cache in ("cold", "warm"):
        began = time.time()
        lab.rig(simulated(8, 48000, "song", "", SOUND)).run("--seconds", 0.1)
        took = entries(lab.folder / "out.arf")[-1].time - began
        print(f"From launch to the first sample, with a {cache} cache: {took:.1f} s")


def most(lab, options):
    """Record more and more channels, until frames are lost.

    The ring is short, so that a writer that cannot keep up loses frames within the trial.
    """
    for channels in (1024, 2048, 3072, 4096):
        config = simulated(channels, 30000, "noise", device=", buffer = 6")
        _, line = daemon_cost(lab, config, 3 * options.seconds)
        print(f"{channels} int16 channels at 30 kHz: {line}")
        (lab.folder / "out.arf").unlink()
        if not line.endswith("; 0 frames lost"):
            break


PARTS = (
    wide,
    compressed,
    command,
    jack,
    two,
    quiet,
    memory,
    size,
    start,
    latency,
    most,
    spikes,
    brief,
)

if __name__ == "__main__":
    names = {"latency" if part is latency else part.__name__: part for part in PARTS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of: {', '.join(names)}; default: all")
    parser.add_argument("--seconds", type=float, default=20)
    parser.add_argument("--spike-seconds", type=float, default=600)
    options = parser.parse_args()
    sys.stdout.reconfigure(line_buffering=True)
    for name in options.parts or names:
        with scratch_lab() as lab:
            names[name](lab, options)
