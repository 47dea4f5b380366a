"""Test what USB cards do and JACK does not, through the real PortAudio on an imitation card.

A busy machine can make any card overflow. That is a counted gap, which every test here allows.
"""

import contextlib
import json
import time
from pathlib import Path

import numpy as np
import pytest

from tests.support import rigs
from tests.support.harness import entries, gaps, is_alive, log_of, wait_for
from tests.support.jack_card import STRIDE, WRAP, counts
from tests.support.playback_rig import (
    CONFIG,
    RATE,
    check_frames,
    heard,
    play,
    play_whole,
    played,
    write_sounds,
)
from tests.support.usb_card import S16, S24, S32

ROOMY = "latency = 0.5"  # so that a busy machine makes no overflow
LOOP = CONFIG.replace("buffer = 30", "buffer = 30, latency = 0.3")


def is_running(status):
    return all(device["state"] == "running" for device in status["devices"].values())


def out(lab):
    return lab.folder / "out.arf"


@pytest.mark.parametrize(
    ("offered", "sample_format", "bits"),
    [(S16, "int16", 15), (S24, "int24", 23), (S32, "int32", 31), (S24, "float32", 0)],
)
def test_a_card_with_fixed_counts_is_opened_at_one_that_it_takes(
    lab, usb, offered, sample_format, bits
):
    usb.add(formats=[offered], ins=(2, 12))
    lab.rig(rigs.card("usb", 5, sample_format, ROOMY)).run("--seconds", 1)
    wrap = min(2**bits, WRAP) if bits else WRAP
    for entry in entries(out(lab)):
        stored = np.stack([entry.data[f"in_00{n}"] for n in range(1, 6)], 1) / 2**bits * wrap
        steps = np.arange(len(stored))[:, None] + STRIDE * np.arange(5)
        assert np.array_equal(stored, (stored[0, 0] + steps) % wrap)
    assert sum(len(entry.data["in_001"]) for entry in entries(out(lab))) > 0


def test_what_a_card_cannot_do_is_refused_with_the_remedy(lab, usb):
    usb.add(ins=(2, 12), rates=(44100, 96000))
    assert "Use one of: 44100, 96000." in lab.rig(rigs.card("usb", 4)).run(status=2).stderr
    assert 'is 13, but "usb" has 12' in lab.rig(rigs.card("usb", 13)).run(status=2).stderr


def test_a_card_with_fixed_counts_of_outputs_plays(lab, usb):
    usb.add("loop", ins=(2, 12), outs=(2, 12), is_loop=True)
    sounds = write_sounds(lab.folder)
    rig = lab.rig(LOOP + 'marker = 3\nloopback = "copy"\n').start()
    play_whole(rig, "a")
    rig.stop()
    assert np.array_equal(heard(played(out(lab))[-1]), sounds["a"])


@pytest.mark.parametrize(("in_speed", "out_speed"), [(1.005, 1), (1, 1.005), (1, 0.9999)])
def test_two_clocks_cost_no_input_and_leave_onsets_exact(lab, usb, in_speed, out_speed):
    usb.add("loop", ins=(4,), is_loop=True, delay=777, in_speed=in_speed, out_speed=out_speed)
    sounds, stretch = write_sounds(lab.folder), in_speed / out_speed
    rig = lab.rig(LOOP + 'marker = 2\nloopback = "copy"\n').start()
    first = play_whole(rig, "a")["delay"]
    play(rig, "a", "b", "tone", "click", repeats=7, gap=0.4)
    last = play_whole(rig, "b")["delay"]
    rig.stop()
    check_frames(out(lab))
    assert last == pytest.approx(first, abs=0.02)  # though the clocks parted by up to 0.08 s
    exact = [row for row in played(out(lab)) if row["exact"] and row["outcome"] == "played"]
    assert len(exact) >= (10 if gaps(out(lab)) else 24)
    for row in exact:
        pulse = row["entry"].data["pulse"][row["start"] - 50 :][:100]
        assert np.argmax(pulse > 0.25) == pytest.approx(50, abs=1), row["name"]
        length = len(sounds[row["name"]]) * stretch
        assert row["stop"] - row["start"] == pytest.approx(length, abs=2)


