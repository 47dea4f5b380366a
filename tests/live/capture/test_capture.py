import random

import numpy as np
import pytest
from msgspec.structs import replace

from arfd.config.rig import DeviceConfig
from arfd.errors import UsageError
from arfd.live.capture.intake import Intake
from arfd.live.capture.naming import Absent, Input, alsa_card, choose, config_name
from arfd.live.capture.rates import WrongRate
from arfd.live.capture.template import template
from arfd.live.memory.clock import ClockFit
from arfd.live.memory.ring import Cause, Ring

RATE, BLOCK = 48000, 480


@pytest.mark.parametrize("ppm", [-100, 100, 9000])
def test_the_fit_follows_the_earliest_arrivals(ppm):
    rng, fit, rate = random.Random(ppm), ClockFit(RATE), RATE * (1 + ppm / 1e6)
    for frame in range(1024, 600 * RATE, 1024):
        late_s = rng.uniform(0, 0.005) + (0.3 if frame // RATE % 50 < 5 else 0)
        if fit.add(frame, round((frame / rate + late_s) * 1e9)) and frame > 60 * RATE:
            assert fit.steady_at(frame) / 1e9 == pytest.approx(frame / rate, abs=0.0005)
    assert fit.rate == pytest.approx(rate, rel=1e-6)


class Card:
    """A fake card that feeds blocks into a real ring. Each sample is its true frame's number."""

    most_off_s = 0.001
    lapped_by = 0  # while set, a block contains the frames of that much later

    def __init__(self, tmp_path, jack=False, rate=RATE, seed=0):
        device = DeviceConfig("card", "sound", RATE, 1, "int32", ring_frames=20 * RATE)
        Ring.create(tmp_path / "ring", device)
        self.ring = Ring(tmp_path / "ring", device)
        self._intake, self._jack = Intake(self.ring, wakeup=None), jack
        self._rng, self.frame, self._cycles, self._now_s = random.Random(seed), 0, 0, 0
        self.rate = rate

    def play(self, seconds, flagged=False, not_before_s=0.0):
        for _ in range(round(seconds * RATE / BLOCK)):
            numbers = np.arange(self.frame, self.frame + BLOCK, dtype="i4") + self.lapped_by
            data = memoryview(numbers).cast("B")
            self.frame, self._cycles = self.frame + BLOCK, self._cycles + BLOCK
            due_s = self.frame / self.rate + self._rng.uniform(0, 0.003)
            self._now_s = max(due_s, not_before_s, self._now_s + 1e-5)
            counter = self._cycles + (self._now_s * RATE - self.frame) if self._jack else None
            self._intake.take(data, BLOCK, round((100 + self._now_s) * 1e9), flagged, counter)
            flagged = False

    def lose(self, frames, counted=True):
        self.frame += frames
        self._cycles += frames * counted

    def gaps(self):
        """Return the ring's gaps, and check that every stored frame has its true time."""
        self._intake.flush()
        found, cursor, stored = [], 0, 0
        while stretch := self.ring.stretch(cursor):
            if stretch.cause:
                found.append((stretch.stop - cursor, stretch.cause, stretch.exact))
            else:
                truth = self.ring.read(cursor, stretch.stop)[:, 0]
                assert np.array_equal(np.diff(truth), np.ones(len(truth) - 1))
                at_s = self.ring.steady_at(cursor) / 1e9 - 100
                assert at_s == pytest.approx(truth[0] / self.rate, abs=self.most_off_s)
                stored += len(truth)
            cursor = stretch.stop
        return found


@pytest.mark.parametrize("jack", [False, True])
def test_a_delay_that_a_buffer_bridges_is_no_gap(tmp_path, jack):
    card = Card(tmp_path, jack)
    card.play(1)
    card.play(3, not_before_s=2.5)
    assert card.gaps() == []
    assert card.ring.head == card.frame


@pytest.mark.parametrize(
    ("flagged", "cause"), [(True, Cause.OVERFLOW), (False, Cause.SUSPECTED_OVERFLOW)]
)
def test_a_loss_is_measured_by_the_jump_in_time(tmp_path, flagged, cause):
    card = Card(tmp_path)
    card.play(1)
    card.lose(5000)
    card.play(1, flagged)
    assert card.gaps() == [(pytest.approx(5000, abs=48), cause, False)]


def test_the_loss_follows_the_blocks_that_waited_in_a_buffer(tmp_path):
    card = Card(tmp_path)
    card.play(1)
    card.play(0.1, not_before_s=1.6)
    card.lose(24000)
    card.play(1, flagged=True)
    assert card.gaps() == [(pytest.approx(24000, abs=48), Cause.OVERFLOW, False)]


@pytest.mark.parametrize(("past_s", "lost"), [(0, 0), (0.004, 0), (0, 24000), (0.3, 24000)])
def test_a_block_that_the_card_overwrote_is_counted_as_lost(tmp_path, past_s, lost):
    card = Card(tmp_path)
    card._intake.set_buffer(0.1)
    card.play(1)
    card.lapped_by = 5280  # the whole buffer: its latency and one block
    card.play(0.01, not_before_s=1.11 + past_s)
    card.lapped_by = 0
    card.lose(lost)
    card.play(1, flagged=bool(lost))
    first, *later = card.gaps()
    assert first == (BLOCK, Cause.OVERFLOW, True)
    assert sum(frames for frames, *_ in later) == pytest.approx(lost, abs=48)


@pytest.mark.parametrize(
    ("late_s", "lost", "flagged"), [(0.1, 0, False), (0.1, 24000, True), (0, 24000, False)]
)
def test_blocks_that_fit_the_buffer_or_follow_a_loss_are_kept(tmp_path, late_s, lost, flagged):
    card = Card(tmp_path)
    card._intake.set_buffer(0.1)
    card.play(1)
    card.play(0.02, not_before_s=1 + late_s)
    card.lose(lost)
    card.play(3, flagged)
    assert sum(frames for frames, *_ in card.gaps()) == pytest.approx(lost, abs=48)
    assert card.ring.stored_frames == card.frame - lost


@pytest.mark.parametrize("missed", [0, 3])
def test_a_late_jack_block_with_the_next_cycles_samples_is_counted_as_lost(tmp_path, missed):
    card = Card(tmp_path, jack=True)
    card.play(1)
    card.lose(missed * BLOCK)
    card.lapped_by = BLOCK
    card.play(0.01, not_before_s=1.021 + 0.01 * missed)
    card.lapped_by = 0
    card.play(1)
    assert card.gaps() == [((missed + 1) * BLOCK, Cause.OVERFLOW, True)]


def test_a_flag_with_no_jump_is_only_suspected_and_on_jack_not_even_that(tmp_path):
    for jack, causes in ((False, [Cause.SUSPECTED_OVERFLOW]), (True, [])):
        (tmp_path / str(jack)).mkdir()
        card = Card(tmp_path / str(jack), jack)
        card.play(1)
        card.play(1, flagged=True)
        assert [cause for _, cause, _ in card.gaps()] == causes


def test_jack_counts_its_missed_cycles_exactly_but_not_its_cards_overruns(tmp_path):
    card = Card(tmp_path, jack=True)
    for frames, counted in ((BLOCK, True), (7 * BLOCK, True)):
        card.play(1)
        card.lose(frames, counted)
        card.play(0.05)
        card.lose(frames, counted)
    card.play(1)
    card.lose(3000, counted=False)
    card.play(1, flagged=True)
    exact = [(frames * BLOCK, Cause.OVERFLOW, True) for frames in (1, 1, 7, 7)]
    assert card.gaps() == [*exact, (pytest.approx(3000, abs=48), Cause.OVERFLOW, False)]


def test_a_jump_of_jacks_count_in_no_time_is_no_gap(tmp_path):
    card = Card(tmp_path, jack=True)
    card.play(1)
    card._cycles += 3600 * RATE
    card.play(1)
    assert card.gaps() == []


def test_a_jack_server_that_wakes_a_little_late_loses_nothing(tmp_path):
    card = Card(tmp_path, jack=True)
    card.play(1)
    card.lose(600, counted=False)
    card.play(1, flagged=True)
    assert (card.ring.head, card.ring.lost_frames) == (2 * RATE, 0)
    assert card.ring.steady_at(2 * RATE) / 1e9 == pytest.approx(100 + card.frame / RATE, abs=0.001)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("rate", [8000, 44100, 46500, 47500, 48500, 52245, 88200])
def test_another_rate_makes_no_gap_and_hides_no_loss(tmp_path, rate, seed):
    card = Card(tmp_path, rate=rate, seed=seed)
    card.most_off_s = 0.025 if abs(rate / RATE - 1) < 0.012 else 0.005
    card.play(15)
    card.lose(rate // 2)
    card.play(4)
    assert card.gaps() == [(pytest.approx(rate / 2, rel=0.02), Cause.SUSPECTED_OVERFLOW, False)]
    assert card.ring.anchor().rate == pytest.approx(rate, rel=0.003)


@pytest.mark.parametrize("flagged", [False, True])
def test_many_losses_are_not_taken_for_another_rate(tmp_path, flagged):
    card, rng, lost = Card(tmp_path), random.Random(0), []
    card.play(1)
    for _ in range(20):
        card.lose(frames := 2000 if flagged else rng.randrange(700, 9000))
        card.play(0.5 if flagged else rng.uniform(0.3, 1), flagged)
        lost.append(pytest.approx(frames, abs=96))
    assert [frames for frames, *_ in card.gaps()] == lost
    assert card.ring.anchor().rate == RATE


def test_a_card_that_fills_the_ring_before_its_rate_is_known_begins_on_time(tmp_path):
    card = Card(tmp_path, rate=8 * RATE)
    card.play(11)
    assert card.ring.steady_at(0) / 1e9 == pytest.approx(100, abs=0.04)


def test_a_rate_that_is_a_little_wrong_must_last_and_is_named_steadily():
    check = WrongRate(48000)
    assert [check.true_rate(48005, 0), check.true_rate(48400, 1)] == [None, None]
    assert [check.true_rate(rate, 22) for rate in (48401, 48420, 48230)] == [48400] * 3
    assert [check.true_rate(rate, 23) for rate in (48100, 44130)] == [None, 44100]


def twin(number, card_id, port):
    return Input(
        number, f"UMC1820: USB Audio (hw:{number},0)", "ALSA", 8, 48e3, False, card_id, port
    )


def test_twins_are_told_apart_and_never_mistaken_for_each_other():
    left, right = twin(1, "UMC1820", "1-2"), twin(2, "UMC1820_1", "1-3.4")
    with pytest.raises(UsageError, match=r"ambiguous.*port=1-2.*port=1-3\.4"):
        choose("umc1820", [left, right])
    for query in (
        "UMC1820 port=1-3.4",
        "card=UMC1820_1",
        "hw:2,0",
        config_name(right, [left, right]),
    ):
        assert choose(query, [left, right]) == right
    # Both are unplugged. The right one returns first, and takes the other's number and ID.
    impostor, returned = twin(1, "UMC1820", "1-3.4"), twin(2, "UMC1820_1", "1-2")
    with pytest.raises(Absent):
        choose("card=UMC1820", [impostor], left.identity)
    assert choose("card=UMC1820", [impostor, returned], left.identity) == returned


def test_a_name_matches_by_whole_words_and_a_full_name_wins():
    mic, more, other = (Input(0, name, "JACK Audio", 1, 48e3) for name in ("mic", "mic 2", "mic3"))
    assert choose("MIC", [mic, more, other]) == choose("mic JACK", [mic, more]) == mic
    with pytest.raises(Absent, match='"mic3"'):
        choose("mic", [other])


def test_a_twin_that_is_busy_still_makes_a_plain_name_ambiguous():
    free = replace(twin(2, "UMC1820", "1-2"), has_twin=True)
    with pytest.raises(UsageError, match=r"ambiguous.*port=1-2"):
        choose("UMC1820", [free])
    assert choose(config_name(free, [free]), [free]) == free


def source(name, device="pipewire", **fields):
    return Input(0, device, "ALSA", 2, 48e3, source=name, **fields)


def test_a_source_is_picked_only_by_its_whole_name():
    plain = Input(0, "pipewire", "ALSA", 64, 48e3)
    mic, more, odd = source("mic"), source("mic.2"), source("bluez 0A:1B (x)")
    inputs = [plain, source("mic", "pulse"), mic, more, odd]
    assert choose("pipewire", inputs) == plain
    assert choose("source=mic", inputs) == mic
    for item in inputs:
        assert choose(config_name(item, inputs), inputs) == item
    with pytest.raises(Absent):
        choose("pipewire source=mic", [plain, more])


def test_a_source_on_one_of_twin_cards_needs_its_port():
    first = source("usb-mic", usb_port="1-2", has_twin=True)
    with pytest.raises(UsageError, match=r"twin.*port=1-2"):
        choose("source=usb-mic", [first])
    with pytest.raises(Absent):  # the other came first, and got the name
        choose(config_name(first, [first]), [replace(first, usb_port="1-3")])


def test_init_prefers_a_source_to_the_bare_server_and_a_card_to_both():
    inputs = [Input(0, "default", "ALSA", 64, 48e3, True), source("speakers.monitor")]
    assert '\ndevice = "default"' in template(inputs)
    inputs.append(replace(source("mic"), channels=1))
    assert '\ndevice = "pipewire source=mic"' in template(inputs)
    inputs.append(Input(1, "Mic (hw:1,0)", "ALSA", 1, 48e3))
    assert '\ndevice = "Mic"' in template(inputs)


def test_a_jack_name_that_ends_another_is_refused():
    mic, other = (Input(0, name, "JACK Audio", 1, 48e3) for name in ("mic", "leftmic"))
    assert choose("leftmic", [mic, other]) == other
    with pytest.raises(Absent, match="Rename one"):
        choose("mic", [mic, other])


def test_the_usb_port_comes_from_sysfs(tmp_path):
    (interface := tmp_path / "devices/pci0000:00/usb1/1-3/1-3.4/1-3.4:1.0").mkdir(parents=True)
    (tmp_path / "card2").mkdir()
    (tmp_path / "card2/id").write_text("CODEC\n")
    (tmp_path / "card2/device").symlink_to(interface)
    assert alsa_card("USB Audio CODEC: - (hw:2,0)", tmp_path) == ("CODEC", "1-3.4", False)
    (interface / "modalias").write_text("usb:v08BBp2902")
    (tmp_path / "card3/device").mkdir(parents=True)
    (tmp_path / "card3/device/modalias").write_text("usb:v08BBp2902")
    assert alsa_card("USB Audio CODEC: - (hw:2,0)", tmp_path) == ("CODEC", "1-3.4", True)
    assert alsa_card("pulse", tmp_path) == ("", "", False)
