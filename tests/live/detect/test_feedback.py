"""Test what feedback rules judge, store and count, in a real daemon on replayed sound."""

import logging
import os
import signal
from collections import Counter

import numpy as np
import pytest
import soundfile

from arfctl import Client, Refused
from tests.support.edited_rig import reload, toml
from tests.support.harness import entries, log_of, wait_for
from tests.support.playback_rig import RATE, played, played_in, renditions, write_sounds
from tests.support.synthetic import noise, with_tones

pytestmark = pytest.mark.long

LOW, HIGH, STEP_S = 3300, 3400, 0.4


def onsets_s(count):
    return 1 + STEP_S * np.arange(count)


def sing(lab, count, name="in.wav"):
    """Write a sound file of `count` syllables.

    Each syllable is 40 ms at 900 Hz and then 50 ms at a second pitch, LOW and HIGH in turn.
    """
    samples = noise(onsets_s(count + 1)[-1], rate=RATE)
    for number, at in enumerate(onsets_s(count)):
        with_tones(samples, [(at, at + 0.04)], hz=900, rate=RATE)
        with_tones(samples, [(at + 0.04, at + 0.09)], hz=(LOW, HIGH)[number % 2], rate=RATE)
    soundfile.write(lab.folder / name, np.column_stack([samples, samples]).astype("i2"), RATE)


def tables(device=(), rule=(), recorder=()):
    stack = {"pitch_window": [0.055, 0.07], "pitch_band": [2500, 4500]}
    return {
        "devices.card": {"kind": "file", "path": "in.wav", **dict(device)},
        "channels.mic": {"device": "card", "input": 1, "datatype": "acoustic"},
        "detectors.bird": {"kind": "sound", "channels": ["mic"]},
        "outputs.speaker": {"device": "card", "output": 1, "folder": "sounds"},
        "feedback.escape": {"detector": "bird", "sound": "click", **stack, **dict(rule)},
        "recorders.box": {"channels": ["mic"], "file": "out.arf", **dict(recorder)},
    }


def two_boxes():
    found = tables(rule={"channel": "mic"})
    del found["recorders.box"]
    found["channels.mic2"] = {"device": "card", "input": 2}
    found["detectors.bird"]["channels"].append("mic2")
    found["feedback.other"] = found["feedback.escape"] | {"channel": "mic2", "catch": 1}
    for name, mic, animal in [("box1", "mic", "bu38"), ("box2", "mic2", "or7")]:
        own = {"channels": [mic], "outputs": ["speaker"], "metadata": {"animal": animal}}
        found[f"recorders.{name}"] = own | {"file": "{animal}.arf"}
    return found


def outcomes(*paths):
    return [row["outcome"] for row in renditions(*paths)]


def rule_status(rig, name="escape"):
    return rig.status()["feedback"][name]


@pytest.fixture(autouse=True)
def sounds(lab):
    return write_sounds(lab.folder)


def test_every_rendition_has_a_row_and_its_pitch_is_that_of_the_window(lab):
    sing(lab, 40)
    lab.rig(toml(tables({"speed": 0}, {"pitch": [0, 3350], "catch": 0.3}))).run()
    rows, trials = renditions(path := lab.folder / "out.arf"), played(path)
    np.testing.assert_allclose([r["start"] / RATE for r in rows], onsets_s(40), atol=0.004)
    np.testing.assert_allclose([r["pitch"] for r in rows], [LOW, HIGH] * 20, rtol=0.001)
    assert {r["stop"] - r["start"] for r in rows} == {round(0.07 * RATE)}
    constant = {(r["rule"], r["name"], r["pitch_low"], r["pitch_high"]) for r in rows}
    assert constant == {("escape", "bird", 0, 3350)}
    assert {r["outcome"] for r in rows[1::2]} == {"escape"}
    told = [(t["start"], t["outcome"], t["pitch"]) for t in trials]
    assert [(r["stop"], r["outcome"], r["pitch"]) for r in rows[::2]] == told
    assert {t["outcome"] for t in trials} == {"played", "catch"}
    lab.arfd("check", path)


def test_an_entrys_edge_neither_loses_nor_repeats_a_rendition(lab):
    sing(lab, 40)
    lab.rig(toml(tables({"speed": 0}, recorder={"max_entry": 1.03}))).run()
    rows = renditions(lab.folder / "out.arf")
    np.testing.assert_allclose([r["onset"] / RATE for r in rows], onsets_s(40), atol=0.004)
    assert any(r["stop"] == len(r["entry"].data["mic"]) for r in rows)


