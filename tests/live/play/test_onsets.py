"""Test the path from a request to its rows. The test acts as the card's wire, flags and clock."""

import msgspec
import numpy as np
import pytest
import soundfile

from arfd.live.capture.kinds import load_rig
from arfd.live.capture.outputs import CardOutputs, OutBlock, report
from arfd.live.control.startup.sounds import load_sounds
from arfd.live.memory.clock import Anchor
from arfd.live.memory.message_log import read_log
from arfd.live.memory.playback import Cue, PlayedBatch, last_number
from arfd.live.memory.run import Run
from arfd.live.memory.setup import RunSetup
from arfd.live.play.process import _OutputFollower
from arfd.live.player import Player

RATE, BLOCK = 8000, 200
NOISE = np.random.default_rng(0).uniform(-0.4, 0.4, 800).astype("f4")
SOUNDS = {
    "click": NOISE[:40],
    "late": np.concatenate([np.zeros(12 * RATE, "f4"), NOISE]),
    "noise": NOISE,
    "silence": np.zeros(800, "f4"),
    "soon": np.concatenate([np.zeros(RATE // 2, "f4"), NOISE]),
}
CONFIG = f"""
devices.card = {{ device = "card", format = "float32", rate = {RATE}, buffer = 30 }}
channels.copy = {{ device = "card", input = 1 }}
recorders.box = {{ channels = ["copy"], file = "out.arf" }}
outputs.out = {{ device = "card", output = 1, marker = 2, folder = ".", loopback = "copy" }}
"""


@pytest.fixture
def rig(tmp_path):
    for name, samples in SOUNDS.items():
        soundfile.write(tmp_path / f"{name}.wav", samples, RATE, "FLOAT")
    (tmp_path / "rig.toml").write_text(CONFIG)
    return load_rig(tmp_path / "rig.toml")


class WiredCard:
    def __init__(self, rig, folder):
        sounds, output = load_sounds(rig), rig.outputs["out"]
        setup = RunSetup("r" * 36, rig, None, {}, {}, {}, sounds=sounds.by_output)
        run = Run.create(folder / "run", setup, sounds.samples)
        self.ring, self.logs = run.ring("card"), run.output_logs("out")
        self.ring.add_anchor(Anchor(0, 0, RATE, 0))
        self.outputs = CardOutputs([Player(run, output)])
        self.follower = _OutputFollower(run, output)
        self.sent, self.delay, self.wired = np.zeros((30 * RATE, 2), "f4"), 777, 0
        self.longest_wait_s = 0

    def play(self, *names, gap=0.0):
        order = np.array([list(SOUNDS).index(name) for name in names], "u2").tobytes()
        number = last_number(self.logs.requests) + 1
        cue = Cue(number, self.ring.head, order, 0, round(gap * RATE))
        self.logs.requests.append(msgspec.msgpack.encode(cue))
        return self

    def run(self, seconds, follows_hole=False):
        for index in range(round(seconds * RATE / BLOCK)):
            head = self.ring.head
            block = self.sent[RATE + head :][:BLOCK]
            report(self.outputs.fill(OutBlock(block, follows_hole and not index, 400), 0), head)
            self.ring.write(self.sent[RATE + head - self.delay :][:BLOCK, self.wired].tobytes())
            if index % 4 == 3:
                self.follower.step()
                waited = self.ring.head - self.logs.played.settled
                self.longest_wait_s = max(self.longest_wait_s, waited / RATE)
        return self

    def rows(self):
        told = [
            row for _, batch in read_log(self.logs.played, 0, PlayedBatch) for row in batch.rows
        ]
        return [(row.start, row.outcome, row.exact) for row in told if row.stop is not None]


@pytest.fixture
def card(rig, tmp_path):
    return WiredCard(rig, tmp_path)


@pytest.mark.parametrize("wired", [0, 1])
@pytest.mark.parametrize("name", ["soon", "late"])
def test_a_sound_that_begins_with_silence_is_exact_and_keeps_no_recorder_waiting(card, name, wired):
    card.wired = wired
    assert card.play(name).run(len(SOUNDS[name]) / RATE + 1).rows() == [(777, "played", True)]
    assert card.longest_wait_s < 2 and not card.follower.tracker.status().problem


@pytest.mark.parametrize("wired", [0, 1])
def test_a_silent_control_is_exact_by_its_marker_and_no_fault_without(card, wired):
    card.wired = wired
    (row,) = card.play("silence").run(1).rows()
    assert row == ((777, "played", True) if wired else (400, "played", False))
    assert not card.follower.tracker.status().problem


@pytest.mark.parametrize(("name", "count"), [("noise", 20), ("click", 400)])
def test_repeats_with_no_gap_are_exact(card, name, count):
    starts = 777 + len(SOUNDS[name]) * np.arange(count)
    assert card.play(*[name] * count).run(3).rows() == [(at, "played", True) for at in starts]


def test_a_delay_that_changes_with_no_flag_never_gives_a_wrong_exact_onset(card):
    card.play("noise").run(1).play(*["noise"] * 6, gap=0.12).run(0.2)
    card.delay = 521
    rows = card.run(2.5).rows()
    true = [777, RATE + 777, *(RATE + 521 + 1760 * np.arange(1, 6))]
    assert all(at == right or not exact for (at, _, exact), right in zip(rows, true, strict=True))
    assert all(exact for *_, exact in rows[-2:])


def test_an_xrun_that_is_flagged_a_cycle_late_still_cuts_the_sound(card):
    card.play("noise").run((777 + 800 + BLOCK) / RATE)
    assert card.run(1, follows_hole=True).rows() == [(777, "cut", False)]
