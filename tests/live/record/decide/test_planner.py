"""Test the planner against a model, with random orders and faults, and real rings and files."""

import errno
import os
import random
from collections import Counter
from dataclasses import dataclass, field
from datetime import datetime
from functools import cache, partial
from pathlib import Path

import h5py
import msgspec
import numpy as np
import pytest
from msgspec.structs import replace

from arfd.config import edit
from arfd.live.capture.kinds import load_rig
from arfd.live.memory.clock import Anchor
from arfd.live.memory.messages import AcceptedRequest, EventBatch, Order, RecorderChanges
from arfd.live.memory.playback import Played, PlayedBatch
from arfd.live.memory.ring import NEVER
from arfd.live.memory.run import Run, write_setup
from arfd.live.memory.setup import RunSetup, settings_of
from arfd.live.record import retry
from tests.support.harness import entries, gaps, log_of
from tests.support.playback_rig import played_in

RATE, END = 100, 4000
MODES = {
    "continuous": 'mode = "continuous"',
    "manual": 'mode = "manual"',
    "stimuli": 'mode = "triggered"\ntrigger = "stimuli"',
    "detector": 'mode = "triggered"\ntrigger = "ttl"',
}
DISKS = ("data", "spare")
# By animal. The locale lacks one letter, and the file system refuses another.
FOLDERS = {"a": "a", "b": "b", "bad": None, "\u0141ucja": "%C5%81ucja", "\u00fc": None}


def latin_1(name):
    return name if isinstance(name := os.fspath(name), bytes) else name.encode("latin-1")


def fussy_mkdir(mkdir, path, *rest):
    if not latin_1(path).isascii():
        raise OSError(errno.EILSEQ, os.strerror(errno.EILSEQ))
    mkdir(path, *rest)


@dataclass
class Model:
    """A model of what the recorder was asked to do, frame by frame."""

    mode: str
    pre: int
    post: int
    orders: list = field(default_factory=list)  # (frame, op, metadata)
    marks: dict = field(default_factory=dict)
    triggers: dict = field(default_factory=dict)  # name: [start, stop, when its end was known]
    played: dict = field(default_factory=dict)  # name: its last row
    backdated: bool = False
    reloads: list = field(default_factory=list)  # their frames

    def in_force(self, frame):
        running, metadata = self.mode != "manual", {"animal": "a"}
        for at, op, given in self.orders:
            if at <= frame:
                running, metadata = {"start": True, "stop": False}.get(op, running), given
        return running, metadata

    def in_post(self, frame):
        """Return the metadata of the stopped recording whose `post` includes `frame`, or None."""
        found = None
        for at, op, given in (order for order in self.orders if order[0] <= frame):
            was_running, before = self.in_force(at - 1)
            if op == "start":
                found = None
            elif op == "stop" and was_running:
                found = before if frame < at + self.post else None
            elif found:
                found = found | dict(given.items() - before.items())
        return found

    def expect(self, frame):
        """Return whether `frame` must be accounted for, and the metadata it may be stored with."""
        running, metadata = self.in_force(frame)
        if self.mode == "manual" and not running:
            starts = [o[2] for o in self.orders if o[1] == "start" and 0 < o[0] - frame <= self.pre]
            found = self.in_post(frame) or next(iter(starts), None)
            return bool(found), [found] * bool(found)
        if not running or self.mode in ("manual", "continuous"):
            return running, [metadata] * running
        triggers = self.triggers.values()
        if not any(a - self.pre <= frame < known + self.post for a, _, known in triggers):
            return False, []
        causes = [a for a, _, _ in triggers if 0 < a - frame <= self.pre]
        if not self.backdated and any(a <= frame < b + self.post for a, b, _ in triggers):
            causes = []
        last = max(causes, default=frame)
        stopped = any(op == "stop" and frame < at <= last for at, op, _ in self.orders)
        must = not stopped and any(a - self.pre <= frame < b + self.post for a, b, _ in triggers)
        return must, [metadata, *(self.in_force(cause)[1] for cause in causes)]