def test_renditions_outside_every_entry_are_logged_and_each_report_says_so(lab):
    sing(lab, 10)
    recorder = {"mode": "triggered", "trigger": "stimuli", "pre": 0.1, "post": 0.05}
    rig = lab.rig(toml(tables({"speed": 0}, {"pitch": [0, 3350]}, recorder)))
    assert "would miss the escapes" in rig.run().stderr
    path = lab.folder / "out.arf"
    assert outcomes(path) == ["played"] * 5
    lines = [line for line in log_of(path) if line.startswith("Rendition")]
    assert len(lines) == 5 and all("outcome escape" in line for line in lines)
    for command, out in [("export", "rows.csv"), ("plot", "curve.png")]:
        done = lab.arfd(command, path, "--events", "feedback", "-o", out)
        assert "left out 5 renditions outside every entry" in done.stdout + done.stderr


def test_a_quota_begins_again_at_midnight_and_hours_leave_no_rows(lab):
    sing(lab, 200)
    device = {"speed": 0, "start": "2026-05-01T23:59:50"}
    rule = {"quota": 5, "catch": 0.3, "hours": "23:00-00:01", "sound": ["a", "click"]}
    lab.rig(toml(tables(device, rule, {"file": "{date}.arf"}))).run()
    first, second = (lab.folder / f"2026-05-0{day}.arf" for day in (1, 2))
    for path, total in [(first, 23), (second, 150)]:
        found = outcomes(path)
        assert (len(found), found.count("played")) == (total, 5)
        assert set(found[found.index("quota") :]) == {"quota"}
    assert "catch" in outcomes(first, second)
    assert {row["name"] for row in played(first, second)} == {"a", "click"}


def test_a_quota_holds_through_every_kind_of_restart(lab):
    sing(lab, 400)
    config = tables({"start": "2026-05-01T12:00:00"}, {"quota": 3, "deadline": 10})
    rig = lab.rig(toml(config)).start()

    def use_up(quota):
        rig.ask("tune", detector="escape", settings={"quota": quota})
        rig.until(lambda status: status["feedback"]["escape"]["state"] == "quota")
        rig.record_for(2.5)
        assert rule_status(rig)["played_today"] == quota

    use_up(3)
    lab.kill(rig.pid("detect"))
    use_up(5)
    config["feedback.escape"]["gain"] = -3
    reload(rig, config)
    use_up(6)
    rig.kill_all()
    rig.start()
    use_up(8)
    rig.stop()
    assert rule_status(rig.start())["state"] == "quota"
    assert "quota  8" in lab.command("arfctl", "status", status=None).stdout
    rig.stop()
    assert outcomes(lab.folder / "out.arf").count("played") == 8


def test_a_missed_trial_is_given_back_to_the_quota(lab):
    sing(lab, 400)
    rig = lab.rig(toml(tables({"start": "2026-05-01T12:00:00"}, {"quota": 0}))).start()
    rig.ask("play", names=["long"])
    rig.until(lambda status: status["outputs"]["speaker"]["playing"])
    rig.ask("tune", detector="escape", settings={"quota": 2})
    rig.record_for(3)
    rig.ask("interrupt")
    rig.record_for(3)
    rig.stop()
    counts = Counter(outcomes(lab.folder / "out.arf"))
    assert counts["missed"] >= 2 and counts["played"] == 2


def test_a_press_during_a_song_queues_nothing_and_song_or_key_triggers(lab):
    samples = np.column_stack([noise(16, rate=RATE), noise(16, 3, rate=RATE)])
    for at in (2, 2.05, 2.09, 6, 12):
        samples[round(at * RATE) :][:480, 1] = 20_000
    with_tones(samples[:, 0], [(9, 9.1)], rate=RATE)
    soundfile.write(lab.folder / "in.wav", samples.astype("i2"), RATE)
    recorder = {"channels": ["mic", "lever"], "mode": "triggered", "pre": 0.5, "post": 0.5}
    config = tables({"speed": 0}, recorder=recorder | {"trigger": ["bird", "key", "stimuli"]})
    config["channels.lever"] = {"device": "card", "input": 2}
    config["detectors.key"] = {"kind": "edges", "channels": ["lever"]}
    config["feedback.escape"] = {"detector": "key", "sound": "b", "quota": 2, "refractory": 0}
    lab.rig(toml(config)).run()
    path = lab.folder / "out.arf"
    assert outcomes(path) == ["played", "refractory", "refractory", "played", "quota"]
    assert len(played(path)) == 2 and np.isnan([row["pitch"] for row in renditions(path)]).all()
    assert "overlap" not in lab.arfd("export", path, "--events", "feedback", "-o", "a.csv").stdout
    spans = [(e.frame / RATE, (e.frame + len(e.data["mic"])) / RATE) for e in entries(path)]
    wanted = [(1.5, 2.65), (5.5, 6.65), (8.5, 9.6), (11.5, 12.51)]
    np.testing.assert_allclose(spans, wanted, atol=0.005)


