"""Test that the history of problems survives a recovery, a crash, a stop and a power cut."""

import csv
import json
import shutil
import time

import pytest

from arfctl import Client
from arfd.live.control.history import History
from arfd.live.control.problems import Problem
from arfd.live.memory.day_totals import DayTotals
from tests.support import rigs
from tests.support.harness import entries, gaps

GLITCH = Problem("amp", "device loss", 'Device "amp": it lost 160 frames.')
DEATH = Problem("amp", "device down", 'Device "amp": it is unplugged.')


def spans(history):
    return [(each["start"], each["stop"], each["message"]) for each in history.since(0)]


def test_each_problem_has_one_episode_whatever_its_counts_and_none_hides_another():
    history, more = History(), GLITCH._replace(message='Device "amp": it lost 3,200 frames.')
    for now, problems in enumerate([[GLITCH], [more, DEATH], [DEATH], [DEATH], [DEATH], [more]], 1):
        history.update(now, problems)
    assert spans(history) == [
        (1, 3, GLITCH.message),
        (2, 6, DEATH.message),
        (6, None, more.message),
    ]
    assert len(history.since(4)) == 2


def test_a_second_dead_microphone_is_a_new_problem():
    one, other = (Problem("card", "silent", f"Channel mic{n} is silent.") for n in (1, 2))
    assert one.identity != other.identity


def test_each_count_of_lost_frames_is_kept():
    history = History()
    losses = [Problem("box", "warning", f"Lost {n} frames.", since=n) for n in (4, 5)]
    history.update(4, losses[:1])
    history.update(6, losses)
    assert spans(history) == [(4, None, "Lost 4 frames."), (5, None, "Lost 5 frames.")]


def test_a_night_of_glitches_does_not_push_out_a_rare_problem():
    history = History()
    history.update(1, [DEATH])
    for now in range(10, 30_000, 10):
        history.update(now, [GLITCH])
        history.update(now + 5, [])
    found = spans(history)
    assert len(found) <= 1002
    assert (found[0], found[-1]) == ((1, 10, DEATH.message), (29_990, 29_995, GLITCH.message))


def test_a_run_counts_once_however_often_its_totals_come():
    history = History()
    for run, entries_so_far in (("a", 1), ("a", 2), ("b", 5), ("a", 3)):
        days = {"2026-05-01": DayTotals(9), "2026-05-02": DayTotals(entries_so_far)}
        history.count(run, {"box@2": days})
    history.sum_up_runs(unfinished={"b"})
    history.count("b", {"box@2": {"2026-05-02": DayTotals(6)}})
    assert history.day_of("box", "2026-05-02").entries == 9
    assert history.day_of("box", "2026-05-03").entries == 0


@pytest.mark.long
@pytest.mark.parametrize("how", ["crash", "recover", "power cut", "stop"])
def test_a_loss_and_the_time_down_outlive_the_daemon(lab, how):
    lab.env["TZ"] = f"LAB{time.gmtime().tm_hour - 12:+d}"  # far from midnight
    rig = lab.rig(rigs.counter("buffer = 20")).start()
    rig.record_for(1)
    lab.kill(rig.pid("capture.card"))
    rig.until(lambda status: status["healthy"] and status["recorders"]["box"]["today"]["lost_s"])
    rig.record_for(4)
    ended_at = time.time()
    rig.stop() if how == "stop" else rig.kill_all()
    if how == "power cut":
        shutil.rmtree(rig.home)
    if how == "recover":
        lab.arfd("recover", rig.path)
    back_at = time.time()
    rig.start().until(rigs.is_recording)
    rig.ask("stop")
    today = rig.until(lambda s: s["recorders"]["box"]["state"] == "stopped")["recorders"]["box"]
    with Client(endpoint=rig.endpoint) as client:
        history = client.history()
        assert client.status().recorders["box"].today.entries == 3
    shown = lab.command("arfctl", "history", "--endpoint", rig.endpoint).stdout
    recent = lab.command("arfctl", "history", "--json", "--hours", 1e-9, "--rig", "rig").stdout
    rig.stop()

    (loss,), (down,) = (
        [e for e in history if w in e["message"]] for w in ("killed", "not running")
    )
    assert (loss["subject"], down["subject"]) == ("card", "rig")
    assert loss["start"] < loss["stop"] <= ended_at
    assert ended_at - 7 < down["start"] < back_at < down["stop"]
    assert ("stopped" if how == "stop" else "unexpectedly") in down["message"]
    assert loss["message"] in shown and not json.loads(recent)["history"]
    found, today = entries(lab.folder / "out.arf"), today["today"]
    lost = sum(gap["lost_frames"] for gap in gaps(lab.folder / "out.arf"))
    recorded = sum(len(entry.data["a"]) for entry in found)
    assert today["lost_s"] == pytest.approx(lost / 8000, abs=0.001)
    assert today["recorded_s"] == pytest.approx(
        recorded / 8000, abs=4 if how == "power cut" else 0.01
    )
    assert today["last_entry"] == pytest.approx(found[-1].time, abs=1e-5)


def test_the_summary_tells_a_silent_bird_from_a_rig_that_was_down(lab):
    """No day has a trigger, and each run is partly outside `hours`."""
    recorder = """
        mode = "triggered"
        trigger = "stimuli"
        hours = "23:58-00:01"
        metadata = { animal = "bu38" }
    """
    for start, seconds in (("01T23:57:00", 150), ("02T23:59:30", 300)):
        device = f"speed = 0\nstart = 2026-05-{start}Z"
        config = rigs.counter(device, recorder, rate=100, file="data/{date}.arf")
        lab.rig(config).run("--seconds", seconds)
    lab.arfd("summary", "data", "-o", "out.csv")
    with (lab.folder / "out.csv").open() as file:
        rows = [(r["animal"], r["day"], float(r["listened_s"])) for r in csv.DictReader(file)]
    assert rows == [("bu38", f"2026-05-0{n}", s) for n, s in ((1, 90), (2, 30), (3, 60))]
    assert "0:01:00.0" in lab.arfd("summary", "data/2026-05-03.arf").stdout


@pytest.mark.long
def test_listening_ends_at_a_stop_and_follows_the_bird(lab):
    keys = 'mode = "triggered"\ntrigger = "stimuli"\nmetadata = { animal = "a" }'
    rig = lab.rig(rigs.counter(recorder=keys, file="data/{animal}.arf")).start()
    rig.record_for(1.5)
    changed = rig.ask("set", metadata={"animal": "b"})["frame"]
    rig.record_for(2)
    stopped = rig.ask("stop")["frame"]
    rig.record_for(1)
    rig.stop()
    for animal, frames in (("a", changed), ("b", stopped - changed)):
        lab.arfd("summary", f"data/{animal}.arf", "-o", "out.csv")
        with (lab.folder / "out.csv").open() as file:
            rows = list(csv.DictReader(file))
        assert {row["animal"] for row in rows} == {animal}
        assert sum(float(row["listened_s"]) for row in rows) == pytest.approx(
            frames / 8000, abs=0.01
        )
