"""Test edits of a running rig. The parts that an edit does not change must be unaffected."""

import json
import os
import signal
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory

import msgspec
import numpy as np
import pytest
import soundfile
import zmq

from arfctl import Client, Error, Refused
from arfd.arf.write.recover import recover_file
from arfd.live.memory.messages import AcceptedRequest
from arfd.live.memory.run import Run
from tests.support.edited_rig import HIGH, box, counter, pulses, reload, stored_span, toml
from tests.support.harness import account, entries, gaps, is_alive, log_of, wait_for
from tests.support.jack_card import WRAP, JackCard, counts
from tests.support.playback_rig import check_frames, heard, played, write_sounds

pytestmark = pytest.mark.long

RATE = 100_000  # the counter then crosses the detector's level every 0.66 s

FULL_DISK = """
import errno, os
real = os.fdatasync
def fdatasync(fd):
    if "/disk/" in os.readlink(f"/proc/self/fd/{fd}") and os.path.exists("full"):
        raise OSError(errno.ENOSPC, "No space left on device")
    real(fd)
os.fdatasync = fdatasync
"""


def holdings(rig):
    """Return the run's files, and the deleted files that its processes still have mapped."""
    pids = [rig.process.pid, *(each["pid"] for each in rig.status()["processes"].values())]
    held = "".join(Path(f"/proc/{pid}/maps").read_text() for pid in pids if pid).splitlines()
    deleted = [line for line in held if str(rig.home) in line and "(deleted)" in line]
    return sorted(path.name for path in rig.home.glob("*/*")), deleted


def test_boxes_come_change_and_go_while_another_keeps_its_entry(lab):
    wraps = {"kind": "edges", "channels": ["mic1", "mic2", "mic4"]}
    tables = {"devices.card": counter(RATE, buffer=5), "detectors.wraps": wraps}
    tables |= box(1) | box(2, metadata={"animal": "a"}) | box(4)
    rig = lab.rig(toml(tables)).start()
    before = rig.status()["processes"]
    rig.ask("set", recorder="box2", metadata={"room": "7"})
    rig.ask("begin", recorder="box2", name="light")
    with Client(endpoint=rig.endpoint) as client:
        assert client.tune("wraps", channel="mic2", level=20000) == {"level": 20000}

        rig.path.write_text(toml(tables | box(3, mode="sometimes")))
        with pytest.raises(Refused) as refusal:
            client.reload()
        assert str(refusal.value) in rig.run("--check", status=2).stderr
    assert "box3" not in rig.status()["recorders"]

    del tables["channels.mic4"], tables["recorders.box4"]
    wraps["channels"] = ["mic1", "mic2", "mic3"]
    tables |= box(2, metadata={"animal": "b"}) | box(3)
    tables["recorders.slow"] = {
        "channels": ["mic3"],
        "file": "slow.arf",
        "mode": "manual",
        "pre": 7,
    }
    reply = reload(rig, tables, id="once")
    assert reply["added"] == ["channels.mic3", "recorders.box3", "recorders.slow"]
    assert reply["changed"] == ["detectors.wraps", "recorders.box2"]
    assert reply["removed"] == ["channels.mic4", "recorders.box4"]
    assert (reply["reopened"], reply["split"]) == ([], ["box2"])
    assert reload(rig, tables | {"control.endpoint": "ipc://other"}, id="once") == reply
    done = lab.command("arfctl", "reload", "--endpoint", rig.endpoint, status=2)
    assert "control.endpoint and control.publish cannot be changed" in done.stderr
    frame = reply["frames"]["box2"]
    rig.ask("end", recorder="box2", name="light")
    status = rig.until(lambda status: status["devices"]["card"]["frame"] > frame + 6.5 * RATE)
    assert status["processes"] == before
    assert status["detectors"]["wraps"]["channel_settings"] == {"mic2": {"level": 20000}}
    assert not any("box4" in name for name in holdings(rig)[0])
    rig.ask("start", recorder="slow")  # its `pre` is longer than the ring was
    rig.stop()
    rig.path.write_text(toml(tables))
    assert 'stays tuned on "mic2"' in rig.run("--check").stderr

    paths = {name: lab.folder / f"{name}.arf" for name in ("box1", "box2", "box3", "box4", "slow")}
    (whole,) = entries(paths["box1"])
    _, end = stored_span(paths["box1"], "mic1", 0)
    assert np.array_equal(pulses(whole, "mic1"), whole.data["mic1"] >= HIGH)
    assert sum("recorders.box3" in line for line in log_of(paths["box1"])) == 1
    assert stored_span(paths["box2"], "mic2", 1) == (0, end)
    *_, old, new = entries(paths["box2"])
    assert (old.attrs["animal"], new.attrs["animal"], new.attrs["room"]) == ("a", "b", "7")
    assert new.frame == frame
    assert [len(entry.data["stimuli"]) for entry in (old, new)] == [1, 1]
    assert new.data_attrs["mic2_wraps"]["arfd_level"] == 20000
    assert np.array_equal(pulses(new, "mic2"), new.data["mic2"] >= 20000)
    assert stored_span(paths["box4"], "mic4", 3) == (0, frame)
    assert stored_span(paths["box3"], "mic3", 2) == (frame, end)
    (added,) = entries(paths["box3"])
    assert np.array_equal(pulses(added, "mic3"), added.data["mic3"] >= HIGH)
    first, _ = stored_span(paths["slow"], "mic3", 2)
    assert end - first > 6.4 * RATE
    assert not gaps(*paths.values())


