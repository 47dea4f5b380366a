"""Test sounds, requests and rules on file and simulated devices, whose outputs are silent."""

import os
import re
import signal
from itertools import pairwise

import numpy as np
import pytest
import soundfile

from arfctl import Client, Error, Refused
from arfd.errors import UsageError
from arfd.live.capture.kinds import load_rig
from arfd.live.control.startup.sounds import load_sounds
from tests.support.harness import entries, log_of
from tests.support.playback_rig import RATE, played, write_sounds
from tests.support.synthetic import noise, with_tones

SIMULATED = """
devices.card = { kind = "simulated", signal = "noise" }
channels.mic = { device = "card", input = 1 }
detectors.bird = { kind = "sound", channels = ["mic"] }
recorders.box = { channels = ["mic"], file = "out.arf", mode = "triggered", trigger = "stimuli" }
outputs.speaker = { device = "card", output = 1, folder = "sounds" }
"""
RULE = 'feedback.escape = { detector = "bird", sound = "a", %s }'


@pytest.fixture
def sounds(lab):
    return write_sounds(lab.folder)


@pytest.mark.long
def test_a_list_is_played_in_its_seeded_order_and_triggers_a_recorder(lab, sounds):
    rig = lab.rig(SIMULATED).start()
    rig.record_for(1.2)
    order = ["--repeats", 3, "--shuffle", "--seed", 7, "--gap", 0.05, "--wait"]
    assert "6 sounds, 1.0 s" in lab.command("arfctl", "play", "a", "b", *order).stdout
    with Client(endpoint=rig.endpoint) as client:
        client.play(["a", "b"], repeats=3, shuffle=True, seed=7, wait=True)
        for fields, cause in [
            ({"names": "../sounds/a.wav"}, "There is no sound"),
            ({"names": "a", "gain": 8}, r"can be \+7.9 at most"),
            ({"names": ["a", "b"], "repeats": 5001}, "10,000"),
            ({"names": "a", "output": "speeker"}, "speaker"),
            ({"names": "a", "gap": -1}, "gap"),
        ]:
            with pytest.raises(Refused, match=cause):
                client.play(**fields)
        client.play("long")
        rig.until(lambda status: status["outputs"]["speaker"]["playing"])
        assert re.search(r"speaker +long", lab.command("arfctl", "status").stdout)
        lab.kill(rig.pid("play"))
        rig.until(lambda status: status["outputs"]["speaker"]["incomplete"] == [3])
        asked = client.status
        client.status = lambda: (client.interrupt(), asked())[1]
        with pytest.raises(Error, match="cut"):
            client.play("long", wait=True)
    rig.stop()
    rows = played(lab.folder / "out.arf")
    first, second = (rows[at : at + 6] for at in (0, 6))
    names = [row["name"] for row in first]
    assert names == [row["name"] for row in second] != ["a", "b"] * 3 and names.count("a") == 3
    assert [row["stop"] - row["start"] for row in first] == [len(sounds[name]) for name in names]
    assert {b["start"] - a["stop"] for a, b in pairwise(first)} == {2400}
    assert first[0]["start"] == RATE and rows[12]["outcome"] == "cut"
    assert any("silent" in line for line in log_of(lab.folder / "out.arf"))
    lab.arfd("check", "out.arf")


@pytest.mark.long
def test_each_sound_plays_at_each_gain_after_gaps_that_the_seed_draws(lab, sounds):
    rig = lab.rig(SIMULATED).start()
    rig.record_for(1.2)
    words = ["play", "a", "click", "--gain=-20,-10,0", "--gap", "0.02,0.06", "--shuffle", "--wait"]
    seed = int(re.search(r"6 sounds.* --seed (\d+)", lab.command("arfctl", *words).stdout)[1])
    with Client(endpoint=rig.endpoint) as client:
        drawn = {"gain": (-20, -10, 0), "gap": (0.02, 0.06), "shuffle": True, "wait": True}
        reply = client.play(["a", "click"], seed=seed, **drawn)
        client.play(["a", "click"], seed=seed + 1, **drawn)
        for fields, cause in [
            ({"gain": [0, 8]}, "would clip"),
            ({"gain": []}, "gain"),
            ({"gap": [2, 1]}, "shorter gap first"),
            ({"gap": [1, 2, 3]}, "gap"),
            ({"gain": [0, -1], "repeats": 5001}, "10,000"),
        ]:
            with pytest.raises(Refused, match=cause):
                client.play("a", **fields)
    rig.stop()
    rows = played(lab.folder / "out.arf")
    turns = [rows[at : at + 6] for at in (0, 6, 12)]
    orders = [[(row["name"], row["gain"], row["seed"]) for row in turn] for turn in turns]
    silences = [[b["start"] - a["stop"] for a, b in pairwise(turn)] for turn in turns]
    assert sorted(orders[0]) == [(n, gain, seed) for n in ("a", "click") for gain in (-20, -10, 0)]
    assert orders[0] == orders[1] and silences[0] == silences[1] != silences[2]
    assert 0.02 * RATE <= min(silences[0]) < max(silences[0]) <= 0.06 * RATE
    assert turns[1][-1]["stop"] - turns[1][0]["start"] == round(reply["seconds"] * RATE)


