"""Run a short version of what `benchmarks.torture` does a thousand times."""

import json
import subprocess
import sys

import pytest

from tests.support.harness import IN_MOUNT_NAMESPACE, ROOT


@pytest.mark.parametrize("seed", [1, 2])
def test_every_frame_and_fault_is_accounted_for_after_random_trouble(need, seed):
    need("root")
    command = [*IN_MOUNT_NAMESPACE, sys.executable, "-m", "tests.torture.run", str(seed), "6"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert json.loads(done.stdout.splitlines()[-1])["frames"]["stored"] > 0