def test_a_reload_that_no_writer_saw_holds_after_a_crash(lab):
    """It also reopens a device at another rate, and two birds change boxes."""
    tables = {"devices.card": counter(8000), "devices.other": counter(8000)}
    for number, animal in ((1, "a"), (2, "b")):
        tables |= box(number, file="{animal}.arf", metadata={"animal": animal})
    tables |= box(3, "other")
    rig = lab.rig(toml(tables)).start()
    assert set(rig.status()["processes"]) == {"writer", "capture.card", "capture.other"}
    files, _ = holdings(rig)
    with rig.socket(zmq.SUB, rig.status()["publish"]) as listening:
        listening.subscribe("gap.other")
        tables["devices.other"]["buffer"] = 11
        assert reload(rig, tables)["reopened"] == ["other"]
        assert json.loads(listening.recv_multipart()[1])["cause"] == "device lost"
    wait_for(lambda: (now := holdings(rig)) and len(now[0]) == len(files) + 1 and not now[1])

    os.kill(rig.pid("writer"), signal.SIGSTOP)
    tables["devices.other"]["rate"] = 12000
    for number, animal in ((1, "b"), (2, "a")):
        tables[f"recorders.box{number}"]["metadata"] = {"animal": animal}
    reply = reload(rig, tables, id="swap")
    status = rig.record_for(0.3, "other")
    rig.kill_all()
    wait_for(lambda: not any(is_alive(each["pid"]) for each in status["processes"].values()))
    rig.start()
    assert rig.ask("reload", id="swap") == reply
    rig.stop()

    assert sorted(path.name for path in lab.folder.glob("*.arf*")) == ["a.arf", "b.arf", "box3.arf"]
    both, run = [lab.folder / "a.arf", lab.folder / "b.arf"], status["run"]
    for column in (0, 1):
        stored, lost = account(both, f"mic{column + 1}", column)[run]
        assert stored >= status["devices"]["card"]["frame"] and not lost
    found = [entry for entry in entries(both[0]) if entry.attrs["arfd_run"] == run]
    assert [(*e.data, e.frame) for e in found] == [("mic1", 0), ("mic2", reply["frames"]["box2"])]
    stored, lost = account([lab.folder / "box3.arf"], "mic3", 2)[run]
    assert stored + lost >= status["devices"]["other"]["frame"]
    *_, slow, fast, _ = entries(lab.folder / "box3.arf")
    assert [e.data_attrs["mic3"]["sampling_rate"] for e in (slow, fast)] == [8000, 12000]
    away = fast.frame - slow.frame - len(slow.data["mic3"])
    assert fast.time - slow.time == pytest.approx(
        len(slow.data["mic3"]) / 8000 + away / 12000, abs=0.01
    )


