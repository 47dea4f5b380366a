"""Measure the cost of the commands that are run after recording.

ARFD_TEST_DATA=... python -m benchmarks.archive [PART]...

The parts are `day`, `growth`, `month` and `beside`. Each figure is the CPU time of all the
processes of a whole command, including its start-up. The files are in the system's cache.
"""

import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import numpy as np

from arfd.arf.write.growing import DatasetTemplates
from arfd.arf.write.store import ArfFile, entry_name
from arfd.detectors.kinds import parse_settings
from arfd.support.folders import cache_folder
from benchmarks import bird_day
from tests.support import rigs
from tests.support.harness import BIN, gaps, scratch_lab
from tests.support.jack_card import JackCard

DAY, HOUR = 1500, 100  # entries
BIRDS, DAYS = 8, 30
ENTRIES = (
    "import h5py, sys\nfor e in h5py.File(sys.argv[1]).values():\n if isinstance(e, h5py.Group):"
)
WALK = ENTRIES + " e.attrs['timestamp'], [len(each) for each in e.values()]"
READ = ENTRIES + " [each[:] for each in e.values()]"
LOOP = """import arfd, sys
for e in arfd.open(sys.argv[1]): [each[:] for each in e.channels.values()], dict(e.events)"""
# A child's peak memory starts at that of the process that forked it, so a small one does that.
METER = """import resource, subprocess, sys, time
began = time.monotonic()
subprocess.run(sys.argv[1:], check=True, capture_output=True)
use = resource.getrusage(resource.RUSAGE_CHILDREN)
print(use.ru_utime + use.ru_stime, time.monotonic() - began, use.ru_maxrss / 1024)"""
PROBE = """
[devices.amp]
kind = "simulated"
rate = 30000
channels = 384
[channels.probe]
device = "amp"
input = "1-384"
[detectors.units]
kind = "spikes"
channels = ["probe"]
[recorders.probe]
channels = ["probe"]
file = "probe.arf"
"""
# Each work's baseline.
TABLE = {
    "summary": "h5py's walk",
    "summary again": "h5py's walk",
    "arfd.open": "h5py's read",
    "export": "h5py's read",
    "detect": "h5py's read",
    "check": "h5py's read",
    "second copy": "first copy",
    "copy --verify": "first copy",
    "hourly copy": "first copy",
}


@dataclass(frozen=True, order=True)
class Cost:
    cpu_s: float
    wall_s: float
    memory_mb: float  # of the largest process


def cost(lab, *command):
    metered = [sys.executable, "-c", METER, *map(str, command)]
    return Cost(*map(float, subprocess.check_output(metered, cwd=lab.folder, env=lab.env).split()))


def forget(lab):
    shutil.rmtree(lab.folder / "cache/arfd/index", ignore_errors=True)


def add_bout(store, number, began_s, about, samples=None, templates=None):
    """Add an entry with one bout of song and its events.

    Without `samples`, the channel has its full length but takes no disk space.
    """
    entry = store.create_entry(
        name := entry_name("box", number), int(began_s * 1e9), about, templates
    )
    store.set_newest(name)
    attrs = {"sampling_rate": bird_day.RATE, "units": "", "datatype": 1, "arfd_device": "card"}
    channel = entry.create_channel("mic", np.dtype("i2"), 4000, attrs)
    channel.id.set_extent((115_000,)) if samples is None else channel.append(samples)
    layout = parse_settings("sound", {}, bird_day.RATE).layout(bird_day.RATE, "mic")
    entry.events("mic_sounds", layout).append(np.ones(bird_day.SYLLABLES, layout.dtype))


