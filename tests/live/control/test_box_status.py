"""Test what the status reports about each box: its song, its feedback and its own problems."""

import signal
from collections import Counter

import numpy as np
import pytest
import soundfile

from tests.support.edited_rig import reload, toml
from tests.support.harness import entries
from tests.support.playback_rig import RATE, renditions, write_sounds
from tests.support.synthetic import noise, with_tones

pytestmark = pytest.mark.long

SUNG_S = 1 + 0.4 * np.arange(10)


@pytest.fixture
def tables(lab):
    """Return the configuration of two boxes on one card, and write their sound.

    Only the first bird sings. Its ten syllables begin before 13:00 and end after it.
    """
    write_sounds(lab.folder)
    song = noise(120, rate=RATE)
    for number, at in enumerate(SUNG_S):
        with_tones(song, [(at, at + 0.09)], hz=(3300, 3400)[number % 2], rate=RATE)
    both = np.column_stack([song, noise(120, seed=1, rate=RATE), 0 * song])
    soundfile.write(lab.folder / "in.wav", both.astype("i2"), RATE)
    found = {
        "devices.card": {"kind": "file", "path": "in.wav", "start": "2026-05-01T12:59:57.5"},
        "detectors.bird": {"kind": "sound", "channels": ["mic1", "mic2"]},
        "outputs.speaker": {"device": "card", "output": 1, "folder": "sounds"},
    }
    for number, animal in ((1, "bu38"), (2, "or7")):
        found[f"channels.mic{number}"] = {"device": "card", "input": number}
        found[f"recorders.box{number}"] = {
            "channels": [f"mic{number}"],
            "file": "{animal}.arf",
            "metadata": {"animal": animal},
        }
    return found


def today(rig, recorder="box1"):
    return rig.status()["recorders"][recorder]["today"]


def test_song_and_feedback_are_counted_once_through_crashes_and_for_one_animal(lab, tables):
    rule = {"pitch_window": [0.04, 0.07], "pitch_band": [2500, 4500], "pitch": [0, 3350]}
    tables["feedback.escape"] = {"detector": "bird", "sound": "click", "deadline": 10, **rule}
    tables["recorders.box1"]["outputs"] = ["speaker"]
    rig = lab.rig(toml(tables)).start()
    rig.record_for(2)
    lab.kill(rig.pid("writer"))
    rig.until(lambda status: status["recorders"]["box1"]["today"]["recorded_s"] > 7)
    rig.stop(signal.SIGINT)
    rows = renditions(lab.folder / "bu38.arf")
    assert sum(len(entry.data["mic1_bird"]) for entry in entries(lab.folder / "bu38.arf")) == 10

    soundfile.write(lab.folder / "in.wav", noise(240, rate=RATE).reshape(-1, 2) / 32768, RATE)
    found, silent = today(rig.start()), today(rig, "box2")
    assert found["animal"] == "bu38" and found["song"]["detector"] == "bird"
    assert found["song"]["by_hour"] == [0] * 12 + [4, 6] + [0] * 10
    assert found["song"]["last"] == pytest.approx(1777640397.5 + SUNG_S[-1], abs=0.01)
    assert found["feedback"]["escape"]["outcomes"] == Counter(row["outcome"] for row in rows)
    assert found["feedback"]["escape"]["pitches"] == pytest.approx([3300, 3400] * 5, abs=5)
    assert (sum(silent["song"]["by_hour"]), silent["song"]["last"]) == (0, None)
    assert silent["feedback"] == {}

    rig.ask("set", recorder="box1", metadata={"animal": "new"})
    assert today(rig)["song"] == silent["song"] and not today(rig)["feedback"]["escape"]["pitches"]


def test_a_stimulus_does_not_pass_for_song_and_a_dead_microphone_is_one_boxs_problem(lab, tables):
    tables["devices.card"] |= {"loop": True, "path": "bout.wav"}
    samples, _ = soundfile.read(lab.folder / "in.wav", 5 * RATE)
    soundfile.write(lab.folder / "bout.wav", samples, RATE)
    rig = lab.rig(toml(tables)).start()
    rig.ask("begin", recorder="box1", name="tutor")

    def song_after(sounds):
        rig.until(lambda _: today(rig)["song"]["during_stimuli"] >= sounds)
        return today(rig)["song"]["by_hour"]

    assert song_after(1) == song_after(5)
    tables["channels.mic2"]["input"] = 3
    reload(rig, tables)
    boxes = rig.until_problem("mic2 is digitally silent")["recorders"]
    silent = {
        name: any("silent" in each for each in box["problems"]) for name, box in boxes.items()
    }
    assert silent == {"box1": False, "box2": True}


def test_a_tune_tells_of_what_else_it_changed_and_each_channel_has_its_settings(lab):
    tables = {
        "devices.amp": {"kind": "simulated", "signal": "spikes", "rate": 30000, "channels": 2},
        "channels.probe": {"device": "amp", "input": "1-2"},
        "detectors.units": {"kind": "spikes", "channels": ["probe"]},
        "recorders.box": {"channels": ["probe"], "file": "out.arf"},
    }
    rig = lab.rig(toml(tables)).start()
    told = lab.command("arfctl", "tune", "units", "level=-900", "--channel", "probe_002").stdout
    assert "polarity from negative to positive, band from [300, 6000] to none" in told
    assert rig.status()["detectors"]["units"]["channel_in_force"] == {
        "probe_002": {"level": -900, "polarity": "positive", "dead_time": 0.001}
    }
    reply = rig.ask("tune", detector="units", settings={"threshold": 6})
    assert reply["warnings"] == ["These channels keep their own setting: probe_002."]
    assert "warnings" not in rig.ask("tune", detector="units", settings={"band": [400, 5000]})
