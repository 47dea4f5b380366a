"""Test onsets on a card with two clocks. The test acts as both streams and as their wire."""

import msgspec
import numpy as np
import pytest
import soundfile
from scipy.signal import resample

from arfd.live.capture.kinds import load_rig
from arfd.live.capture.outputs import CardOutputs, OutBlock
from arfd.live.capture.second_clock import ClockBridge
from arfd.live.control.startup.sounds import load_sounds
from arfd.live.memory.clock import Anchor
from arfd.live.memory.message_log import read_log
from arfd.live.memory.playback import Cue, PlayedBatch, last_number
from arfd.live.memory.run import Run
from arfd.live.memory.setup import RunSetup
from arfd.live.play.process import _OutputFollower
from arfd.live.player import Player

RATE, BLOCK, BUFFER, WIRE = 16000, 400, 1200, 77.3
_TIME = np.arange(4000) / RATE
SOUNDS = {
    "click": np.random.default_rng(1).uniform(-0.4, 0.4, 80),
    "noise": np.random.default_rng(0).uniform(-0.4, 0.4, 3 * RATE),
    "sweep": 0.3 * np.sin(2 * np.pi * (1500 + 3000 * _TIME) * _TIME) * np.hanning(4000),
    "tone": 0.3 * np.sin(2 * np.pi * 2300 * _TIME) * np.hanning(4000),
    "burst": np.random.default_rng(2).uniform(-0.4, 0.4, 2400),
}
CONFIG = f"""
devices.card = {{ device = "card", format = "float32", rate = {RATE}, buffer = 30 }}
channels.copy = {{ device = "card", input = 1 }}
recorders.box = {{ channels = ["copy"], file = "out.arf" }}
outputs.out = {{ device = "card", output = 1, folder = ".", loopback = "copy" }}
"""


def through_wire(sent, places, kind):
    if kind == "nearest":
        return sent[np.rint(places).astype(int)]
    first = int(places[0]) - 100
    smooth = resample(sent[first : first + 640], 640 * 16)  # as converters do
    return np.interp((places - first) * 16, np.arange(len(smooth)), smooth)


class TwoClockCard:
    """A fake card whose input and output have separate clocks. The input's clock is true.

    Each callback is slightly late, and occasionally very late.
    """

    late_s = 1e-4

    def __init__(self, folder, stretch, wire="smooth", seed=0):
        for name, samples in SOUNDS.items():
            soundfile.write(folder / f"{name}.wav", samples, RATE, "FLOAT")
        (folder / "rig.toml").write_text(CONFIG)
        rig = load_rig(folder / "rig.toml")
        sounds, output = load_sounds(rig), rig.outputs["out"]
        setup = RunSetup("r" * 36, rig, None, {}, {}, {}, sounds=sounds.by_output)
        run = Run.create(folder / "run", setup, sounds.samples)
        self.ring, self._logs = run.ring("card"), run.output_logs("out")
        self.ring.add_anchor(Anchor(0, 0, RATE, 0))
        self._outputs, self._bridge = CardOutputs([Player(run, output)]), ClockBridge(RATE)
        self.follower = _OutputFollower(run, output)
        self._stretch, self._wire, self._rng = stretch, wire, np.random.default_rng(seed)
        self._tape, self._sent, self.onsets = np.zeros((60 * RATE, 1), "f4"), 0, []

    def play(self, *names, gap=0.0):
        order = np.array([sorted(SOUNDS).index(name) for name in names], "u2").tobytes()
        cue = Cue(last_number(self._logs.requests) + 1, self.ring.head, order, 0, round(gap * RATE))
        self._logs.requests.append(msgspec.msgpack.encode(cue))
        return self

    def _arrival_ns(self, frame):
        late_s = self._rng.exponential(self.late_s) + 0.01 * (self._rng.random() < 0.1)
        return round((frame / RATE + late_s) * 1e9)

    def _send(self):
        block = self._tape[RATE + BUFFER + self._sent :][:BLOCK]
        reports = self._outputs.fill(OutBlock(block, False, BUFFER + BLOCK), 0)
        starts = (each.frame for _, told in reports for each in told if each.kind == "start")
        self.onsets += [(self._sent + BUFFER + at) * self._stretch + WIRE for at in starts]
        self._bridge.sent(BLOCK, self._arrival_ns(self._sent * self._stretch), False, reports)
        self._sent += BLOCK

    def run(self, seconds):
        for index in range(round(seconds * RATE / BLOCK)):
            head = self.ring.head
            while self._sent * self._stretch < head + BLOCK:
                self._send()
            places = RATE + (np.arange(head, head + BLOCK) - WIRE) / self._stretch
            heard = -0.5 * through_wire(self._tape[:, 0], places, self._wire)
            self._bridge.recorded(BLOCK, self._arrival_ns(head + BLOCK), head)
            self.ring.write((heard + self._rng.normal(0, 1e-4, BLOCK)).astype("f4").tobytes())
            if index % 4 == 3:
                self.follower.step()
        return self

    def rows(self):
        batches = read_log(self._logs.played, 0, PlayedBatch)
        return [row for _, batch in batches for row in batch.rows if row.stop is not None]


