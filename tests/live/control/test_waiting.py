"""Test that only its own disk can block a process, and that work delayed by a pause is harmless."""

import contextlib
import json
import os
import pty
import signal
import subprocess
import sys
import time

import pytest
import zmq

from arfctl import Client, NoAnswer
from arfd.live.control import programs
from arfd.live.control.requests.open_ephys import _pairs
from tests.support import rigs
from tests.support.harness import BIN, ROOT, account, entries, gaps, log_of
from tests.support.playback_rig import played, write_sounds

FLOOD = """
import os
from arfd.live.control.relay import relayed_stderr
with relayed_stderr():
    for number in range(100_000):
        os.write(2, b"%049d\\n" % number)
    print("written", flush=True)
    input()
"""


def test_a_log_that_nobody_reads_keeps_its_newest_lines_and_counts_the_others():
    with subprocess.Popen([sys.executable, "-c", FLOOD], stdin=-1, stdout=-1, stderr=-1) as writer:
        assert writer.stdout.readline() == b"written\n"
        lines = [writer.stderr.readline()]
        while not lines[-1].endswith(b"99999\n"):
            lines.append(writer.stderr.readline())
        writer.communicate(b"\n")
    left_out = sum(int(line.split()[0]) for line in lines if b"left out" in line)
    assert left_out > 50_000
    assert left_out + sum(len(line) == 50 for line in lines) == 100_000


def test_a_program_gets_its_words_as_they_are(tmp_path, capfd):
    words = ["$HOME", "a b", "; exit 3", "*", "-n", ""]
    command = [sys.executable, "-c", "import os, sys; print([os.getcwd(), *sys.argv[1:]])", *words]
    assert programs.start(command, subprocess.DEVNULL, tmp_path).wait() == 0
    assert capfd.readouterr().out == f"{[str(tmp_path), *words]}\n"


def test_open_ephys_values_run_up_to_the_next_key():
    text = "RecDir=/my data  a=b=c" + " " * 4000 + "empty="
    assert _pairs(text) == {"RecDir": "/my data", "a": "b=c", "empty": ""}


@pytest.mark.long
def test_a_held_terminal_stops_neither_the_recording_nor_the_status(lab):
    rig, (keyboard, terminal) = lab.rig(rigs.counter("buffer = 60")), pty.openpty()
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), terminal)
    rig.log_path.touch()
    command = [BIN / "arfd", "run", rig.path]
    rig.process = subprocess.Popen(command, env=lab.env, start_new_session=True, **streams)
    rig.until(rigs.is_recording)
    os.write(keyboard, b"\x13")
    (lab.folder / "out.arf").rename(lab.folder / "moved.arf")
    rig.until_problem("moved or deleted")
    lab.kill(rig.pid("writer"))
    frame = rig.until_problem("writer process")["devices"]["card"]["frame"]
    rig.until(
        lambda s: s["devices"]["card"]["frame"] > frame + 16000 and s["recorders"]["box"]["lag"] < 1
    )
    os.write(keyboard, b"\x11")
    said = b""
    while b"The writer process was killed" not in said:
        said += os.read(keyboard, 4096)
    os.write(keyboard, b"\x13")
    rig.stop()
    assert b"moved or deleted" in said
    assert rigs.only_run(lab, "moved.arf", "out.arf")[1] == 0
    for each in (keyboard, terminal):
        os.close(each)


SLOW_TO_ACCEPT = """
import time
from arfd.live.control.requests.backlog import Backlog
real = Backlog.append
Backlog.append = lambda *arguments: (time.sleep({seconds}), real(*arguments))
"""


@pytest.mark.long
@pytest.mark.parametrize("seconds", [0.7, 3])
def test_a_set_that_is_slow_to_be_accepted_holds_from_its_frame_or_says_so(lab, seconds):
    lab.customise(SLOW_TO_ACCEPT.format(seconds=seconds))
    rig = lab.rig(rigs.counter("buffer = 60")).start()
    frame = rig.ask("set", metadata={"animal": "new"})["frame"]
    rig.record_for(0.2)
    rig.stop()
    _, entry = entries(path := lab.folder / "out.arf")
    said = f"at frame {frame} took effect only at frame {entry.frame}" in " ".join(log_of(path))
    assert (entry.frame == frame) != said


@contextlib.contextmanager
def paused(rig):
    os.killpg(rig.process.pid, signal.SIGSTOP)
    yield
    os.killpg(rig.process.pid, signal.SIGCONT)


@pytest.mark.long
def test_after_a_pause_only_the_play_whose_client_still_waits_is_played(lab):
    write_sounds(lab.folder)
    output = '[outputs.speaker]\ndevice = "card"\noutput = 1\nfolder = "sounds"'
    rig = lab.rig(rigs.counter("buffer = 60", extra=output, rate=48000)).start()
    with rig.socket(zmq.REQ, rig.endpoint) as patient:
        with Client(endpoint=rig.endpoint, timeout=1.5) as hasty:
            hasty.wait()
            with paused(rig):
                patient.send(b'{"op": "play", "names": ["b"]}')
                with pytest.raises(NoAnswer):
                    hasty.play("a")
                time.sleep(0.2)
        assert json.loads(patient.recv())["ok"]
    rig.until(lambda status: not status["outputs"]["speaker"]["waiting"])
    rig.stop()
    assert [row["name"] for row in played(lab.folder / "out.arf")] == ["b"]
    assert "given up" in rig.log


@pytest.mark.long
@pytest.mark.parametrize("stops_at_once", [False, True])
def test_a_program_catches_up_after_a_pause_that_outlasts_its_ring(lab, stops_at_once):
    words = [sys.executable, ROOT / "tests/support/frame_program.py", "run()"]
    rig = lab.rig(rigs.program(words, "framed = true\nbuffer = 6")).start()
    rig.record_for(1)
    began = float((lab.folder / "lives").read_text().split()[1])
    with paused(rig):
        time.sleep(9)
    due = (time.time() - began) * 8000
    if not stops_at_once:
        rig.until(lambda status: status["devices"]["amp"]["frame"] > due)
        assert "held up for" in str(rig.ask("history"))
    rig.stop()
    ((stored, lost),) = account([lab.folder / "out.arf"], "in_001").values()
    assert stored + lost >= due - 4000
    assert {gap["cause"] for gap in gaps(lab.folder / "out.arf")} <= {"ring overrun"}
    assert "its program" not in rig.log