class Bench:
    """A stand-in for the supervisor, the device, the detector and two disks of one recorder."""

    def __init__(self, folder, rng, model, monkeypatch):
        self.folder, self.rng, self.model, self.sounding = folder, rng, model, None
        for disk in DISKS:
            (folder / disk).mkdir()
            (folder / disk / "bad").write_text("in the way of a folder")
        self.disk, self.max_entry = DISKS[0], rng.choice([3, 3600])
        rig, (running, metadata) = self._rig(), model.in_force(0)
        setup = RunSetup("r" * 36, rig, None, {"box": metadata}, {"box": running}, {"ttl": {}})
        self.run = Run.create(folder / "run", setup, [np.zeros(1, "f4")])
        self.played = self.run.output_logs("out").played
        self.ring = self.run.ring("card")
        self.midnight = rng.randrange(2 * END)  # as a frame
        began_ns = int(datetime(2027, 1, 2).timestamp()) * 10**9 - self.midnight * 10**9 // RATE
        self.ring.add_anchor(Anchor(0, 0, RATE, began_ns))
        self.overrides, self.until_stop = metadata, {}
        self.calls_left = NEVER  # before every disk fails for a while
        self.dead = set()  # disks that fail for longer
        for name in ("_RETRY_S", "_RETURN_S"):
            monkeypatch.setattr(retry, name, 0)
        monkeypatch.setattr(os, "fsync", lambda fd: None)
        monkeypatch.setattr(os, "fdatasync", self._sync)
        monkeypatch.setattr(os, "fsencode", latin_1)
        monkeypatch.setattr(os, "mkdir", partial(fussy_mkdir, os.mkdir))
        self.recorder = None
        self.restart()

    def _rig(self):
        (self.folder / "rig.toml").write_text(f"""
            devices.card = {{ kind = "simulated", rate = {RATE} }}
            channels.a = {{ device = "card", input = 1 }}
            detectors.ttl = {{ kind = "edges", channels = ["a"] }}
            outputs.out = {{ device = "card", output = 1, folder = "." }}
            [recorders.box]
            channels = ["a"]
            file = "{self.disk}/{{animal}}/{{date}}.arf"
            metadata = {{ animal = "a" }}
            max_entry = {self.max_entry}
            pre = {self.model.pre / RATE}
            post = {self.model.post / RATE}
            {MODES[self.model.mode]}
        """)
        return load_rig(self.folder / "rig.toml")

    def _sync(self, fd):
        self.calls_left -= 1
        disk = Path(f"/proc/self/fd/{fd}").readlink().relative_to(self.folder).parts[0]
        if self.calls_left < 0 or disk in self.dead:
            raise OSError(errno.EIO, "Input/output error")

    def reload(self):
        """Reload the configuration, with the recorder's `file` on the other disk."""
        self.disk = next(disk for disk in DISKS if disk != self.disk)
        number, frames = self.run.generation + 1, {"card": self.ring.head + 1}
        running, metadata = self.model.in_force(NEVER)
        setup = replace(
            self.run.setup,
            rig=edit.carry_over(self.run.rig, self._rig(), number, frames),
            metadata={"box": metadata},
            running={"box": running},
            generation=number,
            frames=frames,
        )
        write_setup(self.run.folder, setup)
        self.run.requests.append(msgspec.msgpack.encode(AcceptedRequest(generation=number)))
        self.run.newest_generation.set(number)
        self.run = self.run.at(number)
        self.model.reloads.append(frames["card"])

    def check_place(self):
        """Check that the recorder is in the right file after a few steps, if it is writable."""
        animal = self.overrides["animal"]
        if self.calls_left < NEVER / 2 or self.disk in self.dead:
            return
        self.capture(30)  # so that every order is due
        for _ in range(2):
            self.step()
        status, state = self.recorder.status(), self.recorder.state
        assert status.state != "failed", status
        assert state.generation == self.run.generation or self.sounding, status
        if self.model.mode == "continuous" and self.model.in_force(NEVER)[0] and not self.sounding:
            date = "2027-01-02" if state.plan.cursor > self.midnight else "2027-01-01"
            name = f"{FOLDERS[animal]}/{date}" if FOLDERS[animal] else f"unfiled-box-{date}"
            assert status.file.startswith(str(self.folder / self.disk / name)), status
            assert state.plan.cursor > self.ring.head - 30

    def restart(self):
        if self.recorder and self.recorder._file:
            self.recorder._file.abort()
        run = self.run.at(self.recorder.state.generation if self.recorder else 0)
        self.recorder = retry.RetryingRecorder(run, run.rig.recorders["box"], [])

    def send(self, order):
        changes = RecorderChanges(self.run.rig.recorders["box"].mode, self.model.in_force(NEVER)[0])
        accepted = AcceptedRequest({"box": order}, {"box": changes})
        self.run.requests.append(msgspec.msgpack.encode(accepted))

    def change(self, op):
        rng, frame = self.rng, self.ring.head + 1
        if op == "set":
            key, values = rng.choice([("animal", list(FOLDERS)), ("room", "12")])
            self.overrides = self.overrides | {key: rng.choice(values)}
        elif op != "split":
            self.until_stop = {"trial": rng.choice("123")} if op == "start" else {}
        metadata = self.overrides | self.until_stop
        self.model.orders.append((frame, op, metadata))
        self.send(Order(op, frame, "", metadata, op == "split" and rng.random() < 0.3))

    def note(self, op, back):
        model, now = self.model, self.ring.head
        frame, name = max(now - back, 0), f"{op} {now}"
        if op == "mark":
            model.marks[name] = frame
            self.send(Order("mark", frame, name))
            return
        model.backdated |= bool(back)
        unended = [key for key, (_, stop, _) in model.triggers.items() if stop == NEVER]
        if unended := [key for key in unended if key not in model.played]:
            trigger = model.triggers[unended[0]]
            trigger[1:] = max(frame, trigger[0] + 1), now
            self.send(Order("end", trigger[1], unended[0]))
        else:
            model.triggers[name] = [frame, NEVER, NEVER]
            self.send(Order("begin", frame, name))

    def sound(self):
        """Begin or end a sound on the output, or add a catch trial, which is silent."""
        now, outcome = self.ring.head, self.rng.choice(["played", "played", "cut", "catch"])
        if self.sounding:
            outcome = outcome.replace("catch", "played")
            row, self.sounding = replace(self.sounding, stop=now, outcome=outcome), None
        else:
            row = Played(now, "out", f"sound {now}", now, None, "cut", True, 0, -1, "", 0, "")
            if outcome == "catch":
                row = replace(row, stop=now + 60, outcome="catch")
            else:
                self.sounding = row
        self.model.played[row.name] = row
        if self.model.mode == "stimuli":
            self.model.triggers[row.name] = [row.start, *[row.stop or NEVER] * 2]
        self.played.append(msgspec.msgpack.encode(PlayedBatch([row], b"")))

    def capture(self, frames):
        start, (watch,) = self.ring.head, self.run.detector_parts
        self.ring.write(np.arange(start, start + frames, dtype="<i2").tobytes())
        if self.model.mode == "detector" and self.rng.random() < 0.1:
            self.model.triggers[start] = [start, start + frames - 1, start + frames - 1]
            dtype = settings_of(watch, {}).found_dtype(RATE)
            found = np.array([(0, start, start + frames - 1, 0)], dtype).tobytes()
            self.run.events(watch).append(
                msgspec.msgpack.encode(EventBatch(start + frames, [-1], found))
            )
        self.run.events(watch).settled = self.played.settled = self.ring.head

    def step(self):
        self.recorder.step()
        while self.recorder.is_behind:
            self.recorder.step()

    def finish(self):
        self.calls_left, self.dead = NEVER, set()
        self.ring.end()
        self.run.events(self.run.detector_parts[0]).settled = self.played.settled = NEVER
        for _ in range(200):
            self.step()
        assert self.recorder.state.is_done, self.recorder.status()


