"""Test the pitch that a feedback rule measures, and the search for where it is steady."""

from itertools import chain

import numpy as np
import pytest

from arfd.features.pitch import BandPitch, FramePitch
from arfd.features.stack import steadiest_stack
from tests.support.accuracy import feedback
from tests.support.accuracy.syllables import split


def stack(hz, seconds, rate, sizes=(1, 0.5, 0.3), seed=0):
    """Return a noisy harmonic stack. Its pitch `hz` is one number, or one for each sample."""
    rng, frames = np.random.default_rng(seed), round(seconds * rate)
    turns = np.cumsum(np.broadcast_to(hz, frames)) / rate
    waves = (
        size * np.sin(2 * np.pi * (k * turns + rng.random()))
        for k, size in enumerate(sizes, 1)
        if k * np.max(hz) < rate / 2
    )
    return 1000 * sum(waves) + rng.normal(300, 20, frames)


@pytest.mark.parametrize("seed", range(40))
def test_a_stack_is_measured_within_a_fifth_of_a_percent(seed):
    rng = np.random.default_rng(seed)
    rate, hz = rng.choice([22_050, 32_000, 44_100, 96_000]), np.exp(rng.uniform(6.1, 8.7))
    samples = stack(hz, rng.uniform(0.012, 0.03), rate, rng.uniform(0.3, 1, 6), seed)
    band = hz * rng.uniform([0.7, 1.05], [0.95, 1.3])
    assert BandPitch(rate, len(samples), band).measure(samples) == pytest.approx(hz, rel=0.002)


def test_a_missing_fundamental_is_found_from_its_harmonics():
    samples = stack(610, 0.02, 44_100, (0, 0.2, 1, 1, 0.7, 0.5))
    assert BandPitch(44_100, 882, (450, 750)).measure(samples) == pytest.approx(610, rel=0.002)
    assert FramePitch(44_100).measure(samples) == pytest.approx(610, rel=0.005)


def test_one_loud_harmonic_is_not_taken_for_another_pitchs():
    samples = stack(586, 0.02, 44_100, (0.2, 0.3, 0.3, 0.4, 3, 0.4, 0.8, 0.4))  # 5 x 586 = 4 x 732
    assert BandPitch(44_100, 882, (450, 750)).measure(samples) == pytest.approx(586, rel=0.002)


@pytest.mark.parametrize(
    "samples", [np.zeros(480), np.full(480, np.nan), stack(3530, 0.015, 32_000), np.ones(100)]
)
def test_silence_bad_samples_and_a_pitch_past_the_band_give_no_pitch(samples):
    assert np.isnan(BandPitch(32_000, 480, (2500, 3500)).measure(samples))


def test_a_bengalese_finchs_stacks_agree_with_three_other_methods(data):
    song, errors = feedback.joined([*chain(*split(data, "Bird0"))]), []
    for name, window, band in feedback.STACKS["Bird0"]:
        onsets = np.round(song.spans[np.array(song.names) == name, 0] * song.rate).astype(int)
        first, last = (round(each * song.rate) for each in window)
        meter = BandPitch(song.rate, last - first, band)
        pitch = [meter.measure(song.samples[at + first : at + last]) for at in onsets]
        errors += list(pitch / np.median(feedback.estimates(song, onsets, window, band), 0) - 1)
    assert len(errors) == 151 and np.mean(np.abs(errors) <= 0.005) >= 0.95


def test_the_steady_part_of_a_syllable_is_found_and_noise_has_none():
    rng, seconds = np.random.default_rng(0), np.arange(3840) / 32_000
    contour = np.interp(seconds, [0, 0.05, 0.08, 0.12], [1500, 3000, 3000, 2000])
    sung = [stack(contour * rng.normal(1, 0.01), 0.12, 32_000, seed=n) for n in range(20)]
    found = steadiest_stack(sung, 32_000)
    assert 0.05 <= found.window_s[0] < found.window_s[1] <= 0.08
    assert found.band_hz[0] < 2900 < found.pitch_hz < 3100 < found.band_hz[1]
    assert steadiest_stack(list(rng.normal(0, 100, (20, 3840))), 32_000) is None
