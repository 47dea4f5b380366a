"""Test playback through the real PortAudio, on a loop whose delay nothing reports.

Each test runs on JACK, where one stream records and plays, and on the imitation USB card.

A busy machine makes xruns at any moment. An affected sound must be marked, and is tried again.
"""

import hashlib
import json
from contextlib import contextmanager
from itertools import islice

import numpy as np
import pytest
import zmq

from tests.support.harness import entries, gaps, log_of
from tests.support.jack_card import PERIOD, JackCard
from tests.support.playback_rig import (
    CONFIG,
    RATE,
    check_frames,
    heard,
    play,
    play_whole,
    played,
    renditions,
    write_sounds,
)
from tests.support.usb_card import UsbCard

ON_JACK = pytest.param("jack", marks=pytest.mark.xdist_group("jack"))
DELAY = 777
WIRED = CONFIG + 'marker = 2\nloopback = "copy"\n'


@pytest.fixture(params=[ON_JACK, "usb"])
def card(lab, need, request):
    if request.param == "usb":
        yield UsbCard(request.getfixturevalue("usb"), 4).start("loop", signal=f"loop:{DELAY}")
        return
    need("jackd")
    # A server that waits for its clients would stall for long on one that is killed.
    with JackCard(lab.env, 4, lossy="sudden" in request.node.name) as card:
        yield card.start("loop", signal=f"loop:{DELAY}")


@pytest.fixture
def sounds(lab):
    return write_sounds(lab.folder)


def check_delay(card, delay_s, wire_frames):
    """Check a measured loop delay against the delay that this kind of card should have.

    JACK's loop takes one period. The USB card's takes its output's buffer and one input period.
    """
    if isinstance(card, JackCard):
        assert delay_s == (wire_frames + PERIOD) / RATE
    else:
        assert delay_s == pytest.approx(wire_frames / RATE + 0.125, abs=0.02)


@contextmanager
def listening(rig):
    """Subscribe to the speaker's stimuli, and yield an iterator over their messages.

    It first waits for a message from the last subscription, which shows that the earlier
    subscription has also arrived.
    """
    with rig.socket(zmq.SUB, rig.status()["publish"]) as socket:
        socket.subscribe("stimulus.speaker")
        socket.subscribe("health")
        socket.recv_multipart()
        messages = iter(socket.recv_multipart, None)
        yield (json.loads(body) for topic, body in messages if topic.startswith(b"stimulus"))


def start_long(rig):
    rig.ask("play", names=["long", "a"])
    rig.until(lambda status: status["outputs"]["speaker"]["playing"] == "long")
    rig.record_for(1.2)


def check_exact(rows, sounds, gain=1, channel="copy"):
    assert all(row["outcome"] in ("played", "cut") for row in rows)
    exact = [row for row in rows if row["exact"] and row["outcome"] == "played"]
    for row in exact:
        assert np.array_equal(heard(row, channel), sounds[row["name"]] * np.float32(gain))
    assert exact
    return exact


def test_stored_onsets_are_exact_from_the_first_sound_on(lab, card, sounds):
    rig = lab.rig(WIRED).start()
    with listening(rig) as told:
        order = {"shuffle": True, "seed": 5, "gap": 0.3, "gain": -6}
        for _ in range(2):
            play(rig, "tone", "a", "b", repeats=3, id="once", **order)
        last = play_whole(rig, "click", **order)
        started = (body for body in told if body["state"] == "started")
        requests = [body["request"] for body in islice(started, 10)]
    assert requests == [1] * 9 + [2]
    check_delay(card, last["delay"], DELAY)
    rig.stop()
    rows = played(lab.folder / "out.arf")
    if not (last["incomplete"] or gaps(lab.folder / "out.arf")):
        assert [(row["outcome"], row["exact"]) for row in rows] == [("played", 1)] * 10
    for row in check_exact(rows, sounds, 10 ** (-6 / 20)):
        stimulus = (row["start"], row["stop"], row["name"].encode(), 0)
        assert stimulus in row["entry"].data["stimuli"].tolist()
        assert heard(row, "pulse")[[0, 95, 96]].tolist() == [0.5, 0.5, 0]
        file = (lab.folder / "sounds" / f"{row['name']}.wav").read_bytes()
        assert (row["gain"], row["seed"], row["hash"]) == (-6, 5, hashlib.sha256(file).hexdigest())
    check_frames(lab.folder / "out.arf")