@pytest.mark.parametrize("wire", ["smooth", "nearest"])
@pytest.mark.parametrize("ppm", [0, 30, -100, 5000, -5000])
def test_each_sound_is_found_to_a_sample_from_the_first_second_on(tmp_path, ppm, wire):
    card = TwoClockCard(tmp_path, stretch := 1 + ppm / 1e6, wire, seed=abs(ppm))
    names = ["noise", "sweep", "click", "noise"]
    rows = card.run(0.7).play(*names, gap=0.9).run(11).rows()
    assert [(row.name, row.outcome, row.exact) for row in rows] == [(n, "played", 1) for n in names]
    for row, onset in zip(rows, card.onsets, strict=True):
        assert row.start == pytest.approx(onset, abs=1)
        assert row.stop == pytest.approx(onset + len(SOUNDS[row.name]) * stretch, abs=4)
    assert not card.follower.tracker.status().problem


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("ppm", [-100, 5000])
def test_a_short_sound_shows_its_own_stop_before_the_clocks_are_known(tmp_path, ppm, seed):
    card = TwoClockCard(tmp_path, stretch := 1 + ppm / 1e6, seed=seed)
    card.late_s = 0.001
    (row,) = card.run(0.5).play("burst").run(2).rows()
    assert row.exact and row.stop - row.start == pytest.approx(round(2400 * stretch), abs=1)


@pytest.mark.parametrize("ppm", [100, 5000, -5000])
def test_a_click_between_louder_sounds_is_found_at_its_own_delay(tmp_path, ppm):
    card = TwoClockCard(tmp_path, 1 + ppm / 1e6)
    rows = card.run(1).play(*["burst", "click"] * 8, gap=0.4).run(9).rows()
    assert all(row.exact for row in rows)
    assert [row.start for row in rows] == pytest.approx(card.onsets, abs=1)


@pytest.mark.parametrize("ppm", [0, 100, -5000])
def test_a_train_of_clicks_stays_exact_while_the_clocks_slip(tmp_path, ppm):
    card = TwoClockCard(tmp_path, 1 + ppm / 1e6)
    rows = card.run(1).play("sweep").run(7).play(*["click"] * 100, gap=0.025).run(4.5).rows()
    assert np.mean([row.exact for row in rows]) >= (0.8 if abs(ppm) > 100 else 1)
    assert [row.start for row in rows] == pytest.approx(card.onsets, abs=1.1)


@pytest.mark.parametrize(("name", "count", "gap"), [("tone", 8, 0.83), ("click", 40, 0.04)])
@pytest.mark.parametrize("ppm", [0, 50, -100, 300, 5000])
def test_no_onset_is_exact_at_a_wrong_cycle_or_repeat(tmp_path, ppm, name, count, gap):
    card = TwoClockCard(tmp_path, 1 + ppm / 1e6)
    rows = card.run(1).play(*[name] * count, gap=gap).run(count * gap + 3).rows()
    for row, onset in zip(rows, card.onsets, strict=True):
        assert row.start == pytest.approx(onset, abs=1.1 if row.exact else WIRE + 0.002 * RATE)
