"""Put one rig through rounds of random faults, chosen from a seed.

    unshare --user --map-root-user --mount python -m tests.torture.run SEED ROUNDS

It prints what it does, and at the end its figures as a line of JSON. The seed fixes the draws, but
not the timing of the processes.
"""

import json
import os
import random
import shutil
import sys
import time
from collections import Counter
from contextlib import closing

from tests.support.harness import scratch_lab
from tests.torture import checks
from tests.torture.world import ACTIONS, CHANNELS, DISKS, World


def _do(world, action, done, *arguments):
    print(f"{time.strftime('%H:%M:%S')} {action.__name__}", *arguments, end=" ", flush=True)
    action(world, *arguments)
    print(world.broken or "", flush=True)
    done[action.__name__] += 1


def play_round(world, done):
    """Cause faults, repair them, and check the rig. Return the seconds recording took to resume."""
    rng = world.rng
    for action in rng.choices(list(ACTIONS), list(ACTIONS.values()), k=rng.randint(1, 6)):
        _do(world, action, done)
        time.sleep(rng.uniform(0, 0.5) * rng.choice([0, 1]))
    (world.folder / "unplugged").unlink(missing_ok=True)
    for disk in list(world.broken):
        if len(world.broken) == len(DISKS) or rng.random() < 0.5:
            _do(world, World.fix_disk, done, disk)
    if stranded := [box for box in CHANNELS if world.disks[box] in world.broken]:
        _do(world, World.move, done, stranded)
    resumed_s = checks.await_recording(world)
    for disk in list(world.broken):
        _do(world, World.fix_disk, done, disk)
    world.until(lambda status: "An earlier run" not in " ".join(status["problems"]))
    checks.await_recording(world)
    checks.check_files(world, world.status())
    checks.check_history(world)
    return resumed_s


def _play(world, rounds):
    done, resumed_s = Counter(), []
    for number in range(1, rounds + 1):
        print(f"Round {number}", flush=True)
        resumed_s.append(play_round(world, done))
    world.rig.stop()
    stored, counted, repeated = checks.check_files(world).tolist()
    world.lab.arfd("check", *checks.files_of(world))
    left_open = [path for disk in DISKS for path in world.medium(disk).rglob("*.journal")]
    frames = {"stored": stored, "counted": counted, "repeated": repeated}
    return {"actions": done, "resumed_s": resumed_s, "frames": frames, "left_open": len(left_open)}


def main(seed, rounds):
    print(f"Seed {seed}", flush=True)
    with scratch_lab() as lab, closing(World(lab, random.Random(seed))) as world:
        try:
            print(json.dumps(_play(world, rounds)))
        except BaseException:
            print(f"\nThe end of the daemon's log:\n{world.rig.log[-6000:]}", flush=True)
            if kept := os.environ.get("ARFD_KEEP_FAILED"):
                skip = shutil.ignore_patterns("filler", "sounds", *DISKS)
                shutil.copytree(lab.folder, f"{kept}/{seed}", ignore=skip, dirs_exist_ok=True)
            raise


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
