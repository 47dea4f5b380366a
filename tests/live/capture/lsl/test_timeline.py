"""Test how timestamps become a ring's gaps and clock, without liblsl."""

import numpy as np
import pytest

from arfd.config.rig import DeviceConfig
from arfd.live.capture.intake import Intake
from arfd.live.capture.lsl.timeline import StampTimeline
from arfd.live.memory.ring import Ring

BEGAN_S, CORRECTION_S = 5000.0, -4900.0
JITTERS = {  # of each chunk's stamp
    "counted": lambda rng, count: np.zeros(count),
    "pushed": lambda rng, count: rng.exponential(3e-4, count) + (rng.random(count) < 0.1) * 0.016,
    "gaussian": lambda rng, count: rng.normal(0, 0.004, count),
    "uniform": lambda rng, count: rng.uniform(-0.02, 0.02, count),
    "rare": lambda rng, count: (np.arange(count) % 500 == 499) * 0.05,
}


def record(tmp_path, numbers, stamps, rate, rng):
    """Return the ring's gaps, and each stretch's first and last number with their times."""
    device = DeviceConfig("eeg", "lsl", rate, 1, "int32", ring_frames=40 * rate)
    Ring.create(tmp_path / "ring", device)
    ring = Ring(tmp_path / "ring", device)
    timeline, at = StampTimeline(Intake(ring, None)), 0
    while at < len(numbers):
        pulled = slice(at, at := at + int(rng.integers(1, rate // 25 + 2)))
        correction_s = CORRECTION_S + at // (2 * rate) % 2 * 2e-4
        timeline.add(numbers[pulled, None].astype("i4"), stamps[pulled], correction_s)
    timeline.flush()
    lost, dated, cursor = [], [], 0
    while stretch := ring.stretch(cursor):
        if stretch.cause:
            assert not stretch.exact
            lost.append(stretch.stop - cursor)
        else:
            stored = ring.read(cursor, stretch.stop)[:, 0]
            dated += [(stored[n], ring.steady_at(cursor + n) / 1e9) for n in (0, len(stored) - 1)]
        cursor = stretch.stop
    return lost, dated


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("rate", [60, 1000, 30000])
@pytest.mark.parametrize("jitter", JITTERS)
def test_only_a_loss_makes_a_gap_and_the_times_stay_true(tmp_path, jitter, rate, seed):
    rng, chunk = np.random.default_rng(seed), max(rate // 100, 1)
    true_rate, missing = rate * (1 + 5e-5), 1 if jitter == "counted" else rate // 4
    numbers = np.r_[: 15 * rate, 15 * rate + missing : 25 * rate]
    errors_s = JITTERS[jitter](rng, len(numbers) // chunk + 1)
    stamps = BEGAN_S + numbers / true_rate + np.repeat(errors_s, chunk)[: len(numbers)]
    lost, dated = record(tmp_path, numbers, stamps, rate, rng)
    assert lost == [pytest.approx(missing, abs=0 if jitter == "counted" else 1 + 0.015 * rate)]
    most_off_s = {"counted": 0.001, "uniform": 0.015, "gaussian": 0.004}.get(jitter, 0.002)
    for number, at_s in dated:
        assert at_s == pytest.approx(100 + number / true_rate, abs=most_off_s)


@pytest.mark.parametrize("jitter", ["counted", "pushed"])
@pytest.mark.parametrize("true_rate", [450, 494, 512])
def test_a_stream_that_is_off_its_declared_rate_has_no_gap(tmp_path, jitter, true_rate):
    rng, numbers = np.random.default_rng(0), np.arange(10_000)
    stamps = BEGAN_S + numbers / true_rate + JITTERS[jitter](rng, len(numbers))
    lost, dated = record(tmp_path, numbers, stamps, 500, rng)
    assert not lost and dated[-1][1] == pytest.approx(100 + numbers[-1] / true_rate, abs=0.003)


def test_stamps_that_go_back_begin_a_new_stretch(tmp_path):
    rng, numbers = np.random.default_rng(0), np.arange(10_000)
    stamps = BEGAN_S + numbers / 1000 - (numbers >= 5000) * 3
    lost, dated = record(tmp_path, numbers, stamps, 1000, rng)
    assert not lost and [at_s for _, at_s in dated[::3]] == pytest.approx([100, 107], abs=0.003)


@pytest.mark.parametrize(("lost", "every"), [(1, 50), (10, 200), (10, 500)])
def test_frequent_losses_are_not_taken_for_another_rate(tmp_path, lost, every):
    numbers = np.flatnonzero(np.arange(10_000) % every < every - lost)
    found, _ = record(tmp_path, numbers, BEGAN_S + numbers / 1000, 1000, np.random.default_rng(0))
    assert found == [lost] * (10_000 // every - 1)


@pytest.mark.parametrize("early_s", [0.02, 0.3, 5])
def test_one_early_chunk_makes_no_gap(tmp_path, early_s):
    numbers = np.arange(10_000)
    stamps = BEGAN_S + numbers / 1000 - (numbers // 10 == 500) * early_s
    lost, dated = record(tmp_path, numbers, stamps, 1000, np.random.default_rng(0))
    assert not lost and [at_s for _, at_s in dated] == pytest.approx([100, 109.999], abs=0.001)


def test_samples_that_are_stamped_as_their_burst_is_sent_are_dated_by_its_last(tmp_path):
    numbers = np.arange(10_000)
    stamps = BEGAN_S + (numbers // 10 * 10 + 9) / 1000 + numbers % 10 * 1e-5
    lost, dated = record(tmp_path, numbers, stamps, 1000, np.random.default_rng(0))
    assert not lost and [at_s for _, at_s in dated] == pytest.approx([100, 109.999], abs=0.001)
