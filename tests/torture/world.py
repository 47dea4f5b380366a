"""A rig on two small disks, all that can be done to it, and a record of what was done.

It mounts file systems, and so must run in a mount namespace of its own.
"""

import json
import os
import signal
import subprocess
import sys
import time
from collections import defaultdict
from contextlib import suppress
from datetime import datetime, timedelta

import numpy as np
import soundfile
import zmq

from arfd.live.memory.run import Run
from tests.support.edited_rig import counter, toml
from tests.support.harness import ROOT, is_alive, wait_for

RATE, BUFFER_S = 32000, 5  # at this rate the counter is high for 0.75 s in every 2 s
DISKS = ("a", "b")
CHANNELS = {"one": "mic1", "two": "mic2", "far": "probe"}  # by recorder; `two` is triggered
CONTINUOUS = ("one", "far")
BLOCKED_ANIMAL = "bad"  # a file has the name of its folder
SOUNDS = 60

HANGING_DISKS = """
import os, time
real = os.fdatasync
def fdatasync(fd):
    path = os.readlink(f"/proc/self/fd/{fd}")
    while any(f"/{disk}/" in path and os.path.exists(f"hang-{disk}") for disk in "ab"):
        time.sleep(0.05)
    real(fd)
os.fdatasync = fdatasync
"""
PROGRAM = """
while not Path("unplugged").exists():
    run(0.1)
sys.exit("the amplifier is unplugged")
"""


def _mount(*words):
    subprocess.run([*map(str, words)], check=True)


