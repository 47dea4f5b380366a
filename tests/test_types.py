"""Test that a mistake in the messages between processes fails the type check."""

import subprocess
import sys

import pytest

from tests.support.harness import ROOT

# The file, the right text, the slip, and what mypy says of it.
SLIPS = [
    ("record/decide/planner.py", 'order.op == "stop"', 'order.op == "stopp"', "stopp"),
    ("control/requests/status.py", "lost_frames=", "lostframes=", "lostframes"),
    ("control/children/processes.py", "run.finished.set(True)", "run.finishd.set(3)", "finishd"),
    ("control/requests/saved.py", "run.merged.set(True)", "run.merged.set(3)", 'expected "bool"'),
    ("record/feeds/events.py", "run.events(part)", "run.requests", "settled"),
    ("capture/process.py", 'post("failed"', 'post("faild"', "faild"),
]


@pytest.mark.long
def test_a_misspelt_op_key_name_or_state_and_a_wrong_value_are_each_found(tmp_path):
    command = [sys.executable, "-m", "mypy", "--cache-dir", tmp_path / "cache"]
    for number, (name, right, slip, _) in enumerate(SLIPS):
        source, shadow = f"daemon/arfd/live/{name}", tmp_path / f"slip{number}.py"
        text = (ROOT / source).read_text()
        assert right in text, name
        shadow.write_text(text.replace(right, slip))
        command += ["--shadow-file", source, shadow]
    errors = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout.splitlines()
    for name, _, _, said in SLIPS:
        assert any(name in line and said in line for line in errors), (name, errors)