def play(bench, rng, has_faults, backdates, reloads):
    mended_at = 0
    if has_faults and reloads and rng.random() < 0.5:
        bench.dead.add(bench.disk)
    while bench.ring.head < END:
        bench.capture(rng.choice([2, 3, 10, 40, 90]))
        op = rng.choice(["start", "start", "stop", "set", "split", "mark", "stimulus", *[""] * 5])
        back = rng.choice([0, 30, 300, 1500]) * backdates
        if op == "mark" or (op == "stimulus" and bench.model.mode != "detector"):
            bench.note(op, back)
        elif op not in ("", "stimulus"):
            bench.change(op)
        elif reloads and rng.random() < 0.15:
            bench.reload()
        if has_faults and reloads and rng.random() < 0.08:
            bench.dead = rng.choice([set(), {bench.disk}, {bench.disk}, set(DISKS)])
        if rng.random() < 0.12:
            bench.sound()
        if bench.ring.head >= mended_at:
            bench.calls_left = NEVER
            if has_faults and rng.random() < 0.04:
                bench.calls_left = rng.randrange(6)
                mended_at = bench.ring.head + rng.choice([50, 300, 1500])
        if rng.random() < 0.1:
            bench.restart()
        if rng.random() < 0.7 or bench.ring.head - bench.recorder.state.plan.cursor > 600:
            bench.step()
        if rng.random() < 0.15:
            bench.check_place()
    bench.capture(50)
    if bench.sounding:
        bench.sound()
    bench.finish()


