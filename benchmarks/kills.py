"""Kill the daemon's processes at random while it writes at full speed, and check every sample.

A fifth of the kills come during or just after the reload of a random edit.

python -m benchmarks.kills [KILLS=500] [SEED=0]
"""

import json
import random
import sys
import time
from collections import Counter

import numpy as np
import zmq

from arfd.live.memory.run import Run
from tests.support.edited_rig import counter, toml
from tests.support.harness import account, entries, is_alive, log_of, scratch_lab, wait_for

ROUND_KILLS = 20
VICTIMS = {
    "writer": 10,
    "detect": 2,
    "capture.fast": 2,
    "capture.side": 1,
    "supervisor": 2,
    "all": 3,
}
CONFIG = """
devices.fast = { kind = "simulated", signal = "counter", rate = 4000, speed = 0, buffer = 100 }
devices.live = { kind = "simulated", signal = "counter", rate = 30000, buffer = 120 }
channels.fast = { device = "fast", input = "1-8" }
channels.live = { device = "live", input = "1-32" }
recorders.fast = { channels = ["fast"], file = "fast.arf", max_entry = 20.3 }
recorders.packed = { channels = ["fast_008"], file = "packed.arf", compression = true }
recorders.live = { channels = ["live"], file = "live.arf", max_entry = 3.7 }
"""


def edited(rng, number):
    """Return CONFIG with random edits added.

    The recorder `box` always changes, because its metadata contains the edit's `number`.
    """
    watched = rng.sample(["live_002", "live_003", "live_004"], rng.randrange(3))
    box = {"channels": ["live_002"], "file": "box.arf", "metadata": {"edit": number}}
    box["compression"] = rng.random() < 0.5
    side = counter(rng.choice([8000, 8000, 8000, 12000]), buffer=rng.choice([120, 120, 130]))
    tables = {
        "devices.side": side,
        "channels.side": {"device": "side", "input": 1},
        "detectors.wraps": {"kind": "edges", "channels": ["fast_001", "live_001", *watched]},
        "recorders.box": box,
        "recorders.side": {
            "channels": ["side", "live_005"][:: rng.choice([1, -1])],
            "file": "side.arf",
        },
    }
    for name in rng.sample(["live_003", "fast_001"], rng.randrange(3)):
        tables[f"recorders.{name}"] = {"channels": [name], "file": f"more/{name}.arf"}
    return CONFIG + toml(tables)


def play_round(lab, rng, kills, tally):
    """Start a rig, kill its processes `kills` times, and stop it.

    Return what each killed run had captured, and the marks and reloads that were acknowledged.
    """
    rig, captured, marks, reloads = lab.rig(edited(rng, 0)).start(), {}, [], {}
    for number in range(1, kills + 1):
        (victim,) = rng.choices(list(VICTIMS), list(VICTIMS.values()))
        run = Run(rig.home / rig.status()["run"])
        if rng.random() < 0.8:  # otherwise the kill may fall within the last one's recovery
            beat = run.heartbeat("writer").get()
            wait_for(lambda run=run, beat=beat: run.heartbeat("writer").get() > beat + 5)
        marks.append(f"mark {len(marks)}")
        rig.ask("mark", name=marks[-1], recorder="live")
        if is_reloaded := rng.random() < 0.2:
            rig.path.write_text(edited(rng, number))
            with rig.socket(zmq.DEALER, rig.endpoint) as asking:
                asking.send(json.dumps({"op": "reload", "id": number}).encode())
                rig.status()
                if rng.random() < 0.8:  # otherwise it falls within the check
                    wait_for(lambda run=run: run.newest_generation.get() > run.generation)
        time.sleep(rng.uniform(0, 0.3) * rng.choice([0, 1, 1]))
        tally[victim] += 1
        if victim in ("supervisor", "all"):
            pids = [process["pid"] for process in rig.status()["processes"].values()]
            rig.kill_all() if victim == "all" else rig.process.kill()
            rig.process.wait()
            wait_for(lambda pids=pids: not any(map(is_alive, pids)))
            captured[run.setup.uuid] = {name: run.ring(name).head for name in ("fast", "live")}
            rig.start()
        else:
            lab.kill(pid := rig.pid(victim))
            rig.until(lambda status, v=victim, pid=pid: status["processes"][v]["pid"] != pid)
        # The same request again: it tells the frame if the first one took effect.
        if is_reloaded and (frames := rig.ask("reload", id=number)["frames"]):
            reloads[run.setup.uuid, frames["box"]] = str(number)
    rig.stop()
    return captured, marks, reloads


def verify_reloads(lab, captured, reloads):
    paths = [lab.folder / "box.arf"]
    totals = account(paths, "live_002", 1)
    assert not any(lost for _, lost in totals.values()), totals
    assert all(totals[run][0] == heads["live"] for run, heads in captured.items())
    last = {}
    for entry in entries(*paths):
        run, edit = entry.attrs["arfd_run"], entry.attrs["edit"]
        if run in last:
            assert reloads.get((run, entry.frame)) == edit, (entry.name, entry.frame, edit, reloads)
        last[run] = edit
    account([lab.folder / "side.arf"], "side")
    assert account([lab.folder / "side.arf"], "live_005", 4) == totals


def verify(lab, captured, marks, reloads):
    """Check the files against what `play_round` returned. Return the number of samples checked."""
    names = sorted(path.name for path in lab.folder.glob("*.arf*"))
    assert names == ["box.arf", "fast.arf", "live.arf", "packed.arf", "side.arf"], names
    lab.arfd("check", *names, *lab.folder.glob("more/*"), timeout_s=900)
    verify_reloads(lab, captured, reloads)
    samples = 0
    for name, width in (("fast", 8), ("live", 32)):
        path = lab.folder / f"{name}.arf"
        totals = account([path], f"{name}_001")
        assert not any(lost for _, lost in totals.values()), totals
        if name == "fast":
            assert account([lab.folder / "packed.arf"], "fast_008", 7) == totals
        for run, heads in captured.items():
            assert totals.get(run, (0, 0))[0] == heads[name], (run, heads, totals)
        for entry in entries(path):
            first = entry.data[f"{name}_001"]
            for column in range(width):
                expected = first + np.int64(4099 * column).astype(np.int16)
                assert np.array_equal(entry.data[f"{name}_{column + 1:03d}"], expected)
            high = np.zeros(len(first), int)
            for start, stop, _ in entry.data[f"{name}_001_wraps"].tolist():
                high[start:stop] += 1
            assert np.array_equal(high[first > 12000], np.ones((first > 12000).sum())), entry.name
            assert not high[first < 4000].any(), entry.name
            samples += width * len(first)
    stored = [row["name"].decode() for e in entries(path) for row in e.data.get("marks", ())]
    stored += [line.split('"')[1] for line in log_of(path) if line.startswith("Mark ")]
    assert sorted(stored) == sorted(marks), (stored, marks)
    return samples


def main(kills=500, seed=0):
    rng, tally, samples = random.Random(seed), Counter(), 0
    while tally.total() < kills:
        with scratch_lab() as lab:
            result = play_round(lab, rng, min(ROUND_KILLS, kills - tally.total()), tally)
            samples += verify(lab, *result)
        print(f"{tally.total()} kills, {samples:,} samples checked", flush=True)
    print(f"{dict(tally)}: no unreadable file; no wrong, lost or repeated sample, event or mark")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