def test_a_recorder_leaves_a_full_disk_and_another_gets_the_rigs_first_detector(lab):
    lab.customise(FULL_DISK)
    line = {"channels": ["line"], "file": "line.arf"}
    tables = {
        "devices.card": counter(8000, buffer=60),
        "devices.ttl": {"kind": "simulated", "signal": "pulses", "rate": 8000, "buffer": 60},
        "channels.line": {"device": "ttl", "input": 1},
        "recorders.line": line,
    } | box(1, file="disk/box1.arf")
    rig = lab.rig(toml(tables)).start()
    with TemporaryDirectory(dir="/dev/shm") as spare, Client(endpoint=rig.endpoint) as client:
        health = client.messages("health")
        (lab.folder / "full").touch()
        rig.until_problem("disk full")
        line |= {"mode": "triggered", "trigger": "ttl", "pre": 0.1, "post": 5}
        tables["detectors.ttl"] = {"kind": "edges", "channels": ["line"]}
        triggered = reload(rig, tables := tables | box(1, file=f"{spare}/box1.arf"))["frames"][
            "line"
        ]
        rig.until(lambda status: status["recorders"]["box1"]["file"] == f"{spare}/box1.arf")
        assert client.events().get(30).start % 8000 == 4000
        while health.get(0):
            pass
        assert health.get(30)
        line["post"] = 0.2
        shorter = reload(rig, tables)["frames"]["line"]
        assert "writer.2" in rig.record_for(2, "ttl")["processes"]
        rig.stop()
        (lab.folder / "full").unlink()
        recover_file(lab.folder / "disk/box1.arf")
        paths = [lab.folder / "disk/box1.arf", *Path(spare).glob("*.arf")]
        for path in paths:  # the last commit before a disk fails may be on both
            for entry in entries(path):
                expected = np.arange(entry.frame, entry.frame + len(entry.data["mic1"]))
                assert np.array_equal(entry.data["mic1"], expected.astype(np.int16))
        spans = sorted((e.frame, e.frame + len(e.data["mic1"])) for e in entries(*paths))
        assert all(start <= stop for (_, stop), (start, _) in pairwise([(0, 0), *spans]))

    spans = [(e.frame, e.frame + len(e.data["line"])) for e in entries(lab.folder / "line.arf")]
    assert spans[0] == (0, triggered)
    assert spans[1][1] == shorter
    pulse = (shorter + 1600) // 8000 * 8000 + 4000  # the first whose new `post` outlasts the reload
    assert spans[2] == (max(shorter, pulse - 800), pulse + 2400)