def test_two_outputs_are_independent_and_one_with_no_loopback_is_inexact(lab, card, sounds):
    other = '[outputs.other]\ndevice = "card"\noutput = 2\nfolder = "sounds"\nloopback = "pulse"\n'
    rig = lab.rig(CONFIG + other).start()
    assert rig.send(b'{"op": "play", "names": ["a"]}')["error"]["code"] == "output_needed"
    rig.ask("play", names=["long"], repeats=9, output="speaker")
    play_whole(rig, "b", output="other")
    assert rig.status()["outputs"]["speaker"]["playing"] == "long"
    rig.ask("interrupt", output="speaker")
    status = rig.until(lambda status: status["outputs"]["speaker"]["done"] == 2)
    assert status["outputs"]["speaker"]["incomplete"] == [1]
    rig.record_for(0.3)
    rig.stop()
    rows = played(lab.folder / "out.arf")
    own = [
        (row["name"], row["outcome"], row["exact"]) for row in rows if row["output"] == "speaker"
    ]
    assert own[-1] == ("long", "cut", 0)
    assert not entries(lab.folder / "out.arf")[-1].data["copy"][-100:].any()
    check_exact([row for row in rows if row["output"] == "other"], sounds, channel="pulse")


@pytest.mark.parametrize("fault", ["capture", "server", "all"])
def test_a_sudden_end_is_stored_as_cut_and_nothing_is_played_again(lab, card, sounds, fault):
    rig = lab.rig(WIRED).start()
    start_long(rig)
    pid, delay = rig.pid("capture.card"), DELAY
    if fault == "all":
        rig.kill_all()
        rig.start()
    elif fault == "capture":
        lab.kill(pid)
    else:
        card.stop()
        rig.until(lambda status: status["devices"]["card"]["state"] == "lost")
        assert rig.send(b'{"op": "play", "names": ["a"]}')["error"]["code"] == "device_down"
        card.start("loop", signal=f"loop:{(delay := 123)}")
    rig.until(
        lambda status: (
            status["devices"]["card"]["state"] == "running"
            and status["processes"]["capture.card"]["pid"] not in (None, pid)
        )
    )
    rig.record_for(1)
    check_delay(card, play_whole(rig, "b")["delay"], delay)
    rig.stop()
    rows = played(path := lab.folder / "out.arf")
    assert {row["outcome"] for row in rows if row["name"] == "long"} == {"cut"}
    dropped = [row["outcome"] for row in rows if row["name"] == "a"]
    dropped += ["missed" for line in log_of(path) if line.startswith('Missed stimulus "a"')]
    assert dropped == ["missed"]
    first = check_exact([row for row in rows if row["name"] == "b"], sounds)[0]
    assert rows[0]["entry"].data["stimuli"]["cut"].tolist() == [1]
    quiet_to = next(row["start"] for row in rows if row["entry"] is first["entry"])
    assert not first["entry"].data["copy"][:quiet_to].any()


def test_a_sudden_stall_puts_a_hole_in_the_sound_which_is_then_cut(lab, card, sounds):
    rig = lab.rig(CONFIG).start()
    pid = rig.pid("capture.card")
    with listening(rig) as told:
        rig.ask("play", names=["a"], repeats=1000)
        next(told)
        lab.stall(pid, 0.3)
        for state in ("cut", "ended"):
            next(body for body in told if body["state"] == state)
        lab.kill(rig.pid("play"))
        assert rig.record_for(1)["outputs"]["speaker"]["incomplete"] == [1]
    rig.stop()
    rows = played(lab.folder / "out.arf")
    lost = max(gaps(lab.folder / "out.arf"), key=lambda gap: gap["lost_frames"])
    before = [row for row in rows if row["entry"].frame < lost["frame"]]
    assert {row["outcome"] for row in before[-1:]} <= {"cut"}
    starts = [row["entry"].frame + row["start"] for row in rows if row["outcome"] == "played"]
    assert starts and len(set(starts)) == len(starts)
    assert sum(gap["lost_frames"] for gap in gaps(lab.folder / "out.arf")) > 0.2 * RATE


def test_a_silent_loopback_is_a_warning_and_a_marker_can_serve_as_one(lab, card, sounds):
    rig = lab.rig(CONFIG + 'loopback = "pulse"\n').start()
    rig.ask("play", names=["a"], repeats=1000, gap=0.1)
    rig.until_problem('loopback "pulse" is silent')
    rig.stop()
    assert not any(row["exact"] for row in played(lab.folder / "out.arf"))
    (lab.folder / "out.arf").unlink()
    rig = lab.rig(CONFIG + 'loopback = "pulse"\nmarker = 2\n').start()
    play_whole(rig, "a")
    rig.stop()
    check_exact(played(lab.folder / "out.arf"), sounds)