def test_with_two_clocks_and_no_loopback_onsets_do_not_wander(lab, usb):
    usb.add("loop", ins=(4,), is_loop=True, in_speed=1.005)
    write_sounds(lab.folder)
    rig = lab.rig(LOOP + "marker = 2\n").start()
    play(rig, "click", repeats=12, gap=1)
    rig.stop()
    rows = [row for row in played(out(lab))[3:] if row["outcome"] == "played"]
    errors = [
        np.abs(np.flatnonzero(np.diff(row["entry"].data["pulse"]) > 0.2) - row["start"]).min()
        for row in rows
    ]
    assert np.median(errors) < 0.005 * RATE and not any(row["exact"] for row in rows)


def test_an_output_that_is_in_use_or_hangs_costs_no_input(lab, usb):
    card, sounds = usb.add("loop", ins=(4,), is_loop=True), write_sounds(lab.folder)
    rig = lab.rig(LOOP + 'loopback = "copy"\n')
    with usb.output_in_use("loop"):
        assert "another program" in rig.run("--check", status=2).stderr
        assert is_running(rig.start().until_problem("records, but cannot play"))
        assert rig.send(b'{"op": "play", "names": ["a"]}')["error"]["code"] == "device_down"
    rig.until(lambda status: "cannot play" not in str(status["problems"]))
    play_whole(rig, "a")
    rig.ask("play", names=["long", "tone"])
    rig.until(lambda status: status["outputs"]["speaker"]["playing"] == "long")
    card.output_hangs = True
    rig.until_problem("stopped taking samples")
    card.output_hangs = False
    rig.until(lambda status: "cannot play" not in str(status["problems"]))
    play_whole(rig, "b")
    assert rig.status()["processes"]["capture.card"]["restarts"] == 0
    rig.stop()
    check_frames(out(lab))
    assert "device lost" not in [gap["cause"] for gap in gaps(out(lab)) if gap["frame"]]
    rows = {row["name"]: row for row in played(out(lab))}
    assert (rows["long"]["outcome"], rows["tone"]["outcome"]) == ("cut", "missed")
    assert np.array_equal(heard(rows["b"]), sounds["b"])
    if not gaps(out(lab)):  # the card's buffer is all that it was given and did not play
        assert len(heard(rows["long"])) - np.count_nonzero(heard(rows["long"])) < 0.4 * RATE


def test_an_output_that_is_unplugged_alone_costs_no_input(lab, usb):
    _, speaker = usb.add("mic", ins=(4,)), usb.add("speaker")
    with Path(lab.env["ALSA_CONFIG_PATH"]).open("a") as config:
        config.write("pcm.loop { type asym; capture.pcm mic; playback.pcm speaker }\n")
    write_sounds(lab.folder)
    rig = lab.rig(LOOP.replace("0.3", "1.0")).start()
    rig.record_for(1)
    speaker.is_unplugged = True
    rig.until_problem("records, but cannot play")
    assert rig.record_for(2)["processes"]["capture.card"]["restarts"] == 0


@pytest.mark.parametrize(("opened", "true"), [(44100, 48000), (48000, 44100), (96000, 48000)])
def test_another_rate_is_one_problem_that_names_both(lab, usb, opened, true):
    usb.add(rates=[opened], in_speed=true / opened)
    config = rigs.card("usb", 2, device="latency = 0.3").replace("48000", str(opened))
    rig = lab.rig(config).start()
    (problem,) = rig.until_problem(f"runs at {true} Hz")["problems"]
    assert f"a rate of {opened} Hz" in problem
    rig.record_for(1)
    rig.ask("split", new_file=True)
    rig.record_for(1)
    rig.stop()
    paths = sorted(lab.folder.glob("out*.arf"))
    assert len(gaps(*paths)) <= 1
    for path in paths:
        assert lab.arfd("info", path).stdout.count(problem) == 1
    for entry in entries(*paths):
        assert entry.data_attrs["in_001"]["arfd_measured_rate"] == pytest.approx(true, rel=0.004)


def test_a_rate_that_is_put_right_ends_the_problem_and_the_entry(lab, usb):
    usb.add(in_speed=44100 / 48000)
    rig = lab.rig(rigs.card("usb", 2, device="latency = 0.3")).start()
    rig.until_problem("runs at 44100 Hz")
    usb.switch_speed(1)
    rig.until(lambda status: status["healthy"])
    rig.record_for(1)
    rig.stop()
    rates = [entry.data_attrs["in_001"]["arfd_measured_rate"] for entry in entries(out(lab))]
    assert len(rates) > 1 and rates[-1] == pytest.approx(48000, rel=0.004)
    assert any("this is over: it runs at 44100 Hz" in line for line in log_of(out(lab)))