def measure_all(lab, recording):
    """Run each task once, and return the cost of each."""
    arfd, python = partial(cost, lab, BIN / "arfd"), partial(cost, lab, sys.executable, "-c")
    path = shutil.copyfile(recording, lab.folder / "day.arf")
    shutil.rmtree(lab.folder / "backup", ignore_errors=True)
    forget(lab)
    found = {
        "h5py's read": python(READ, path),
        "h5py's walk": python(WALK, path),
        "summary": arfd("summary", path),
        "summary again": arfd("summary", path),
        "arfd.open": python(LOOP, path),
        "export": arfd("export", path, "-o", "day.csv"),
        "check": arfd("check", path),
        "first copy": arfd("copy", path, "-o", "backup"),
        "detect": arfd("detect", path, "--kind", "song"),
        "second copy": arfd("copy", path, "-o", "backup"),
        "copy --verify": arfd("copy", path, "-o", "backup", "--verify"),
    }
    samples = np.random.default_rng(0).integers(-999, 999, 115_000, "i2")
    with ArfFile(path) as store:  # as a recorder holds it. The first hour compares every entry
        for _ in range(2):
            last = store.last_number("box")
            for number in range(last + 1, last + 1 + HOUR):
                add_bout(store, number, 2e9 + number, {"animal": "gy6or6"}, samples)
                store.commit(token=number)
            found["hourly copy"] = arfd("copy", path, "-o", "backup")
    return found


def best_of(tries, lab, entries):
    recording = bird_day.record(lab, f"{entries}.arf", entries)
    runs = [measure_all(lab, recording) for _ in range(tries)]
    return {work: min(run[work] for run in runs) for work in runs[0]}


def day(lab):
    found = best_of(3, lab, DAY)
    print(f"One bird's day of {DAY} bouts, best of three")
    for work, each in found.items():
        base = TABLE.get(work)
        ratio = f"{each.cpu_s / found[base].cpu_s:5.2f} x {base}" if base else ""
        print(f"  {work:14} {each.cpu_s:5.2f} CPU s in {each.wall_s:5.2f} s  {ratio}", flush=True)


def growth(lab):
    few, many = best_of(2, lab, DAY), best_of(1, lab, 10 * DAY)
    print(f"{10 * DAY} entries over {DAY}; the hourly copy has {HOUR} new ones in both")
    for work, each in many.items():
        cpu, memory = each.cpu_s / few[work].cpu_s, each.memory_mb / few[work].memory_mb
        print(f"  {work:14} {cpu:5.2f} x the CPU, {memory:4.2f} x {few[work].memory_mb:3.0f} MB")


def month(lab):
    templates = DatasetTemplates()
    for bird, date in np.ndindex(BIRDS, DAYS):
        about, began_s = {"animal": f"bird{bird}", "arfd_run": "run"}, 1.7e9 + date * 86400
        with ArfFile(lab.folder / f"colony/bird{bird}/{date}.arf", create=True) as store:
            for number in range(1, DAY + 1):
                add_bout(store, number, began_s + 30 * number, about, templates=templates)
            store.add_listened("run", "box", about, began_s, began_s + 14 * 3600)
    forget(lab)
    print(f"A summary of {BIRDS * DAYS} such days, whose samples are left out")
    for work in ("the first", "the next"):
        each = cost(lab, BIN / "arfd", "summary", "colony")
        print(f"  {work}: {each.cpu_s:.2f} CPU s in {each.wall_s:.2f} s, {each.memory_mb:.0f} MB")
    size = sum(path.stat().st_size for path in (lab.folder / "cache/arfd/index").iterdir())
    print(f"  its cache takes {size / 1e6:.0f} MB")


def beside(lab):
    """Run four commands at once while a rig records from a JACK card and a wide probe."""
    recording = bird_day.record(lab, f"{DAY}.arf", DAY)
    shutil.copyfile(recording, lab.folder / "day.arf")
    commands = ["detect day.arf --kind song", f"check {recording}"]
    commands += [f"export {recording} -o day.csv", f"copy {recording} -o beside --verify"]
    with JackCard(lab.env, 8, lossy=True, name="arfd-bench") as card:
        card.start()
        rig = lab.rig(rigs.card("feeder", 8) + PROBE).start()
        rig.record_for(5, "amp")
        began = time.monotonic()
        with ThreadPoolExecutor(len(commands)) as pool:
            list(pool.map(lambda command: lab.arfd(*command.split()), commands))
        took_s = time.monotonic() - began
        rig.stop()
    found = gaps(lab.folder / "out.arf", lab.folder / "probe.arf")
    print(
        f"export, detect, check and copy took {took_s:.0f} s beside a rig, with {len(found)} gaps"
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (day, growth, month, beside)}
    with scratch_lab() as lab:
        lab.env["NUMBA_CACHE_DIR"] = str(cache_folder())
        lab.env["XDG_CACHE_HOME"] = str(lab.folder / "cache")
        for name in sys.argv[1:] or parts:
            parts[name](lab)