def test_an_output_only_card_plays_and_its_onsets_are_inexact(lab, card, sounds):
    config = CONFIG.replace('device = "card"\noutput', 'device = "out"\noutput')
    rig = lab.rig('devices.out = { device = "loop" }' + config).start()
    for _ in range(30):
        lost = rig.status()["devices"]["card"]["lost_frames"]
        found = play(rig, "a")["outputs"]["speaker"]
        is_whole = found["done"] not in found["incomplete"]
        if is_whole and rig.record_for(0.5, "card")["devices"]["card"]["lost_frames"] == lost:
            break
    rig.stop()
    row = (rows := played(lab.folder / "out.arf"))[-1]
    assert row["outcome"] == "played" and not any(row["exact"] for row in rows)
    near = np.flatnonzero(row["entry"].data["copy"] == sounds["a"][0]) - row["start"]
    assert np.abs(near).min() < 0.1 * RATE


def test_feedback_answers_only_the_bird_in_its_pitch_range_and_never_late(lab, card, sounds):
    rig = lab.rig(
        'detectors.bird = { kind = "sound", channels = ["mic"] }'
        + WIRED
        + '[feedback.escape]\ndetector = "bird"\nsound = "a"\npitch = [0, 2350]\nrefractory = 0\n'
    ).start()
    with listening(rig) as told:

        def until(state, pitch):
            for body in islice(told, 100):
                if body["state"] == state and abs(body["pitch"] - pitch) < 10:
                    return
            pytest.fail(f"nothing was {state} at {pitch} Hz")

        until("ended", 2000)
        until("ended", 2000)
        lab.stall(rig.pid("detect"), 1.5)
        until("missed", 2000)
        tuned_at = rig.status()["devices"]["card"]["frame"]  # a busy card lags the clock
        rig.ask("tune", detector="escape", settings={"pitch": [2350, 9000]})
        until("ended", 3000)
        rig.ask("tune", detector="escape", settings={"catch": 1})
        until("catch", 3000)
    rig.stop()
    judged = {row["outcome"] for row in renditions(lab.folder / "out.arf")}
    assert judged >= {"played", "escape", "missed", "catch"}
    rows = [row for row in played(lab.folder / "out.arf") if row["outcome"] != "cut"]
    for row in rows:
        entry = row["entry"]
        assert row["rule"] == "escape"
        assert row["pitch"] < 2350 or entry.frame + row["start"] >= tuned_at
        if row["start"] < 0.3 * RATE:  # what it answered may lie in a gap
            continue
        assert min(abs(row["pitch"] - 2000), abs(row["pitch"] - 3000)) < 10
        is_listed = row["start"] in entry.data.get("stimuli", {"start": []})["start"]
        assert is_listed == (row["outcome"] == "played")
        if is_listed:
            assert 0 < np.min((row["start"] - entry.data["mic_bird"]["start"]) % 2**40) < 0.2 * RATE
        else:
            assert not heard(row).any()


@pytest.mark.parametrize("card", [ON_JACK], indirect=True)
@pytest.mark.parametrize("wiring", [WIRED, CONFIG + 'loopback = "copy"\n'], ids=["marker", "alone"])
def test_through_alsa_integers_are_exact_and_only_the_named_outputs_sound(
    lab, card, sounds, wiring
):
    ports = "".join(f" {n} loop:out_{n:03d}" for n in range(4))
    (lab.folder / ".asoundrc").write_text(
        "pcm.both { type plug; slave.pcm { type jack; "
        f"playback_ports {{ 0 loop:in_0 1 loop:in_1 }} capture_ports {{{ports} }} }} }}\n"
    )
    lab.env["HOME"] = str(lab.folder)
    rig = lab.rig(wiring.replace('"loop", format = "float32"', '"both"')).start()
    play_whole(rig, "a", "b", gap=0.1)
    rig.stop()
    for row in played(lab.folder / "out.arf")[-2:]:
        assert row["exact"] and heard(row).dtype == np.int16
        np.testing.assert_allclose(heard(row), 32768 * sounds[row["name"]], atol=1.5)
        assert heard(row, "pulse").any() == (wiring is WIRED)