def check_played(model, rows, stored, logged, is_clean):
    """Check the stored `played` rows against the model.

    A row may say `played` only if it covers the whole sound, and `exact` only at the true onset.
    """
    for name, true in model.played.items():
        own = [row for row in rows if row["name"] == name]
        assert own or name in logged, name
        if is_clean and not true.has_sounded:
            assert [row["outcome"] for row in own] == ["catch"] * (true.start in stored), name
        for row in own:
            start, stop = (row["entry"].frame + row[edge] for edge in ("start", "stop"))
            assert row["exact"] == (start == true.start), name
            if true.has_sounded:
                outcome = true.outcome if (start, stop) == (true.start, true.stop) else "cut"
                assert row["outcome"] in (outcome, outcome if is_clean else "cut"), name
                listed = (row["start"], row["stop"], name.encode(), row["outcome"] == "cut")
                assert listed in row["entry"].data["stimuli"].tolist()


def check_listening(model, paths, bench, end):
    """Check that the files and the daily totals both give the time for which the recorder ran."""
    running = sum(model.in_force(frame)[0] for frame in range(end)) / RATE
    changes = len(model.orders) + len(model.reloads) + 1
    days = bench.recorder.state.days.values()
    assert sum(day.listened_s for day in days) == pytest.approx(running, abs=0.11 * changes)
    spans = []
    for path in paths:
        with h5py.File(path) as file:
            spans += file["arfd_listened"][:][["start", "stop"]].tolist()
    # A span of under a second gets no file of its own.
    assert (
        running - changes <= sum(stop - start for start, stop in spans) <= running + 0.11 * changes
    )
    found = entries(*paths)
    assert sum(day.entries for day in days) == len(found)
    recorded_s = sum(len(entry.data["a"]) for entry in found) / RATE
    assert sum(day.recorded_s for day in days) == pytest.approx(recorded_s)


SEEDS = [  # the quick one has faults, backdated requests and reloads
    pytest.param(seed, marks=() if seed == 7 else pytest.mark.long)
    for seed in range(int(os.environ.get("ARFD_SEEDS", 16)))
]