@pytest.mark.xdist_group("jack")
def test_a_card_is_reopened_beside_one_that_plays_on_and_gets_new_sounds(lab, need):
    need("jackd")
    sounds, folder = write_sounds(lab.folder), lab.folder / "sounds"
    tables = {
        "devices.card": {"device": "loop JACK", "format": "float32"},
        "devices.other": {"device": "feeder JACK", "format": "float32"},
        "channels.count": {"device": "card", "input": 1},
        "channels.copy": {"device": "card", "input": 2},
        "recorders.box": {"channels": ["count", "copy"], "file": "out.arf", "outputs": "speaker"},
        "outputs.speaker": {"device": "card", "output": 1, "folder": "sounds", "loopback": "copy"},
    } | box(1, "other")
    with JackCard(lab.env, 2).start() as card:
        card.plug("loop", "loop:777")
        rig = lab.rig(toml(tables)).start()
        pid = rig.pid("capture.card")
        rig.ask("play", names=["long"])
        (folder / "long.wav").unlink()
        soundfile.write(folder / "a.wav", -sounds["b"], 48000, "FLOAT")
        soundfile.write(folder / "0.wav", -sounds["a"], 48000, "FLOAT")
        reply = reload(rig, tables | box(2, "other"))
        assert (reply["reopened"], reply["split"]) == (["other"], ["box1"])
        assert "outputs.speaker" in reply["changed"]
        assert rig.record_for(0.2)["outputs"]["speaker"]["playing"] == "long"
        with Client(endpoint=rig.endpoint) as client:
            client.interrupt()
            with pytest.raises(Refused, match='no sound "long"'):
                client.play("long")
            for _ in range(30):  # a busy machine makes xruns, which cut a sound
                with suppress(Error):
                    client.play(["a", "0", "b"], gap=0.05, wait=True)
                    break
        assert rig.pid("capture.card") == pid
        rig.stop()

    out, other = lab.folder / "out.arf", lab.folder / "box1.arf"
    check_frames(out)
    assert len(entries(out)) == 1 + len(gaps(out))
    assert all(gap["cause"] != "device lost" for gap in gaps(out))
    rows = played(out)
    assert np.array_equal(heard(rows[0])[:4800], sounds["long"][: len(heard(rows[0])[:4800])])
    for row, samples in zip(rows[-3:], (-sounds["b"], -sounds["a"], sounds["b"]), strict=True):
        assert np.array_equal(heard(row), samples)
    (gap,) = (gap for gap in gaps(other) if gap["cause"] == "device lost")
    before = [entry for entry in entries(other) if entry.frame < gap["frame"]][-1]
    after = next(entry for entry in entries(other) if entry.frame > gap["frame"])
    assert gap["frame"] == before.frame + len(before.data["mic1"])
    assert gap["frame"] + gap["lost_frames"] == after.frame
    away = (counts(after.data["mic1"])[0] - counts(before.data["mic1"])[-1] - 1) % WRAP
    assert 0 < away < gap["lost_frames"] + 4800  # the server's count pauses when it is overloaded


def test_a_new_bird_gets_nothing_from_before_its_reload_and_a_stored_speaker_is_asked_for(lab):
    write_sounds(lab.folder)
    keys = {"mode": "triggered", "trigger": "stimuli", "pre": 5, "file": "{animal}.arf"}
    tables = {"devices.card": counter(8000)} | box(1, **keys, metadata={"animal": "a"})
    tables |= box(2, mode="manual", pre=5, metadata={"animal": "c"})
    rig = lab.rig(toml(tables)).start()
    rig.record_for(0.5)
    tables["recorders.box1"]["metadata"] = {"animal": "b"}
    tables["recorders.box2"]["metadata"] = {"animal": "d"}
    tables["outputs.speaker"] = {"device": "card", "output": 1, "folder": "sounds"}
    reply = reload(rig, tables)
    assert any('No recorder stores what "speaker" plays' in each for each in reply["warnings"])
    rig.ask("begin", recorder="box1", name="light")
    rig.ask("start", recorder="box2")
    rig.record_for(0.2)
    rig.stop()
    for name, file in (("box1", "b.arf"), ("box2", "box2.arf")):
        assert [entry.frame for entry in entries(lab.folder / file)] == [reply["frames"][name]]


