"""Put whole rigs through random faults, and check their files and histories after every round.

A round is up to six of these: a kill, a pause, a full, missing or hung disk, a lost device,
midnight, a reload, `set`, `play` and feedback. Each rig gets 20 rounds, and a seed of its own.

python -m benchmarks.torture [ROUNDS=1000] [FIRST_SEED=random] [RIGS_AT_ONCE=4]
"""

import json
import random
import subprocess
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from tests.support.harness import IN_MOUNT_NAMESPACE, ROOT

ROUNDS_A_RIG = 20


def run_rig(seed):
    """Return one rig's figures, or None if a check failed."""
    words = ["-m", "tests.torture.run", str(seed), str(ROUNDS_A_RIG)]
    command = [*IN_MOUNT_NAMESPACE, sys.executable, *words]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    if done.returncode:
        print(f"FAILED: {' '.join(command)}\n{done.stdout}{done.stderr}", flush=True)
        return None
    print(f"Seed {seed} passed.", flush=True)
    return json.loads(done.stdout.splitlines()[-1])


def main(rounds=1000, first_seed=None, rigs_at_once=4):
    first_seed = random.randrange(10**6) if first_seed is None else first_seed
    seeds = range(first_seed, first_seed - (-rounds // ROUNDS_A_RIG))
    print(f"Seeds {seeds[0]} to {seeds[-1]}", flush=True)
    with ThreadPoolExecutor(rigs_at_once) as pool:
        passed = [figures for figures in pool.map(run_rig, seeds) if figures]
    print(f"{len(passed) * ROUNDS_A_RIG} of {len(seeds) * ROUNDS_A_RIG} rounds passed.")
    if passed:
        for key in ("actions", "frames"):
            print(f"{key}: {dict(sum((Counter(each[key]) for each in passed), Counter()))}")
        print(f"Files left open at the end: {sum(each['left_open'] for each in passed)}")
        resumed_s = np.percentile([each["resumed_s"] for each in passed], [50, 99, 100])
        print(
            "Recording resumed in {:.1f} s (median), {:.1f} s (99%), {:.1f} s.".format(*resumed_s)
        )
    sys.exit(len(passed) < len(seeds))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