@pytest.mark.long
def test_a_replay_shows_the_same_trials_at_any_speed(lab, sounds):
    samples = noise(30, rate=RATE)
    with_tones(samples, [(0.1, 0.16)], hz=2300, rate=RATE)  # found only after the warm-up
    for n in range(96):
        with_tones(samples, [(1 + 0.3 * n, 1.06 + 0.3 * n)], hz=(2300, 2400)[n % 2], rate=RATE)
    soundfile.write(lab.folder / "in.wav", samples.astype("i2"), RATE)
    results = []
    for speed in (0, 15):
        device = f'"file", path = "in.wav", speed = {speed}, buffer = 40'
        config = SIMULATED.replace('"simulated", signal = "noise"', device)
        lab.rig(config + RULE % "pitch = [0, 2350], catch = 0.25", f"at{speed}").run()
        rows = played(lab.folder / "out.arf")
        results.append([(row["entry"].frame + row["start"], row["outcome"]) for row in rows])
        stimuli = sum(len(entry.data["stimuli"]) for entry in entries(lab.folder / "out.arf"))
        (lab.folder / "out.arf").unlink()
    starts, outcomes = zip(*results[0][1:], strict=True)
    assert results[0][0][1] == "missed"
    assert results[0] == results[1]
    np.testing.assert_allclose(np.array(starts) / RATE, 1.025 + 0.6 * np.arange(48), atol=0.006)
    np.testing.assert_allclose([row["pitch"] for row in rows], 2300, atol=10)
    assert 4 < outcomes.count("catch") == 48 - stimuli < 22


@pytest.mark.long
def test_a_rule_that_is_behind_judges_each_sound_by_the_settings_of_its_time(lab, sounds):
    samples = noise(60, rate=RATE)
    for n in range(190):
        with_tones(samples, [(1 + 0.3 * n, 1.06 + 0.3 * n)], hz=(2300, 2400)[n % 2], rate=RATE)
    soundfile.write(lab.folder / "in.wav", samples.astype("i2"), RATE)
    config = SIMULATED.replace('"simulated", signal = "noise"', '"file", path = "in.wav"')
    rig = lab.rig(config + RULE % "pitch = [0, 2350]").start()
    rig.record_for(1)
    os.kill(detect := rig.pid("detect"), signal.SIGSTOP)
    before = rig.record_for(1.5)["devices"]["card"]["frame"]
    rig.ask("tune", detector="escape", settings={"pitch": [2350, 9000]})
    after = rig.status()["devices"]["card"]["frame"]
    os.kill(detect, signal.SIGCONT)
    rig.record_for(1.5)
    rig.until(lambda status: status["detectors"]["bird"]["lag"] < 0.2)
    rig.stop()
    rows = [(row["entry"].frame + row["start"], row) for row in played(lab.folder / "out.arf")]
    assert {round(row["pitch"], -2) for at, row in rows if at < before} == {2300}
    assert {round(row["pitch"], -2) for at, row in rows if at > after + 0.1 * RATE} == {2400}


@pytest.mark.long
def test_a_tuned_rule_is_checked_and_kept_across_a_restart(lab, sounds):
    rig = lab.rig(SIMULATED + RULE % "catch = 0.1").start()
    lab.command("arfctl", "tune", "escape", "pitch=0,2400", "sound=b")
    for setting, cause in [("gain=20", "clip"), ("catch=2", "catch"), ("output=x", "not a known")]:
        assert cause in lab.command("arfctl", "tune", "escape", setting, status=2).stderr
    rig.kill_all()
    settings = rig.start().status()["feedback"]["escape"]["settings"]
    assert (settings["pitch"], settings["sound"], settings["catch"]) == ([0, 2400], "b", 0.1)
    rig.stop()