def test_what_a_reload_drops_is_in_the_reply_and_in_both_files(lab):
    write_sounds(lab.folder)
    tables = {"devices.card": counter(48000)} | box(1, metadata={"animal": "old"})
    tables["outputs.speaker"] = {"device": "card", "output": 1, "folder": "sounds"}
    rig = lab.rig(toml(tables)).start()
    rig.ask("set", metadata={"animal": "new"})
    rig.ask("begin", name="light")
    for name in ("long", "a"):
        rig.ask("play", names=[name])
    rig.until(lambda status: status["outputs"]["speaker"]["playing"])
    tables["recorders.left"] = tables.pop("recorders.box1") | {"file": "left.arf"}
    tables["outputs.speaker"]["output"] = 2
    said = " ".join(reload(rig, tables)["warnings"])
    rig.stop()
    assert [entry.attrs["animal"] for entry in entries(lab.folder / "left.arf")] == ["new"]
    for text in (said, *(" ".join(log_of(lab.folder / f)) for f in ("box1.arf", "left.arf"))):
        for words in ("animal=new", 'are cut: "light"', '"long" is cut', "2 requests"):
            assert words in text


def test_a_stuck_recorder_holds_up_no_request_and_no_descriptor_and_loses_no_mark(lab):
    lab.customise(FULL_DISK)
    tables = {"devices.card": counter(8000, buffer=200)} | box(1, file="disk/{animal}.arf") | box(2)
    tables["recorders.box1"]["metadata"] = {"animal": "a"}
    rig = lab.rig(toml(tables)).start()
    (lab.folder / "full").touch()
    rig.until_problem("disk full")
    rig.ask("mark", name="lights off", recorder="*")
    counts = []
    for number in range(8):
        reload(rig, tables | box(2, metadata={"edit": number}))
        counts.append(len(list(Path(f"/proc/{rig.process.pid}/fd").iterdir())))
    assert counts[-1] <= counts[0] + 2  # a client's connection may still be closing
    with Client(endpoint=rig.endpoint, timeout=60) as client:
        for _ in range(2400):  # more than the log of requests holds
            client.mark("p" * 4000, recorder="box2")
    splits = [rig.send(b'{"op": "split", "recorder": "box1"}')["ok"] for _ in range(205)]
    assert splits == [True] * 200 + [False] * 5
    rig.ask("set", metadata={"animal": "b"}, recorder="box1")
    tables["recorders.box1"]["file"] = "spare/{animal}.arf"
    assert "`unfiled` file" in " ".join(reload(rig, tables)["warnings"])
    rig.until(lambda status: (status["recorders"]["box1"]["file"] or "").endswith("spare/b.arf"))
    (lab.folder / "full").unlink()
    rig.stop()
    assert not list(lab.folder.rglob("*.journal"))
    found = entries(*lab.folder.glob("spare/*.arf"))
    assert [row["name"] for entry in found for row in entry.data.get("marks", ())] == [
        b"lights off"
    ]


def test_a_reload_that_runs_out_of_descriptors_changes_nothing(lab):
    tables = {"devices.card": counter(8000, channels=40, buffer=60)} | box(1)
    rig = lab.rig(toml(tables)).start(prefix=["prlimit", "--nofile=90"])
    before, _ = holdings(rig)
    for boxes in (40, 18):  # too many for the supervisor, and then only for a writer
        more = {name: t for number in range(2, boxes) for name, t in box(number).items()}
        rig.path.write_text(toml(tables | more))
        assert not rig.send(b'{"op": "reload"}')["ok"]
        assert (list(rig.status()["recorders"]), holdings(rig)[0]) == (["box1"], before)
    assert reload(rig, tables | box(2))["added"]
    captured = rig.status()["devices"]["card"]["frame"]
    rig.kill_all()
    rig.run("--seconds", 0.2)
    assert max(account([lab.folder / "box1.arf"], "mic1").values()) >= (captured, 0)


def test_a_run_that_lost_the_files_of_its_last_reload_is_still_stored(lab):
    tables = {"devices.card": counter(8000, buffer=60)} | box(1)
    rig = lab.rig(toml(tables)).start()
    run = Run(rig.home / rig.status()["run"])
    ring = run.ring("card")
    rig.kill_all()
    run.requests.append(msgspec.msgpack.encode(AcceptedRequest(generation=1)))
    lab.arfd("recover", rig.path)
    assert stored_span(lab.folder / "box1.arf", "mic1", 0) == (0, ring.head)