def test_eight_cards_of_two_rigs_start_together(lab, usb):
    names = [f"box{n}" for n in range(8)]
    for name in names:
        usb.add(name, rates=[8000], open_s=0.02)
    tables = [
        f'devices.{name} = {{ device = "{name}", rate = 8000, {ROOMY} }}\n'
        f'channels.{name} = {{ device = "{name}", input = 1 }}\n'
        f'recorders.{name} = {{ channels = ["{name}"], file = "{name}.arf" }}\n'
        for name in names
    ]
    both = [lab.rig("".join(tables[:6]), "left"), lab.rig("".join(tables[6:]), "right")]
    for rig in both:
        rig.start(wait=False)
    for rig in both:
        wait_for(rig._answers)
        assert not any(each["restarts"] for each in rig.until(is_running)["processes"].values())
    for rig in both:
        rig.stop()
        assert "No sound device matches" not in rig.log


def cpu_s(pid):
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / 100


@pytest.mark.parametrize("plays", [False, True])
def test_an_unplugged_card_rests_and_its_time_away_is_counted(lab, usb, plays):
    card = usb.add("loop", ins=(4,), is_loop=True)
    write_sounds(lab.folder)
    rig = lab.rig(LOOP if plays else LOOP.partition("[outputs")[0]).start()
    rig.record_for(1)
    pid = rig.pid("capture.card")
    before = spent = cpu_s(pid)
    card.is_unplugged = True
    while is_alive(pid):
        with contextlib.suppress(OSError):
            spent = cpu_s(pid)
        time.sleep(0.02)
    assert spent - before < 1
    rig.until_problem("is gone")
    card.is_unplugged = False
    rig.record_for(1)
    rig.stop()
    check_frames(out(lab))
    first, *_, last = entries(out(lab))
    true = (counts(last.data["count"])[0] - counts(first.data["count"])[0]) % WRAP
    assert last.frame - first.frame == pytest.approx(true, abs=0.05 * RATE)


def test_a_stall_past_the_cards_buffer_is_counted_as_the_counter_shows(lab, usb):
    usb.add()
    rig = lab.rig(rigs.card("usb", 2)).start()
    rig.record_for(1)
    lab.stall(rig.pid("capture.card"), 0.6)
    rig.until_problem("lost frames (overflow)")
    assert rig.record_for(1)["processes"]["capture.card"]["restarts"] == 0
    rig.stop()
    first, *_, last = found = entries(out(lab))
    assert all((np.diff(counts(entry.data["in_001"])) % WRAP == 1).all() for entry in found)
    true = (counts(last.data["in_001"])[0] - counts(first.data["in_001"])[0]) % WRAP
    assert last.frame - first.frame == pytest.approx(true, abs=0.02 * RATE)


def mixer_of(entry):
    return json.loads(entry.attrs["arfd_mixers"])["card"]


def test_the_mixer_is_stored_and_its_changes_are_logged(lab, usb):
    card = usb.add(gain=8, has_agc=True)
    rig = lab.rig(rigs.card("usb", 2, device=ROOMY)).start()
    rig.until_problem("amixer -D usb cset name='Auto Gain Control' off")
    card.has_agc = False
    rig.until(lambda status: status["healthy"])
    rig.ask("split")
    rig.record_for(0.5)
    card.is_unplugged, card.gain = True, 0  # a card forgets its gain when it loses power
    rig.until_problem("is gone")
    card.is_unplugged = False
    rig.record_for(0.5)
    rig.stop()
    first, *_, before, last = entries(out(lab))
    gain = "8 (+6.00 dB), 0 (-6.00 dB)"
    assert mixer_of(first) == {"Mic Capture Volume": gain, "Auto Gain Control": "on"}
    assert mixer_of(before) == {"Mic Capture Volume": gain, "Auto Gain Control": "off"}
    assert mixer_of(last)["Mic Capture Volume"] == "0 (-6.00 dB), 0 (-6.00 dB)"
    assert [line.partition("changed: ")[2] for line in log_of(out(lab)) if "its mixer" in line] == [
        '"Auto Gain Control" from on to off.',
        f'"Mic Capture Volume" from {gain} to 0 (-6.00 dB), 0 (-6.00 dB).',
    ]


def test_a_card_that_plays_stores_its_playback_volume_too(lab, usb):
    usb.add("loop", ins=(4,))
    write_sounds(lab.folder)
    lab.rig(LOOP).run("--seconds", 0.5)
    assert mixer_of(entries(out(lab))[0])["PCM Playback Volume"] == "20"