def test_sounds_of_any_format_are_resampled_faithfully(lab):
    (folder := lab.folder / "sounds").mkdir()
    tone = 0.5 * np.sin(2 * np.pi * 16_000 * np.arange(44_100) / 44_100)
    soundfile.write(folder / "high.FLAC", np.column_stack([0 * tone, tone]), 44_100, "PCM_24")
    soundfile.write(folder / "same.aiff", np.int16([-32768, 1, 16384]), RATE)
    for junk in ("notes.txt", "._high.wav"):
        (folder / junk).write_text("x")
    library = load_sounds(load_rig(lab.rig(SIMULATED).path))
    assert [sound.name for sound in library.by_output["speaker"]] == ["high", "same"]
    high, same = library.samples
    wanted = 0.5 * np.sin(2 * np.pi * np.arange(RATE) / 3)
    assert np.abs(high - wanted)[500:-500].max() < 1e-5 and same.tolist() == [-1, 2**-15, 0.5]


@pytest.mark.long
def test_a_sound_that_resampling_mostly_removes_is_named(lab, sounds):
    for name, hz in [("call", 60_000), ("low", 5000)]:
        tone = 0.5 * np.sin(2 * np.pi * hz * np.arange(25_000) / 250_000) * np.hanning(25_000)
        soundfile.write(lab.folder / f"sounds/{name}.wav", tone, 250_000)
    rig = lab.rig(SIMULATED)
    for done in (rig.run("--check"), rig.run("--seconds", 0.5)):
        assert 'most of the power of "call" (100%). ' in done.stdout + done.stderr


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("output = 1", "output = 1, gain = 8.5", "would clip"),
        ("output = 1", "output = 1, marker = 1", "Choose another"),
        ("output = 1", 'output = 1, loopback = "mike"', '"mic"'),
        ('"sounds"', '"nowhere"', "Cannot read the folder"),
        ('"sounds"', '"twice"', 'both "a"'),
        ('"sounds"', '"stereo"', "mono"),
        ('sound = "a"', 'sound = "c"', 'no sound "c"'),
        ("catch = 0", 'name = "b"', "syllables"),
        ("catch = 0", "pitch = [9, 1]", "must rise"),
        ("catch = 0", "pitch_window = [55, 70]", "in seconds from the onset"),
        ("catch = 0", "pitch_window = [0.02, 0.025]", "needs pitch_band"),
        ("catch = 0", "pitch_band = [2.5, 4.5]", "is in Hz"),
        ("catch = 0", "pitch_band = [2500, 45000]", "half the rate"),
        ("catch = 0", 'after = ["a", "b"]', "after.*syllables"),
        ("catch = 0", 'hours = "8 to 18"', "escape.hours"),
        ("catch = 0", "quota = -1", "quota"),
        ('sound = "a"', 'sound = ["a", "c"]', 'no sound "c"'),
        ('trigger = "stimuli"', 'trigger = ["stimuli", "brid"]', '"bird"'),
        ("feedback.escape", "feedback.bird", "detector's name"),
        ('"out.arf"', '"out.arf", outputs = ["x"]', 'no output "x"'),
    ],
)
def test_a_mistake_is_named_before_anything_starts(lab, sounds, old, new, cause):
    for path in map(lab.folder.joinpath, ("twice/a.wav", "twice/a.flac", "stereo/a.wav")):
        path.parent.mkdir(exist_ok=True)
        soundfile.write(
            path, np.full((9, 2), [0.1, 0.1 + ("stereo" in str(path.parent.name)) / 2]), RATE
        )
    path = lab.rig((SIMULATED + RULE % "catch = 0").replace(old, new)).path
    with pytest.raises(UsageError, match=cause):
        load_sounds(load_rig(path))


@pytest.mark.long
def test_a_rig_with_no_outputs_has_no_process_for_them(lab):
    rig = lab.rig(SIMULATED.partition("outputs.")[0]).start()
    assert "play" not in rig.status()["processes"]
    assert "no outputs" in lab.command("arfctl", "play", "a", status=2).stderr
    rig.stop()