def test_each_file_states_the_tuned_settings_that_were_in_force(lab):
    sing(lab, 400)
    rig = lab.rig(toml(config := tables(rule={"pitch": [0, 3350]}))).start()
    lab.command("arfctl", "tune", "escape", "pitch=0,6789", "sound=a,b")
    rig.ask("tune", detector="bird", channel="mic", settings={"threshold": 4.25})
    for step in (lambda: None, lambda: (rig.stop(), rig.start())):
        step()
        rig.record_for(1)
        rig.ask("split", new_file=True)
        rig.record_for(2)
    config["feedback.escape"]["pitch"] = [0, 1234]
    reload(rig, config)
    rig.ask("split", new_file=True)
    rig.record_for(1)
    rig.stop()
    paths = sorted(lab.folder.glob("out-*.arf"))
    for path in paths:
        tuned = "\n".join(line for line in log_of(path) if " tuned" in line)
        assert "'threshold': 4.25" in tuned and "['a', 'b']" in tuned, path
        assert ("6789" in tuned) == (path != paths[-1]), path
    assert len(paths) >= 3 and {row["pitch_high"] for row in renditions(paths[0])} == {6789}


def test_stop_pauses_only_that_boxs_rules_also_after_a_restart(lab, caplog):
    sing(lab, 400)
    rig = lab.rig(toml(two_boxes())).start()
    rig.record_for(2)
    said = lab.command("arfctl", "stop", "-r", "box1").stdout
    assert 'Note: Feedback "escape" is paused' in said and "other" not in said
    lab.kill(rig.pid("detect"))
    rig.record_for(2)
    plays = rule_status(rig)["played_today"]
    rig.stop()
    rig.start().record_for(2.5)
    assert [rule_status(rig, name)["state"] for name in ("escape", "other")] == ["paused", "on"]
    assert rule_status(rig)["played_today"] in (plays, 0)  # 0 if midnight has passed
    with Client(endpoint=rig.endpoint, recorder="box1") as client:
        resumed = client.start()
        rig.record_for(2)
        with caplog.at_level(logging.WARNING, "arfctl"):
            client.stop()
    assert "is paused" in caplog.text
    rig.record_for(1)
    rig.stop()
    first, second = (renditions(lab.folder / name) for name in ("bu38.arf", "or7.arf"))
    assert ({r["rule"] for r in first}, {r["rule"] for r in second}) == ({"escape"}, {"other"})
    assert first[-1]["onset"] > resumed
    # The second box stores the shared speaker all the time.
    sounded = [row for row in played(lab.folder / "or7.arf") if row["rule"] == "escape"]
    assert len({(r["entry"].name, r["start"]) for r in sounded}) == len(first)
    assert not any(line.startswith("Rendition") for line in log_of(lab.folder / "bu38.arf"))


def started_boxes(lab, mode):
    sing(lab, 400)
    if mode == "manual":  # whose rules are not paused, and would log into the other's file
        soundfile.write(lab.folder / "in.wav", np.zeros((160 * RATE, 2), "i2"), RATE)
    config = two_boxes()
    config["devices.card"]["buffer"] = 60
    config["outputs.second"] = config["outputs.speaker"] | {"output": 2}
    config["recorders.box2"]["outputs"] = ["second"]
    config["feedback.escape"]["output"], config["feedback.other"]["output"] = "speaker", "second"
    for name in ("recorders.box1", "recorders.box2"):
        config[name] |= {"mode": mode} | ({"trigger": "bird"} if mode == "triggered" else {})
    rig = lab.rig(toml(config)).start()
    rig.ask("start", recorder="*")
    rig.until(lambda status: all(each["entry"] for each in status["recorders"].values()))
    return rig


def check_moves(lab, rig, **boxes):
    rig.record_for(2)
    rig.until(lambda status: status["recorders"]["box1"]["entry"])
    rig.stop()
    assert sorted(path.name for path in lab.folder.glob("*.arf")) == ["bu38.arf", "or7.arf"]
    for animal, own in boxes.items():
        found = entries(lab.folder / f"{animal}.arf")
        assert [(e.name[:4], e.attrs["animal"]) for e in found] == [(box, animal) for box in own]


@pytest.mark.parametrize("mode", ["continuous", "triggered"])
def test_a_bird_that_moves_from_a_stopped_box_takes_its_file_along(lab, mode):
    rig = started_boxes(lab, mode)
    rig.ask("stop", recorder="box2")
    rig.ask("set", recorder="box1", metadata={"animal": "or7"})
    check_moves(lab, rig, bu38=["box1"], or7=["box2", "box1"])


