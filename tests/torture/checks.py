"""Checks that must pass after every round, whatever was done to the rig."""

import re
import time
from collections import defaultdict
from datetime import UTC, datetime
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from arfd.arf.read.reader import ArfReader, text
from tests.torture.world import BLOCKED_ANIMAL, CHANNELS, CONTINUOUS, DISKS, RATE

RESUMES_WITHIN_S = 30  # on a machine that runs several such rigs at once

_DEVICES = {"one": "card", "two": "card", "far": "amp"}
_UNWRITTEN_S = 1.5  # a chunk, and a turn of the writer
_SURELY_HIGH = 12000


class Stored(NamedTuple):
    path: Path
    name: str
    run: str
    start: int
    samples: np.ndarray
    time: float
    metadata: dict
    names: list  # of its marks, and of what was played
    is_open: bool


def _is_in_place(world, box, recorder):
    path, animal = Path(recorder["file"] or ""), world.in_force(box)["animal"]
    disk = world.folder / world.disks[box]
    if animal == BLOCKED_ANIMAL:
        return path.parent == disk and path.name.startswith("unfiled")
    return path.parent == disk / animal and path.name.startswith(box)


def await_recording(world):
    """Wait until every recorder is working in the right file, and return the seconds taken."""

    def has_resumed(status):
        for box, name in world.names.items():
            recorder = status["recorders"][name]
            assert recorder["metadata"] == world.in_force(box), (box, recorder)
            is_idle = box not in CONTINUOUS and recorder["state"] == "waiting"
            is_there = recorder["state"] == "recording" and _is_in_place(world, box, recorder)
            if recorder["lag"] > 1.5 or not (is_there or is_idle):
                return False
        return "cannot write" not in " ".join(p for p in status["problems"] if "keeps trying" in p)

    began = time.monotonic()
    world.until(has_resumed, RESUMES_WITHIN_S)
    return time.monotonic() - began


def files_of(world, box=""):
    folders = [world.medium(disk) for disk in DISKS]
    patterns = (f"{box}*.arf", f"unfiled-{box}*.arf")
    return sorted({path for f in folders for each in patterns for path in f.rglob(each)})


def _read(path, channel):
    with ArfReader(path) as arf:
        found = []
        for name in [*arf.entry_names, *arf.open_entries]:
            entry = arf.entry(name, allow_open=True)
            tables = [each for each in ("marks", "played") if each in entry.datasets]
            found.append(
                Stored(
                    *(path, name, entry.attrs["arfd_run"], entry.attrs["arfd_frame"]),
                    *(arf.read(name, channel), entry.timestamp, entry.text_metadata),
                    [text(each) for table in tables for each in arf.read(name, table)["name"]],
                    name in arf.open_entries,
                )
            )
        return found, arf.table("arfd_gaps"), [row["message"] for row in arf.table("arfd_log")]


def _check_entry(world, box, entry):
    where, stop = (entry.path, entry.name), entry.start + len(entry.samples)
    assert len(entry.samples) or entry.is_open, f"{where} has no samples"
    if box == "far":  # its program counts anew in each life
        assert (np.diff(entry.samples) == 1).all(), f"{where} holds wrong samples"
    else:
        expected = np.arange(entry.start, stop) + 4099 * (box == "two")
        assert np.array_equal(entry.samples, expected.astype(np.int16)), f"{where}: wrong samples"
    changes = world.metadata[entry.run, box]
    # A triggered entry's `pre` is recorded as things stand at its trigger.
    first = entry.start + round(0.1 * RATE) * (box == "two")
    touched = [given for at, given in changes if at <= first][-1:]
    touched += [given for at, given in changes if first < at < stop]
    if first >= stop:
        touched += [given for at, given in changes if at <= entry.start][-1:]
    test = any if box == "two" and first >= stop else all
    assert test(entry.metadata == given for given in touched), (where, entry.metadata, changes)
    is_unfiled = entry.path.name.startswith("unfiled")
    assert is_unfiled or entry.path.parent.name == entry.metadata["animal"], where
    assert f"{datetime.fromtimestamp(entry.time, UTC):%Y-%m-%d}" in entry.path.name, where


def _check_coverage(world, box, run, spans, until):
    covered = np.zeros(max([until, *(stop for _, stop in spans)]), np.int8)
    for start, stop in spans:
        covered[start:stop] += 1
    wanted = np.ones(until, bool)
    if box == "two":
        wanted = (np.arange(until) + 4099).astype(np.int16) > _SURELY_HIGH
    missing = np.flatnonzero(wanted & (covered[:until] == 0))
    assert not len(missing), f"{box} lacks frames {missing[0]} to {missing[-1]} of run {run}"
    twice = np.flatnonzero(covered > 1)
    assert world.may_repeat or not len(twice), f"{box} repeats {twice[0]} to {twice[-1]} of {run}"
    return len(twice)


def check_files(world, status=None):
    """Check every frame of every run, and return how many were stored, counted and repeated.

    If `status` is that of a rig that is still running, its newest frames need not be stored yet.
    """
    totals = np.zeros(3, int)
    for box, channel in CHANNELS.items():
        spans, names, device = defaultdict(list), set(), _DEVICES[box]
        for path in files_of(world, box):
            entries, gaps, log = _read(path, channel)
            for entry in entries:
                _check_entry(world, box, entry)
                spans[entry.run].append((entry.start, entry.start + len(entry.samples)))
                names.update(entry.names)
                totals[0] += len(entry.samples)
            for before, after in pairwise(sorted(entries, key=lambda entry: entry.name)):
                is_next = (before.run, before.name[:-6]) == (after.run, after.name[:-6])
                assert not is_next or before.time <= after.time, (path, after.name)
            for gap in gaps:
                spans[gap["run"]].append((gap["frame"], gap["frame"] + gap["lost_frames"]))
                totals[1] += gap["lost_frames"]
            names.update(line.split('"')[1] for line in log if line.endswith("no entry open."))
        for run, frames in world.captured.items():
            until = frames[device]
            if status and run == status["run"]:
                behind_s = status["recorders"][world.names[box]]["lag"] + _UNWRITTEN_S
                until = max(until - round(behind_s * status["devices"][device]["rate"]), 0)
            totals[2] += _check_coverage(world, box, run, spans[run], until)
        if box == "one" and not status:
            assert not {*world.marks, *world.plays} - names, {*world.marks, *world.plays} - names
            assert "click" in names or totals[0] < 10 * RATE, "no feedback was stored"
    return totals


def check_history(world):
    history = world.rig.ask("history")["history"]
    assert history == sorted(history, key=lambda each: each["start"])
    for words, since, until in world.faults:  # a crash is dated only to the last half second
        assert any(
            words in each["message"]
            and each["start"] <= until + 1
            and (each["stop"] or until) >= since - 1
            for each in history
        ), (words, since, until, history)
    told = {_wording(each["message"]) for each in history}
    # A crash is in the history as the time for which the daemon was down.
    untold = {each for each in world.seen if _wording(each) not in told}
    assert all("ended unexpectedly" in each for each in untold), (untold, history)


def _wording(message):
    return re.sub(r"[\d,.]", "", message)[:300]