class World:
    def __init__(self, lab, rng):
        self.lab, self.rng, self.folder = lab, rng, lab.folder
        self.broken = {}  # by disk: "full", "missing" or "hung"
        self.names = {box: box for box in CHANNELS}  # a reload can rename a recorder
        self.disks = {box: rng.choice(DISKS) for box in CHANNELS}
        self.configured = {box: {"animal": "x0", "edit": "0"} for box in CHANNELS}
        self.given = {box: {} for box in CHANNELS}  # by `set`
        self.day, self.lead_s, self.count = 0, rng.randrange(2, 9), 0
        # What the files and the history must show.
        self.metadata = defaultdict(list)  # by run and recorder: each frame at which it changed
        self.captured = {}  # by run: the frames that each device is known to have reached
        self.marks, self.plays = [], []
        self.faults = []  # words that the history must have, and when
        self.seen = set()  # every problem that a status has shown
        self.may_repeat = False  # frames, since a disk could not say what it had stored
        self._prepare()
        self.rig = lab.rig(self._config())
        self._start()

    def _prepare(self):
        self.lab.customise(HANGING_DISKS)
        (self.folder / "sounds").mkdir()
        for name in ("click", *(f"s{number}" for number in range(SOUNDS))):
            soundfile.write(self.folder / f"sounds/{name}.wav", np.full(1600, 0.1), RATE)
        for disk in DISKS:
            for path in (self.medium(disk), self.folder / disk):
                path.mkdir()
            _mount("mount", "-t", "tmpfs", "-o", "size=48m", "none", self.medium(disk))
            (self.medium(disk) / BLOCKED_ANIMAL).touch()
            _mount("mount", "--bind", self.medium(disk), self.folder / disk)

    def close(self):
        self.lab.stop_daemons()
        for disk in DISKS:
            for path in (self.folder / disk, self.medium(disk)):
                subprocess.run(["umount", "-l", path], capture_output=True)

    def medium(self, disk):
        """Return the path at which a disk's contents can be seen even while the disk is missing."""
        return self.folder / f"medium-{disk}"

    def _config(self):
        midnight = datetime(2026, 3, 1) + timedelta(self.day)
        command = [sys.executable, str(ROOT / "tests/support/frame_program.py"), PROGRAM]
        tables = {
            "devices.card": counter(RATE, buffer=BUFFER_S, start="START"),
            "devices.amp": {"kind": "command", "command": command, "rate": 4000, "channels": 1},
            "channels.mic1": {"device": "card", "input": 1},
            "channels.mic2": {"device": "card", "input": 2},
            "channels.probe": {"device": "amp", "input": 1},
            "detectors.wraps": {"kind": "edges", "channels": ["mic1", "mic2"]},
            "outputs.speaker": {"device": "card", "output": 1, "folder": "sounds"},
            "feedback.rule": {"detector": "wraps", "channel": "mic1", "sound": "click"},
        }
        tables["devices.amp"] |= {"framed": True, "buffer": BUFFER_S}
        own = {
            "one": {"outputs": ["speaker"], "max_entry": 7},
            "two": {"mode": "triggered", "trigger": "wraps", "pre": 0.1, "post": 0.1},
        }
        for box, channel in CHANNELS.items():
            tables[f"recorders.{self.names[box]}"] = own.get(box, {}) | {
                "channels": [channel],
                "file": f"{self.disks[box]}/{{animal}}/{box}-{{date}}.arf",
                "metadata": self.configured[box],
            }
        start = (midnight - timedelta(seconds=self.lead_s)).isoformat()
        return toml(tables).replace('"START"', f"{start}Z")

    def in_force(self, box):
        return self.configured[box] | self.given[box]

    def status(self):
        status = self.rig.status()
        self.seen.update(status["problems"])
        frames = {name: device["frame"] for name, device in status["devices"].items()}
        self.captured[status["run"]] = frames
        return status

    def until(self, condition, timeout_s=60):
        deadline = time.monotonic() + timeout_s
        while not condition(status := self.status()):
            assert time.monotonic() < deadline, status
            time.sleep(0.1)
        return status

    def _expect(self, words, since):
        self.faults.append((words, since, time.time()))

    def _next(self):
        self.count += 1
        return self.count

    def _start(self):
        self.rig.start()
        self.run = self.status()["run"]
        for box in CHANNELS:
            self.metadata[self.run, box].append((0, self.in_force(box)))

    def _note_frames(self, frames):
        for box, name in self.names.items():
            if name in frames:
                self.metadata[self.run, box].append((frames[name], self.in_force(box)))

    # Processes

    def _any_child(self):
        name = self.rng.choice(list(self.status()["processes"]))
        return name, self.rig.pid(name)

    def _await_successor(self, name, pid, since):
        self.until(lambda status: status["processes"][name]["pid"] != pid)
        device = name.removeprefix("capture.")
        self._expect(f"The {name} process" if device == name else f'Device "{device}"', since)

    def kill_child(self):
        (name, pid), since = self._any_child(), time.time()
        self.lab.kill(pid)
        self._await_successor(name, pid, since)

    def pause_child(self):
        """Suspend a random child process, either briefly or until it is replaced."""
        (name, pid), since = self._any_child(), time.time()
        with suppress(ProcessLookupError):
            if self.rng.random() < 0.6:
                return self.lab.stall(pid, self.rng.uniform(0.1, 1.5))
            os.kill(pid, signal.SIGSTOP)
            self._await_successor(name, pid, since)

    def pause_daemon(self):
        """Suspend either the whole daemon, as Ctrl-Z does, or only the supervisor."""
        send, since = self.rng.choice([os.killpg, os.killpg, os.kill]), time.time()
        seconds = self.rng.choice([0.3, 1, 3.2, BUFFER_S + 2])
        send(self.rig.process.pid, signal.SIGSTOP)
        time.sleep(seconds)
        send(self.rig.process.pid, signal.SIGCONT)
        self.status()
        if seconds > 3:
            self._expect("held up", since)

    def restart(self):
        """Restart the daemon after killing all its processes, killing its supervisor, or a stop."""
        pids = [each["pid"] for each in self.status()["processes"].values()]
        how = self.rng.choice(["all", "supervisor", "stop"][: 3 - ("hung" in self.broken.values())])
        run = Run(self.rig.home / self.run)
        if how == "stop":
            self.rig.process.terminate()
            assert self.rig.process.wait(120) == 0 or self.broken or self.may_repeat, self.rig.log
        else:
            self.rig.kill_all() if how == "all" else self.rig.process.kill()
            self.rig.process.wait()
            wait_for(lambda: not any(map(is_alive, pids)))
            heads = {ring.device.name: ring.head for ring in Run(run.folder).rings}
            self.captured[self.run] = {
                n: max(f, heads[n]) for n, f in self.captured[self.run].items()
            }
        self._expect("was not running", time.time())
        self._next_day()
        self.rig.path.write_text(self._config())
        self._start()

    # Disks and devices

    def break_disk(self):
        disk, since = self.rng.choice(DISKS), time.time()
        if disk in self.broken:
            return
        how = self.broken[disk] = self.rng.choice(["full", "full", "missing", "missing", "hung"])
        self.may_repeat = True
        if how == "full":
            with suppress(OSError), (self.medium(disk) / "filler").open("wb", buffering=0) as file:
                while True:
                    file.write(bytes(1 << 20))
        elif how == "missing":
            _mount("umount", "-l", self.folder / disk)
        else:
            (self.folder / f"hang-{disk}").touch()
        # It is sure to be noticed only by a recorder that writes all the time.
        if self.disks["one"] == disk and len(self.broken) == 1 and self.rng.random() < 0.6:
            words = "waiting for the disk" if how == "hung" else "cannot write"
            self.until(lambda status: words in " ".join(status["problems"]))
            self._expect(words, since)

    def fix_disk(self, disk):
        how = self.broken.pop(disk)
        if how == "full":
            (self.medium(disk) / "filler").unlink()
        elif how == "missing":
            assert not list((self.folder / disk).iterdir()), "it wrote under the mount point"
            _mount("mount", "--bind", self.medium(disk), self.folder / disk)
        else:
            (self.folder / f"hang-{disk}").unlink()

    def lose_device(self):
        since = time.time()
        (self.folder / "unplugged").touch()
        self.until(lambda status: "is unplugged" in " ".join(status["problems"]))
        self._expect("is unplugged", since)

    def linger(self):
        """Wait. If a disk is broken, the wait may be long enough for samples to be lost."""
        time.sleep(self.rng.uniform(1, BUFFER_S + 2) if self.broken else 0.5)

    # Requests

    def _any_box(self):
        return self.rng.choice(list(CHANNELS))

    def set(self):
        box = self._any_box()
        animal = self.rng.choice(["x0", "x1", "x2", "\u0141ucja", BLOCKED_ANIMAL])
        values = self.rng.choice([{"animal": animal}, {"room": str(self._next())}])
        frames = self.rig.ask("set", recorder=self.names[box], metadata=values)["frames"]
        self.given[box] |= values
        self._note_frames(frames)

    def split(self):
        self.rig.ask("split", recorder="*", new_file=self.rng.random() < 0.5)

    def mark(self):
        self.marks.append(f"mark {self._next()}")
        self.rig.ask("mark", name=self.marks[-1], recorder=self.names["one"])

    def play(self):
        name = f"s{len(self.plays) % SOUNDS}"
        reply = self.rig.send(json.dumps({"op": "play", "names": [name]}).encode())
        assert reply["ok"] or reply["error"]["code"] == "device_down", reply
        self.plays += [name] * reply["ok"]

    def tune_feedback(self):
        self.rig.ask("tune", detector="rule", settings={"catch": self.rng.choice([0, 0.5])})

    # Reloads

    def _reload(self):
        self.rig.path.write_text(self._config())
        reply = self.rig.ask("reload")
        self._note_frames(reply["frames"])
        if "is not played" in " ".join(reply["warnings"]):
            self.plays = self.plays[:-3]

    def _can_check(self, box):
        """Return whether a reload can accept an edit of this box's recorder.

        A reload refuses an edit of a recorder whose disk is missing.
        """
        return self.broken.get(self.disks[box]) != "missing"

    def edit_metadata(self):
        if self._can_check(box := self._any_box()):
            key = self.rng.choice(["edit", "animal"])
            self.configured[box] = self.configured[box] | {key: f"e{self._next()}"}
            self.given[box].pop(key, None)
            self._reload()

    def rename(self):
        if self._can_check(box := self._any_box()):
            self.names[box] = f"{box}_{self._next()}"
            self._reload()

    def move(self, boxes=None):
        if good := [disk for disk in DISKS if disk not in self.broken]:
            self.disks |= dict.fromkeys(boxes or [self._any_box()], self.rng.choice(good))
            self._reload()

    def _next_day(self):
        self.day, self.lead_s = self.day + 2, self.rng.randrange(1, 9)

    def midnight(self):
        """Reopen the card with a start time that is a few seconds before midnight."""
        self._next_day()
        self._reload()

    def spoil_configuration(self):
        since = time.time()
        self.rig.path.write_text(self._config() + "speling = 1\n")
        assert self.rig.send(b'{"op": "reload"}')["error"]["code"] == "bad_config"
        self.status()
        self._expect("The next start would fail", since)
        self.rig.path.write_text(self._config())

    def crash_in_reload(self):
        if not self._can_check("one"):
            return
        self.configured["one"] = self.configured["one"] | {"edit": f"e{self._next()}"}
        self.rig.path.write_text(self._config())
        run, token, crashed = Run(self.rig.home / self.run), self._next(), self.run
        with self.rig.socket(zmq.DEALER, self.rig.endpoint) as asking:
            asking.send(json.dumps({"op": "reload", "id": token}).encode())
            self.status()
            if self.rng.random() < 0.8:  # otherwise it falls within the check
                wait_for(lambda: run.newest_generation.get() > run.generation)
        self.restart()
        # The same request again tells the frame, if the first one took effect.
        for frame in self.rig.ask("reload", id=token)["frames"].values():
            self.metadata[crashed, "one"].append((frame, self.in_force("one")))


ACTIONS = {
    World.kill_child: 5,
    World.pause_child: 2,
    World.pause_daemon: 2,
    World.restart: 2,
    World.crash_in_reload: 0.7,
    World.break_disk: 7,
    World.lose_device: 2,
    World.linger: 3,
    World.set: 6,
    World.split: 2,
    World.mark: 4,
    World.play: 4,
    World.tune_feedback: 1,
    World.edit_metadata: 2,
    World.rename: 1,
    World.move: 1.5,
    World.midnight: 2,
    World.spoil_configuration: 0.7,
}