@pytest.mark.parametrize("reloads", [False, True])
def test_a_request_before_the_first_turn_under_a_setup_is_obeyed(tmp_path, monkeypatch, reloads):
    bench = Bench(tmp_path, random.Random(0), Model("continuous", 0, 0), monkeypatch)
    bench.capture(50)
    if reloads:
        bench.step()
        bench.reload()
    bench.capture(50)
    bench.change("split")
    bench.capture(50)
    bench.finish()
    found = [entry for path in tmp_path.glob("*/a/*.arf") for entry in entries(path)]
    assert 101 in [entry.frame for entry in found]
    assert sorted(np.concatenate([entry.data["a"] for entry in found])) == list(range(150))


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("seed", SEEDS)
def test_every_frame_and_mark_has_the_metadata_in_force_or_is_counted(
    tmp_path, monkeypatch, mode, seed
):
    rng, has_faults, backdates = random.Random(f"{mode}{seed}"), seed % 2, seed // 2 % 2
    margins = (0, 0) if mode == "continuous" else (rng.choice([0, 20, 150]) for _ in range(2))
    model = Model(mode, *margins)
    bench = Bench(tmp_path, rng, model, monkeypatch)
    play(bench, rng, has_faults, backdates, reloads=seed // 4 % 2)
    end, model.in_force = bench.ring.head, cache(model.in_force)  # no more orders come

    paths = sorted(tmp_path.glob("*/**/*.arf"))
    stored, marks, stimuli = {}, Counter(), {}
    by_file = {path: entries(path) for path in paths}
    for path in paths:
        for entry in by_file[path]:
            metadata = {k: entry.attrs[k] for k in ("animal", "room", "trial") if k in entry.attrs}
            assert path.parent.name == FOLDERS[metadata["animal"]] or "unfiled" in path.name
            frames = range(entry.frame, entry.frame + len(entry.data["a"]))
            assert entry.data["a"].tolist() == list(frames)
            if not frames:
                assert has_faults and "arfd_open" in entry.attrs  # its disk had failed
                continue
            assert {frames[at] >= bench.midnight for at in (0, -1)} == {"01-02" in path.name}
            assert has_faults or not stored.keys() & frames
            stored |= dict.fromkeys(frames, metadata)
            assert has_faults or not [
                o for o in model.orders if o[1] == "split" and o[0] in frames[1:] and not model.pre
            ]
            for start, name in entry.data.get("marks", ()):
                assert model.marks[name.decode()] == entry.frame + start
                marks[name.decode()] += 1
            for start, stop, name, _ in entry.data.get("stimuli", ()):
                stimuli.setdefault(name.decode(), set()).update(frames[start:stop])
    lost = gaps(*paths)
    counted = {f for gap in lost for f in range(gap["frame"], gap["frame"] + gap["lost_frames"])}
    causes = {gap["cause"] for gap in lost}
    assert causes <= {
        *["late stimulus"] * backdates,
        *["disk error", "ring overrun", "interrupted"] * has_faults,
    }
    assert has_faults or not counted & stored.keys()
    for frame in range(end):
        must, allowed = model.expect(frame)
        assert frame in stored or frame in counted or not must, frame
        assert frame not in stored or stored[frame] in allowed, frame

    if not has_faults:
        check_listening(model, paths, bench, end)

    logged = {line.split('"')[1] for path in paths for line in log_of(path) if "no entry" in line}
    for name, frame in model.marks.items():
        assert marks[name] or name in logged, name
        assert has_faults or backdates or marks[name] == (frame in stored), name
    rows = played_in(entry for found in by_file.values() for entry in found)
    check_played(model, rows, stored, logged, is_clean=not (has_faults or backdates))
    spans = {name: (row.start, row.stop) for name, row in model.played.items()}
    spans |= {name: each[:2] for name, each in model.triggers.items() if mode != "detector"}
    for name, (start, stop) in spans.items():
        if name in model.played and not model.played[name].has_sounded:
            assert name not in stimuli
            continue
        assert name in stimuli or name in logged, name
        if not (has_faults or backdates):
            assert stimuli.get(name, set()) == {f for f in stored if start <= f < stop}, name
