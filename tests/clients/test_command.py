"""Test `arfctl`, run as people run it."""

import json
import signal
import subprocess
import sys
from functools import partial

import pytest

from tests.support.harness import entries

SECOND_BOX = """
[recorders.spare]
channels = ["mic10"]
file = "spare.arf"
mode = "manual"

[detectors.sync]
kind = "edges"
channels = ["mic1"]
"""
HOSTILE = "\x1b[2J[bold]x\nforged"


@pytest.mark.long
def test_the_commands_drive_a_rig(lab, counter, arfctl):
    daemon = counter(SECOND_BOX).start(wait=False)
    arfctl = partial(arfctl, "--timeout", 120)
    assert arfctl("wait").stdout == 'Rig "rig" is healthy.\n'
    assert "--recorder" in arfctl("stop", status=2).stderr
    arfctl("set", "-r", "*", "animal=007", f"note={HOSTILE}")
    started = json.loads(arfctl("start", "-r", "spare", "--meta", "sum=1=1", "--json").stdout)
    arfctl("begin", HOSTILE, "--recorder", "spare")
    table = arfctl("status").stdout
    assert "animal=007" in table and r"\x1b[2J[bold]x\nforged" in table and "\x1b" not in table
    arfctl("end", HOSTILE, "-r", "spare")
    arfctl("mark", "-r", "spare", "--", "--json")
    arfctl("split", "-r", "spare", "--new-file")
    assert "level=0.5" in arfctl("tune", "sync", "level=.5", "polarity=negative").stdout
    assert "polarity" not in arfctl("tune", "sync", "--unset", "polarity").stdout
    twice = arfctl("tune", "sync", "--channel", "a", "--channel", "b", "level=1", status=2)
    assert "one --channel at a time" in twice.stderr
    refused = arfctl("--json", "tune", "snyc", "level=1", status=2)
    assert json.loads(refused.stdout)["error"]["code"] == "unknown_detector"
    arfctl("stop", "-r", "spare")
    assert daemon.status()["recorders"]["spare"]["state"] in ("stopping", "stopped")
    arfctl("shutdown")
    [entry] = entries(lab.folder / "spare.arf")
    daemon.finish()
    assert started == {"ok": True, "frame": entry.frame, "frames": {"spare": entry.frame}}
    assert [entry.attrs[key] for key in ("animal", "sum", "note")] == ["007", "1=1", HOSTILE]
    assert entry.data["marks"]["name"].tolist() == [b"--json"]
    assert entry.data["stimuli"][["name", "cut"]].tolist() == [(HOSTILE.encode(), 0)]


@pytest.mark.long
def test_several_rigs_at_once(counter, arfctl, background):
    east = counter(name="east").start(wait=False)
    west = counter('metadata = { folder = "data" }', "west")
    west.path.write_text(west.path.read_text().replace("{rig}", "{folder}/west"))
    west.start(wait=False)
    both = ("--rig", "east", "--rig", "west", "--timeout", "120")
    arfctl(*both, "wait")
    assert "east, west" in arfctl("stop", status=2).stderr

    watcher = background(*both, "--json", "watch", "health", "entry")
    lines = map(json.loads, watcher.stdout)
    silent = {"east", "west"}
    while silent:
        silent.discard(next(lines)["rig"])
    frame = json.loads(arfctl(*both, "--json", "split").stdout)["west"]["frame"]
    assert any((line["rig"], line.get("frame")) == ("west", frame) for line in lines)
    watcher.send_signal(signal.SIGINT)
    assert "Traceback" not in watcher.communicate(timeout=60)[1]

    west.ask("set", metadata={"folder": west.path.name})  # a file is in the way
    west.until_problem("Its entries go to")
    table = arfctl("status", "--timeout", 60, status=1).stdout
    assert '"east" is healthy' in table and '"west" is UNHEALTHY' in table
    assert "unhealthy" in arfctl("wait", "--rig", "west", "--timeout", 0.1, status=1).stderr

    west.kill_all()
    done = arfctl("--endpoint", east.endpoint, "--rig", "west", "mark", "x", status=1)
    assert "Marked box" in done.stdout and 'Rig "west" is not running' in done.stderr
    line = arfctl("watch", "level", "--count", 1, "--timeout", 60).stdout
    assert "level.model  peaks mic1=" in line


@pytest.mark.long
@pytest.mark.parametrize(
    ("arguments", "status", "remedy"),
    [
        ("status", 1, "arfd run CONFIG"),
        ("wait --timeout 0.1 --endpoint ./none.sock", 1, "arfd run CONFIG"),
        ("--endpoint rig7:5555 status", 2, "tcp://host:5555"),
        ("--timeout nan status", 2, "more than 0"),
        ("--key none.key_secret status", 2, "both keys"),
        ("status --rig", 2, "needs a value"),
        ("start --meta animal", 2, "KEY=VALUE"),
        ("mark", 2, "arfctl mark --help"),
        ("stauts", 2, "arfctl --help"),
    ],
)
def test_an_error_is_one_line_with_a_remedy(arfctl, arguments, status, remedy):
    [line] = arfctl(*arguments.split(), status=status).stderr.splitlines()
    assert remedy in line


def test_the_monitor_names_its_extra_when_that_is_missing(lab):
    script = "import sys, arfctl.cli; sys.modules['uvicorn'] = None; arfctl.cli.main()"
    command = [sys.executable, "-c", script, "monitor"]
    done = subprocess.run(command, env=lab.env, capture_output=True, text=True)
    [line] = done.stderr.splitlines()
    assert done.returncode == 1 and "arfd[monitor]" in line
