"""Feed mutated requests to a running daemon, and mutated journals to recovery.

python -m tests.fuzz.daemon [SECONDS_EACH=180] [SEED=0]
"""

import json
import random
import sys
import time
import zlib
from collections import Counter

import soundfile
import zmq

from arfd.arf.durable import journal
from arfd.errors import ArfdError
from tests.support import rigs
from tests.support.harness import account, scratch_lab

REQUESTS = [
    {"op": "status"},
    {"op": "history", "hours": 1},
    {"op": "start", "metadata": {"animal": "a"}, "recorder": "*"},
    {"op": "split", "new_file": False, "recorder": ["box"]},
    {"op": "mark", "name": "m", "time": None, "id": "x"},
    {"op": "begin", "name": "s"},
    {"op": "end", "name": "s"},
    {"op": "set", "metadata": {"room": "1", "animal": "b"}},
    {"op": "tune", "detector": "song", "settings": {"threshold": 5, "band": [100, 900]}},
    {"op": "tune", "detector": "units", "settings": {"level": 5, "dead_time": 0.001}},
    {"op": "tune", "detector": "rule", "settings": {"quota": 5, "hours": "08:00-18:00"}},
    {"op": "tune", "detector": "rule", "settings": {"sound": ["a"], "pitch": [0, 900]}},
    {"op": "play", "names": ["a"], "gain": [-20, -10], "gap": [0, 0.01], "seed": 1, "repeats": 2},
    {"op": "interrupt"},
]
ODD = [None, True, 0, -1, 1e-300, 1e308, 10**30, 2**63, "", " ", "..", "../x", "/", "a\0", "\ud800"]
ODD += [
    "é" * 200,
    "x" * 5000,
    "{date}",
    "*",
    [],
    [[]],
    ["box", "box"],
    [1, 2],
    {},
    {"": ""},
    3999.9,
]
DETECTORS = """
[detectors.song]
kind = "sound"
channels = ["a"]
[detectors.units]
kind = "spikes"
channels = ["b"]
[outputs.speaker]
device = "card"
output = 1
folder = "sounds"
[feedback.rule]
detector = "song"
sound = "a"
"""


def mutate_bytes(rng, data):
    data = bytearray(data)
    for _ in range(rng.randint(1, 4)):
        at, count = rng.randrange(len(data) + 1), rng.choice([0, 1, 1, 8])
        data[at : at + rng.choice([count, count, 0, 30])] = rng.choice(
            [rng.randbytes(count), b"\xff" * count, bytes(count)]
        )
    return bytes(data)


def mutate_value(rng, value):
    if isinstance(value, dict) and value and rng.random() < 0.9:
        key = rng.choice(list(value))
        new_key = str(rng.choice(ODD)) if rng.random() < 0.1 else key
        return {**value, new_key: mutate_value(rng, value[key])}
    return rng.choice([*ODD, time.time() + rng.uniform(-5, 5)])


def requests(lab, rng, seconds):
    (lab.folder / "sounds").mkdir()
    soundfile.write(lab.folder / "sounds/a.wav", [0.1] * 80, 8000)
    recorder = 'metadata = { animal = "a" }'
    rig = lab.rig(
        rigs.counter("buffer = 600", recorder, DETECTORS, file="data/{animal}.arf")
    ).start()
    outcomes, until = Counter(), time.monotonic() + seconds
    with rig.socket(zmq.REQ, rig.endpoint) as asking:
        while time.monotonic() < until:
            request = rng.choice(REQUESTS)
            if rng.random() < 0.3:
                asking.send(mutate_bytes(rng, json.dumps(request).encode()))
            else:
                asking.send(json.dumps(mutate_value(rng, request)).encode())
            reply = json.loads(asking.recv())
            outcomes["ok" if reply["ok"] else reply["error"]["code"]] += 1
    restarts = sum(process["restarts"] for process in rig.status()["processes"].values())
    rig.stop()
    files = list(lab.folder.rglob("*.arf"))
    assert {file.parent for file in files} == {lab.folder / "data"}
    assert [lost for _, lost in account(files, "a").values()] == [0]
    assert not restarts and not outcomes["internal"], rig.log
    print(f"{outcomes.total():,} requests, {dict(outcomes)}; every sample stored")


def journals(lab, rng, seconds):
    """Feed mutated journals to recovery.

    Most of them get a valid checksum, so that they reach the parser behind the check.
    """
    (path := lab.folder / "file").write_bytes(old := rng.randbytes(600))
    patches = [journal.Patch(at, old[at : at + 20], rng.randbytes(20)) for at in (0, 90, 400)]
    header, body = journal.encode(len(old), old[-50:], patches)
    tried, accepted, until = 0, 0, time.monotonic() + seconds
    with path.open("rb") as file:
        while time.monotonic() < until:
            mutant = mutate_bytes(rng, body)
            sums = len(mutant).to_bytes(8, "little") + zlib.crc32(mutant).to_bytes(4, "little")
            whole = header[:16] + sums + mutant
            try:
                found = journal.pending(
                    mutate_bytes(rng, whole) if tried % 5 == 0 else whole, file.fileno()
                )
            except ArfdError:
                found = []
            for patch in found:
                assert patch.offset + len(patch.new) <= len(old)
                here = old[patch.offset : patch.offset + len(patch.new)]
                assert all(
                    now in pair for now, *pair in zip(here, patch.old, patch.new, strict=True)
                )
            tried, accepted = tried + 1, accepted + bool(found)
    print(f"{tried:,} journals; the {accepted:,} that were accepted all fit their file")


def main(seconds=180, seed=0):
    for fuzz in (requests, journals):
        with scratch_lab() as lab:
            fuzz(lab, random.Random(seed), seconds)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