@pytest.mark.parametrize("mode", ["continuous", "triggered", "manual"])
def test_two_birds_swap_boxes_and_the_reply_says_what_now_applies_to_each(lab, mode):
    rig = started_boxes(lab, mode)
    with Client(endpoint=rig.endpoint) as client:
        with pytest.raises(Refused, match="To swap their animals"):
            client.set({"animal": "or7"}, recorder="box1")
        client.stop(recorder="*")
        reply = client.request("set", recorder="box1", metadata={"animal": "or7"})
        with pytest.raises(Refused, match="would both write"):
            client.start(recorder="*")
        client.set({"animal": "bu38"}, recorder="box2")
        client.start(recorder="*")
    (warning,) = reply["warnings"]
    assert '"escape" still applies in "box1", now to "or7"' in warning and "pitch_band" in warning
    check_moves(lab, rig, bu38=["box1", "box2"], or7=["box2", "box1"])


@pytest.mark.parametrize(("killed", "most_lost"), [(("writer", "play"), 0), (("detect",), 4)])
def test_a_kill_or_reload_repeats_no_rendition_and_costs_at_most_one(lab, killed, most_lost):
    sing(lab, 400)
    config = tables({"buffer": 60}, {"pitch": [0, 3350], "pitch_window": [0.055, 0.3]})
    rig = lab.rig(toml(config)).start()
    for number, process in enumerate((killed * 4)[:4]):
        rig.record_for(1.1)
        lab.kill(rig.pid(process))
        rig.record_for(1.1)
        config["feedback.escape"]["gain"] = -1 - number
        reload(rig, config)
    last = rig.record_for(1)["devices"]["card"]["frame"]
    rig.record_for(1)
    rig.stop()
    found = np.array([row["onset"] / RATE for row in renditions(lab.folder / "out.arf")])
    numbers = np.round((found - 1) / STEP_S).astype(int)
    np.testing.assert_allclose(found, onsets_s(400)[numbers], atol=0.004)
    assert np.diff(numbers).min() == 1 and numbers[-1] + 1 - len(numbers) <= most_lost
    assert found[-1] > last / RATE - STEP_S


def test_a_rule_that_is_behind_still_judges_what_was_sung_before_a_stop(lab):
    sing(lab, 400)
    rig = lab.rig(toml(tables())).start()
    rig.record_for(1)
    os.kill(detect := rig.pid("detect"), signal.SIGSTOP)
    rig.record_for(1.5)
    stopped = rig.ask("stop")["frame"]
    rig.record_for(1)
    os.kill(detect, signal.SIGCONT)
    wait_for(lambda: rig.status()["detectors"]["bird"]["lag"] < 0.2)
    rig.stop()
    sung = np.sum(onsets_s(400) + 0.07 < stopped / RATE)
    assert abs(len(renditions(lab.folder / "out.arf")) - sung) <= 1


def test_a_released_rig_keeps_its_channel_called_feedback(lab):
    sing(lab, 4)
    config = tables({"speed": 0}, recorder={"channels": ["mic", "feedback"]})
    lab.rig(toml(config | {"channels.feedback": {"device": "card", "input": 2}})).run()
    (entry,) = entries(lab.folder / "out.arf")
    assert np.array_equal(entry.data["feedback"], entry.data["mic"])
    assert len(played_in([entry], "arfd_feedback")) == 4
    assert " 4 " in lab.arfd("plot", "out.arf", "--events", "feedback", "-o", "a.png").stdout


def test_a_rehearsal_says_that_it_leaves_out_an_open_entry(lab):
    sing(lab, 400)
    rig = lab.rig(toml(tables(recorder={"file": "data/day.arf"}))).start()
    rig.record_for(1)
    rig.ask("split")
    rig.until(lambda status: status["recorders"]["box"]["entry"] == "box_000002")
    said = lab.rig(toml(tables({"path": "data"})), "rehearsal").run("--check").stderr
    assert 'Device "card" leaves out 1 open entry' in said
    rig.stop()


def test_a_rule_is_rehearsed_on_the_baseline_days_entries(lab):
    sing(lab, 20)
    recorder = {"mode": "triggered", "trigger": "bird", "pre": 0.1, "post": 0.1}
    baseline = tables({"speed": 0}, {"catch": 1}, recorder | {"file": "data/day.arf"})
    lab.rig(toml(baseline)).run()
    source = entries(lab.folder / "data/day.arf")
    rehearsal = tables({"speed": 0, "path": "data"}, {"pitch": [0, 3350]})
    lab.rig(toml(rehearsal), "rehearsal").run()
    (entry,) = entries(path := lab.folder / "out.arf")
    assert len(source) == 20
    assert np.array_equal(entry.data["mic"], np.concatenate([e.data["mic"] for e in source]))
    assert outcomes(path)[1:] == (["played", "escape"] * 10)[1:]
